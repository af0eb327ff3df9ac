"""Bringing a Gauss-Newton proposal's inputs to the host, and its results back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...._base.transfer import to_device, to_host
from ...._base.types import Array
from ...._orders.cone import Cone
from ...interface import Point, Proposal
from ..matrices import padded, zeros
from ..projectors import program_of
from ..threads import run
from .descent import Restarts, descend
from .modes import Modes
from .surrogate import Core


class Proposer:
    """Holds what all proposals for one problem share. `penalties` has (l1, l2) per mode."""

    def __init__(
        self, cones: Sequence[Cone], rank: int, free_modes: Sequence[int], penalties: Sequence[tuple[float, float]]
    ) -> None:
        sizes = [cone.size for cone in cones]
        bounds = np.cumsum([0, *map(padded, sizes)])
        self._spans = [slice(start, start + size) for start, size in zip(bounds, sizes, strict=False)]
        own_programs = [program_of(cone.plan) for cone in cones]
        programs = np.zeros((len(cones), max(map(len, own_programs))), np.int64)
        rays = np.zeros((max(len(cone.rays) for cone in cones), bounds[-1]))
        for mode, (cone, program) in enumerate(zip(cones, own_programs, strict=True)):
            programs[mode, : len(program)] = program
            if len(cone.rays):
                rays[: len(cone.rays), self._spans[mode]] = cone.rays
        floors = np.array([-np.inf if cone.signed else 0.0 for cone in cones])
        known = np.array([len(cone.rays) for cone in cones])
        l1, l2 = np.array(penalties, np.float64).T.copy()
        self._modes = Modes(bounds, np.array(sizes), np.array(free_modes), l1, l2, programs, floors, known, rays)
        self._core = Core(np.array(sizes), zeros(len(cones), 0, 0), zeros(0, 0), zeros(0, 0))
        self._rank = rank

    def use_core(self, core: Array, bases: Sequence[Array], arms: dict[int, Array]) -> None:
        """As `_operands.compression.Compressed` has them."""
        widest = max(core.shape)
        unfoldings = zeros(core.ndim, core.size // min(core.shape), padded(widest))
        stacked = zeros(widest, self._modes.bounds[-1])
        for mode, size in enumerate(core.shape):
            unfoldings[mode, : core.size // size, :size] = np.moveaxis(core, mode, -1).reshape(-1, size)
            stacked[:size, self._spans[mode]] = bases[mode]
        stacked_arms = zeros(max(map(len, arms.values()), default=0), self._modes.bounds[-1])
        for mode, arm in arms.items():
            stacked_arms[: len(arm), self._spans[mode]] = arm
        self._core = Core(np.array(core.shape), unfoldings, stacked, stacked_arms)

    def propose(self, point: Point, warm_up: int) -> Proposal:
        """On a core, `warm_up` iterations of ND-HALS come first. They are for a start that is far from any optimum."""
        groups = [point.factors, point.gradients, point.multipliers, point.weights or []]
        arrays = iter(to_host([*(each for group in groups for each in group), *point[-3:]]))
        restarts, width = len(point.damping), self._modes.bounds[-1]
        factors, gradients, multipliers = zeros(3, restarts, self._rank, width)
        weights = np.ones((restarts, 1, width))
        for stacked, group in zip((factors, gradients, multipliers, weights), groups, strict=True):
            for span in self._spans[: len(group)]:
                stacked[:, :, span] = next(arrays)
        damping, steps, tolerance = (array.astype(np.float64) for array in arrays)
        state = Restarts(factors, gradients, multipliers, weights[:, 0], damping, steps.astype(np.int64), tolerance)
        cost = steps.sum() * (30_000 + 20 * self._rank**2 * width)
        run(descend, restarts, cost, self._modes, self._core, state, warm_up)

        def per_mode(stacked: Array, like: Sequence[Tensor]) -> list[Tensor]:
            return [
                to_device(torch.from_numpy(stacked[:, :, span]), old) if mode in self._modes.free else old
                for mode, (span, old) in enumerate(zip(self._spans, like, strict=True))
            ]

        new_damping = to_device(torch.from_numpy(damping), point.damping)
        return Proposal(per_mode(factors, point.factors), per_mode(multipliers, point.multipliers), new_damping)
