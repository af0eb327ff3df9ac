"""Moving small tensors between a device and the host, with as few waits as can be."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .precision import widest
from .types import Array


def _is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def to_host(tensors: Sequence[Tensor]) -> list[Array]:
    """Tensors of one device as arrays, after one wait. Off the CPU, all become the device's widest dtype."""
    device = tensors[0].device
    if _is_host(device):
        return [tensor.numpy() for tensor in tensors]
    packed = torch.cat([tensor.flatten().to(widest(device)) for tensor in tensors]).cpu()
    pieces = packed.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.shape).numpy() for piece, tensor in zip(pieces, tensors, strict=True)]


def to_device(tensor: Tensor, like: Tensor) -> Tensor:
    """A host tensor, contiguous, with the dtype and device of `like`. A copy from pinned memory needs no wait."""
    tensor = tensor.to(like.dtype).contiguous()
    return tensor.pin_memory().to(like.device, non_blocking=True) if like.is_cuda else tensor.to(like.device)
