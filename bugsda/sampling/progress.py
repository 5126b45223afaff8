"""Progress on stderr: bars on a terminal, plain lines in a log."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bugsda.sampling.chain import Chain

LOG_SECONDS = 30
SLOW_SECONDS = 60


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60} h {minutes % 60:02d} min"
        if minutes >= 60
        else f"{minutes} min {rest:02d} s"
        if minutes
        else f"{rest} s"
    )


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
        if self.quiet or not sys.stderr.isatty():
            yield
            return
        from rich import progress
        from rich.console import Console

        columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}")
        bars = progress.Progress(*columns, console=Console(stderr=True), auto_refresh=False, transient=True)
        self._tasks = {
            n: bars.add_task(f"chain {n}", total=self._total, completed=d, left="") for n, d in self._done.items()
        }
        self._overall = bars.add_task("all", total=self._total * len(chains), left="")
        self._bars = bars
        try:
            with bars:
                yield
        finally:
            self._bars = None

    def _seconds_left(self) -> float | None:
        if not self._rates:
            return None
        left = [self._total - done for done in self._done.values()]
        waiting = sum(number not in self._first for number in self._done)
        running = max((self._total - self._done[number] for number in self._first), default=0)
        iterations = running + math.ceil(waiting / self._jobs) * max(left)
        return iterations * len(self._rates) / sum(self._rates.values())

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
        estimate = "" if left is None else f"about {clock(left)} left"
        if self._bars:
            self._bars.update(self._tasks[chain], completed=done)
            self._bars.update(self._overall, completed=sum(self._done.values()), left=estimate, refresh=True)
        elif now - self._shown > LOG_SECONDS or done == self._total:
            self._shown = now
            share = sum(self._done.values()) / (self._total * len(self._done))
            finished = f"chain {chain} finished, " * (done == self._total)
            self.say(f"Sampling: {finished}{share:.0%} done" + (f", {estimate}" if estimate and share < 1 else ""))
