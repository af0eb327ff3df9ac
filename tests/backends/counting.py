"""Counting what an iteration would cost on a device: launches, waits, and the largest array written."""

import contextlib
from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


@dataclass
class Counts:
    launches: int = 0
    waits: int = 0
    largest: int = 0  # elements of a floating-point result
    operators: set = field(default_factory=set)
    paused: bool = False


class Operators(TorchDispatchMode):
    """Counts operators, and those whose result the host must wait for."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result, name = operator(*arguments, **(options or {})), operator.__name__
        if not (self.counts.paused or operator.is_view):
            indexes = name.startswith("index")
            masks = indexes and any(torch.is_tensor(x) and x.dtype == torch.bool for x in tree_leaves(arguments[1]))
            waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags)
            self.counts.waits += masks or (bool(waits) and not indexes)
            self.counts.launches += 1
            self.counts.operators.add(name.split(".")[0])
            sizes = [x.numel() for x in tree_leaves(result) if torch.is_tensor(x) and x.is_floating_point()]
            self.counts.largest = max([self.counts.largest, *sizes])
        return result


class Copies(TorchFunctionMode):
    """Counts copies to the host, which no operator shows for a CPU tensor."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.counts.waits += function in (torch.Tensor.tolist, torch.Tensor.cpu) and not self.counts.paused
        return function(*arguments, **(options or {}))


@contextlib.contextmanager
def counting(monkeypatch):
    """Triton's kernels are counted and not run, so values mean nothing. Transfers take a device's route."""
    from ndtorch._backends.gpu import launches
    from ndtorch._base import transfer

    counts = Counts()

    def launch(kernel, programs, *arguments, **constants):
        counts.launches += not counts.paused
        outputs = [each for name, each in zip(kernel.arg_names, arguments, strict=False) if name in ("out", "errors")]
        paused, counts.paused = counts.paused, True
        for output in outputs:
            output.fill_(1.0 if output.ndim > 1 else 0.0)
        counts.paused = paused

    with monkeypatch.context() as patch, Copies(counts), Operators(counts):
        patch.setattr(launches, "launch", launch)
        patch.setattr(transfer, "_is_host", lambda device: False)
        yield counts
