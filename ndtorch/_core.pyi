"""The compiled core, whose source is the folder `core`.

Arrays are contiguous. A wrong shape, dtype or index raises `ValueError`. Results are written to the last argument.
"""

from collections.abc import Callable
from typing import Literal

from ._backends.interface import Work
from ._backends.native import records
from ._base.types import Array
from ._losses import Formula
from ._orders.curve_plans import Generators, Grid

SCHEDULE_LENGTH: int

class Projector:
    """The exact weighted projection onto one cone."""

    @property
    def size(self) -> int: ...

def chain_projector(size: int, sign: float, /) -> Projector: ...
def unimodal_projector(path: Array, /) -> Projector: ...
def forest_projector(children_first: Array, parents: Array, sign: float, /) -> Projector: ...
def poset_projector(size: int, edges: Array, /) -> Projector: ...
def polygon_projector(grid: Grid, bend: float, /) -> Projector: ...
def spline_projector(
    grid: Grid, firsts: Array, values: Array, nonnegative: Generators, any_sign: Generators, /
) -> Projector: ...
def instruction_sets() -> list[str]:
    """Those that this processor can run, from the lowest."""

def share_team(address: int, /) -> None:
    """Run on the OpenMP team that the `GOMP_parallel` at this address launches. With 0, on threads of our own."""

def review(work: Work, schedule: Array, objective: Array, n_iter: Array, is_joint: Array, /) -> None:
    """Update each restart's schedule, and say whether its next iteration takes joint steps."""

class Engine:
    """The kernels of one instruction set."""

    def __init__(self, instruction_set: str, count_threads: Callable[[], int], /) -> None: ...
    def contract(
        self,
        cells: records.Data,
        loss: Formula,
        factors: list[Array],
        mode: int,
        output: Literal["mttkrp", "pairs", "majorant"],
        is_rough: bool,
        out: Array,
        /,
    ) -> None: ...
    def sum_loss(self, cells: records.Data, loss: Formula, factors: list[Array], out: Array, /) -> None: ...
    def fold(self, partial: Array, before: Array, after: Array, out: Array, /) -> None: ...
    def update(self, cone: records.Cone, batch: records.UpdateBatch, /) -> None: ...
    def propose(self, problem: records.Problem, batch: records.ProposalBatch, /) -> None: ...
    def project(
        self, projector: Projector | None, rows: Array, weights: Array | None, nonnegative: bool, out: Array, /
    ) -> None: ...
    def solve_on_face(
        self, projector: Projector, rows: Array, weights: Array | None, nonnegative: bool, vectors: Array, out: Array, /
    ) -> None: ...
    def project_short_chains(self, rows: Array, sign: float, nonnegative: bool, out: Array, /) -> None: ...
    def blocks(self, edges: Array, fitted: Array, out: Array, /) -> None: ...
    def count_keys(self, keys: Array, starts: Array, /) -> bool:
        """Write where each key's elements begin once they are sorted. Returns whether they are already."""

    def sort_by_key(self, keys: Array, bits: Array, starts: Array, out: Array, /) -> None: ...

class Loop:
    """Whole iterations for one problem."""

    def __init__(
        self, engine: Engine, problem: records.Problem, cells: records.Data, loss: Formula, most_threads: int, /
    ) -> None: ...
    def advance(self, state: records.StateBatch, seconds: float, changes: Array, /) -> int:
        """As many iterations as `changes` has columns, or fewer if `seconds` pass. Returns how many."""
    def take_joint_steps_of(self, problem: records.Problem, /) -> None:
        """Adopt its work and its compressed core."""
