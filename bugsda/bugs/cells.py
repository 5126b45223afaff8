"""The collapsed form where each stratum has a cell for each period of entry.

An animal's cell is unknown even if it was caught, so the DCM's eta cannot be integrated out, and JAGS samples it.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.collapsed import FURTHEST_START, Collapsed
from bugsda.bugs.coordinates import all_coordinates, bend_data
from bugsda.bugs.program import heading, log_lambda
from bugsda.bugs.text import Parts
from bugsda.draws import Draws
from bugsda.model.code import Values
from bugsda.model.nodes import Node
from bugsda.model.recruitment import OpenAbundance
from bugsda.planning.bends import Bends
from bugsda.planning.starts import DISPERSION, draw_start

CELLS = Parts("bugs/cells")
BENT_SCALE = 2.0  # of the t whose quantile is sampled
BESIDE_BENDS_SCALE = 1.5


class CollapsedCells(Collapsed):
    eta_node = Node.ETA

    @property
    def samples_eta(self) -> bool:
        return self.model.abundance.dcm

    @cached_property
    def _bends(self) -> Bends | None:
        """Only a program that samples by quantiles has any, which is how `inits` knows it from an earlier one."""
        bends = Bends.of(self.approximation) if self._by_quantiles else None
        return bends or None

    @property
    def _quantile_scales(self) -> Array:
        """The approximation is too narrow for a level near its limit, and a little off for the other coordinates."""
        scales = super()._quantile_scales
        if self._bends:
            scales = np.maximum(scales, BESIDE_BENDS_SCALE)
            scales[self._bends.coordinate] = BENT_SCALE
        return scales

    def _coordinate_data(self) -> Values:
        bends = bend_data(self._bends, self.approximation.root) if self._bends else {}
        return super()._coordinate_data() | bends

    @cached_property
    def _pools(self) -> Values:
        abundance, mode = self.model.abundance, self.approximation.mode
        assert isinstance(abundance, OpenAbundance)
        cells = (self.likelihood.pools[0][:, None] * abundance.periods + np.arange(abundance.periods)).ravel()
        caught, surely = self.likelihood.catches(mode)
        return super()._pools | {
            "cells": len(cells),
            "X": abundance.X[cells],
            "offset": abundance.offset[cells],
            "abundance_level": abundance.levels[cells] + 1,
            "applies": abundance.applies[cells],
            "sure_catch": (caught * surely)[cells],
            "sure_chance": (self.likelihood.detected(mode)[0] * surely)[cells],
            "eta_zero": np.zeros(len(cells)),
        }

    def _code(self) -> str:
        model, observed = self.model, self.observed.text()
        terms = [*observed.log_terms, "pool_loglik_total", *["ceiling_loglik"] * (self.M is not None)]
        return CELLS(
            "model",
            heading=heading(model),
            coordinates=all_coordinates(model, observed, self._by_quantiles, is_bent=bool(self._bends)),
            log_lambda=log_lambda(model.abundance),
            arrivals=CELLS("dcm" if model.abundance.dcm else "poisson"),
            observation=observed.likelihood,
            pool_loglik_total=self._total("pool_loglik"),
            ceiling=self._ceiling(),
            log_terms=" +\n    ".join(terms),
        )

    def _gamma(self, theta: Draws) -> tuple[Array, Array]:
        rate = np.exp(self.model.abundance.log_lambda(theta)[0])
        gamma = theta[Node.SIZE][0] / rate * (1 + rate * self._pools["sure_chance"])
        return theta[Node.A][0] + self._pools["sure_catch"], gamma

    def inits(self, w: Array, theta: Draws, stochastic: Collection[str], rng: np.random.Generator) -> Values:
        if not (self._bends and "w_quantile" in stochastic):
            return super().inits(w, theta, stochastic, rng)
        root = self.approximation.root
        for halvings in range(1, 6):  # a few SDs above the mode of a log can be very many above that of the rate
            if np.abs(self._bends.bent(w, root) / self._quantile_scales).max() < FURTHEST_START:
                break
            w, theta = draw_start(self.approximation, self.likelihood, self.M, rng, DISPERSION / 2**halvings)
        return super().inits(self._bends.bent(w, root), theta, stochastic, rng)
