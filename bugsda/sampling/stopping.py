"""Being asked to stop: by a signal, or by the clock."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from bugsda.errors import Stopped

AGAIN = "What was sampled is saved; run the same command again to continue."
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class Stopper:
    """While entered, a signal is noted instead of ending the process. A second Ctrl-C interrupts at once."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self.started = time.monotonic()
        self._signal: str | None = None
        self._at_once = False
        self._before: dict[int, Any] = {}
        self._deadline = None if max_seconds is None else self.started + max_seconds - min(0.1 * max_seconds, 60)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._note) for number in SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For work that has nothing to save first, so that a signal can end it on the spot."""
        self._at_once = True
        try:
            yield
        finally:
            self._at_once = False

    def _note(self, number: int, _: object) -> None:
        if self._at_once:
            raise Stopped(f"Stopped by {signal.Signals(number).name}. {AGAIN}")
        if number == signal.SIGINT and self._signal == "SIGINT":
            raise KeyboardInterrupt
        self._signal = signal.Signals(number).name

    @property
    def reason(self) -> str | None:
        late = self._deadline is not None and time.monotonic() > self._deadline
        return self._signal or ("the time limit" if late else None)
