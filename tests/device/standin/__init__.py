"""Two strict "cuda" devices for a CPU build of torch. Import this before torch.

Tensors are plain `torch.Tensor`s with CUDA's dispatch key and real values. So `is_cuda`, autograd and sparse tensors
work, and torch refuses what it refuses on a GPU: `.numpy()`, mixed devices, a CPU generator, an operator with no CUDA
kernel. A Triton launch has its arguments checked, and the compiled core supplies its numbers: see `kernels`.

It shows placement and counts. It does not show speed, races between streams or NCCL, and device tensors do not pickle.
It needs g++, and the first import compiles shim.cpp, in about 20 s.
"""

from . import devices, kernels
from .devices import counted

__all__ = ["counted", "devices"]

kernels.install()
