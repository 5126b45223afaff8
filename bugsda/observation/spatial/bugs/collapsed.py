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
from bugsda.observation.spatial.bugs.layers import Layer, Layers, Placed, sources_of, terms_of
from bugsda.observation.spatial.bugs.predictors import predictor_data, predictors
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.terms import TINY, Kind, Numbered, Source

CENTRES = Parts("spatial/collapsed")
LEAST_SIGMA = 0.5  # in cells. The knots suit every larger sigma, and the grid no smaller one.


def _spans(name: str, sizes: Sequence[int] | Array) -> Values:
    """Return first_name and last_name for runs of these sizes that lie end to end, counted from 1."""
    last = np.cumsum(sizes)
    return {f"first_{name}": last - sizes + 1, f"last_{name}": last}


class Column(NamedTuple):
    """A column of the matrix that JAGS multiplies to get a weight or a group's total."""

    positions: Array  # in the layer that it is taken from
    factor: int


def _matrices(name: str, matrices: list[list[Column]], nothing: int) -> Values:
    """Return these matrices' data. JAGS needs two columns, so a lone one is repeated with the factor `nothing`."""
    matrices = [own if len(own) > 1 else [*own, own[0]._replace(factor=nothing)] for own in matrices]
    columns = [column for own in matrices for column in own]
    runs = Numbered[bytes]()  # each run of positions is given once, since JAGS pays for every number
    run = [runs[column.positions.astype(int).tobytes()] for column in columns]
    positions = [np.frombuffer(own, int) for own in runs]
    data = {key: ends[run] for key, ends in _spans(f"{name}_at", list(map(len, positions))).items()}
    data[f"{name}_at"] = np.concatenate(positions) + 1
    data[f"{name}_factor"] = [column.factor for column in columns]
    return data | _spans(name, list(map(len, matrices)))


