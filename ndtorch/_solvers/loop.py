"""The one loop: waves of restarts, stopping, progress and checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .checkpoint import Checkpoint
from .iteration import PERIOD, RULES, has_drifted, iterate, reanchor, tend
from .starts import Starts
from .state import Ended, Run
from .surroundings import DeferredInterrupt, ProgressBar

# Why a loop stops early. Among processes that share a tensor, the highest wins.
GO_ON, ASKED, INTERRUPTED, FAILED = range(4)


@dataclass
class Loop:
    starts: Starts
    solver: str
    max_iter: int
    tol: float
    wave: int  # restarts at a time
    progress: bool | str
    checkpoint: Checkpoint | None
    watch: Callable[[Run], bool] | None  # called after each iteration; true stops the loop
    agree: Callable[[Tensor], Tensor] | None  # the elementwise maximum over processes that share the tensor
    error: Exception | None = None  # what `watch` raised

    def drive(self, run: Run) -> int:
        """Advance `run` until it ends or must stop, and say why it stopped."""
        stop = GO_ON
        with DeferredInterrupt() as interrupt, ProgressBar(self.progress, self.max_iter) as bar:
            while not stop:
                if run.batch and run.iteration < self.max_iter and self.starts.problem.free_modes:
                    stop = self._advance(run, interrupt, bar)
                elif run.waiting:
                    self._next_wave(run)
                else:
                    break
            if self.checkpoint:
                self.checkpoint.write(run)
        return INTERRUPTED if interrupt.requested and not stop and not self.agree else stop

    def _next_wave(self, run: Run) -> None:
        if run.batch:
            run.ended.append(Ended.join([run.batch]))
        run.batch = None  # frees the last wave's memory
        run.batch = self.starts.begin(run.seed, run.waiting[: self.wave])
        run.waiting, run.iteration = run.waiting[self.wave :], 0

    def _advance(self, run: Run, interrupt: DeferredInterrupt, bar: ProgressBar) -> int:
        problem = self.starts.problem
        assert run.batch
        batch, change = iterate(problem, RULES[self.solver], run.batch, self.tol)
        run.iteration += 1
        run.changes.append((batch.ids, change))
        upkeep = run.iteration % PERIOD == 0
        run.batch = batch = tend(problem, batch, run.iteration) if upkeep else batch
        stop = max(self._watch(run), INTERRUPTED * interrupt.requested, FAILED * bool(problem.operand.error))
        alone_on_host = problem.backend.on_host and not self.agree
        if not (upkeep or self.watch or alone_on_host):
            return GO_ON

        # The only point at which the host waits for the device.
        save, audit = bool(self.checkpoint and upkeep and self.checkpoint.is_due()), upkeep and self.solver == "hals"
        drifts = has_drifted(problem, batch, self.tol, run.iteration) if audit else None
        if alone_on_host and not (upkeep and bar.is_shown()):
            finished, drifted = batch.done, drifts is not None and drifts.numpy().any()
            count = finished.tolist().count(True)
        else:
            drift = batch.done.new_zeros(1) if drifts is None else drifts.any()[None]
            flags = torch.cat([batch.done, drift, torch.full_like(drift, save)]).to(batch.objective.dtype)
            status = torch.cat([flags, flags.new_full((1,), stop), -batch.objective.nan_to_num(torch.inf).amin()[None]])
            status = self.agree(status) if self.agree else status
            *done, drifted, save, stop, least = status.tolist()
            finished, count = status[: len(batch)] > 0, int(sum(done))
            if bar.is_shown():
                bar.show(run.iteration, f"objective {-least * problem.loss_unit:.6g}, {len(batch) - count} running")
        if drifted:
            run.batch = batch = reanchor(problem, batch, self.tol, run.iteration)
        if count:
            order = finished.to(torch.uint8).argsort(stable=True)
            run.ended.append(Ended.of(batch, order[-count:]))
            run.batch = batch.take(order[:-count])
        if save and self.checkpoint:
            self.checkpoint.write(run)
        return int(stop)

    def _watch(self, run: Run) -> int:
        try:
            return ASKED if self.watch and self.watch(run) else GO_ON
        except KeyboardInterrupt:
            return INTERRUPTED
        except Exception as error:  # raised again once the state is saved and other processes know
            self.error = error
            return FAILED
