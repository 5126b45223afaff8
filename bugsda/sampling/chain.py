"""One chain, from its start or its last checkpoint to the draws that were asked for."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs import Program
from bugsda.draws import Draws, join_draws, select_draws
from bugsda.model.nodes import Node
from bugsda.sampling.checkpoints import Chunk, Store
from bugsda.sampling.jags import Sampler
from bugsda.seeds import Purpose, generator

BATCH_SECONDS = 0.2
CHECKPOINT_SECONDS = 30
MOST_PENDING = 1_000_000  # values that JAGS holds before they are thinned and reduced
# JAGS does not save its samplers' tuning. Its slice sampler needs just over 50 iterations to find it again.
RETUNE_ITERATIONS = 60


@dataclass(frozen=True)
class Schedule:
    adapt: int
    burnin: int
    draws: int
    thin: int

    @property
    def warmup(self) -> int:
        return self.adapt + self.burnin

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin


def jags_seed(seed: int, chain: int, iteration: int) -> int:
    return int(generator(seed, Purpose.JAGS, chain, iteration).integers(1, 2**31 - 1))


def count_by_stratum(draws: Draws, program: Program) -> Draws:
    """Replace the padded rows' g and z with N[s], which is all that is kept of them."""
    if Node.G not in draws:
        return draws
    data = program.data
    stratum = data[Node.G][np.isfinite(data[Node.G])] if Node.G in data else data["stratum"]  # of the animals caught
    S, n, cells_in_each = int(data["S"][0]), len(stratum), 1 if Node.G in data else int(data["T"][0])
    g, z = draws.pop(Node.G), draws.pop(Node.Z)
    draw, row = np.nonzero(z[:, n:] == 1)
    own = (g[draw, n + row].astype(int) - 1) // cells_in_each
    missed = np.bincount(draw * S + own, minlength=len(g) * S).reshape(len(g), S)
    caught = np.bincount(stratum.astype(int) - 1, minlength=S)
    return draws | {Node.N_STRATUM: (missed + caught).astype(np.int32)}


class Chain:
    def __init__(self, number: int, store: Store, program: Program, schedule: Schedule, seed: int) -> None:
        self.number, self.store, self.program, self.schedule, self.seed = number, store, program, schedule, seed
        self.chunks, self.saved = 0, 0
        self.state: dict[str, Array] = {}
        self._kept: list[Draws] = []
        for chunk in store.chunks():
            self.chunks, self.saved, self.state = self.chunks + 1, chunk.end, chunk.state
        self.damaged = store.discard_after(self.chunks)

    @property
    def finished(self) -> bool:
        return self.saved >= self.schedule.iterations

    def compile(self) -> None:
        self._clock = time.process_time()
        self._sampler = Sampler(self.program, self.state, jags_seed(self.seed, self.number, self.saved))

    def run(
        self, should_stop: Callable[[], bool] = lambda: False, tell: Callable[[int], None] = lambda _: None
    ) -> None:
        """Where the batches and checkpoints fall has no effect on the draws."""
        schedule, sampler, done = self.schedule, self._sampler, self.saved
        for _ in range(min(schedule.adapt, RETUNE_ITERATIONS) if done else 0):
            if should_stop():
                return
            sampler.update(1)
        width = sum(values.size for values in self.state.values())  # about that of the monitors
        batch, wait, last_saved = 1, 1.0, time.monotonic()
        while done < schedule.iterations and not should_stop():
            if done >= schedule.adapt:
                sampler.stop_adapting()
            step = min(
                batch, *(end - done for end in (schedule.adapt, schedule.warmup, schedule.iterations) if end > done)
            )
            began = time.monotonic()
            (sampler.update if done < schedule.warmup else sampler.record)(step)
            done += step
            now = time.monotonic()
            batch = int(np.clip(step * BATCH_SECONDS / (now - began + 1e-9), 1, 4 * batch))
            tell(done)
            if sampler.pending * width > MOST_PENDING:
                self._keep(done)
            if now - last_saved > wait:
                self._save(done)
                wait, last_saved = min(2 * wait, CHECKPOINT_SECONDS), time.monotonic()
        if done > self.saved:
            self._save(done)

    def _keep(self, done: int) -> None:
        if pending := self._sampler.pending:
            first = -(done - pending - self.schedule.warmup + 1) % self.schedule.thin
            draws = select_draws(self._sampler.recorded(), np.arange(first, pending, self.schedule.thin))
            self._kept.append(count_by_stratum(draws, self.program))

    def _save(self, done: int) -> None:
        self._keep(done)
        clock, draws = time.process_time(), join_draws(self._kept) if self._kept else {}
        self.store.write(self.chunks + 1, Chunk(self.saved, done, draws, self._sampler.state(), clock - self._clock))
        self.chunks, self.saved, self._clock, self._kept = self.chunks + 1, done, clock, []
