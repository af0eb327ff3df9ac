"""Holding signals back until the work is saved."""

import os
import signal
import threading
from types import FrameType
from typing import Any

# What schedulers, shells and resource limits send to a process that is to end.
_ENDING = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGQUIT", "SIGALRM")
    if hasattr(signal, name)
]


_of_thread = threading.local()


def stop_at(event: threading.Event) -> None:
    """Only the main thread gets signals. From now on, the calling thread's fits take this event for a Ctrl-C."""
    _of_thread.interruption = event


class HeldSignals:
    """Holds back the first Ctrl-C; a second one strikes at once. A handler that the user set is never replaced.

    If there is something to save, it also holds the signals that would end the process, and delivers them on exit.
    """

    def __init__(self, saves: bool) -> None:
        self.received: list[int] = []
        self._process = os.getpid()
        defaults: dict[int, Any] = dict.fromkeys(_ENDING if saves else (), signal.SIG_DFL)
        defaults[signal.SIGINT] = signal.default_int_handler
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._replaced = {
            n: handler for n, handler in defaults.items() if on_main_thread and signal.getsignal(n) == handler
        }

    def is_interrupted(self) -> bool:
        event = getattr(_of_thread, "interruption", None)
        return bool(self.received) or (event is not None and event.is_set())

    def _hold(self, number: int, _: FrameType | None) -> None:
        if os.getpid() != self._process:  # a worker that a callback forked
            self._restore()
            signal.raise_signal(number)
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.append(number)

    def _restore(self) -> None:
        for number, handler in self._replaced.items():
            if signal.getsignal(number) == self._hold:  # a callback may have set its own since
                signal.signal(number, handler)

    def __enter__(self) -> "HeldSignals":
        for number in self._replaced:
            signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore()
        for number in self.received:
            if number != signal.SIGINT:
                signal.raise_signal(number)
                raise SystemExit(128 + number)  # a container's first process is immune to the default action
