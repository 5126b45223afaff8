"""A model with its open choices made: M, the quadrature rule, the program and the chains' starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.bugs.augmented import Augmented, padded_bytes
from bugsda.bugs.cells import CollapsedCells
from bugsda.bugs.collapsed import Collapsed
from bugsda.bugs.program import Program, among
from bugsda.errors import InputError
from bugsda.machine import usable_memory
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.planning.ceiling import choose_M
from bugsda.planning.laplace import approximate
from bugsda.planning.quadrature import too_large
from bugsda.planning.starts import draw_start
from bugsda.seeds import Purpose, generator

WORKER_BYTES = 1.5e8


@dataclass
class Plan:
    model: Model
    approximation: Approximation
    likelihood: Likelihood
    M: int | None
    runs_elsewhere: bool = False  # so that this machine's memory is no limit

    @cached_property
    def _writer(self) -> Augmented | Collapsed:
        if self.model.form.padded and self.M:
            return Augmented(self.model, self.likelihood, self.approximation, self.M)
        writer = Collapsed if self.model.observation.knows_cells else CollapsedCells
        return writer(self.model, self.likelihood, self.approximation, self.M)

    def chain_bytes(self, M: int | None) -> float:
        """About what JAGS needs for one chain with this M."""
        padded = self.model.form.padded
        return WORKER_BYTES + (
            padded_bytes(self.model, self.likelihood, M) if padded and M else self.likelihood.collapsed_bytes
        )

    def chains_that_fit(self) -> int:
        """How many chains the memory holds at once."""
        if not (self.model.form.padded or self.likelihood.collapsed_bytes) or self.runs_elsewhere:
            return self.model.config.mcmc.chains
        needed, have = self.chain_bytes(self.M), usable_memory()
        if needed > have and not self.model.form.padded:
            raise InputError(too_large(needed, have))
        if needed > have:
            collapse = "Use --form collapsed, which gives the same posterior at a cost that does not grow with M."
            raise InputError(
                f"The {self.model.config.augmentation.form} form with M = {self.M:,} and {self.model.study.S:,} "
                f"strata needs about {needed / 1e9:,.1f} GB for one chain, and this job has {have / 1e9:.1f} GB. "
                + (collapse if self.model.could_be_collapsed else "Lower M, or use a machine with more memory.")
            )
        return int(have // needed)

    @cached_property
    def program(self) -> Program:
        self.chains_that_fit()
        return self._writer.program()

    def inits(self, seed: int, chain: int, program: Program | None = None) -> dict[str, Array]:
        """`program` is the one that a run folder holds, which an earlier release may have written.

        So values are made for every node that any release has sampled, and the program's own are kept.
        """
        stochastic, rng = (program or self.program).stochastic, generator(seed, Purpose.START, chain)
        w, theta = draw_start(self.approximation, self.likelihood, self.M, rng)
        values = among(stochastic, self._writer.inits(w, theta, stochastic, rng))
        return {name: value for name, value in values.items() if not np.isnan(value).all()}


@step("Finding the mode and planning the sampling")
def make_plan(model: Model) -> Plan:
    approximation = approximate(model)
    likelihood = model.likelihood(model.observation.quadrature.choose(approximation, model.likelihood))
    M = model.config.augmentation.M
    return Plan(
        model,
        approximation,
        likelihood,
        choose_M(model, approximation, likelihood) if M == "auto" else None if M == "none" else M,
    )
