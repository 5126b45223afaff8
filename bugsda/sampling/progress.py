"""Progress on stderr: bars on a terminal, plain lines in a log."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from bugsda.activity import clock, step
from bugsda.sampling.chain import Chain

LOG_SECONDS = 30
SLOW_SECONDS = 60


class _Reading(NamedTuple):
    """The iterations that a chain had done at some time."""

    time: float
    done: int


class Progress:
    """What a fit says on stderr as it goes."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.if_slow: str | None = None  # said once, when sampling looks like taking over a minute
        self._bars: Any = None

    def say(self, message: str, always: bool = False) -> None:
        """Print a line, above any bars. Under --quiet, only one that is `always` is printed."""
        if self._bars:
            self._bars.console.print(message, markup=False, highlight=False)
        elif always or not self.quiet:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def watching(self, chains: list[Chain], jobs: int) -> Iterator[None]:
        """Show the progress of these chains, as `update` tells of it."""
        self._total = chains[0].schedule.iterations  # of each chain
        self._jobs = jobs
        # These three are by the chain's number.
        self._done = {chain.number: chain.saved for chain in chains}
        self._timed_from: dict[int, _Reading] = {}  # of those that have begun
        self._rates: dict[int, float] = {}  # in iterations a second
        self._began = time.monotonic()
        self._last_logged = self._began
        self._bars = self._new_bars() if not self.quiet and sys.stderr.isatty() else None
        try:
            with (
                step("Compiling the model in JAGS", draws_itself=bool(self._bars)) as self._step,
                self._bars or nullcontext(),
            ):
                yield
        finally:
            self._bars = None

    def _new_bars(self) -> Any:
        """Return a bar for each chain and one for them all, or None if the terminal cannot redraw them."""
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        if console.is_dumb_terminal:
            return None
        columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}")
        bars = progress.Progress(*columns, console=console, auto_refresh=False, transient=True)
        self._tasks = {
            number: bars.add_task(f"chain {number}", total=self._total, completed=done, left="")
            for number, done in self._done.items()
        }
        self._overall = bars.add_task("all", total=self._total * len(self._done), left="")
        return bars

    def _seconds_left(self) -> float | None:
        """Return the time that the slowest running chain and then those that wait should take, once that is known."""
        if not self._rates:
            return None
        left = {number: self._total - done for number, done in self._done.items()}
        of_running = max((left[number] for number in self._timed_from), default=0)
        waiting = sum(number not in self._timed_from for number in left)
        of_waiting = math.ceil(waiting / self._jobs) * max(left.values())
        return (of_running + of_waiting) * len(self._rates) / sum(self._rates.values())

    def _how_far(self) -> str:
        """Say what share of the iterations is done, and how long the rest should take."""
        share = sum(self._done.values()) / (self._total * len(self._done))
        left = self._seconds_left()
        if left is None or share == 1:
            return f"{share:.0%} done"
        return f"{share:.0%} done, about {clock(left)} left"

    def _time(self, chain: int, reading: _Reading) -> None:
        """Bring a chain's rate up to date."""
        # Reports may have queued while the parent was busy, so timing starts a moment later.
        if chain not in self._timed_from or reading.time - self._began < 0.3:
            self._timed_from[chain] = reading
        first = self._timed_from[chain]
        seconds = reading.time - first.time
        if seconds > 2:
            self._rates[chain] = (reading.done - first.done) / seconds

    def update(self, chain: int, done: int) -> None:
        """Note that a chain has reached this iteration, and say whatever is due."""
        now = time.monotonic()
        self._done[chain] = done
        self._time(chain, _Reading(now, done))
        left = self._seconds_left()
        if self.if_slow and left and now - self._began + left > SLOW_SECONDS:
            self.say(f"This will take about {clock(left)}. {self.if_slow}")
            self.if_slow = None
        self._step.name = f"Sampling: {self._how_far()}"
        if self._bars:
            self._bars.update(self._tasks[chain], completed=done)
        elif done == self._total:
            self._last_logged = now
            self.say(f"Sampling: chain {chain} finished, {self._how_far()}")
        elif now - self._last_logged > LOG_SECONDS:
            self._last_logged = now
            self.say(self._step.name)

    def redraw(self) -> None:
        """Bring any bars up to date. Their clock runs on while JAGS compiles, or is slow over one iteration."""
        if not self._bars:
            return
        remark = f"{clock(time.monotonic() - self._began)} so far"
        if not self._timed_from:
            remark = f"compiling in JAGS, {remark}"
        elif left := self._seconds_left():
            remark = f"{remark}, about {clock(left)} left"
        self._bars.update(self._overall, completed=sum(self._done.values()), left=remark, refresh=True)
