"""Running many small fits at once, so that they share the threads. No result depends on how many run at once."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from typing import NamedTuple, TypeVar

import torch

from .._base import threads
from .._engine.memory import default_limit
from .._engine.signals import stop_at
from .._inputs.request import Request
from .._operands.cells import Cells, DenseCells, stored_count
from .fitting import Interrupted

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEW_CELLS = 1 << 17  # an operator on them is over before another thread has woken
_BYTES_PER_CELL = 1000  # ample for a fit, its copies of the data and its score
_BYTES_PER_ENTRY = 400  # of a factor, in each restart; and as many for each component of its Hessian


class Sharing(NamedTuple):
    at_once: int = 1
    takes_turns: bool = False  # in Python, so that only the fits' compiled loops run side by side


def sharing_of(request: Request, cells: Cells, count: int) -> Sharing:
    """Fits run one at a time, unless they are compiled, need no attention and take little of the memory."""
    options, model = request.options, request.model
    is_compiled = options.backend.runs_whole_iterations and (
        model.loss.lacks_dispersion or model.loss.formula is not None
    )
    is_watched = options.callback is not None or options.progress is True
    is_in_a_file = isinstance(cells, DenseCells) and cells.lazy
    if not (is_compiled and threads.can_be_limited()) or is_watched or is_in_a_file or options.memory_limit is not None:
        return Sharing()
    entries = options.restarts * model.rank * sum(cells.shape)
    needed = _BYTES_PER_CELL * stored_count(cells) + entries * (_BYTES_PER_ENTRY + 16 * model.rank)
    at_once = max(1, min(count, threads.count(), default_limit(torch.device("cpu")) // needed))
    return Sharing(at_once, stored_count(cells) <= _FEW_CELLS)


def map_at_once(function: Callable[[Item], Result], items: Iterable[Item], sharing: Sharing) -> list[Result]:
    """The items are made in the calling thread, in sequence, and only a few ahead of their use."""
    if (at_once := sharing.at_once) == 1:
        return list(map(function, items))
    share, interruption, turn = -(-threads.count() // at_once), threading.Event(), threading.Lock()

    def call(item: Item) -> Result:
        stop_at(interruption)
        with (
            threads.limited(extension=share, of_torch=1),
            threads.in_turn(turn) if sharing.takes_turns else nullcontext(),
        ):
            return function(item)

    results: list[Result] = []
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(at_once) as pool:
        try:
            for item in items:
                pending.append(pool.submit(call, item))
                if len(pending) > 2 * at_once:
                    results.append(pending[0].result())
                    pending.popleft()
            return results + [future.result() for future in pending]
        except BaseException as error:
            interruption.set()
            begun = wait([future for future in pending if not future.cancel()]).done
            failures = (future.exception() for future in pending if future in begun)
            interrupted = next((each for each in failures if isinstance(each, Interrupted)), None)
            if isinstance(error, KeyboardInterrupt) and interrupted:
                raise interrupted from None
            raise
