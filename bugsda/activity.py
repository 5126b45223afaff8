"""Saying what a command is doing, whenever it has printed nothing for some seconds.

Any layer names its work with `step`, which prints nothing itself:

    with step("Choosing the grid"):
        ...

It also serves as a decorator. The command line runs each command under `watching`, which does the printing.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from typing import Any, TextIO

SILENT_SECONDS = 4.0  # after which the current step is named
LOOK_SECONDS = 0.25


def clock(seconds: float) -> str:
    """Write a length of time as people read it, such as 3 min 05 s."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02d} min"
    if minutes:
        return f"{minutes} min {rest:02d} s"
    return f"{rest} s"


@dataclass(eq=False)
class Step:
    """A piece of work that is under way."""

    name: str  # which the work may change as it goes, to say how far it has come
    draws_itself: bool = False  # as progress bars do, which another line would garble
    began: float = field(default_factory=time.monotonic)


_steps: list[Step] = []  # the innermost is last

# Held for each write. A fork waits for it, so that no worker inherits a stream that the watcher is in the middle of.
_writing = threading.RLock()
os.register_at_fork(before=_writing.acquire, after_in_parent=_writing.release, after_in_child=_writing.release)


@contextmanager
def step(name: str, draws_itself: bool = False) -> Iterator[Step]:
    """Name the work that is done inside. Of steps within steps, the innermost is shown."""
    current = Step(name, draws_itself)
    _steps.append(current)
    try:
        yield current
    finally:
        _steps.remove(current)


class Watcher:
    """Names the current step after a silence: on a new line in a log, and on one rewritten line in a terminal."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.last_output = time.monotonic()
        self._shown = ""  # the line that now stands in the terminal

    def look(self, now: float) -> None:
        """Print the current step if the silence has lasted long enough."""
        with _writing:
            steps = _steps.copy()
            if now - self.last_output < SILENT_SECONDS or not steps or any(each.draws_itself for each in steps):
                return
            current = steps[-1]
            line = f"{current.name} ({clock(max(1, now - current.began))} so far)"
            if self.stream.isatty():
                self._show(line[: self._width() - 1])
            else:
                print(line, file=self.stream, flush=True)
                self.last_output = now

    def make_way(self) -> None:
        """Erase the terminal's line before other output, and count the silence from now."""
        self._show("")
        self.last_output = time.monotonic()

    def _show(self, line: str) -> None:
        if line != self._shown:
            blanks = " " * len(self._shown)
            self.stream.write(f"\r{blanks}\r{line}")
            self.stream.flush()
            self._shown = line

    def _width(self) -> int:
        """Return the terminal's width. A longer line would wrap, and could not be rewritten."""
        with suppress(OSError):
            return os.get_terminal_size(self.stream.fileno()).columns or 80
        return 80

    def run(self, ended: threading.Event) -> None:
        """Keep looking until `ended` is set."""
        with suppress(OSError):  # nobody is reading any more
            while not ended.wait(LOOK_SECONDS):
                self.look(time.monotonic())


class _Overheard:
    """Stands in for stdout or stderr, and tells the watcher of whatever else is printed."""

    def __init__(self, stream: TextIO, watcher: Watcher) -> None:
        self._stream = stream
        self._watcher = watcher

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with _writing:
            if text:
                self._watcher.make_way()
            return self._stream.write(text)


@contextmanager
def watching() -> Iterator[Watcher]:
    """Report on stderr the steps that are taken inside, whenever nothing else has been printed for a while."""
    watcher = Watcher(sys.stderr)
    ended = threading.Event()
    thread = threading.Thread(target=watcher.run, args=(ended,), daemon=True)
    stdout: Any = _Overheard(sys.stdout, watcher)
    stderr: Any = _Overheard(sys.stderr, watcher)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        thread.start()
        try:
            yield watcher
        finally:
            ended.set()
            thread.join()
            watcher.make_way()
