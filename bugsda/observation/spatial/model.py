"""The spatial observation model, as the rest of the package sees it. likelihood.py has its formula."""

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
from bugsda.observation.spatial.quadrature import GridQuadrature
from bugsda.observation.spatial.records import DistinctRecords
from bugsda.observation.spatial.review import SpatialReview
from bugsda.observation.spatial.scale import LOG_SIGMA, scale_formula
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.simulated_tables import simulated_tables
from bugsda.observation.spatial.wording import spatial_wording

TRUSTED_GROWTH = 1.6  # a buffer up to this many times the pilot's changes sigma too little to ask again


@dataclass
class Spatial(Observation[SpatialLikelihood]):
    """Each animal has an activity centre, and is caught more often in the traps near it."""

    setup: Setup

    uses_space = True

    def __post_init__(self) -> None:
        self.detection = self.setup.detection
        self.scale = self.setup.scale
        self.individuals = self.detection.individuals
        self.groupings = {DETECTION: self.detection.groupings, LOG_SIGMA: self.scale.groupings}
        # A fit asks about the same approximation before and after sampling, so the last answer is kept.
        self._plateau_sought_in: Approximation | None = None
        self._plateau_warnings: list[str] = []

    @classmethod
    def columns(cls, config: Config) -> dict[str, str]:
        return dict.fromkeys(scale_formula(config).all_names(), "sigma") | TrapColumns.named(config)

    @classmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        abundance = build_abundance(config.abundance, study, coding)
        setup = Setup.of(config, study)
        if not FORMS[config.augmentation.form].padded:
            identify.refuse_uncollapsible(setup)
        area = setup.state_spaces.area / setup.unit.square_metres
        return abundance.over(area, setup.unit.name), cls(setup)

    @classmethod
    def abundance_unit(cls, config: Config) -> str:
        return f"animals per {config.space.unit}"

    def blocks(self, book: PriorBook) -> list[Block]:
        """Return sigma's block first, so that a move in any later coordinate leaves the kernels as they are."""
        scale = block_of(book, LOG_SIGMA, COEFFICIENT, [f"{LOG_SIGMA}[{name}]" for name in self.scale.names])
        return [replace(scale, is_spread=True), *parameters.detection_blocks(self.detection, book)]

    @property
    def regressions(self) -> dict[str, Regression]:
        detection = self.detection
        scale = self.scale
        design = partial(identify.observed_designs, self.setup)
        return {
            DetectionNode.ALPHA: Regression(detection.encoder, detection.names, design, "the baseline"),
            LOG_SIGMA: Regression(scale.encoder, scale.names, lambda: scale.V, "sigma"),
        }

    @property
    def exponentials(self) -> dict[str, str]:
        return {"sigma_space": f"{LOG_SIGMA}[{INTERCEPT}]"} if self.scale.is_constant else {}

    def first_guess(self) -> dict[str, Guess]:
        scale = self.scale
        log_sigma = np.linalg.lstsq(scale.V, np.log(self.setup.pilot_sigma) - scale.offset, rcond=None)[0]
        of_sigma = Guess(log_sigma, 0.1 / np.abs(scale.V).max(axis=0))
        return parameters.first_guess(self.detection, self._pilot_baseline()) | {LOG_SIGMA: of_sigma}

    def _pilot_baseline(self) -> float:
        """Return the rate of recapture over the traps' kernels, as seen from the mean locations of some animals."""
        setup = self.setup
        study = setup.study
        some = np.arange(0, study.n, 1 + study.n // 200)
        exposures = []
        for centre, s in zip(setup.detections.mean_locations()[some], study.stratum[some], strict=True):
            distance = distances(centre[None], setup.space.location[s])[0]
            exposures.append(np.exp(-setup.powered(distance / setup.pilot_sigma)) @ setup.space.effort[s].sum(axis=0))
        recaptures = max(setup.detections.times.sum() / study.n - 0.8, 0.3)
        return recaptures / np.mean(exposures)

    def check_identified(self, book: PriorBook) -> list[str]:
        of_sigma, *_ = self.blocks(book)
        sigma_has_a_prior = not all(prior.is_vague for prior in of_sigma.priors)
        return identify.check_identified(self.setup, sigma_has_a_prior)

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
        if approximation is not self._plateau_sought_in:
            self._plateau_warnings = plateau_warnings(approximation, self.quadrature)
            self._plateau_sought_in = approximation
        return list(self._plateau_warnings)

    def foreseen(self, likelihood: SpatialLikelihood, theta: Draws) -> list[str]:
        warnings = []
        buffer = buffer_finding(likelihood, theta)
        if buffer.status == "no":
            warnings.append(buffer.text)
        if fault := self.quadrature.fault(likelihood.rule, theta):
            warnings.append(f"{fault} {self.quadrature.cure(likelihood.rule, theta)}.")
        return warnings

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
        return self._finer_grid(likelihood, theta) if is_too_coarse() else None

    def _finer_grid(self, likelihood: SpatialLikelihood, theta: Draws) -> Revision | None:
        """Return the revision to a better grid on the same state space, if there is one."""
        rule = self.quadrature.refined(likelihood, theta)
        if not rule:
            return None
        is_finer = rule["spacing"] < 0.95 * likelihood.rule["spacing"]
        change = f"finer cells, of {rule['spacing']:g} m" if is_finer else "more of its cells in each sum"
        kept = {"buffer": self.setup.buffer} if self.setup.chooses_buffer else {}
        return Revision(f"The grid is too rough, so sampling starts again with {change}.", kept | rule)

    @cached_property
    def quadrature(self) -> GridQuadrature:
        return GridQuadrature(DistinctRecords(self.setup), self.first_guess)

    def likelihood(self, model: Description, rule: Rule) -> SpatialLikelihood:
        return self.quadrature.likelihood(model, rule)

    def padded(self, likelihood: SpatialLikelihood, M: int) -> PaddedPart:
        return PaddedCentres(likelihood, M)

    @property
    def can_collapse(self) -> bool:
        return not identify.uncollapsible_effects(self.setup)

    def collapsed(self, likelihood: SpatialLikelihood, approximation: Approximation) -> CollapsedPart:
        return CollapsedCentres(likelihood)

    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return simulated_tables(model, self.setup, theta, rng)

    @property
    def simulated_keys(self) -> dict[str, dict[str, Any]]:
        """The config's keys for simulated data. The buffer is written out, so that N is of the same state space."""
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
