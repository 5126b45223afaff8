"""What ecologists quote of a spatial fit: the detection function, the scale of movement, and the centres."""

from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.draws import Draws, batches, thinned
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE
from bugsda.observation.histories.groups import groups_of
from bugsda.observation.spatial.grid import Detectability, FieldGrid
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.state_space import turned_back
from bugsda.results.diagnostics import describe

MOST_DRAWS, LEAST_DRAWS, MOST_TERMS = 600, 100, 30_000_000
CENTRE_DRAWS = 10


class Summaries:
    """Averages over the animals of each group, caught or not. A stratum counts by its share of the animals."""

    def __init__(self, likelihood: SpatialLikelihood, theta: Draws) -> None:
        self.likelihood, self.setup, self.theta = likelihood, likelihood.setup, thinned(theta, MOST_DRAWS)
        traits, unseen = likelihood.traits, slice(likelihood.unseen)
        self.stratum, self.combination = traits.owner[unseen], traits.combination[unseen]
        names = [*self.setup.detection.encoder.formula.names(), *self.setup.scale.encoder.formula.names()]
        self.groups = groups_of(likelihood.model, list(dict.fromkeys(names)))

    def _weight(self, theta: Draws) -> Array:
        """(draws, options)."""
        return theta[Node.PI][:, self.stratum] * np.exp(
            self.likelihood.traits.log_weight(theta)[:, : len(self.stratum)]
        )

    def _sigma(self, theta: Draws) -> Array:
        return self.setup.scale.sigma(theta)[:, self.setup.scale.row[self.stratum, self.combination]]

    @cached_property
    def _members(self) -> dict[str, Array]:
        """The options of each group that is not an occasion."""
        return {name: 1.0 * s[self.stratum] * c[self.combination] for name, (s, k, c) in self.groups.items() if k.all()}

    def _averages(self, values: Array) -> dict[str, Array]:
        weight = self._weight(self.theta)
        return {name: (weight * values) @ own / (weight @ own) for name, own in self._members.items()}

    def chances(self, distances: Array, state: int = NAIVE, here: int = 0) -> dict[str, Array]:
        """(draws, distances) for each group: the chance of capture on one occasion in a lone trap."""
        setup, sampled = self.setup, self.setup.study.sampled
        later = sampled & (np.cumsum(sampled, axis=1) > (state != NAIVE))
        option, k, place = np.nonzero((setup.is_set & later[..., None])[self.stratum])
        rows = setup.row_at(self.stratum[option], k, state, here, place)
        pairs, pair = np.unique(rows * len(self.stratum) + option, return_inverse=True)
        row, own = np.divmod(pairs, len(self.stratum))
        marks = {
            name: np.bincount(pair, 1.0 * s[self.stratum[option]] * occasions[k] * c[self.combination[option]])
            for name, (s, occasions, c) in self.groups.items()
        }
        marks, size, found = {name: mark for name, mark in marks.items() if mark.any()}, len(row) * len(distances), []
        for part in batches(thinned(self.theta, max(LEAST_DRAWS, MOST_TERMS // size)), size):
            log_kernel = -setup.powered(distances / self._sigma(part)[:, own, None])
            weight = np.exp(self.likelihood.traits.log_baseline(part, row, own)[..., None] + log_kernel)
            shares = self._weight(part)[:, None, own] * np.array(list(marks.values()))
            found.append(shares @ -np.expm1(-setup.hazard(weight)) / shares.sum(axis=2, keepdims=True))
        return dict(zip(marks, np.concatenate(found).swapaxes(0, 1), strict=True))

    @cached_property
    def _detected(self) -> Array:
        return np.concatenate([self.likelihood.option_detected(part) for part in self.likelihood.batches(self.theta)])

    def detection(self) -> pd.DataFrame:
        setup = self.setup
        states = {"capture at the centre": (NAIVE, 0)}
        states |= {"recapture at the centre": (CAUGHT_EARLIER, 0)} if setup.detection.behaviour else {}
        states |= (
            {"recapture on the next occasion": (CAUGHT_LAST, 0)} if "caught_last" in setup.detection.behaviour else {}
        )
        states |= {"recapture in the same trap": (CAUGHT_EARLIER, 1)} if setup.has_here else {}
        rows = {
            name: {g: x[:, 0] for g, x in self.chances(np.zeros(1), *state).items()} for name, state in states.items()
        }
        return _table("chance", rows | {"caught at all": self._averages(self._detected)})

    def space(self) -> pd.DataFrame:
        from scipy.special import gammaincinv

        (unit, metres), power, sigma = self.setup.unit, self.setup.kernel.power, self._averages(self._sigma(self.theta))
        radius = (power * gammaincinv(2 / power, 0.95)) ** (1 / power)
        rows = {"sigma (m)": sigma, "radius of 95% of activity (m)": {name: radius * x for name, x in sigma.items()}}
        area = self._averages(self._detected * self.setup.spaces.area[self.stratum] / metres)
        return _table("quantity", rows | {f"effective area of a stratum ({unit})": area})


def _table(kind: str, rows: dict[str, dict[str, Array]]) -> pd.DataFrame:
    parts = (
        pd.DataFrame({kind: name, "group": list(groups), **describe(np.column_stack(list(groups.values())))})
        for name, groups in rows.items()
    )
    return pd.concat(parts, ignore_index=True)


def _moments(field: FieldGrid, at: Detectability) -> Array:
    """Return the means of x, of y, and of the sum of their squares, as (draws, 3, integrals)."""
    xy = field.grid.cells.xy
    powers = np.column_stack([xy, (xy**2).sum(axis=1)])
    windows = zip(field.windows, field.parts(at), strict=True)
    return np.stack([parts @ powers[window.cell] for window, parts in windows], axis=-1)


def centres(likelihood: SpatialLikelihood, theta: Draws) -> pd.DataFrame:
    """The posterior mean of each caught animal's centre, and the root mean square distance from that."""
    study, trials, theta = likelihood.model.study, likelihood.trials, thinned(theta, CENTRE_DRAWS)
    moments = likelihood.whole.by_option(_moments, theta)  # thinned windows lose the places
    weighted = (moments * likelihood.option_chances(theta)[:, None]).mean(axis=0)
    x, y, squares = group_sum(weighted, likelihood.traits.owner[likelihood.unseen :], len(trials.records))[
        :, trials.of_animal
    ]
    spaces, s = likelihood.setup.spaces, study.stratum
    xy = spaces.corner[s] + list(map(turned_back, trials.turns, np.column_stack([x, y]), spaces.size[s]))
    tags = [name for name, use in study.account.files["captures"].columns.items() if "tag" in use.role.split(", ")]
    ids = list(map(" ".join, zip(*(study.animals.columns[name] for name in tags), strict=True)))
    sd = np.sqrt(np.maximum(squares - x**2 - y**2, 0))
    return pd.DataFrame({"stratum": np.array(study.labels)[s], "id": ids, "x": xy[:, 0], "y": xy[:, 1], "sd": sd})
