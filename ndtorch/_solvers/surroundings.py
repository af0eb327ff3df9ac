"""What surrounds the loop: torch's global settings, Ctrl-C, and the progress bar."""

import signal
import sys
import threading
import time
from typing import Any


class DeferredInterrupt:
    """Holds the first Ctrl-C back until the state is whole. A second one strikes at once."""

    def __init__(self) -> None:
        self.requested = False
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._installs = on_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def _handle(self, *_: Any) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True

    def __enter__(self) -> "DeferredInterrupt":
        if self._installs:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._installs:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class ProgressBar:
    """A tqdm bar. Under "auto" it appears on a terminal or in a notebook, once a fit has taken a while."""

    def __init__(self, progress: bool | str, total: int) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._from = time.monotonic() + (0 if progress is True else 2 if progress and watched else float("inf"))
        self._total, self._bar = total, None

    def is_shown(self) -> bool:
        return time.monotonic() >= self._from

    def show(self, iteration: int, status: str) -> None:
        from tqdm.auto import tqdm

        bar = self._bar = tqdm(total=self._total, desc="ndtorch", initial=iteration) if self._bar is None else self._bar
        bar.set_postfix_str(status, refresh=False)
        bar.update(iteration - bar.n)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
