"""The collapsed form: g and z summed out, and alike strata pooled."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, expit
from bugsda.bugs.coordinates import QUANTILE_WIDTH, all_coordinates, as_quantiles, quantile_scales
from bugsda.bugs.individuals import recorded_data
from bugsda.bugs.program import Program, heading, log_lambda
from bugsda.bugs.text import Parts, lines
from bugsda.draws import Draws
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.code import Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node

COLLAPSED = Parts("bugs/collapsed")
MOST_UNBLOCKED_POOLS = 64
LOGISTIC_SCALE = 0.6  # of the guess at eta_w, whose lower tail is too long for a normal
# The zeros trick observes a 0 from a Poisson whose mean is one of these constants, less a log density.
ZEROS_TRICK = {"big": 1e9, "small": 1e6, "zero": 0, "prior_zero": 0, "psi_allowed": 1}


class Gammas(NamedTuple):
    """The gamma variates that JAGS samples for the DCM's noise, at one draw."""

    shape: Array
    value: Array


class Collapsed:
    """The writer of the collapsed form's BUGS code, data and initial values."""

    eta_node = Node.SIZE  # what is kept of the DCM's noise, if JAGS samples it

    def __init__(
        self, model: Model, likelihood: Likelihood, approximation: Approximation, M: int | None, by_quantiles: bool
    ) -> None:
        """With `by_quantiles`, JAGS samples each coordinate by its quantile; see model/effort.py."""
        self.model = model
        self.abundance = model.abundance
        self.likelihood = likelihood
        self.approximation = approximation
        self.M = M
        self.by_quantiles = by_quantiles
        self.observed = model.observation.collapsed(likelihood, approximation)

    @property
    def samples_eta(self) -> bool:
        """Whether JAGS samples the DCM's noise. With no ceiling, it is integrated out."""
        return self.abundance.dcm and self.M is not None

    def program(self) -> Program:
        monitors = [Node.PSI]
        if self.samples_eta:
            monitors.append(self.eta_node)
        data = self._pools | recorded_data(self.model.individuals, self.model.study.stratum)
        data |= self._coordinate_data() | ZEROS_TRICK | self._effect_data() | self.observed.data()
        return Program.of(self.model, self.M, self._code(), data, monitors)

    # The code

    def _code(self) -> str:
        observed = self.observed.text()
        log_terms = [*observed.log_terms, "pool_loglik_total"]
        if self.abundance.dcm:
            log_terms.append(COLLAPSED("dcm_log_term"))
        return COLLAPSED(
            "model",
            heading=heading(self.model),
            coordinates=all_coordinates(self.model, observed, self.by_quantiles),
            observation=observed.likelihood,
            log_lambda=log_lambda(self.abundance),
            pool=self._pool(),
            pool_loglik_total=self._total("pool_loglik"),
            ceiling=self._ceiling(),
            log_terms=self._sum_with_ceiling(log_terms),
        )

    def _pool(self) -> str:
        """Return the BUGS for the size and log likelihood of pool s."""
        if not self.abundance.dcm:
            return lines(COLLAPSED("poisson"), COLLAPSED("catch"))
        if not self.samples_eta:
            return COLLAPSED("dcm")
        part = "eta_w_by_quantiles" if self.by_quantiles else "normal_eta_w"
        eta_w = COLLAPSED(part, width=QUANTILE_WIDTH, scale=LOGISTIC_SCALE)
        return lines(COLLAPSED("dcm"), COLLAPSED("dcm_size", eta_w=eta_w), COLLAPSED("catch"))

    def _total(self, name: str) -> str:
        """Return the BUGS that sums a node over the pools."""
        moves_alone = self.samples_eta or bool(self.model.groupings)  # some node changes only a few pools
        is_blocked = moves_alone and self._pools["pools"] > MOST_UNBLOCKED_POOLS
        return COLLAPSED("total_by_blocks" if is_blocked else "total", name=name)

    def _ceiling(self) -> str:
        if self.M is None:
            return ""
        psi = self.model.parameters.psi
        return COLLAPSED(
            "ceiling",
            size_total=self._total("size"),
            catch_total=self._total("catch"),
            psi_prior=f" + {psi.bugs_log_density('psi')} + log(psi)" if psi else "",
        )

    def _sum_with_ceiling(self, log_terms: list[str]) -> str:
        if self.M is not None:
            log_terms = [*log_terms, "ceiling_loglik"]
        return " +\n    ".join(filter(None, log_terms))

    # Its data

    @cached_property
    def _pools(self) -> Values:
        first, pool = self.likelihood.pools
        caught = self.model.study.caught
        count, count_times = np.unique(caught[caught > 0], return_counts=True)
        block_starts = np.arange(0, len(first), math.isqrt(len(first)) + 1)
        return self._regression_data(first) | {
            "pools": len(first),
            "regime": self.likelihood.regime[first] + 1,
            "strata": np.bincount(pool),
            "caught": np.bincount(pool, caught),
            "count": count,
            "count_times": count_times,
            "blocks": len(block_starts),
            "block_first": block_starts + 1,
            "block_last": np.append(block_starts[1:], len(first)),
        }

    def _regression_data(self, cells: Array) -> Values:
        """Return the regression on abundance for these cells, which stand for all."""
        abundance = self.abundance
        return {
            "X": abundance.X[cells],
            "offset": abundance.offset[cells],
            "abundance_level": abundance.levels[cells] + 1,
            "applies": None if abundance.applies is None else abundance.applies[cells],
            "eta_zero": np.zeros(len(cells)),
        }

    @property
    def _quantile_scales(self) -> Array:
        return quantile_scales(self.model)

    def _coordinate_data(self) -> Values:
        centre = self.approximation.centre
        return {
            "D": len(centre),
            "centre": centre,
            "root": self.approximation.root,
            "w_normal": np.zeros(len(centre)),
            "w_precision": self._quantile_scales**-2,
        }

    def _effect_data(self) -> Values:
        """Return the normal guess at the posterior of each predictor's random effects."""
        data: Values = {}
        for predictor, effects in self.approximation.effects.items():
            data[f"{predictor}_information"] = effects.information
            data[f"{predictor}_pull"] = effects.pull
            data[f"{predictor}_slope"] = effects.slope
            data[f"{predictor}_reach"] = effects.slope.shape[1]
            data[f"{predictor}_zero"] = np.zeros(len(effects.owner))
            data[f"{predictor}_w_normal"] = np.zeros(len(effects.owner))
        return data

    # The initial values

    def inits(self, w: Array, theta: Draws, rng: np.random.Generator) -> Values:
        """Return the initial values at the coordinates w, whose parameters are `theta`."""
        inits: Values = {}
        for predictor, effects in self.approximation.effects.items():
            at_their_means = np.zeros(len(effects.owner))
            inits[f"{predictor}_w"] = at_their_means
            if self.by_quantiles:
                inits[f"{predictor}_w_quantile"] = as_quantiles(at_their_means)
        if self.by_quantiles:
            inits["w_quantile"] = as_quantiles(w / self._quantile_scales)
        if self.samples_eta:
            inits |= self._eta_inits(theta)
        return inits | {"w": w} | self.observed.inits(w)

    def _gammas(self, theta: Draws) -> Gammas:
        """Return each pool's gamma at its mean, where `draw_start` has checked psi."""
        shape = self._pools["strata"] * theta[Node.A][0] + self._pools["caught"]
        return Gammas(shape, value=shape)

    def _eta_inits(self, theta: Draws) -> Values:
        """Return the coordinates of the gammas. This undoes the template's `dcm_size`."""
        shape, gamma = self._gammas(theta)
        spread = np.sqrt(1 / (shape + 0.5) + shape**-2)
        eta_w = (np.log(gamma / (shape + 0.5)) + 1 / shape) / spread
        return {"eta_w": eta_w, "eta_quantile": QUANTILE_WIDTH * expit(eta_w / LOGISTIC_SCALE)}
