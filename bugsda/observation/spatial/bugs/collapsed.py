"""The centres summed over a grid, in BUGS: the sums of spatial/trials.py and spatial/grid.py."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bugsda.arrays import Array, padded_rows
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.text import Parts, lines
from bugsda.model.code import CollapsedPart, CollapsedText, Values
from bugsda.observation.spatial.bugs.predictors import hazard, predictor_data, predictors
from bugsda.observation.spatial.detections import MULTI
from bugsda.observation.spatial.grid import FieldGrid, LayoutGrid
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.own_terms import TINY
from bugsda.observation.spatial.trials import Integral, Numbered, Part, Terms

CENTRES = Parts("spatial/collapsed")
MOST_PLAIN = 150  # captures of one animal; with more, its integral could underflow unless it is summed by logs


def _two_or_more(values: list[Any], spare: Any) -> list[Any]:
    """JAGS multiplies matrices only if they have two columns."""
    return values + [spare] * (2 - len(values))


class _Arrays:
    """The data that run through the layouts, their fields and those fields' footprints, counted from 1."""

    def __init__(self, likelihood: SpatialLikelihood) -> None:
        self.lists: dict[str, list[Any]] = defaultdict(list)
        row, option = likelihood.rates
        self.row_of_rate = (
            row * len(likelihood.model.individuals.combinations) + likelihood.traits.combination[option] + 1
        )
        self.first_group: dict[int, int] = {}  # by field
        self.integral: dict[tuple[int, int], int] = {}  # by field and its own number
        for grid in likelihood.grids:
            self._layout(grid)
            with self._span("field", "scale"):
                for number, own in enumerate(likelihood.fields):
                    if own.grid is grid:
                        self._field(number, own)

    def _add(self, **values: Any) -> None:
        for name, value in values.items():
            self.lists[name].append(value)

    @contextmanager
    def _span(self, name: str, counted: str) -> Iterator[int]:
        """Records first_name and last_name, for what is added meanwhile to the list `counted`."""
        first = len(self.lists[counted]) + 1
        yield first
        self._add(**{f"first_{name}": first, f"last_{name}": len(self.lists[counted])})

    def _add_terms(self, name: str, terms: Terms, first: int, spare: int) -> None:
        """`first` numbers the first situation or weight, and `spare` is a term that surely exists."""
        own = _two_or_more([(2 * first - 1 + term, times) for term, times in terms], (spare, 0))
        self._add(
            **{f"{name}_term": [t for t, _ in own], f"{name}_times": [t for _, t in own], f"{name}_terms": len(own)}
        )

    def _layout(self, grid: LayoutGrid) -> None:
        (x, column), (y, row) = grid.lines
        self._add(traps=len(grid.layout.traps), trap_x=grid.layout.traps[:, 0], trap_y=grid.layout.traps[:, 1])
        self._add(columns=len(x), column_x=x, column=column + 1, rows=len(y), row_y=y, row=row + 1)
        self._add(orbits=len(column), orbit_share=grid.cells.orbit_share)

    def _field(self, number: int, own: FieldGrid) -> None:
        field = own.field
        self._add(scale=field.scale + 1)
        with self._span("sum", "sum_profile") as first_sum:
            self.lists["sum_profile"] += [profile + 1 for profile in field.profiles]
        with self._span("situation", "situation_row") as first:
            for profile, rate in field.situations:
                self._add(situation_sum=first_sum + profile, situation_row=self.row_of_rate[rate])
        with self._span("group", "group_terms") as self.first_group[number]:
            for group in field.groups:
                self._add_terms("group", group, first, 2 * first - 1)
        self._add(last_unseen=self.first_group[number] + field.unseen[1] - 1)
        integrals, weights = defaultdict(list), defaultdict(list)
        for at, integral in enumerate(field.integrals):
            integrals[integral.footprint].append((at, integral))
        for at, (spot, parts) in enumerate(field.weights):
            weights[spot].append((at, parts))
        with self._span("footprint", "window"):
            for spot in range(len(field.footprints)):
                self._footprint(number, own, spot, dict(integrals[spot]), dict(weights[spot]), first_sum)

    def _footprint(
        self,
        number: int,
        own: FieldGrid,
        spot: int,
        integrals: dict[int, Integral],
        weights: dict[int, tuple[Part, ...]],
        first_sum: int,
    ) -> None:
        window, footprint = own.windows[spot], own.footprints[spot]
        is_long = sum(times for _, times in footprint) > MOST_PLAIN
        if is_long and not weights:
            weights = {-1: (Part(False, footprint[0][0], 0, 0.0),)}
        self._add(window=len(window.cell))
        with self._span("cell", "cell_orbit"):
            self.lists["cell_orbit"] += (own.grid.cells.orbit[window.cell] + 1).tolist()
            self.lists["cell_distance"] += window.distance.tolist()
            self.lists["cell_share"] += window.share.tolist()
        first_source, sources = len(self.lists["source_at"]) + 1, Numbered[tuple[bool, int]]()
        for name, is_sum in (("trap_source", False), ("sum_source", True)):
            with self._span(name, "source_at"):
                for source in sorted(
                    {part.source for parts in weights.values() for part in parts if part.is_sum == is_sum}
                ):
                    sources[is_sum, source] = len(sources)
                    self._add(source_at=first_sum + source if is_sum else len(self.lists["source_distance"]) + 1)
                    self.lists["source_distance"] += [] if is_sum else own.grid.to_trap(source, window.cell).tolist()
        with self._span("weight", "parts") as first_weight:
            for parts in weights.values():
                some = _two_or_more(list(parts), parts[0]._replace(factor=0.0))
                self._add(parts=len(some), part_source=[first_source + sources[part[:2]] for part in some])
                self._add(
                    part_factor=[part.factor for part in some], part_row=[self.row_of_rate[part.rate] for part in some]
                )
        place = {weight: at for at, weight in enumerate(weights)}
        for name in ("plain", "own"):
            with self._span(name, "group"):
                for at, integral in integrals.items():
                    if (name == "own") == bool(integral.own or is_long):
                        self._add(group=self.first_group[number] + integral.group)
                        self.integral[number, at] = len(self.lists["group"])
                        terms = tuple((2 * place[term // 2] + term % 2, times) for term, times in integral.own)
                        self._add_terms("integral", terms, first_weight, 2 * first_weight - 1)

    def has(self, name: str) -> bool:
        return bool((np.array(self.lists[f"last_{name}"]) >= self.lists[f"first_{name}"]).any())

    def values(self) -> Values:
        ragged = {name for name, values in self.lists.items() if values and np.ndim(values[0])}
        return {name: padded_rows(values, np.nan) if name in ragged else values for name, values in self.lists.items()}


class CollapsedCentres(CollapsedPart):
    def __init__(self, likelihood: SpatialLikelihood) -> None:
        self.likelihood, self.model, self.setup = likelihood, likelihood.model, likelihood.setup
        self.arrays = _Arrays(likelihood)

    def _gain(self, term: str, weight: str, indent: int) -> str:
        return CENTRES("gain", term=term, weight=weight, tiny=f"{TINY:.1E}", indent=" " * indent)

    def _terms(self) -> str:
        setup, kernel = self.setup, self.setup.config.space.kernel
        profile = "sum_profile[situation_sum[s]]" if setup.is_logit_by_trap else "sum_profile[t]"
        slots = {"weights": CENTRES(f"{kernel}_weights", profile=profile), "kernel": CENTRES(f"{kernel}_kernel")}
        if setup.is_logit_by_trap:
            return CENTRES("terms_by_trap", **slots)
        weight, has_gain = "weight[1:orbits[l], s]", setup.detector == MULTI and not setup.is_logit
        gain = self._gain("term[1:orbits[l], 2 * s]", weight, 8) * has_gain
        return CENTRES("terms_in_sums", hazard=hazard(setup, weight), gain=gain, **slots)

    def _integrals(self) -> dict[str, str]:
        arrays, weight = self.arrays, "own_weight[1:window[p], s]"
        own = CENTRES(
            "own",
            sum_sources=CENTRES("sum_sources") * arrays.has("sum_source"),
            hazard=hazard(self.setup, weight),
            gain=self._gain("own_term[1:window[p], 2 * s]", weight, 10) * (not self.setup.is_logit),
        )
        return {"plain": CENTRES("plain") * arrays.has("plain"), "own": own * arrays.has("own")}

    def text(self) -> CollapsedText:
        model, setup, individuals = self.model, self.setup, self.model.individuals
        is_unsure, by_setting = not individuals.categories_known.all(), bool(individuals.odds_terms)
        share = "share_in[option_setting[o], option_combination[o]]" if by_setting else "share[option_combination[o]]"
        shares = "share_in[regime_setting[d], ]" if by_setting else "share[]"
        centres = CENTRES(
            "centres",
            predictors=predictors(setup),
            by_trap=CENTRES("by_trap") * (setup.rows.shape[-1] > 1),
            kernels=CENTRES(setup.config.space.kernel),
            terms=self._terms(),
            log_share=f" + log({share})" * bool(individuals),
            unsure=CENTRES("unsure") * is_unsure,
            caught=f"inprod({shares}, caught_chance[regime_group[d, ]])"
            if individuals
            else "caught_chance[regime_group[d, 1]]",
            **self._integrals(),
        )
        coordinates = lines(*(mapped_block(model, node) for node in model.parameters.observation_nodes))
        return CollapsedText(
            coordinates, centres, [f"inprod(record_times[], {'record' if is_unsure else 'option'}_log[])"]
        )

    def _records(self) -> Values:
        likelihood, arrays, seen = self.likelihood, self.arrays, slice(self.likelihood.unseen, None)
        targets = list(zip(likelihood.option_field[seen], likelihood.option_target[seen], strict=True))
        fields, (rate, hits), starts = likelihood.fields, likelihood.hits, likelihood.seen_starts
        return {
            "options": len(targets),
            "option_integral": [arrays.integral[target] for target in targets],
            "option_scale": [fields[at].field.scale + 1 for at, _ in targets],
            "option_distance": [fields[at].least[integral] for at, integral in targets],
            "option_rows": (hits > 0).sum(axis=1),
            "option_row": np.where(hits > 0, arrays.row_of_rate[rate], np.nan),
            "option_hits": np.where(hits > 0, hits, np.nan),
            "option_setting": likelihood.traits.setting[seen] + 1,
            "option_combination": likelihood.traits.combination[seen] + 1,
            "records": len(starts),
            "record_times": np.bincount(likelihood.trials.of_animal - self.model.study.S),
            "first_option": starts + 1,
            "last_option": np.append(starts[1:], len(targets)),
        }

    def data(self) -> Values:
        likelihood, arrays, unseen = self.likelihood, self.arrays, slice(self.likelihood.unseen)
        usage, rates = map(np.array, zip(*likelihood.trials.profiles, strict=True))
        first_group: Array = np.array([arrays.first_group[at] for at in likelihood.option_field[unseen]])
        first = np.unique(likelihood.regime, return_index=True)[1]
        shared = {
            "layouts": len(likelihood.grids),
            "profiles": len(usage),
            "places": usage.shape[1],
            "usage": usage,
            "profile_row": arrays.row_of_rate[rates],
            "regimes": len(first),
            "regime_group": (first_group + likelihood.option_target[unseen]).reshape(self.model.study.S, -1)[first],
            "regime_setting": self.model.individuals.settings.of_stratum[first] + 1,
        }
        return predictor_data(self.setup) | arrays.values() | shared | self._records()
