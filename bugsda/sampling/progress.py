"""Progress on stderr: bars on a terminal, plain lines in a log."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from bugsda.activity import clock, step
from bugsda.sampling.chain import Chain

LOG_SECONDS = 30
SLOW_SECONDS = 60


class Progress:
    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.if_slow: str | None = None  # said once, when sampling looks like taking over a minute
        self._bars: Any = None

    def say(self, message: str, always: bool = False) -> None:
        if self._bars:
            self._bars.console.print(message, markup=False, highlight=False)
        elif always or not self.quiet:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def watching(self, chains: list[Chain], jobs: int) -> Iterator[None]:
        self._total, self._jobs = chains[0].schedule.iterations, jobs
        self._done = {chain.number: chain.saved for chain in chains}
        self._first: dict[int, tuple[float, int]] = {}
        self._rates: dict[int, float] = {}
        self._began = self._shown = time.monotonic()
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
            n: bars.add_task(f"chain {n}", total=self._total, completed=d, left="") for n, d in self._done.items()
        }
        self._overall = bars.add_task("all", total=self._total * len(self._done), left="")
        return bars

    def _seconds_left(self) -> float | None:
        if not self._rates:
            return None
        left = [self._total - done for done in self._done.values()]
        waiting = sum(number not in self._first for number in self._done)
        running = max((self._total - self._done[number] for number in self._first), default=0)
        iterations = running + math.ceil(waiting / self._jobs) * max(left)
        return iterations * len(self._rates) / sum(self._rates.values())

    def _how_far(self) -> str:
        """Say what share of the iterations is done, and how long the rest should take."""
        share = sum(self._done.values()) / (self._total * len(self._done))
        left = self._seconds_left()
        if left is None or share == 1:
            return f"{share:.0%} done"
        return f"{share:.0%} done, about {clock(left)} left"

    def update(self, chain: int, done: int) -> None:
        now = time.monotonic()
        self._done[chain] = done
        # Reports may have queued while the parent was busy, so timing starts a moment later.
        if chain not in self._first or now - self._began < 0.3:
            self._first[chain] = now, done
        since, start = self._first[chain]
        if now - since > 2:
            self._rates[chain] = (done - start) / (now - since)
        left = self._seconds_left()
        if self.if_slow and left and now - self._began + left > SLOW_SECONDS:
            self.say(f"This will take about {clock(left)}. {self.if_slow}")
            self.if_slow = None
        self._step.name = f"Sampling: {self._how_far()}"
        if self._bars:
            self._bars.update(self._tasks[chain], completed=done)
        elif done == self._total:
            self._shown = now
            self.say(f"Sampling: chain {chain} finished, {self._how_far()}")
        elif now - self._shown > LOG_SECONDS:
            self._shown = now
            self.say(self._step.name)

    def redraw(self) -> None:
        """Bring any bars up to date. Their clock runs on while JAGS compiles, or is slow over one iteration."""
        if not self._bars:
            return
        remark = f"{clock(time.monotonic() - self._began)} so far"
        if not self._first:
            remark = f"compiling in JAGS, {remark}"
        elif left := self._seconds_left():
            remark = f"{remark}, about {clock(left)} left"
        self._bars.update(self._overall, completed=sum(self._done.values()), left=remark, refresh=True)
