"""Whether a checkpoint belongs to a request."""

import zlib
from pathlib import Path
from typing import Any

import torch

from .._inputs.request import Request
from .._solvers.solver import Solver
from .checkpoint import Saved, restore
from .run import Run


def identity(request: Request) -> dict[str, Any]:
    """What makes two runs follow the same path, apart from their data, seed and solver. JSON keeps it as it is."""
    model, options = request.model, request.options
    start = model.start and [zlib.crc32(each.tobytes()) for each in (model.start.weights, *model.start.factors)]
    known = {str(mode): zlib.crc32(each.tobytes()) for mode, each in enumerate(model.known) if each is not None}
    return {
        "shape": list(model.layout.shape),
        "orders": [plan.fingerprint() for plan in model.plans],
        "init": start or model.start_method,
        "loss": model.loss.saved(),
        "dtype": str(options.dtype),
        "fixed_modes": list(model.fixed_modes),
        "signed": list(model.signed_modes) or None,
        "known": known or None,
        "pooled": model.pooled,
        "covariates": model.covariates and zlib.crc32(model.covariates.values.tobytes()),
        "backend": options.backend.name,
        "rank": model.rank,
        "restarts": options.restarts,
        "l1": [penalty.l1 for penalty in model.penalties],
        "l2": [penalty.l2 for penalty in model.penalties],
        "tol": options.tol,
    }


def _refusal(path: Path, reason: str) -> ValueError:
    return ValueError(f"checkpoint {path} belongs to another problem: {reason}; delete it, or choose another path")


def check_processes(saved: Saved, path: Path, count: int, in_lockstep: bool) -> None:
    written = saved.identity.get("processes")
    if written != count:
        raise ValueError(
            f"checkpoint {path} was written by {written} processes, but this run has {count}; resume it with {written}"
        )
    if count > 1 and saved.identity.get("in_lockstep", in_lockstep) != in_lockstep:
        raise _refusal(path, "it differs in split")


def resume(saved: Saved, path: Path, expected: dict[str, Any], request: Request, solver: Solver) -> Run:
    """The saved run, if it would end where an unbroken one does."""
    options, problem = request.options, solver.problem
    found = {"in_lockstep": expected["in_lockstep"]} | saved.identity  # version 1 does not say
    found["backend"] = expected["backend"]  # any can go on from another's state, though by a path of its own
    differing = [name for name, value in expected.items() if found.get(name) != value]
    differing += ["seed"] * (options.seed not in (None, saved.header["seed"]))
    if differing:
        raise _refusal(path, f"it differs in {', '.join(differing)}")
    try:
        run = restore(saved, solver)
        begun = run.begun()
        shapes = [(len(begun.ids), problem.rank, size) for size in problem.operand.shape] if begun else []
        if begun and [tuple(factor.shape) for factor in begun.factors] != shapes:
            raise ValueError("its factors have the wrong shapes")
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged ndtorch checkpoint: {error}") from None
    if begun and (reached := int(begun.n_iter.max())) > options.max_iter:
        raise ValueError(
            f"checkpoint {path} has already run {reached} iterations, but max_iter is {options.max_iter}; raise "
            "max_iter, or choose another path"
        )
    if (
        begun and problem.loss.formula is None
    ):  # a function's name says little, so see whether it gives the saved values
        objective = problem.objective([factor[:4] for factor in begun.factors])
        rtol = torch.finfo(options.dtype).eps ** 0.6
        if not torch.allclose(objective.cpu().double(), begun.objective[:4], rtol, 0.0, equal_nan=True):
            raise _refusal(path, "it differs in loss")
    return run
