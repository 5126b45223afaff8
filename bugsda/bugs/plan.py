"""A model with its open choices made: M, the quadrature rule, the program and the chains' starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.bugs.augmented import Augmented, padded_bytes
from bugsda.bugs.cells import CollapsedCells
from bugsda.bugs.collapsed import Collapsed
from bugsda.bugs.coordinates import FURTHEST_START
from bugsda.bugs.program import Program
from bugsda.errors import InputError
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.effort import by_quantiles
from bugsda.model.likelihood import Likelihood
from bugsda.planning.ceiling import choose_M
from bugsda.planning.laplace import approximate
from bugsda.planning.starts import draw_start
from bugsda.seeds import Purpose, generator

WORKER_BYTES = 1.5e8


@dataclass
class Plan:
    """All that is needed to sample a model, but the seed."""

    model: Model
    approximation: Approximation
    likelihood: Likelihood
    M: int | None
    runs_elsewhere: bool = False  # so that this machine's memory is no limit

    @cached_property
    def program(self) -> Program:
        self.chains_that_fit()  # a model that is too large is refused before its data are made
        return self.writer.program()

    def inits(self, seed: int, chain: int) -> dict[str, Array]:
        """Return a chain's initial values, which are drawn from a widened approximation to the posterior."""
        program = self.program
        rng = generator(seed, Purpose.START, chain)
        w, theta = draw_start(self.approximation, self.likelihood, self.M, rng)
        return program.usable(self.writer.inits(w, theta, rng))

    @cached_property
    def writer(self) -> Augmented | Collapsed:
        if self.model.form.padded and self.M:
            return Augmented(self.model, self.likelihood, self.approximation, self.M)
        return self.collapsed_writer(by_quantiles(self.model) and self._starts_near_the_mode())

    def collapsed_writer(self, samples_quantiles: bool) -> Collapsed:
        writer = Collapsed if self.model.observation.knows_cells else CollapsedCells
        return writer(self.model, self.likelihood, self.approximation, self.M, samples_quantiles)

    def _starts_near_the_mode(self) -> bool:
        """Return False if M or a prior's bounds hold the posterior so far out that its quantiles would lose digits."""
        w, _ = draw_start(self.approximation, self.likelihood, self.M, np.random.default_rng(0))
        return bool(np.abs(w).max() < FURTHEST_START)

    def chain_bytes(self, M: int | None) -> float:
        """Return about the memory that one chain needs with this M."""
        if self.model.form.padded and M:
            return WORKER_BYTES + padded_bytes(self.model, self.likelihood, M)
        return WORKER_BYTES + self.likelihood.collapsed_bytes

    def chains_that_fit(self) -> int:
        """Return how many chains the memory holds at once, or refuse the model if that is none."""
        may_be_large = self.model.form.padded or self.likelihood.collapsed_bytes > 0
        if self.runs_elsewhere or not may_be_large:
            return self.model.config.mcmc.chains
        needed = self.chain_bytes(self.M)
        have = usable_memory()
        if needed > have:
            raise InputError(self._too_large(needed, have))
        return int(have // needed)

    def _too_large(self, needed: float, have: float) -> str:
        if not self.model.form.padded:
            return self.likelihood.too_large(needed, have)
        if self.model.could_be_collapsed:
            advice = "Use --form collapsed, which gives the same posterior at a cost that does not grow with M."
        else:
            advice = "Lower M, or use a machine with more memory."
        return (
            f"The {self.model.config.augmentation.form} form with M = {self.M:,} and {self.model.study.S:,} strata "
            f"needs about {needed / 1e9:,.1f} GB for one chain, and this job has {have / 1e9:.1f} GB. {advice}"
        )


@step("Finding the mode and planning the sampling")
def make_plan(model: Model) -> Plan:
    approximation = approximate(model)
    rule = model.observation.quadrature.choose(approximation, model.likelihood)
    likelihood = model.likelihood(rule)
    M = model.config.augmentation.M
    if M == "auto":
        M = choose_M(model, approximation, likelihood)
    return Plan(model, approximation, likelihood, None if M == "none" else M)
