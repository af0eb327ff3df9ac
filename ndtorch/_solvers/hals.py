"""ND-HALS: exact column updates for the Gaussian loss, with or without weights."""

from torch import Tensor

from .problem import Problem
from .state import Batch


def update(
    problem: Problem, batch: Batch, factors: list[Tensor], mode: int, lower: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The new factor, the solution before extrapolation, and the change in the objective.

    The change is the quadratic's value for the step. Its rounding error shrinks with the step, unlike that of
    |T|^2 - 2 <T, M> + |M|^2, so it stays usable in float32 near a good fit.
    """
    return problem.backend.update(
        problem.plans[mode],
        factors[mode],
        batch.solved[mode],
        problem.quadratic(factors, mode),
        batch.step,
        batch.momentum,
        lower,
        problem.sweeps[mode],
        batch.duals[mode],
    )
