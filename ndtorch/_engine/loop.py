"""The one loop: batches of restarts, iteration by iteration, until all have ended or something stops them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._solvers.compiled import CompiledLoop
from .._solvers.control import field
from .._solvers.iteration import iterate
from .._solvers.solver import Solver
from .._solvers.starts import Starts
from .bar import ProgressBar
from .checkpoint import Checkpoint
from .processes import Processes
from .run import Batch, Finished, Run, Stop
from .signals import HeldSignals


@dataclass(kw_only=True)
class Loop:
    solver: Solver
    compiled: CompiledLoop | None  # takes the solver's place, many iterations at a time
    starts: Starts
    max_iter: int
    batch_size: int
    processes: Processes
    signals: HeldSignals
    bar: ProgressBar
    checkpoint: Checkpoint | None
    asks_to_stop: Callable[[Run], bool] | None  # called after each iteration

    def drive(self, run: Run) -> Stop:
        """Advance `run` as far as it goes. However that ends, the checkpoint has its last whole iteration."""
        stop = Stop.NO
        try:
            while not stop and (self._can_advance(run.batch) or self._change_batch(run)):
                if self._can_advance(run.batch):
                    stop = self._advance(run)
        finally:
            if self.checkpoint:
                self.checkpoint.write(run)
        return stop

    def _can_advance(self, batch: Batch | None) -> bool:
        return batch is not None and batch.iteration < self.max_iter and bool(self.solver.problem.free_modes)

    def _change_batch(self, run: Run) -> bool:
        """Put the running batch aside, and take up a paused or a new one. Returns whether there was one."""
        resumable = [position for position, batch in enumerate(run.paused) if self._can_advance(batch)]
        if not (resumable or run.waiting):
            return False
        if run.batch and self.checkpoint:
            run.paused, run.batch = [*run.paused, _without_random_columns(run.batch)], None
        elif run.batch:
            run.finished, run.batch = [*run.finished, Finished.of(run.batch.state)], None
        if resumable:
            position = resumable[0]
            batch = run.paused[position]
            run.paused, run.batch = run.paused[:position] + run.paused[position + 1 :], batch
        else:
            batch = Batch(self.starts.begin(self.solver, run.seed, run.waiting[: self.batch_size]), 0)
            run.waiting, run.batch = run.waiting[self.batch_size :], batch
        return True

    def _with_random_columns(self, batch: Batch, seed: int) -> Batch:
        ids = batch.state.ids.numpy()
        span = range(ids.min(), ids.max() + 1)
        columns = [each[ids - span.start] for each in self.starts.random(seed, span)]
        return batch._replace(state=batch.state.updated(random_columns=columns))

    def _advance(self, run: Run) -> Stop:
        """A restored batch may hold restarts that have ended, and has no random columns."""
        self._retire(run)
        if run.batch is None:
            return Stop.NO
        if not run.batch.state.random_columns:
            run.batch = self._with_random_columns(run.batch, run.seed)
        is_on_period = self._iterate(run, run.batch)
        stop = self._reason_to_stop(run)
        if is_on_period and self.bar.is_shown():
            self._show_progress(run.batch)
        self._retire(run)
        checkpoint_due = self.checkpoint is not None and self.checkpoint.is_due(is_on_period)
        stop, checkpoint_due = self.processes.confer(stop, checkpoint_due)
        if checkpoint_due and self.checkpoint:
            self.checkpoint.write(run, is_on_period)
        return stop

    def _iterate(self, run: Run, batch: Batch) -> bool:
        """Advance the batch by one iteration or more. Returns whether that passed a multiple of the period."""
        solver, most = self.solver, 1 if self.asks_to_stop else self.max_iter - batch.iteration
        if solver.defers_until is not None and batch.iteration >= solver.defers_until:
            solver.catch_up()
            if self.compiled:
                self.compiled.adopt_compression()
        if solver.defers_until is not None:
            most = min(most, solver.defers_until - batch.iteration)
        if self.compiled:
            state, count, changes = self.compiled.advance(batch.state, most)
        else:
            state, change = iterate(solver, batch.state)
            count, changes = 1, (state.ids.numpy(), change)
        run.changes.append(changes)
        run.batch = Batch(state, batch.iteration + count)
        return run.batch.iteration // _core.REBALANCING_PERIOD > batch.iteration // _core.REBALANCING_PERIOD

    def _reason_to_stop(self, run: Run) -> Stop:
        try:
            asked = self.asks_to_stop is not None and self.asks_to_stop(run)
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        return Stop.INTERRUPTED if self.signals.received else Stop.ASKED if asked else Stop.NO

    def _show_progress(self, batch: Batch) -> None:
        least = np.fmin.reduce(field(batch.state.control, "objective"))
        running = np.count_nonzero(~self.solver.control.has_ended(batch.state.control))
        self.bar.show(
            batch.iteration, f"objective {float(least) * self.solver.problem.loss_unit:.6g}, {running} running"
        )

    def _retire(self, run: Run) -> None:
        """Take the restarts that have ended out of the batch."""
        assert run.batch
        state = run.batch.state
        if not (has_ended := self.solver.control.has_ended(state.control)).any():
            return
        finished, rest = Finished.of(state), None
        if not has_ended.all():
            finished = finished.take(np.flatnonzero(has_ended))
            rest = run.batch._replace(state=state.take(np.flatnonzero(~has_ended)))
        run.finished, run.batch = [*run.finished, finished], rest


def _without_random_columns(batch: Batch) -> Batch:
    return batch._replace(state=batch.state.updated(random_columns=[]))
