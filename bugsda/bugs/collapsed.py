"""The collapsed form: g and z summed out, and alike strata pooled."""

import math
from collections.abc import Collection
from functools import cached_property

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
from bugsda.model.effort import by_quantiles
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.planning.starts import draw_start

COLLAPSED = Parts("bugs/collapsed")
MOST_UNBLOCKED_POOLS = 64
FURTHEST_START = 12  # in SDs
LOGISTIC_SCALE = 0.6  # of the guess at eta_w, whose lower tail is too long for a normal


class Collapsed:
    eta_node = Node.SIZE  # what is kept of the DCM's noise, if JAGS samples it

    def __init__(self, model: Model, likelihood: Likelihood, approximation: Approximation, M: int | None) -> None:
        self.likelihood, self.approximation, self.M = likelihood, approximation, M
        self.model = model
        self.observed = model.observation.collapsed(likelihood, approximation)

    @property
    def samples_eta(self) -> bool:
        return self.model.abundance.dcm and self.M is not None

    @cached_property
    def _by_quantiles(self) -> bool:
        """Not if M or a prior's bounds hold the posterior so far from its approximation that quantiles lose digits."""
        if not by_quantiles(self.model):
            return False
        w, _ = draw_start(self.approximation, self.likelihood, self.M, np.random.default_rng(0))
        return bool(np.abs(w).max() < FURTHEST_START)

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

    @cached_property
    def _pools(self) -> Values:
        model, (first, pool) = self.model, self.likelihood.pools
        starts = np.arange(0, len(first), math.isqrt(len(first)) + 1)
        count, times = np.unique(model.study.caught[model.study.caught > 0], return_counts=True)
        return {
            "pools": len(first),
            "X": model.abundance.X[first],
            "offset": model.abundance.offset[first],
            "abundance_level": model.abundance.levels[first] + 1,
            "regime": self.likelihood.regime[first] + 1,
            "strata": np.bincount(pool),
            "caught": np.bincount(pool, model.study.caught),
            "count": count,
            "count_times": times,
            "blocks": len(starts),
            "block_first": starts + 1,
            "block_last": np.append(starts[1:], len(first)),
            "eta_zero": np.zeros(len(first)),
        }

    def _total(self, name: str) -> str:
        moves_alone = self.samples_eta or bool(self.model.groupings)  # some node changes only a few pools
        blocked = moves_alone and self._pools["pools"] > MOST_UNBLOCKED_POOLS
        return COLLAPSED("total_by_blocks" if blocked else "total", name=name)

    def _ceiling(self) -> str:
        psi = self.model.parameters.psi
        text = COLLAPSED(
            "ceiling",
            size_total=self._total("size"),
            catch_total=self._total("catch"),
            psi_prior=f" + {psi.bugs_log_density('psi')} + log(psi)" if psi else "",
        )
        return text * (self.M is not None)

    def _code(self) -> str:
        model, observed = self.model, self.observed.text()
        dcm, has_ceiling = model.abundance.dcm, self.M is not None
        part = "eta_w_by_quantiles" if self._by_quantiles else "normal_eta_w"
        eta_w = COLLAPSED(part, width=QUANTILE_WIDTH, scale=LOGISTIC_SCALE)
        pool = lines(
            COLLAPSED("dcm" if dcm else "poisson"),
            COLLAPSED("dcm_size", eta_w=eta_w) * self.samples_eta,
            COLLAPSED("catch") * (has_ceiling or not dcm),
        )
        terms = [
            *observed.log_terms,
            "pool_loglik_total",
            COLLAPSED("dcm_log_term") * dcm,
            "ceiling_loglik" * has_ceiling,
        ]
        return COLLAPSED(
            "model",
            heading=heading(model),
            coordinates=all_coordinates(model, observed, self._by_quantiles),
            observation=observed.likelihood,
            log_lambda=log_lambda(model.abundance),
            pool=pool,
            pool_loglik_total=self._total("pool_loglik"),
            ceiling=self._ceiling(),
            log_terms=" +\n    ".join(filter(None, terms)),
        )

    def program(self) -> Program:
        model, approximation = self.model, self.approximation
        data = self._pools | recorded_data(model.individuals, model.study.stratum)
        data |= self._coordinate_data()
        data |= {"big": 1e9, "small": 1e6, "zero": 0, "prior_zero": 0, "psi_allowed": 1}
        for predictor, effects in approximation.effects.items():
            data |= {f"{predictor}_{name}": getattr(effects, name) for name in ("information", "pull", "slope")}
            data |= {f"{predictor}_reach": effects.slope.shape[1], f"{predictor}_zero": np.zeros(len(effects.owner))}
            data[f"{predictor}_w_normal"] = np.zeros(len(effects.owner))
        monitors = [Node.PSI, *[self.eta_node] * self.samples_eta]
        return Program.of(model, self.M, self._code(), data | self.observed.data(), monitors)

    def _gamma(self, theta: Draws) -> tuple[Array, Array]:
        """The shape of each gamma that JAGS samples, and its value in this draw."""
        shape = self._pools["strata"] * theta[Node.A][0] + self._pools["caught"]
        return shape, shape

    def inits(self, w: Array, theta: Draws, stochastic: Collection[str], rng: np.random.Generator) -> Values:
        inits = {
            f"{predictor}_w": np.zeros(len(effects.owner)) for predictor, effects in self.approximation.effects.items()
        }
        if "w_quantile" in stochastic:
            inits |= {f"{name}_quantile": as_quantiles(values) for name, values in inits.items()}
            inits["w_quantile"] = as_quantiles(w / self._quantile_scales)
        if self.samples_eta:  # it starts at its mean, where draw_start has checked psi
            shape, gamma = self._gamma(theta)
            inits["eta_w"] = (np.log(gamma / (shape + 0.5)) + 1 / shape) / np.sqrt(1 / (shape + 0.5) + shape**-2)
            inits["eta_quantile"] = QUANTILE_WIDTH * expit(inits["eta_w"] / LOGISTIC_SCALE)
        return inits | {"w": w} | self.observed.inits(w, stochastic)
