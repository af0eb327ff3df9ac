"""Trainable ND tensors, for PyTorch models.

Parameters are unconstrained and are projected on use, so every optimizer keeps them feasible.
"""

from ._encoder import Encoder
from ._lattice import Lattice, _SignedLattice  # noqa: F401  pickles look for the second here
from ._monotone import Monotone
from ._tensor import NDTensor

__all__ = ["Encoder", "Lattice", "Monotone", "NDTensor"]

for _module in (Encoder, Lattice, Monotone, NDTensor):
    _module.__module__ = __name__  # where pickles look for it
