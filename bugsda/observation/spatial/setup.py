"""A spatial model's parts, which its likelihood, BUGS code, simulator and checks all work from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.choices import KERNELS, UNITS, Kernel
from bugsda.config import Config
from bugsda.data import Study
from bugsda.data.space import Space
from bugsda.errors import InputError
from bugsda.formulas.design import Encoder
from bugsda.observation.histories.detection import Detection, build_detection, detection_formula
from bugsda.observation.spatial.baseline import CAUGHT_HERE, TrapColumns
from bugsda.observation.spatial.detections import COUNT, MULTI, PROXIMITY, Detections, read_detections
from bugsda.observation.spatial.scale import Scale, animal_columns, build_scale, scale_formula
from bugsda.observation.spatial.state_space import StateSpaces
from bugsda.planning.ceiling import round_up

Index = Array | int


class AreaUnit(NamedTuple):
    """The unit of area that density is given in."""

    name: str
    square_metres: float


@dataclass
class Setup:
    """The study, with the regressions on the baseline and on sigma, the detector and the state spaces."""

    config: Config
    study: Study
    space: Space
    detection: Detection  # the regression on the baseline
    # (strata, occasions, states, caught here, traps): the row of its design. The last two have length 1 if it does not
    # depend on them.
    rows: Array
    scale: Scale  # the regression on sigma

    @classmethod
    def of(cls, config: Config, study: Study) -> "Setup":
        assert study.space is not None
        if config.space.detector == COUNT and config.space.link == "logit":
            raise InputError("space.link: logit is for chances, and a count detector has a rate. Write link: hazard.")
        if config.detection.classes > 1:
            raise InputError(
                "detection.classes is not built for spatial models. Use a recorded category such as sex, or "
                "(1 | individual) in detection.formula with form: augmented."
            )
        sigma = scale_formula(config)
        columns = TrapColumns(study, detection_formula(config), config.individuals, animal_columns(sigma, study))
        detection = build_detection(columns, 1, Encoder)
        scale = build_scale(sigma, study, detection.individuals)
        rows = detection.row.reshape(*detection.row.shape[:2], *columns.state_shape)
        return cls(config, study, study.space, detection, rows, scale)

    # ---- The detector ----

    @property
    def detector(self) -> str:
        """The kind of detector. Single-catch traps are fitted as multi-catch."""
        return MULTI if self.config.space.detector == "single" else self.config.space.detector

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.config.space.kernel]

    def powered(self, distance: Array) -> Array:
        """Return distance^power / power, so that the kernel is exp(-powered(distance / sigma))."""
        return distance**self.kernel.power / self.kernel.power

    @property
    def is_logit(self) -> bool:
        return self.config.space.link == "logit"

    def hazard(self, weight: Array) -> Array:
        """Return minus the log chance of no capture at this weight."""
        return np.log1p(weight) if self.is_logit else weight

    @property
    def is_logit_by_trap(self) -> bool:
        """Whether each trap has its own logit. If not, the chance of no capture depends only on the sum of weights."""
        return self.is_logit and self.detector == PROXIMITY

    @property
    def sums_depend_on_sigma_alone(self) -> bool:
        """Whether the sums of kernels over the traps are free of the baseline's coefficients."""
        return not self.baseline_varies_by_trap and not self.is_logit_by_trap

    # ---- The regressions ----

    @cached_property
    def has_caught_here(self) -> bool:
        return CAUGHT_HERE in self.detection.encoder.formula.names()

    @property
    def baseline_varies_by_trap(self) -> bool:
        return self.rows.shape[-1] > 1

    def row_at(self, stratum: Index, occasion: Index, state: Index, caught_here: Index, trap: Index) -> Array:
        """Return the rows of the baseline's design, in the shape that the indices broadcast to.

        An index that the design does not depend on is taken as 0, but keeps its part in that shape.
        """
        *_, here_values, traps = self.rows.shape
        return self.rows[stratum, occasion, state, caught_here * int(here_values > 1), trap * int(traps > 1)]

    def sigma_direction(self, moved: Array) -> Array:
        """Return the change in sigma's coefficients that best adds `moved` to the rows of its design."""
        return np.linalg.pinv(self.scale.V) @ moved

    def baseline_direction(self, moved: Array) -> Array:
        """Return the change in the baseline's coefficients that best adds as much, for the same animals."""
        designs = []
        targets = []
        for s, rows in enumerate(self.rows):
            W = self.detection.W[np.unique(rows)]  # (rows, combinations, coefficients)
            designs.append(W.reshape(-1, W.shape[-1]))
            targets.append(np.tile(moved[self.scale.row[s]], len(W)))
        return np.linalg.lstsq(np.vstack(designs), np.concatenate(targets), rcond=None)[0]

    # ---- The traps and the captures ----

    @property
    def most_traps(self) -> int:
        """The most in any stratum, which is the length of an axis of traps."""
        return self.space.row.shape[1]

    @cached_property
    def span(self) -> float:
        """The diagonal of the widest array of traps."""
        return float(np.hypot(*np.ptp(self.space.location, axis=1).T).max())

    @cached_property
    def is_set(self) -> Array:
        """Whether each trap was set, as (strata, occasions, traps). One stands for all if they share a baseline."""
        effort = self.space.effort
        return (effort if self.baseline_varies_by_trap else effort.max(axis=2, keepdims=True)) > 0

    @cached_property
    def detections(self) -> Detections:
        return read_detections(self.study, self.space, self.detector)

    @cached_property
    def pilot_sigma(self) -> float:
        """A rough sigma, from the captures alone."""
        spacing = self.space.spacing if np.isfinite(self.space.spacing) else 10.0
        seen = self.detections.pooled_sd() / self.kernel.spread if self.study.records else 0.0
        return max(seen, spacing / 10) if seen > 1e-6 else spacing / 2

    # ---- The state spaces ----

    @property
    def chooses_buffer(self) -> bool:
        return self.config.space.buffer == "auto" and not self.space.habitats

    @property
    def buffer(self) -> float:
        """The buffer in metres. At `auto` it suits the pilot sigma, until a fit has settled it."""
        if self.config.space.buffer != "auto":
            return self.config.space.buffer
        return self.config.settled.get("buffer", self.buffer_for(self.pilot_sigma))

    def buffer_for(self, sigma: float) -> float:
        return float(round_up(self.kernel.buffer * sigma))

    @cached_property
    def state_spaces(self) -> StateSpaces:
        return StateSpaces.of(self.space, self.buffer)

    @property
    def unit(self) -> AreaUnit:
        return AreaUnit(*UNITS[self.config.space.unit])