class CollapsedCentres(CollapsedPart):
    def __init__(self, likelihood: SpatialLikelihood) -> None:
        self.likelihood = likelihood
        self.model = likelihood.model
        self.setup = likelihood.setup
        self.profiles = likelihood.trials.baselines.profiles
        self.unseen_integrals = sum(len(own.windows) for own in likelihood.unseen_fields)
        self.record = likelihood.traits.owner[likelihood.unseen :] - self.model.study.S  # of each option
        self.options = np.flatnonzero(likelihood.record_times[self.record])  # those of the records that count
        seen, self.option_integral = np.unique(likelihood.trials.seen.integral[self.options], return_inverse=True)
        wanted = np.append(np.arange(self.unseen_integrals), self.unseen_integrals + seen)
        self.layers = Layers(likelihood.unseen_fields + likelihood.seen_fields, wanted)
        self.short_groups = sum(not group.item.only_for for group in self.layers.groups.cells)
        row, option = likelihood.baselines
        combinations = len(self.model.individuals.combinations)
        self.row = row * combinations + likelihood.traits.combination[option] + 1  # of W, for each baseline

    def _sources(self, is_sum: bool) -> dict[Placed[Source], Array]:
        return {source: cell for source, cell in self.layers.sources.cells.items() if source.item.is_sum == is_sum}

    def _sources_text(self) -> str:
        if self.setup.has_fixed_sums:
            sums = CENTRES("sums_by_knots")
        else:
            sums_of = CENTRES("sums_of_logs" if self.setup.is_logit_by_trap else "sums_of_weights")
            sums = CENTRES("sums_by_trap", sums=sums_of, power=self.setup.kernel.power)
        return lines(CENTRES("traps") if self._sources(is_sum=False) else "", sums)

    def text(self) -> CollapsedText:
        individuals = self.model.individuals
        is_unsure = not individuals.categories_known.all()
        share, shares = "share[catch_combination[c]]", "share[]"
        if individuals.odds_terms:
            share, shares = "share_in[catch_setting[c], catch_combination[c]]", "share_in[regime_setting[d], ]"
        caught = "integral[regime_integral[d, 1]]"
        if individuals:
            caught = f"inprod({shares}, integral[regime_integral[d, ]])"
        kinds = sorted({term.item.kind for term in self.layers.terms.cells})
        centres = CENTRES(
            "centres",
            predictors=predictors(self.setup),
            sources=self._sources_text(),
            kinds=lines(*(CENTRES(kind.name.lower(), tiny=f"{TINY:.1E}") for kind in kinds)),
            long_groups=CENTRES("long_groups") if self.short_groups < len(self.layers.groups.cells) else "",
            log_share=f" + log({share})" if individuals else "",
            unsure=CENTRES("unsure") if is_unsure else "",
            caught=caught,
        )
        coordinates = lines(*(mapped_block(self.model, node) for node in self.model.parameters.observation_nodes))
        log_chances = "record_log[]" if is_unsure else "option_log[]"
        return CollapsedText(coordinates, centres, [f"inprod(record_times[], {log_chances})"])

    def _knot_data(self) -> Values:
        sums = self._sources(is_sum=True)
        grids = {source.grid for source in sums}
        farthest = max(np.hypot(*np.ptp(np.vstack([grid.cells.xy, grid.layout.traps]), axis=0)) for grid in grids)
        least_sigma = LEAST_SIGMA * min(grid.cells.step.min() for grid in grids)
        knots = Knots.of(float(self.setup.powered(farthest)), least_sigma**-self.setup.kernel.power)
        tables = []
        for source, cell in sums.items():
            usage = self.profiles[source.item.number].usage(len(source.grid.layout.traps))
            tables.append(knots.table(source.grid.distance(cell), usage))
        return {"knots": len(knots.distance), "knot": knots.distance, "sum_table": np.vstack(tables)}

    def _trap_data(self) -> Values:
        """Return the data for sums that JAGS takes trap by trap. A point is a cell of one layout, with one sigma."""
        sums = self._sources(is_sum=True)
        fields = {source: Placed(source.grid, source.scale, None, is_symmetric=True) for source in sums}
        points = Layer((fields[source], cell) for source, cell in sums.items())
        places = self.setup.space.row.shape[1]
        traps = [field.grid.layout.traps for field in points.cells]
        summed = [self.profiles[source.item.number] for source in sums]
        return _spans("point", points.sizes) | {
            "fields": len(points.cells),
            "field_scale": [field.scale + 1 for field in points.cells],
            "places": places,
            "trap_x": padded_rows([xy[:, 0] for xy in traps], 0.0, places),
            "trap_y": padded_rows([xy[:, 1] for xy in traps], 0.0, places),
            "point": np.vstack([field.grid.cells.xy[cell] for field, cell in points.cells.items()]),
            "sum_point": np.concatenate([points.positions(fields[source], cell) for source, cell in sums.items()]) + 1,
            "sum_profile": [source.item.number + 1 for source in sums],
            "profiles": len(self.profiles),
            "usage": [profile.usage(places) for profile in self.profiles],
            "profile_row": [self.row[profile.baseline] for profile in self.profiles],
            "entries": [len(profile.place) for profile in summed],
            "entry_trap": padded_rows([profile.place + 1 for profile in summed], np.nan),
            "entry_effort": padded_rows([profile.effort for profile in summed], np.nan),
            "entry_occasions": padded_rows([profile.occasions for profile in summed], np.nan),
        }

    def _source_data(self) -> Values:
        sources = self.layers.sources
        traps = self._sources(is_sum=False)
        sums = self._sources(is_sum=True)
        distances = [source.grid.distance(cell, [source.item.number])[:, 0] for source, cell in traps.items()]
        data = {
            "single_traps": len(traps),
            "sums": len(sums),
            "source_scale": [source.scale + 1 for source in sources.cells],
            "source_distance": np.concatenate([[], *distances]),
        }
        data |= _spans("source", sources.sizes) | _spans("sum", [len(cell) for cell in sums.values()])
        return data | (self._knot_data() if self.setup.has_fixed_sums else self._trap_data())

    def _term_data(self) -> Values:
        terms = self.layers.terms
        matrices = []
        for term, cell in terms.cells.items():
            parts = zip(sources_of(term), term.item.parts, strict=True)
            positions = self.layers.sources.positions
            matrices.append([Column(positions(source, cell), part.multiple + 1) for source, part in parts])
        baseline, effort = self.likelihood.multiples
        nothing = len(effort) + 1  # a last multiple, which is 0
        of_each_kind = np.bincount([term.item.kind for term in terms.cells], minlength=len(Kind))
        data = {
            "multiples": len(effort),
            "multiple_rows": (effort != 0).sum(axis=1),
            "multiple_row": np.where(effort != 0, self.row[baseline], np.nan),
            "multiple_factor": np.where(effort != 0, effort, np.nan),
            "terms": len(terms.cells),
            "term_cells": terms.sizes,
        }
        return (
            data | _spans("term", terms.sizes) | _spans("of_kind", of_each_kind) | _matrices("part", matrices, nothing)
        )

    def _group_data(self) -> Values:
        groups = self.layers.groups
        matrices = [
            [Column(self.layers.terms.positions(term, cell), times) for term, times in terms_of(group)]
            for group, cell in groups.cells.items()
        ]
        data = {"groups": len(groups.cells), "short_groups": self.short_groups, "group_cells": groups.sizes}
        return data | _spans("group", groups.sizes) | _matrices("member", matrices, nothing=0)

    def _integral_data(self) -> Values:
        groups = self.layers.groups
        data = defaultdict[str, list[Any]](list)
        for integral, group, window in self.layers.integrals:
            places = [place for place, _ in integral.footprint]
            distance = group.grid.distance(window.cell, places) @ [times for _, times in integral.footprint]
            data["integral_group"].append(groups.numbers[group] + 1)
            data["integral_scale"].append(group.scale + 1)
            data["least_distance"].append(distance.min())
            data["cell_distance"].extend(distance - distance.min())
            data["cell_share"].extend(window.share)
            data["cell_at"].extend(groups.positions(group, window.cell) + 1)
        sizes = [len(summed.window.cell) for summed in self.layers.integrals]
        return _spans("cell", sizes) | data | {"unseen_integrals": self.unseen_integrals, "integrals": len(sizes)}

    def _record_data(self) -> Values:
        likelihood = self.likelihood
        setting = likelihood.traits.setting[likelihood.unseen + self.options]
        combination = likelihood.traits.combination[likelihood.unseen + self.options]
        baseline, hits = (values[self.options] for values in likelihood.hits)
        records, options = np.unique(self.record[self.options], return_counts=True)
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
        integral = self.likelihood.trials.unseen.integral.reshape(self.model.study.S, -1)
        return {
            "regimes": len(stratum),
            "regime_integral": integral[stratum] + 1,
            "regime_setting": self.model.individuals.settings.of_stratum[stratum] + 1,
        }

    def data(self) -> Values:
        layers = self._source_data() | self._term_data() | self._group_data() | self._integral_data()
        return predictor_data(self.setup) | layers | self._record_data() | self._regime_data()
