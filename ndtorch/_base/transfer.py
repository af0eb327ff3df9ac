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


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A host tensor on a device. A copy from pinned memory needs no wait."""
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def to_device(tensor: Tensor, like: Tensor) -> Tensor:
    """A host tensor, contiguous, with the dtype and device of `like`."""
    return upload(tensor.to(like.dtype).contiguous(), like.device)
