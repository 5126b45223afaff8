"""The centres summed over a grid, in BUGS. layers.py lays the sums out, and this gives their code and data."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array, distinct_rows, padded_rows
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.text import Parts, lines
from bugsda.model.code import CollapsedPart, CollapsedText, Values
from bugsda.observation.spatial.bugs.knots import Knots
from bugsda.observation.spatial.bugs.layers import Layer, Layers, Need, OnGrid, exposures_of, factors_of
from bugsda.observation.spatial.bugs.predictors import predictor_data, predictors
from bugsda.observation.spatial.factors import TINY, Exposure, Outcome
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.pooling import Numbered

CENTRES = Parts("spatial/collapsed")
LEAST_SIGMA = 0.5  # in cells. The knots suit every larger sigma, and the grid no smaller one.


def _spans(name: str, sizes: Sequence[int] | Array) -> Values:
    """Return first_name and last_name for runs of these sizes that lie end to end, counted from 1."""
    last = np.cumsum(sizes)
    return {f"first_{name}": last - sizes + 1, f"last_{name}": last}


class Column(NamedTuple):
    """A column of the matrix that JAGS multiplies by a vector, to get a factor's W or a product's log."""

    positions: Array  # in the layer that it is taken from
    multiplier: int  # for a summand, the number of its multiple; for a product's member, its power


def _matrices(name: str, matrices: list[list[Column]], multiplier: str, nothing: int) -> Values:
    """Return these matrices' data, with their multipliers as name_multiplier.

    JAGS needs two columns, so a lone one is repeated with the multiplier `nothing`.
    """
    matrices = [own if len(own) > 1 else [*own, own[0]._replace(multiplier=nothing)] for own in matrices]
    columns = [column for own in matrices for column in own]
    runs = Numbered[bytes]()  # each run of positions is given once, since JAGS pays for every number
    run = [runs[column.positions.astype(int).tobytes()] for column in columns]
    positions = [np.frombuffer(own, int) for own in runs]
    data = {key: ends[run] for key, ends in _spans(f"{name}_at", list(map(len, positions))).items()}
    data[f"{name}_at"] = np.concatenate(positions) + 1
    data[f"{name}_{multiplier}"] = [column.multiplier for column in columns]
    return data | _spans(name, list(map(len, matrices)))


class CollapsedCentres(CollapsedPart):
    """The code and data of templates/spatial/collapsed.bug.j2."""

    def __init__(self, likelihood: SpatialLikelihood) -> None:
        distinct = likelihood.distinct
        self.likelihood = likelihood
        self.model = likelihood.model
        self.setup = likelihood.setup
        self.pooled_usages = distinct.pooling.pooled_usages

        # JAGS gets all the unseen integrals, and then those of the seen options whose records count.
        self.unseen_integrals = sum(len(own.integrals) for own in likelihood.unseen_integrals)
        self.options = np.flatnonzero(likelihood.record_times[likelihood.record_of_option])
        seen, self.option_integral = np.unique(distinct.seen.integral[self.options], return_inverse=True)
        wanted = np.append(np.arange(self.unseen_integrals), self.unseen_integrals + seen)
        self.layers = Layers(likelihood.unseen_integrals + likelihood.seen_integrals, wanted)

        self.short_products = sum(not product.item.only_for for product in self.layers.products.cells)
        self.single_traps = self._exposures(is_sum=False)
        self.sums = self._exposures(is_sum=True)
        combination = likelihood.traits.combination[distinct.baselines.option]
        # (baselines,): each one's row of JAGS's W
        self.row = distinct.baselines.row * len(self.model.individuals.combinations) + combination + 1

    def _exposures(self, is_sum: bool) -> dict[OnGrid[Exposure], Array]:
        """Return the exposures that are sums over the traps, or those that are not, each with its cells."""
        cells = self.layers.exposures.cells
        return {exposure: cell for exposure, cell in cells.items() if exposure.item.is_sum == is_sum}

    # ---- The code ----

    def text(self) -> CollapsedText:
        individuals = self.model.individuals
        is_unsure = not individuals.categories_known.all()
        outcomes = sorted({factor.item.outcome for factor in self.layers.factors.cells})
        centres = CENTRES(
            "centres",
            predictors=predictors(self.setup),
            exposures=lines(CENTRES("single_traps") if self.single_traps else "", self._sums_text()),
            outcomes=lines(*(CENTRES(outcome.name.lower(), tiny=f"{TINY:.1E}") for outcome in outcomes)),
            long_products=CENTRES("long_products") if self.short_products < len(self.layers.products) else "",
            log_share=self._log_share_text(),
            unsure=CENTRES("unsure") if is_unsure else "",
            caught=self._caught_text(),
        )
        coordinates = lines(*(mapped_block(self.model, node) for node in self.model.parameters.observation_nodes))
        log_chances = "record_log[]" if is_unsure else "option_log[]"
        return CollapsedText(coordinates, centres, [f"inprod(record_times[], {log_chances})"])

    def _sums_text(self) -> str:
        if self.setup.sums_depend_on_sigma_alone:
            return CENTRES("sums_by_knots")
        sums = CENTRES("sums_of_logs" if self.setup.is_logit_by_trap else "sums_of_weights")
        return CENTRES("sums_by_trap", sums=sums, power=self.setup.kernel.power)

    def _log_share_text(self) -> str:
        """Return what a caught animal's combination of categories adds to its log chance."""
        if not self.model.individuals:
            return ""
        if self.model.individuals.odds_terms:
            return " + log(share_in[catch_setting[c], catch_combination[c]])"
        return " + log(share[catch_combination[c]])"

    def _caught_text(self) -> str:
        """Return the chance of any capture in regime d, as a mean over the combinations of categories."""
        if not self.model.individuals:
            return "integral[regime_integral[d, 1]]"
        shares = "share_in[regime_setting[d], ]" if self.model.individuals.odds_terms else "share[]"
        return f"inprod({shares}, integral[regime_integral[d, ]])"

    # ---- The data, in the order of the code ----

    def data(self) -> Values:
        layers = self._exposure_data() | self._factor_data() | self._product_data() | self._integral_data()
        return predictor_data(self.setup) | layers | self._record_data() | self._regime_data()

    def _exposure_data(self) -> Values:
        exposures = self.layers.exposures
        distances = [
            exposure.grid.powered_distance(cell, [exposure.item.number])[:, 0]
            for exposure, cell in self.single_traps.items()
        ]
        data = {
            "single_traps": len(self.single_traps),
            "sums": len(self.sums),
            "exposure_scale": [exposure.sigma_row + 1 for exposure in exposures.cells],
            "exposure_distance": np.concatenate([[], *distances]),
        }
        data |= _spans("exposure", exposures.sizes) | _spans("sum", [len(cell) for cell in self.sums.values()])
        return data | (self._knot_data() if self.setup.sums_depend_on_sigma_alone else self._by_trap_data())

    def _knot_data(self) -> Values:
        grids = {exposure.grid for exposure in self.sums}
        farthest = max(np.hypot(*np.ptp(np.vstack([grid.cells.xy, grid.layout.traps]), axis=0)) for grid in grids)
        least_sigma = LEAST_SIGMA * min(grid.cells.step.min() for grid in grids)
        knots = Knots.of(float(self.setup.powered(farthest)), steepest=least_sigma**-self.setup.kernel.power)
        tables = []
        for exposure, cell in self.sums.items():
            usage = self.pooled_usages[exposure.item.number].by_trap(len(exposure.grid.layout.traps))
            tables.append(knots.table(exposure.grid.powered_distance(cell), usage))
        return {"knots": len(knots.distance), "knot": knots.distance, "sum_table": np.vstack(tables)}

    def _by_trap_data(self) -> Values:
        """Return the data for sums that JAGS takes trap by trap, from a layer of the kernels to every trap.

        A point is a cell of that layer: one of a layout's grid, with one sigma.
        """
        needs = [
            Need(OnGrid(exposure.grid, exposure.sigma_row, item=None, is_symmetric=True), cell)
            for exposure, cell in self.sums.items()
        ]
        kernels = Layer(needs)
        traps = self.setup.most_traps
        trap_xy = [own.grid.layout.traps for own in kernels.cells]
        summed = [self.pooled_usages[exposure.item.number] for exposure in self.sums]
        return _spans("point", kernels.sizes) | {
            "kernel_grids": len(kernels),
            "grid_scale": [own.sigma_row + 1 for own in kernels.cells],
            "traps": traps,
            "trap_x": padded_rows([xy[:, 0] for xy in trap_xy], 0.0, traps),
            "trap_y": padded_rows([xy[:, 1] for xy in trap_xy], 0.0, traps),
            "point": np.vstack([own.grid.cells.xy[cell] for own, cell in kernels.cells.items()]),
            "sum_point": np.concatenate([kernels.positions(need.of, need.cell) for need in needs]) + 1,
            "sum_usage": [exposure.item.number + 1 for exposure in self.sums],
            "usages": len(self.pooled_usages),
            "usage": [usage.by_trap(traps) for usage in self.pooled_usages],
            "usage_row": [self.row[usage.baseline] for usage in self.pooled_usages],
            "entries": [len(usage.trap) for usage in summed],
            "entry_trap": padded_rows([usage.trap + 1 for usage in summed], np.nan),
            "entry_effort": padded_rows([usage.effort for usage in summed], np.nan),
            "entry_occasions": padded_rows([usage.occasions for usage in summed], np.nan),
        }

    def _factor_data(self) -> Values:
        factors = self.layers.factors
        positions = self.layers.exposures.positions
        matrices = []
        for factor, cell in factors.cells.items():
            summands = zip(exposures_of(factor), factor.item.summands, strict=True)
            matrices.append([Column(positions(exposure, cell), summand.multiple + 1) for exposure, summand in summands])
        baseline, effort = self.likelihood.distinct.multiples
        is_used = effort != 0
        of_each_outcome = np.bincount([factor.item.outcome for factor in factors.cells], minlength=len(Outcome))
        data = {
            "multiples": len(effort),
            "multiple_rows": is_used.sum(axis=1),
            "multiple_row": np.where(is_used, self.row[baseline], np.nan),
            "multiple_effort": np.where(is_used, effort, np.nan),
            "factors": len(factors),
            "factor_cells": factors.sizes,
        }
        data |= _spans("factor", factors.sizes) | _spans("of_outcome", of_each_outcome)
        return data | _matrices("summand", matrices, "multiple", nothing=len(effort) + 1)  # a last multiple, which is 0

    def _product_data(self) -> Values:
        products = self.layers.products
        matrices = [
            [Column(self.layers.factors.positions(factor, cell), power) for factor, power in factors_of(product)]
            for product, cell in products.cells.items()
        ]
        data = {"products": len(products), "short_products": self.short_products, "product_cells": products.sizes}
        return data | _spans("product", products.sizes) | _matrices("member", matrices, "power", nothing=0)

    def _integral_data(self) -> Values:
        products = self.layers.products
        data = defaultdict[str, list[Any]](list)
        for integral, product, cells in self.layers.integrals:
            distance = product.grid.powered_distance(cells.cell, integral.traps) @ integral.times
            data["integral_product"].append(products.numbers[product] + 1)
            data["integral_scale"].append(product.sigma_row + 1)
            data["least_distance"].append(distance.min())
            data["cell_distance"].extend(distance - distance.min())
            data["cell_share"].extend(cells.share)
            data["cell_at"].extend(products.positions(product, cells.cell) + 1)
        sizes = [len(laid_out.cells.cell) for laid_out in self.layers.integrals]
        return _spans("cell", sizes) | data | {"unseen_integrals": self.unseen_integrals, "integrals": len(sizes)}

    def _record_data(self) -> Values:
        """Return the data of the options. Those alike in their captures' baselines and their traits are one catch."""
        likelihood = self.likelihood
        setting = likelihood.traits.setting[likelihood.seen][self.options]
        combination = likelihood.traits.combination[likelihood.seen][self.options]
        baseline = likelihood.distinct.seen.hits.baseline[self.options]
        hits = likelihood.distinct.seen.hits.amount[self.options]
        records, options = np.unique(likelihood.record_of_option[self.options], return_counts=True)
        first, catch = distinct_rows(baseline, hits, setting, combination)
        is_hit = hits[first] > 0
        return _spans("option", options) | {
            "catches": len(first),
            "catch_rows": is_hit.sum(axis=1),
            "catch_row": np.where(is_hit, self.row[baseline[first]], np.nan),
            "catch_hits": np.where(is_hit, hits[first], np.nan),
            "catch_setting": setting[first] + 1,
            "catch_combination": combination[first] + 1,
            "options": len(catch),
            "option_catch": catch + 1,
            "option_integral": self.option_integral + self.unseen_integrals + 1,
            "records": len(records),
            "record_times": likelihood.record_times[records],
        }

    def _regime_data(self) -> Values:
        _, stratum = np.unique(self.likelihood.regime, return_index=True)  # the first of each regime
        integral = self.likelihood.distinct.unseen.integral.reshape(self.model.study.S, -1)
        return {
            "regimes": len(stratum),
            "regime_integral": integral[stratum] + 1,
            "regime_setting": self.model.individuals.settings.of_stratum[stratum] + 1,
        }
