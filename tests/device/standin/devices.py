"""Loading the shim, answering `torch.cuda`'s questions, and counting what the devices are asked to do."""

import contextlib
import ctypes
import dataclasses
import sys
import types

import numpy as np

from . import build

assert "torch" not in sys.modules, "import the stand-in before torch"
shim = ctypes.CDLL(str(build.library()))
shim.record_launch.argtypes = [ctypes.c_int64] * 2
shim.take_events.argtypes, shim.take_events.restype = [ctypes.c_void_p], ctypes.c_int64

import torch  # noqa: E402

NAMES = ["triton"]
for name, key, flags in build.operators():
    shim.serve(name.encode(), key.encode(), len(NAMES), int(flags))
    NAMES.append(name)
LAUNCHES = np.array(
    [
        not name.startswith(("empty", "as_strided", "view", "_reshape_alias", "unfold", "set_", "resize_"))
        for name in NAMES
    ]
)
KERNEL, BLOCKING_UPLOAD, UPLOAD, DOWNLOAD, AWAITED_KERNEL = range(5)  # the kinds of event, as in shim.cpp

memory = 40 * 10**9  # the bytes that each device says are free; set it to try a small one


@dataclasses.dataclass
class Counts:
    launches: int = 0
    waits: int = 0
    uploaded: int = 0  # bytes, like the next three
    downloaded: int = 0
    traffic: int = 0  # the sizes of the kernels' arguments and results
    float64_traffic: int = 0
    largest: int = 0  # the traffic of one of torch's own kernels
    operators: set = dataclasses.field(default_factory=set)


@contextlib.contextmanager
def counted(counts=None):
    """On exit, the block's work has been added to the counts."""
    counts = counts or Counts()
    shim.set_tracing(1)
    try:
        yield counts
    finally:
        shim.set_tracing(0)
        events = np.empty((shim.take_events(None), 4), np.int64)
        shim.take_events(events.ctypes.data)
        operator, kind, size, float64_size = events[LAUNCHES[events[:, 0]]].T
        is_kernel = np.isin(kind, (KERNEL, AWAITED_KERNEL))
        counts.launches += len(kind)
        counts.waits += np.isin(kind, (BLOCKING_UPLOAD, DOWNLOAD, AWAITED_KERNEL)).sum()
        counts.uploaded += size[np.isin(kind, (BLOCKING_UPLOAD, UPLOAD))].sum()
        counts.downloaded += size[kind == DOWNLOAD].sum()
        counts.traffic += size[is_kernel].sum()
        counts.float64_traffic += float64_size[is_kernel].sum()
        counts.largest = size[operator > 0].max(initial=counts.largest)
        counts.operators |= {NAMES[each].split(".")[0] for each in set(operator)}


@contextlib.contextmanager
def uncounted():
    was_tracing = shim.set_tracing(0)
    try:
        yield
    finally:
        shim.set_tracing(was_tracing)


def on_host(tensor):
    """The same memory as a CPU tensor, for whatever stands in for a kernel."""
    if not torch.is_tensor(tensor) or not tensor.is_cuda:
        return tensor
    held = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(held.data_ptr(), torch.device("cpu"), held.nbytes())
    empty = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return empty.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


class Stream:
    """Everything runs at once, so there is nothing to wait for."""

    def __init__(self, device=None): ...

    def wait_stream(self, other): ...

    def record_event(self):
        return types.SimpleNamespace(synchronize=lambda: None)


def answering(answer, *names):
    """Each name gets a function of its own, since torch's compiler tells them apart by identity."""
    return {name: lambda *_, **__: answer for name in names}


vars(torch.cuda).update(
    **answering(None, "_lazy_init", "init", "synchronize", "manual_seed", "manual_seed_all", "empty_cache"),
    **answering(True, "is_available", "is_initialized", "is_bf16_supported"),
    **answering(False, "_is_in_bad_fork", "is_current_stream_capturing"),
    **answering(0, "memory_reserved", "memory_allocated"),
    _exchange_device=lambda index: shim.exchange_device(index) if index >= 0 else -1,
    _maybe_exchange_device=lambda index: torch.cuda._exchange_device(index),
    device_count=lambda: 2,
    current_device=lambda: shim.exchange_device(-1),
    set_device=lambda index: shim.exchange_device(torch.cuda._get_device_index(index)),
    Stream=Stream,
    current_stream=Stream,
    stream=lambda stream: contextlib.nullcontext(),
    mem_get_info=lambda device=None: (memory, memory),
    get_device_name=lambda device=None: "stand-in",
    get_device_capability=lambda device=None: (8, 0),
    get_device_properties=lambda device=None: types.SimpleNamespace(
        uuid=str(device), name="stand-in", major=8, minor=0, multi_processor_count=108, total_memory=memory
    ),
)
torch.Tensor.record_stream = lambda tensor, stream: None
