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
    """The lengths of a chain's phases: adaptation, burn-in, and then draws that are `thin` iterations apart."""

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

    def left_in_phase(self, done: int) -> int:
        """Return the iterations that remain of the phase under way, after so many have been done."""
        return min(end - done for end in (self.adapt, self.warmup, self.iterations) if end > done)


def jags_seed(seed: int, chain: int, iteration: int) -> int:
    """Return the seed that JAGS is given when this chain starts, or continues, from this iteration."""
    return int(generator(seed, Purpose.JAGS, chain, iteration).integers(1, 2**31 - 1))


def count_by_stratum(draws: Draws, program: Program) -> Draws:
    """Replace the padded rows' g and z, each (draws, M), with N[s], which is all that is kept of them."""
    if Node.G not in draws:
        return draws
    data = program.data
    if Node.G in data:
        stratum_of_caught = data[Node.G][np.isfinite(data[Node.G])]
        cells_per_stratum = 1
    else:  # in an open model, g is a stratum and a period of entry, which no animal shows
        stratum_of_caught = data["stratum"]
        cells_per_stratum = int(data["T"][0])
    S = int(data["S"][0])
    n = len(stratum_of_caught)
    g = draws.pop(Node.G)
    z = draws.pop(Node.Z)

    draw, padded_row = np.nonzero(z[:, n:] == 1)
    stratum_of_missed = (g[draw, n + padded_row].astype(int) - 1) // cells_per_stratum
    missed = np.bincount(draw * S + stratum_of_missed, minlength=len(g) * S).reshape(len(g), S)
    caught = np.bincount(stratum_of_caught.astype(int) - 1, minlength=S)
    return draws | {Node.N_STRATUM: (missed + caught).astype(np.int32)}


class Chain:
    """One chain, which takes up from the last sound checkpoint in its store.

    Where there is none, give it its initial values as `state`. Then `compile` it, and `run` it.
    """

    def __init__(self, number: int, store: Store, program: Program, schedule: Schedule, seed: int) -> None:
        self.number = number
        self.store = store
        self.program = program
        self.schedule = schedule
        self.seed = seed
        self.saved = 0  # the iterations in the store
        self.state: dict[str, Array] = {}  # the values that JAGS starts from
        self._chunks = 0  # the number in the store
        self._unsaved: list[Draws] = []
        for chunk in store.chunks():
            self._chunks += 1
            self.saved = chunk.end
            self.state = chunk.state
        self.damaged = store.discard_after(self._chunks)  # how many checkpoints had to go

    @property
    def finished(self) -> bool:
        return self.saved >= self.schedule.iterations

    def compile(self) -> None:
        self._cpu_time_saved = time.process_time()
        self._sampler = Sampler(self.program, self.state, jags_seed(self.seed, self.number, self.saved))

    def run(
        self, should_stop: Callable[[], bool] = lambda: False, tell: Callable[[int], None] = lambda _: None
    ) -> None:
        """Sample to the end of the schedule, or until `should_stop`. `tell` is given each iteration that is reached.

        Where the batches and checkpoints fall has no effect on the draws.
        """
        if self.saved:
            for _ in range(min(self.schedule.adapt, RETUNE_ITERATIONS)):
                if should_stop():
                    return
                self._sampler.update(1)
        self._sample(should_stop, tell)

    def _sample(self, should_stop: Callable[[], bool], tell: Callable[[int], None]) -> None:
        """Sample in batches of about BATCH_SECONDS, with checkpoints that are frequent at first."""
        width = sum(values.size for values in self.state.values())  # about that of the monitors
        done = self.saved
        batch = 1
        checkpoint_seconds = 1.0
        last_checkpoint = time.monotonic()
        while done < self.schedule.iterations and not should_stop():
            iterations = min(batch, self.schedule.left_in_phase(done))
            began = time.monotonic()
            self._advance(done, iterations)
            done += iterations
            now = time.monotonic()
            batch = int(np.clip(iterations * BATCH_SECONDS / (now - began + 1e-9), 1, 4 * batch))
            tell(done)
            if self._sampler.pending * width > MOST_PENDING:
                self._collect(done)
            if now - last_checkpoint > checkpoint_seconds:
                self._save(done)
                checkpoint_seconds = min(2 * checkpoint_seconds, CHECKPOINT_SECONDS)
                last_checkpoint = time.monotonic()
        if done > self.saved:
            self._save(done)

    def _advance(self, done: int, iterations: int) -> None:
        """Run more iterations, all of them in the phase that follows those done."""
        if done >= self.schedule.adapt:
            self._sampler.stop_adapting()
        if done < self.schedule.warmup:
            self._sampler.update(iterations)
        else:
            self._sampler.record(iterations)

    def _collect(self, done: int) -> None:
        """Take the iterations that JAGS holds, and keep the last of every `thin` since the warm-up."""
        pending = self._sampler.pending
        if not pending:
            return
        thin = self.schedule.thin
        collected_before = done - pending - self.schedule.warmup
        first = thin - 1 - collected_before % thin
        draws = select_draws(self._sampler.recorded(), np.arange(first, pending, thin))
        self._unsaved.append(count_by_stratum(draws, self.program))

    def _save(self, done: int) -> None:
        self._collect(done)
        cpu_time = time.process_time()
        chunk = Chunk(
            start=self.saved,
            end=done,
            draws=join_draws(self._unsaved) if self._unsaved else {},
            state=self._sampler.state(),
            cpu_seconds=cpu_time - self._cpu_time_saved,
        )
        self.store.write(self._chunks + 1, chunk)
        self._chunks += 1
        self.saved = done
        self._cpu_time_saved = cpu_time
        self._unsaved = []
