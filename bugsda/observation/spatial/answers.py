"""The spatial model's answers to the questions of `Observation`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bugsda.choices import FORMS
from bugsda.config import Config
from bugsda.data import Study
from bugsda.data.space import distances
from bugsda.draws import Draws
from bugsda.formulas.design import INTERCEPT, Encoder
from bugsda.model import Description
from bugsda.model.abundance import Abundance, build_abundance
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, PaddedPart
from bugsda.model.description import Regression
from bugsda.model.likelihood import Rule
from bugsda.model.observation import Bound, Observation, Revision
from bugsda.model.parameters import Block, Guess, block_of
from bugsda.model.priors import COEFFICIENT, PriorBook
from bugsda.model.review import Review
from bugsda.model.wording import Wording
from bugsda.observation.histories import parameters
from bugsda.observation.histories.detection import DETECTION, DetectionNode
from bugsda.observation.spatial import identify
from bugsda.observation.spatial.baseline import TrapColumns
from bugsda.observation.spatial.buffer import buffer_finding, is_too_narrow, is_unbounded, suited_buffer
from bugsda.observation.spatial.bugs.collapsed import CollapsedCentres
from bugsda.observation.spatial.bugs.padded import PaddedCentres
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.plateau import plateau_warnings
from bugsda.observation.spatial.quadrature import Grid
from bugsda.observation.spatial.review import SpatialReview
from bugsda.observation.spatial.scale import LOG_SIGMA, scale_formula
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.simulator import simulated_tables
from bugsda.observation.spatial.trials import Trials
from bugsda.observation.spatial.wording import spatial_wording

TRUSTED_GROWTH = 1.6  # a buffer up to this many times the pilot's changes sigma too little to ask again


@dataclass
class Spatial(Observation[SpatialLikelihood]):
    setup: Setup

    uses_space = True

    def __post_init__(self) -> None:
        self.detection, self.scale = self.setup.detection, self.setup.scale
        self.individuals = self.detection.individuals
        self.groupings = {DETECTION: self.detection.groupings, LOG_SIGMA: self.scale.groupings}

    @classmethod
    def columns(cls, config: Config) -> dict[str, str]:
        return dict.fromkeys(scale_formula(config).all_names(), "sigma") | TrapColumns.named(config)

    @classmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        abundance, setup = build_abundance(config.abundance, study, coding), Setup.of(config, study)
        if not FORMS[config.augmentation.form].padded:
            identify.refuse_uncollapsible(setup)
        unit, metres = setup.unit
        return abundance.over(setup.spaces.area / metres, unit), cls(setup)

    @classmethod
    def abundance_unit(cls, config: Config) -> str:
        return f"animals per {config.space.unit}"

    def blocks(self, book: PriorBook) -> list[Block]:
        """Sigma's come first, so that a move in any later coordinate leaves the kernels as they are."""
        scale = block_of(book, LOG_SIGMA, COEFFICIENT, [f"{LOG_SIGMA}[{name}]" for name in self.scale.names])
        return [replace(scale, is_spread=True), *parameters.detection_blocks(self.detection, book)]

    @property
    def regressions(self) -> dict[str, Regression]:
        detection, scale, design = self.detection, self.scale, partial(identify.observed_designs, self.setup)
        return {
            DetectionNode.ALPHA: Regression(detection.encoder, detection.names, design, "the baseline"),
            LOG_SIGMA: Regression(scale.encoder, scale.names, lambda: scale.V, "sigma"),
        }

    @property
    def exponentials(self) -> dict[str, str]:
        return {"sigma_space": f"{LOG_SIGMA}[{INTERCEPT}]"} if self.scale.is_constant else {}

    def first_guess(self) -> dict[str, Guess]:
        """The baseline is the rate of recapture over the traps' kernels, as seen from the animals' middles."""
        setup, study, found, scale = self.setup, self.setup.study, self.setup.detections, self.scale
        some = np.arange(0, study.n, 1 + study.n // 200)
        reach = [
            np.exp(-setup.powered(distances(middle[None], setup.space.location[s])[0] / setup.pilot_sigma))
            @ setup.space.effort[s].sum(axis=0)
            for middle, s in zip(found.middles()[some], study.stratum[some], strict=True)
        ]
        rate = max(found.times.sum() / study.n - 0.8, 0.3) / np.mean(reach)
        log_sigma = np.linalg.lstsq(scale.V, np.log(setup.pilot_sigma) - scale.offset, rcond=None)[0]
        return parameters.first_guess(self.detection, rate) | {
            LOG_SIGMA: Guess(log_sigma, 0.1 / np.abs(scale.V).max(axis=0))
        }

    def check_identified(self, book: PriorBook) -> list[str]:
        priors = self.blocks(book)[0].priors
        return identify.check_identified(self.setup, not all(prior.is_vague for prior in priors))

    @property
    def bound(self) -> Bound:
        cure = "More traps or occasions would help, or priors from another study (priors.alpha and priors.log_sigma)."
        return Bound(None, "Recaptures are too few", cure)

    def is_unsettled(self, truth_is_known: bool) -> bool:
        setup = self.setup
        if not setup.chooses_buffer:
            return False
        if truth_is_known or not setup.config.settled:
            return True
        return setup.buffer >= TRUSTED_GROWTH * setup.buffer_for(setup.pilot_sigma)

    def settle(self, theta: Draws) -> dict[str, float]:
        return {"buffer": suited_buffer(self.setup, theta)}

    def hidden_from_chains(self, approximation: Approximation) -> list[str]:
        return plateau_warnings(approximation, self.quadrature)

    def foreseen(self, likelihood: SpatialLikelihood, theta: Draws) -> list[str]:
        buffer, fault = buffer_finding(likelihood, theta), self.quadrature.fault(likelihood.rule, theta)
        coarse = [f"{fault} {self.quadrature.cure(likelihood.rule, theta)}."] * bool(fault)
        return [buffer.text] * (buffer.status == "no") + coarse

    def resettle(
        self, likelihood: SpatialLikelihood, theta: Draws, is_too_coarse: Callable[[], bool]
    ) -> Revision | None:
        setup = self.setup
        if is_unbounded(setup, theta):
            return None
        if setup.chooses_buffer and is_too_narrow(setup, theta):
            buffer = suited_buffer(setup, theta)
            reason = (
                f"Sigma is too large for a buffer of {setup.buffer:,g} m, so sampling starts again with {buffer:,g} m."
            )
            return Revision(reason, {"buffer": buffer})
        if is_too_coarse() and (rule := self.quadrature.refined(likelihood, theta)):
            is_finer = rule["spacing"] < 0.95 * likelihood.rule["spacing"]
            change = f"finer cells, of {rule['spacing']:g} m" if is_finer else "more of its cells in each sum"
            reason = f"The grid is too rough, so sampling starts again with {change}."
            return Revision(reason, ({"buffer": setup.buffer} if setup.chooses_buffer else {}) | rule)
        return None

    @cached_property
    def trials(self) -> Trials:
        return Trials(self.setup)

    @cached_property
    def quadrature(self) -> Grid:
        return Grid(self.trials, self.first_guess)

    def likelihood(self, model: Description, rule: Rule) -> SpatialLikelihood:
        return self.quadrature.likelihood(model, rule)

    def padded(self, likelihood: SpatialLikelihood, M: int) -> PaddedPart:
        return PaddedCentres(likelihood, M)

    @property
    def can_collapse(self) -> bool:
        return not identify.own_integrals(self.setup)

    def collapsed(self, likelihood: SpatialLikelihood, approximation: Approximation) -> CollapsedPart:
        return CollapsedCentres(likelihood)

    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return simulated_tables(model, self.setup, theta, rng)

    @property
    def simulated_keys(self) -> dict[str, dict[str, Any]]:
        """The buffer is written out, so that the fit's N is that of the same state space."""
        setup = self.setup
        of_the_layout = ("close_traps", "shared_place", "far_trap", "traps_off_mask", "small_mask")
        data = {
            "accept": [name for name in setup.config.data.accept if name in of_the_layout],
            "coordinate_unit": "m" if setup.config.data.coordinate_unit else None,
            "deaths": "dead" if setup.study.removed.any() else None,
        }
        return {"data": data, "space": {"buffer": "auto" if setup.space.habitats else setup.buffer}}

    def review(self, likelihood: SpatialLikelihood, theta: Draws, chains: int, seed: int) -> Review:
        return SpatialReview(likelihood.model, self.detection, theta, seed, likelihood)

    @cached_property
    def wording(self) -> Wording:
        return spatial_wording(self.setup)
