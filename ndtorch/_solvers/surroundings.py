"""What surrounds the loop: torch's global settings, Ctrl-C, and the progress bar."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch

_PRECISION_FLAGS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


class _FullPrecision:
    """Turns TF32 and bfloat16 products off. The setting is process-wide, so the last fit to end restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            flags = [each.fp32_precision for each in _PRECISION_FLAGS]
            if self._saved is None and set(flags) - {"ieee", "none"}:
                try:
                    self._saved = torch.get_float32_matmul_precision(), flags
                except RuntimeError:  # the caller set the per-backend flags, and not this one
                    self._saved = "highest", flags
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._saved and not self._users:
                torch.set_float32_matmul_precision(self._saved[0])
                for each, flag in zip(_PRECISION_FLAGS, self._saved[1], strict=True):
                    each.fp32_precision = flag
                self._saved = None


_full_precision = _FullPrecision()


@contextlib.contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """No autograd, autocast or reduced-precision products, whatever the caller has switched on."""
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    no_autocast = torch.autocast(device.type, enabled=False) if casting else contextlib.nullcontext()
    with torch.inference_mode(False), torch.no_grad(), no_autocast, _full_precision:
        yield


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
