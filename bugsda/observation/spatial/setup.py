"""A spatial model's parts, which its likelihood, BUGS code, simulator and checks all work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.choices import KERNELS, UNITS, Kernel
from bugsda.config import Config
from bugsda.data import Study
from bugsda.data.space import Space
from bugsda.errors import InputError
from bugsda.formulas.design import Encoder
from bugsda.observation.histories.detection import Detection, build_detection, detection_formula
from bugsda.observation.spatial.baseline import HERE, TrapColumns, split_rows
from bugsda.observation.spatial.detections import COUNT, MULTI, PROXIMITY, Detections, read_detections
from bugsda.observation.spatial.scale import Scale, animal_columns, build_scale, scale_formula
from bugsda.observation.spatial.state_space import StateSpaces
from bugsda.planning.ceiling import round_up

Index = Array | int


@dataclass
class Setup:
    config: Config
    study: Study
    space: Space
    detection: Detection
    rows: Array  # of the detection design; see `split_rows`
    scale: Scale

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
        return cls(config, study, study.space, detection, split_rows(detection, columns), scale)

    @property
    def detector(self) -> str:
        return MULTI if self.config.space.detector == "single" else self.config.space.detector

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.config.space.kernel]

    @property
    def is_logit(self) -> bool:
        return self.config.space.link == "logit"

    @property
    def is_logit_by_trap(self) -> bool:
        """In every other case, an occasion's chance of no capture depends only on W, the sum of the traps' weights."""
        return self.is_logit and self.detector == PROXIMITY

    @property
    def has_fixed_sums(self) -> bool:
        """Whether the sums of kernels over the traps depend on sigma alone."""
        return self.rows.shape[-1] == 1 and not self.is_logit_by_trap

    @cached_property
    def has_here(self) -> bool:
        return HERE in self.detection.encoder.formula.names()

    @property
    def unit(self) -> tuple[str, float]:
        return UNITS[self.config.space.unit]

    def hazard(self, weight: Array) -> Array:
        """Minus the log chance of no capture."""
        return np.log1p(weight) if self.is_logit else weight

    def powered(self, distance: Array) -> Array:
        """The kernel is exp(-powered(d) / sigma^power)."""
        return distance**self.kernel.power / self.kernel.power

    def row_at(self, stratum: Index, occasion: Index, state: Index, here: Index, place: Index) -> Array:
        _, _, _, heres, places = self.rows.shape
        return self.rows[stratum, occasion, state, here * int(heres > 1), place * int(places > 1)]

    def sigma_direction(self, moved: Array) -> Array:
        """Return the change in sigma's coefficients that best adds `moved` to the rows of its design."""
        return np.linalg.pinv(self.scale.V) @ moved

    def baseline_direction(self, moved: Array) -> Array:
        """Return the change in the baseline's coefficients that best adds as much, for the same animals."""
        designs, targets = [], []
        for s, rows in enumerate(self.rows):
            W = self.detection.W[np.unique(rows)]  # (rows, combinations, coefficients)
            designs.append(W.reshape(-1, W.shape[-1]))
            targets.append(np.tile(moved[self.scale.row[s]], len(W)))
        return np.linalg.lstsq(np.vstack(designs), np.concatenate(targets), rcond=None)[0]

    @cached_property
    def span(self) -> float:
        """The diagonal of the widest array of traps."""
        return float(np.hypot(*np.ptp(self.space.location, axis=1).T).max())

    @cached_property
    def is_set(self) -> Array:
        """(strata, occasions, places), or with one place for all if the design does not tell the traps apart."""
        effort = self.space.effort
        return (effort if self.rows.shape[-1] > 1 else effort.max(axis=2, keepdims=True)) > 0

    @cached_property
    def detections(self) -> Detections:
        return read_detections(self.study, self.space, self.detector)

    @cached_property
    def pilot_sigma(self) -> float:
        """A rough one, from the captures alone."""
        spacing = self.space.spacing if np.isfinite(self.space.spacing) else 10.0
        seen = self.detections.pooled_sd() / self.kernel.spread if self.study.records else 0.0
        return max(seen, spacing / 10) if seen > 1e-6 else spacing / 2

    @property
    def chooses_buffer(self) -> bool:
        return self.config.space.buffer == "auto" and not self.space.habitats

    @property
    def buffer(self) -> float:
        given = self.config.space.buffer
        return self.config.settled.get("buffer", self.buffer_for(self.pilot_sigma)) if given == "auto" else given

    def buffer_for(self, sigma: float) -> float:
        return float(round_up(self.kernel.buffer * sigma))

    @cached_property
    def spaces(self) -> StateSpaces:
        return StateSpaces.of(self.space, self.buffer)
