"""The collapsed form where each stratum has a cell for each period of entry.

An animal's cell is unknown even if it was caught, so the DCM's eta cannot be integrated out, and JAGS samples it.
"""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.collapsed import Collapsed
from bugsda.bugs.coordinates import all_coordinates
from bugsda.bugs.program import heading, log_lambda
from bugsda.bugs.text import Parts
from bugsda.draws import Draws
from bugsda.model.code import Values
from bugsda.model.nodes import Node
from bugsda.model.recruitment import OpenAbundance

CELLS = Parts("bugs/cells")


class CollapsedCells(Collapsed):
    eta_node = Node.ETA

    @property
    def samples_eta(self) -> bool:
        return self.model.abundance.dcm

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
            coordinates=all_coordinates(model, observed, self._by_quantiles),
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
