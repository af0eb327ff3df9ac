"""The one loop: batches of restarts, iteration by iteration, until all have ended or something stops them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._solvers.compiled import CompiledLoop
from .._solvers.control import field
from .._solvers.iteration import Changes, iterate_last
from .._solvers.solver import Solver
from .._solvers.starts import Starts
from .._solvers.state import State
from .bar import ProgressBar
from .checkpoint import Checkpoint
from .exchange import exchange
from .processes import Processes
from .run import Finished, Run, Stop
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
            self._prepare_restored(run)
            while not stop and (self._can_advance(run.batch) or self._change_batch(run)):
                if self._can_advance(run.batch):
                    stop = self._advance(run)
        finally:
            if self.checkpoint:
                self.checkpoint.write(run)
        return stop

    def _can_advance(self, batch: State | None) -> bool:
        return batch is not None and batch.iteration < self.max_iter and bool(self.solver.problem.free_modes)

    def _change_batch(self, run: Run) -> bool:
        """Put the running batch aside, and take up a paused or a new one. Returns whether there was one."""
        resumable = [position for position, batch in enumerate(run.paused) if self._can_advance(batch)]
        if not (resumable or run.waiting):
            return False
        if run.batch and self.checkpoint:
            run.paused, run.batch = [*run.paused, run.batch.updated(random_columns=[])], None
        elif run.batch:
            run.finished, run.batch = [*run.finished, run.best_of(run.batch)], None
        if resumable:
            position = resumable[0]
            run.paused, run.batch = run.paused[:position] + run.paused[position + 1 :], run.paused[position]
            self._prepare_restored(run)
        else:
            batch = self.starts.begin(self.solver, run.seed, run.waiting[: self.batch_size])
            run.waiting, run.batch = run.waiting[self.batch_size :], batch
        return True

    def _prepare_restored(self, run: Run) -> None:
        """A restored batch may hold restarts that have ended, and has no random columns."""
        if run.batch and self.solver.problem.free_modes:
            self._retire(run)
        if run.batch:
            ids = run.batch.ids.numpy()
            span = range(ids.min(), ids.max() + 1)
            columns = [each[ids - span.start] for each in self.starts.random(run.seed, span)]
            run.batch = run.batch.updated(random_columns=columns)

    def _advance(self, run: Run) -> Stop:
        assert run.batch
        period, before = _core.REBALANCING_PERIOD, run.batch.iteration
        self._iterate(run, run.batch)
        is_on_period = run.batch.iteration // period > before // period
        stop = self._reason_to_stop(run)
        if is_on_period and self.bar.is_shown():
            self._show_progress(run)
        self._retire(run)
        checkpoint_due = self.checkpoint is not None and self.checkpoint.is_due(is_on_period)
        stop, checkpoint_due = self.processes.confer(stop, checkpoint_due)
        if checkpoint_due and self.checkpoint:
            self.checkpoint.write(run, is_on_period)
        return stop

    def _iterate(self, run: Run, batch: State) -> None:
        """Advance the batch by one iteration or more."""
        solver = self.solver
        if solver.defers_until is not None and batch.iteration >= solver.defers_until:
            solver.catch_up()
            if self.compiled:
                self.compiled.adopt_compression()
        if self.compiled:
            state, changes = self.compiled.advance(batch, self._next_halt(batch.iteration))
        else:
            state, changes = iterate_last(solver, batch)
        reserves = run.reserves
        if solver.problem.exchanges:
            state, reserves, gains = exchange(solver, state, reserves)
            changes = _of_the_best(changes, field(batch.control, "is_on_trial") > 0, gains)
        run.changes.append((state.ids.numpy().repeat(changes.counts), changes.values))
        run.batch, run.reserves = state, reserves

    def _next_halt(self, iteration: int) -> int:
        """The next iteration after which Python has something to do."""
        halts = [self.max_iter]
        if self.asks_to_stop:
            halts.append(iteration + 1)
        if self.solver.defers_until is not None:
            halts.append(self.solver.defers_until)
        if self.solver.problem.exchanges:
            halts.append((iteration // _core.EXCHANGE_PERIOD + 1) * _core.EXCHANGE_PERIOD)
        return min(halts)

    def _reason_to_stop(self, run: Run) -> Stop:
        try:
            asked = self.asks_to_stop is not None and self.asks_to_stop(run)
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        return Stop.INTERRUPTED if self.signals.is_interrupted() else Stop.ASKED if asked else Stop.NO

    def _show_progress(self, run: Run) -> None:
        assert run.batch
        least = np.fmin.reduce(run.best_of(run.batch).objective.numpy()) * self.solver.problem.loss_unit
        running = np.count_nonzero(~self.solver.control.has_ended(run.batch.control))
        self.bar.show(run.batch.iteration, f"objective {float(least):.6g}, {running} running")

    def _retire(self, run: Run) -> None:
        """Take the restarts that have ended out of the batch."""
        assert run.batch
        state = run.batch
        if not (has_ended := self.solver.control.has_ended(state.control)).any():
            return
        finished, rest = Finished.of(state), None
        if not has_ended.all():
            finished, rest = finished.take(np.flatnonzero(has_ended)), state.take(np.flatnonzero(~has_ended))
        run.finished, run.batch = [*run.finished, finished], rest


def _of_the_best(changes: Changes, was_on_trial: np.ndarray, gains: np.ndarray) -> Changes:
    """While a restart is on trial its best point is in reserve. Its loss changes only as it wins."""
    values = np.where(was_on_trial.repeat(changes.counts), 0.0, changes.values)
    values[changes.counts.cumsum()[gains != 0] - 1] = gains[gains != 0]
    return changes._replace(values=values)
