"""`solve`: one checked request in, all its restarts out."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch

from .._base import threads
from .._base.precision import plain_arithmetic
from .._base.types import Array
from .._inputs.options import fresh_seed, warn_of_replacement
from .._inputs.request import Request
from .._operands.cells import Cells, DenseCells, SparseCells, StackedCells, stored_count
from .._operands.checksum import checksum
from .._operands.placement import Placement
from .._operands.routes import visited_cells
from .._operands.survey import Survey
from .._results.restarts import Restarts
from .._solvers.choice import SOLVERS, block_descent, choose_solver, why_no_lm_steps
from .._solvers.compiled import compiled_loop
from .._solvers.problem import Problem
from .._solvers.solver import Solver
from .bar import ProgressBar
from .checkpoint import Checkpoint, Saved, claimed
from .device import bytes_to_upload, uploaded, where_it_is_quicker
from .dispersion import with_estimated_dispersion
from .finish import describe, finish, least_model_first, with_leverage
from .loop import Loop
from .memory import Memory
from .prepare import prepare_operands, prepare_starts
from .processes import Processes
from .quality import slice_means
from .resume import check_processes, identity, resume
from .run import Run, Stop
from .signals import HeldSignals
from .smoothness import Pilot, with_chosen_smoothness

_NUMBERS_PER_THREAD = 1 << 13  # an elementwise operator takes about as long on them as waking a thread does

# Gets the iteration, and a way to see the restarts as they stand. Returning True ends the fit.
Observer = Callable[[int, Callable[[], Restarts]], bool]


class Outcome(NamedTuple):
    request: Request  # as it was run, with any dispersion and smoothness that had to be estimated
    restarts: Restarts
    stop: Stop
    survey: Survey  # of the data
    slice_means: list[Array]


def solve(
    request: Request,
    processes: Processes | None = None,
    observer: Observer | None = None,
    save: Callable[[Outcome], None] | None = None,
) -> Outcome:
    """`save` gets the outcome even if a signal is about to end the process."""
    processes = processes or Processes()
    request = where_it_is_quicker(request) if processes.count == 1 else request
    if request.model.loss.lacks_dispersion:
        request = with_estimated_dispersion(request, processes, lambda pilot: _pilot_fit(pilot, processes).restarts)
    if request.model.automatic_modes:
        request = with_chosen_smoothness(request, lambda pilot: _pilot_fit(pilot, processes))
    model, options = request.model, request.options
    with plain_arithmetic(options.device), contextlib.ExitStack() as stack:
        if _is_small(request):
            stack.enter_context(threads.limited(extension=threads.count(), of_torch=1))
        memory = Memory(request, processes.count_sharing(options.device))
        check_affordable(request, memory)
        processes.require_same(lambda: identity(request) | _course(request))
        saved = _claim_checkpoint(request, processes, stack)

        cells, placement = _placed(request, memory)
        starts = prepare_starts(model, *prepare_operands(request, cells, placement, processes), options)
        problem = starts.problem
        solver, batch_size = _choose_solver(request, problem, memory, saved, processes)
        run, checkpoint = _begin(request, solver, saved, processes)
        description = describe(model, request.data.absent, solver.name, run.seed)

        def snapshot() -> Restarts:
            restarts = finish(problem, model, description, run, exact=False)
            assert restarts is not None
            return restarts.on(request.data.device)

        def asks_to_stop(run: Run) -> bool:
            assert observer and run.batch
            return observer(run.batch.iteration, snapshot)

        signals = stack.enter_context(HeldSignals(saves=bool(checkpoint or save)))
        with ProgressBar(processes.index == 0 and options.progress, options.max_iter) as bar:
            loop = Loop(
                solver=solver,
                compiled=compiled_loop(solver, batch_size) if options.max_iter else None,
                starts=starts,
                max_iter=options.max_iter,
                batch_size=batch_size,
                processes=processes,
                signals=signals,
                bar=bar,
                checkpoint=checkpoint,
                asks_to_stop=asks_to_stop if observer else None,
            )
            stop = loop.drive(run)
            del loop  # and with it the extension's copies of the data
        own = finish(problem, model, description, run, exact=True, ranks=options.ranks_restarts)
        restarts, stop = processes.collect(own, lambda: Stop.INTERRUPTED if signals.received else stop)
        restarts = dataclasses.replace(restarts, description=description)
        restarts = least_model_first(restarts, problem) if options.ranks_restarts else restarts
        restarts = with_leverage(restarts, model).on(request.data.device)
        outcome = Outcome(request, restarts, stop, problem.operand.survey, slice_means(problem))
        if save:
            save(outcome)
        return outcome


def _placed(request: Request, memory: Memory) -> tuple[Cells, Placement]:
    """The cells to visit, which go to the device now if they fit there."""
    options, cells, leanest = request.options, request.data.cells, _leanest_solver(request)
    nbytes = bytes_to_upload(cells, options.device, options.dtype) if isinstance(cells, DenseCells) else 0
    has_room = nbytes > 0 and memory.reserve(nbytes, leanest, per_row=True)
    placement = Placement(options.backend, options.device, options.dtype, memory.for_data)
    if has_room and isinstance(cells, DenseCells):
        return uploaded(cells, placement), placement
    return visited_cells(cells, request.model.loss), placement


def _is_small(request: Request) -> bool:
    """Whether the extension does the iterations, and what is left to torch would not pay for waking its team."""
    model, options, cells = request.model, request.options, request.data.cells
    numbers = max(stored_count(cells), options.restarts * model.rank * sum(cells.shape))
    is_compiled = options.backend.runs_whole_iterations and model.loss.formula is not None and options.solver != "mu"
    return is_compiled and options.callback is None and numbers < _NUMBERS_PER_THREAD * torch.get_num_threads()


def _pilot_fit(request: Request, processes: Processes) -> Pilot:
    outcome = solve(
        dataclasses.replace(request, model=dataclasses.replace(request.model, automatic_modes=())), processes
    )
    if outcome.stop == Stop.INTERRUPTED:
        raise KeyboardInterrupt
    return Pilot(outcome.restarts, outcome.survey)


def _has_row_hessians(request: Request, solver: type[Solver], complete: bool) -> bool:
    model = request.model
    return not (model.loss.is_gaussian and complete) and (solver.needs_row_hessians or model.start_method == "als")


def _leanest_solver(request: Request) -> type[Solver]:
    name = request.options.solver
    return block_descent(request.model.loss) if name in ("auto", "gn") else SOLVERS[name]


def check_affordable(request: Request, memory: Memory) -> None:
    """Refuse before anything is read or built, if not even complete data would leave room for the fit."""
    leanest = _leanest_solver(request)
    memory.batch(leanest, _has_row_hessians(request, leanest, complete=True))


def _course(request: Request) -> dict[str, object]:
    """What processes must agree on, beyond what a checkpoint must."""
    options = request.options
    return {
        "solver": options.solver,
        "max_iter": options.max_iter,
        "seed": options.seed,
        "absent": request.data.absent or "zero",
        "callback": options.callback is None,
        "checkpoint": options.checkpoint is None,
    }


def _claim_checkpoint(request: Request, processes: Processes, stack: contextlib.ExitStack) -> Saved | None:
    given = request.options.checkpoint
    if given is None:
        return None
    path = processes.checkpoint_path(given)
    saved = stack.enter_context(claimed(path)) if path else None
    if saved and path:
        check_processes(saved, path, processes.count, processes.in_lockstep)
    return processes.broadcast(saved) if processes.in_lockstep else saved


def _choose_solver(
    request: Request, problem: Problem, memory: Memory, saved: Saved | None, processes: Processes
) -> tuple[Solver, int]:
    """With the number of restarts in a batch. Under "auto", a run keeps the solver that it began with."""
    name, complete = request.options.solver, problem.operand.survey.complete
    solver = choose_solver(name, problem)
    if name not in ("auto", solver.name) and problem.free_modes:
        warn_of_replacement(name, solver.name, str(why_no_lm_steps(problem)))
    if name == "auto":
        fits = memory.allows(solver, _has_row_hessians(request, solver, complete))
        earlier, fit = zip(*processes.gather((saved and saved.identity.get("solver"), fits)), strict=True)
        solver = solver if all(fit) else block_descent(problem.loss)
        solver = next((SOLVERS[each] for each in earlier if each in SOLVERS), solver)
    built, per_row = solver(problem, request.options.tol), _has_row_hessians(request, solver, complete)
    return built, min(processes.gather(memory.batch(solver, per_row, built.bytes_per_restart())))


def _begin(
    request: Request, solver: Solver, saved: Saved | None, processes: Processes
) -> tuple[Run, Checkpoint | None]:
    options, operand, run, checkpoint = request.options, solver.problem.operand, None, None
    if options.checkpoint:
        cells = visited_cells(request.data.cells, request.model.loss)
        assert not isinstance(cells, StackedCells)
        sums = checksum(cells, operand.survey, operand.unit, operand.placement._replace(device=torch.device("cpu")))
        data = processes.gather([*processes.offset(), *sums, operand.unit, operand.survey.heaviest])
        expected = identity(request) | {"solver": solver.name, "data": data, "processes": processes.count}
        only_stored = isinstance(cells, SparseCells) and cells.absent_missing and not cells.per_cell
        expected["absent"] = "missing" if only_stored else "zero"
        expected["in_lockstep"] = processes.in_lockstep
        path = processes.checkpoint_path(options.checkpoint)
        run = saved and resume(saved, path or options.checkpoint, expected, request, solver)
        checkpoint = Checkpoint(path, expected)
    offers = [*processes.gather(run.seed if run else None), options.seed, processes.broadcast(fresh_seed())]
    seed = next(offer for offer in offers if offer is not None)
    restarts = options.restarts if solver.needs_restarts or request.model.start_method == "given" else 1
    return run or Run(seed, processes.restart_ids(restarts)), checkpoint
