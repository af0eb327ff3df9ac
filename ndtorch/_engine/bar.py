"""The progress bar."""

import math
import time
from typing import Any

from .._base.terminal import is_watched


class ProgressBar:
    """A tqdm bar. Under "auto" it appears on a terminal or in a notebook, once a fit has taken a while."""

    def __init__(self, progress: bool | str, total: int) -> None:
        delay = 0 if progress is True else 2 if progress and is_watched() else math.inf
        self._from, self._total = time.monotonic() + delay, total
        self._bar: Any = None

    def is_shown(self) -> bool:
        return time.monotonic() >= self._from

    def show(self, iteration: int, status: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total, desc="ndtorch", initial=iteration)
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(iteration - self._bar.n)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
