"""Being asked to stop: by a signal, or by the clock."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Self

from bugsda.errors import Stopped

AGAIN = "What was sampled is saved; run the same command again to continue."
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class _Interruption(BaseException):
    """Unwinds the work that a `Stopper` ends. It is no `Exception`, so that no handler there takes it for a fault."""


def _is_main_thread() -> bool:
    """Say whether this thread can handle signals, which no other can."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Give these signals to the handler for a while, if this thread can."""
    before = {}
    if _is_main_thread():
        before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier or signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Keep signals and the time limit waiting, during a few quick writes that belong together."""
    waiting: list[int] = []
    try:
        with _handling([*SIGNALS, signal.SIGALRM], lambda number, _: waiting.append(number)):
            yield
    finally:
        for number in waiting:
            signal.raise_signal(number)


class Stopper:
    """While entered, a signal is noted instead of ending the process. A second Ctrl-C interrupts at once."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self.started = time.monotonic()
        self._signal: str | None = None  # the name of the last that came
        self._at_once = False  # whether the work under way may be interrupted
        self._handlers = ExitStack()
        self._deadline: float | None = None
        if max_seconds is not None:
            time_to_save = min(0.1 * max_seconds, 60)
            self._deadline = self.started + max_seconds - time_to_save

    def __enter__(self) -> Self:
        self._handlers.enter_context(_handling(SIGNALS, self._note))
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._handlers.close()
        if isinstance(error, _Interruption):  # it fell in the instant at which its block began or ended
            raise Stopped(f"Stopped by {self.reason}. {AGAIN}") from None

    @property
    def reason(self) -> str | None:
        """The reason to stop, as it follows "Stopped by", or None while there is none."""
        if self._signal:
            return self._signal
        if self._deadline is not None and time.monotonic() > self._deadline:
            return "the time limit"
        return None

    def setting_up(self) -> AbstractContextManager[None]:
        """Let a signal or the time limit end the work inside on the spot, since it has nothing to save first."""
        return self._interruptible(timed=True, when=" during set-up")

    def summarising(self) -> AbstractContextManager[None]:
        """Let a signal end the work inside on the spot. The time limit does not, since the run is all but done."""
        return self._interruptible(timed=False, when="")

    @contextmanager
    def _interruptible(self, timed: bool, when: str) -> Iterator[None]:
        """End the work inside at a signal, or if `timed` at the time limit. `when` goes in the message."""
        try:
            with ExitStack() as alarm:
                self._at_once = True
                if self._signal or (timed and self.reason):
                    self._interrupt()
                if timed:
                    self._set_alarm(alarm)
                yield
                self._at_once = False
        except (_Interruption, Exception):
            if self._at_once:  # nothing has interrupted it, so the error is the work's own
                raise
            # Compiled code may have turned the interruption into an error of another type.
            raise Stopped(f"Stopped by {self._signal or 'the time limit'}{when}. {AGAIN}") from None
        finally:
            self._at_once = False

    def _set_alarm(self, undo: ExitStack) -> None:
        """Interrupt the work at the time limit, until `undo` is closed."""
        if self._deadline is not None and _is_main_thread():
            undo.enter_context(_handling([signal.SIGALRM], self._interrupt))
            undo.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            seconds = self._deadline - time.monotonic()
            signal.setitimer(signal.ITIMER_REAL, min(max(seconds, 0.001), 1e8))  # macOS refuses a longer one

    def _interrupt(self, *_: object) -> None:
        """Unwind any work that allows it. That happens only once, so that its clearing up is not cut short too."""
        if self._at_once:
            self._at_once = False
            raise _Interruption

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and self._signal == "SIGINT":
            raise KeyboardInterrupt
        self._signal = signal.Signals(number).name
        self._interrupt()
