"""The one loop: waves of restarts, iteration by iteration, until all have ended or something stops them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from .._solvers.acceptance import has_drifted, has_ended, iterate, remeasure
from .._solvers.compiled import CompiledLoop
from .._solvers.solver import Solver
from .._solvers.starts import Starts
from .._solvers.upkeep import PERIOD, revive_and_balance
from .bar import ProgressBar
from .checkpoint import Checkpoint
from .processes import Processes
from .run import Finished, Run, Stop, Wave
from .signals import HeldSignals


@dataclass(kw_only=True)
class Loop:
    solver: Solver
    compiled: CompiledLoop | None  # takes the solver's place, many iterations at a time
    starts: Starts
    max_iter: int
    wave_size: int
    processes: Processes
    signals: HeldSignals
    bar: ProgressBar
    checkpoint: Checkpoint | None
    asks_to_stop: Callable[[Run], bool] | None  # called after each iteration

    def drive(self, run: Run) -> Stop:
        """Advance `run` as far as it goes. However that ends, the checkpoint has its last whole iteration."""
        stop = Stop.NO
        try:
            while not stop and (self._can_advance(run.wave) or self._change_wave(run)):
                if self._can_advance(run.wave):
                    stop = self._advance(run)
        finally:
            if self.checkpoint:
                self.checkpoint.write(run)
        return stop

    def _can_advance(self, wave: Wave | None) -> bool:
        return wave is not None and wave.iteration < self.max_iter and bool(self.solver.problem.free_modes)

    def _change_wave(self, run: Run) -> bool:
        """Put the running wave aside, and take up a paused or a new one. Returns whether there was one."""
        resumable = [position for position, wave in enumerate(run.paused) if self._can_advance(wave)]
        if not (resumable or run.waiting):
            return False
        if run.wave and self.checkpoint:
            run.paused, run.wave = [*run.paused, _without_spare(run.wave)], None
        elif run.wave:
            run.finished, run.wave = [*run.finished, Finished.of(run.wave.state)], None
        if resumable:
            position = resumable[0]
            wave = self._with_spare(run.paused[position], run.seed)
            run.paused, run.wave = run.paused[:position] + run.paused[position + 1 :], wave
        else:
            wave = Wave(self.starts.begin(self.solver, run.seed, run.waiting[: self.wave_size]), 0)
            run.waiting, run.wave = run.waiting[self.wave_size :], wave
        return True

    def _with_spare(self, wave: Wave, seed: int) -> Wave:
        ids = wave.state.ids
        span = range(int(ids.min()), int(ids.max()) + 1)
        spare = [columns[ids - span.start] for columns in self.starts.random(seed, span)]
        return wave._replace(state=wave.state.updated(spare=spare))

    def _advance(self, run: Run) -> Stop:
        assert run.wave
        is_upkeep = self._iterate(run, run.wave)
        stop = self._reason_to_stop(run)
        looking_is_free = self.solver.problem.backend.on_host and not self.processes.in_lockstep
        if is_upkeep or looking_is_free or self.asks_to_stop:
            self._look(run, is_upkeep)
        checkpoint_due = self.checkpoint is not None and self.checkpoint.is_due(is_upkeep)
        stop, checkpoint_due = self.processes.confer(stop, checkpoint_due)
        if checkpoint_due and self.checkpoint:
            self.checkpoint.write(run, is_upkeep)
        return stop

    def _iterate(self, run: Run, wave: Wave) -> bool:
        """Advance the wave by one iteration or more. Returns whether it is time for the loop's own upkeep."""
        if self.compiled:
            state, count, changes = self.compiled.advance(
                *wave, 1 if self.asks_to_stop else self.max_iter - wave.iteration
            )
            iteration = wave.iteration + count
        else:
            self.solver.problem.operand.select(wave.state.ids)
            state, change = iterate(self.solver, *wave)
            changes, iteration = (state.ids, change), wave.iteration + 1
            if iteration % PERIOD == 0:
                state = revive_and_balance(self.solver, state, iteration // PERIOD)
        run.changes.append(changes)
        run.wave = Wave(state, iteration)
        return iteration // PERIOD > wave.iteration // PERIOD

    def _reason_to_stop(self, run: Run) -> Stop:
        try:
            asked = self.asks_to_stop is not None and self.asks_to_stop(run)
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        return Stop.INTERRUPTED if self.signals.received else Stop.ASKED if asked else Stop.NO

    def _look(self, run: Run, is_upkeep: bool) -> None:
        """Retire the restarts that have ended, and show progress. Only here does the loop wait for a device."""
        assert run.wave
        state, iteration = run.wave
        audits = is_upkeep and self.solver.sums_changes and not self.compiled
        shows = is_upkeep and self.bar.is_shown()
        status = [has_ended(state, self.solver.tolerance.relative)]
        if audits:
            status.append(has_drifted(self.solver.tolerance, state, iteration).any()[None])
        if shows or self.processes.in_lockstep:  # whose readings must have one shape
            status.append(state.objective.nan_to_num(torch.inf).amin()[None])
        readings = self.processes.greatest((torch.cat(status) if len(status) > 1 else status[0]).cpu()).numpy()
        ended = readings[: len(state)] > 0
        if shows:
            objective = readings[-1] * self.solver.problem.loss_unit
            self.bar.show(iteration, f"objective {objective:.6g}, {len(state) - ended.sum()} running")
        if audits and readings[len(state)]:
            state = remeasure(self.solver, state, iteration)
        finished, wave = run.finished, Wave(state, iteration)
        if ended.any():
            done, rest = (torch.from_numpy(each.nonzero()[0]).to(state.ids.device) for each in (ended, ~ended))
            finished, wave = [*finished, Finished.of(state, done)], Wave(state.take(rest), iteration)
        run.finished, run.wave = finished, wave if len(wave.state) else None


def _without_spare(wave: Wave) -> Wave:
    """The spare columns follow from the seed, so a paused wave need not hold them."""
    return wave._replace(state=wave.state.updated(spare=[]))
