"""The collapsed form where each stratum has a cell for each period of entry.

An animal's cell is unknown even if it was caught, so the DCM's eta cannot be integrated out, and JAGS samples it.
"""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.collapsed import Collapsed, Gammas
from bugsda.bugs.coordinates import FURTHEST_START, all_coordinates, bend_data
from bugsda.bugs.program import heading, log_lambda
from bugsda.bugs.text import Parts
from bugsda.draws import Draws
from bugsda.model.code import Values
from bugsda.model.nodes import Node
from bugsda.planning.bends import Bends
from bugsda.planning.starts import DISPERSION, draw_start

CELLS = Parts("bugs/cells")
BENT_SCALE = 2.0  # of the t whose quantile is sampled
BESIDE_BENDS_SCALE = 1.5


class CollapsedCells(Collapsed):
    """The writer of the collapsed form with periods of entry."""

    eta_node = Node.ETA

    @property
    def samples_eta(self) -> bool:
        return self.abundance.dcm

    @cached_property
    def _bends(self) -> Bends | None:
        """The levels whose coordinates are bent, if there are any. Only sampling by quantiles needs that."""
        if not self.by_quantiles:
            return None
        return Bends.of(self.approximation) or None

    def _code(self) -> str:
        observed = self.observed.text()
        return CELLS(
            "model",
            heading=heading(self.model),
            coordinates=all_coordinates(self.model, observed, self.by_quantiles, is_bent=bool(self._bends)),
            log_lambda=log_lambda(self.abundance),
            arrivals=CELLS("dcm" if self.abundance.dcm else "poisson"),
            observation=observed.likelihood,
            pool_loglik_total=self._total("pool_loglik"),
            ceiling=self._ceiling(),
            log_terms=self._sum_with_ceiling([*observed.log_terms, "pool_loglik_total"]),
        )

    @cached_property
    def _pools(self) -> Values:
        T = self.abundance.periods
        cells = (self.likelihood.pools.first[:, None] * T + np.arange(T)).ravel()
        mode = self.approximation.mode
        catches = self.likelihood.catches(mode)
        detected = self.likelihood.detected(mode)[0]
        data = super()._pools | self._regression_data(cells)
        return data | {
            "T": T,
            "cells": len(cells),
            "sure_catch": (catches.caught * catches.sureness)[cells],
            "sure_chance": (detected * catches.sureness)[cells],
        }

    @property
    def _quantile_scales(self) -> Array:
        """The approximation is too narrow for a level near its limit, and a little off for the other coordinates."""
        scales = super()._quantile_scales
        if self._bends:
            scales = np.maximum(scales, BESIDE_BENDS_SCALE)
            scales[self._bends.coordinate] = BENT_SCALE
        return scales

    def _coordinate_data(self) -> Values:
        data = super()._coordinate_data()
        if self._bends:
            data |= bend_data(self._bends, self.approximation.root)
        return data

    def _gammas(self, theta: Draws) -> Gammas:
        lam = np.exp(self.abundance.log_lambda(theta)[0])
        eta = theta[Node.SIZE][0] / lam
        return Gammas(
            shape=theta[Node.A][0] + self._pools["sure_catch"],
            value=eta * (1 + lam * self._pools["sure_chance"]),
        )

    def inits(self, w: Array, theta: Draws, rng: np.random.Generator) -> Values:
        if not self._bends:
            return super().inits(w, theta, rng)
        root = self.approximation.root
        for halvings in range(1, 6):  # a few SDs above the mode of a log can be very many above that of the rate
            if np.abs(self._bends.bent(w, root) / self._quantile_scales).max() < FURTHEST_START:
                break
            w, theta = draw_start(self.approximation, self.likelihood, self.M, rng, DISPERSION / 2**halvings)
        return super().inits(self._bends.bent(w, root), theta, rng)
