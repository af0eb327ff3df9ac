"""Compiling shim.cpp, and listing the operators that it is to serve. Both are cached, and neither imports torch."""

import enum
import hashlib
import importlib.metadata
import importlib.util
import json
import os
import subprocess
from pathlib import Path

import yaml

SOURCE = Path(__file__).with_name("shim.cpp")
TORCH = Path(importlib.util.find_spec("torch").origin).parent
_KEY = hashlib.sha256(SOURCE.read_bytes() + f"{TORCH}{importlib.metadata.version('torch')}".encode()).hexdigest()[:12]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / f"ndtorch-standin-{_KEY}"


class Flag(enum.IntFlag):
    """As in shim.cpp."""

    TAKES_HOST_SCALARS = enum.auto()
    INDEXES = enum.auto()
    COPIES = enum.auto()
    USES_BLAS = enum.auto()
    WAITS = enum.auto()
    DIVIDES = enum.auto()
    ALLOCATES = enum.auto()


OPERATORS_BY_FLAG = {
    Flag.INDEXES: "index _index_put_impl_",
    Flag.COPIES: "copy_ copy_sparse_to_sparse_",
    Flag.USES_BLAS: "mm bmm addmm addmm_ baddbmm baddbmm_ dot addmv addmv_ addbmm addbmm_",
    Flag.WAITS: "_local_scalar_dense nonzero masked_select _unique2 unique_consecutive bincount equal "
    "repeat_interleave",
    Flag.ALLOCATES: "empty empty_strided",
}


def _built(name, build):
    if not (CACHE / name).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        build(partial := CACHE / f"{os.getpid()}.{name}")
        partial.replace(CACHE / name)
    return CACHE / name


def _compile(path):
    flags = ["-std=c++20", "-O1", "-fPIC", "-shared", "-w", f"-I{TORCH}/include", f"-L{TORCH}/lib"]
    subprocess.run(["g++", *flags, SOURCE, "-o", path, "-ltorch_cpu", "-lc10", f"-Wl,-rpath,{TORCH}/lib"], check=True)


def _list_operators(path):
    """Exactly those that torch's own table gives a CUDA kernel, and whether each takes scalars from the host."""
    listing = TORCH.parent / "torchgen/packaged/ATen/native/native_functions.yaml"
    table = {entry["func"].split("(")[0]: entry for entry in yaml.load(listing.read_text(), yaml.CSafeLoader)}

    def keys(entry):
        named = {key.strip() for group in entry.get("dispatch", {}) for key in group.split(",")}
        return named | ({"CUDA"} if "ufunc_inner_loop" in entry else set())

    found = [("copy_", "CUDA", True)]
    for name, entry in table.items():
        delegate = table.get(entry.get("structured_delegate"), entry)
        takes_scalars = entry.get("device_check") == "NoCheck" or "TensorIterator" in delegate.get(
            "structured_inherits", ""
        )
        own = (keys(entry) | keys(delegate) & {"CUDA"}) & {"CUDA", "SparseCUDA", "SparseCsrCUDA"}
        found += [(name, key, takes_scalars) for key in own]
    path.write_text(json.dumps(found))


def library():
    return _built("shim.so", _compile)


def operators():
    """Each one's name, dispatch key and flags."""
    for name, key, takes_scalars in json.loads(_built("operators.json", _list_operators).read_text()):
        flags = sum(flag for flag, names in OPERATORS_BY_FLAG.items() if name.split(".")[0] in names.split())
        is_division = name in ("div.Tensor", "div_.Tensor") and key == "CUDA"
        yield name, key, flags | Flag.TAKES_HOST_SCALARS * takes_scalars | Flag.DIVIDES * is_division
