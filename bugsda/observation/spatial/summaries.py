"""What ecologists quote of a spatial fit: the detection function, the scale of movement, and the centres."""

from functools import cached_property

import numpy as np
import pandas as pd

from bugsda.arrays import Array, group_sum
from bugsda.data import Study
from bugsda.draws import Draws, batches, thinned
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import CAUGHT_EARLIER, CAUGHT_LAST, NAIVE
from bugsda.observation.histories.groups import groups_of
from bugsda.observation.spatial.grid import DetectionParameters
from bugsda.observation.spatial.integrals import GridIntegrals
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.results.diagnostics import describe

MOST_DRAWS = 600
LEAST_DRAWS = 100
MOST_CHANCES = 30_000_000  # that the detection function works out over all its draws, if those are over the least
CENTRE_DRAWS = 10


class Summaries:
    """Averages over the animals of each group, caught or not. A stratum counts by its share of the animals.

    The animals are represented by the likelihood's unseen options: each stratum with each option for their traits.
    """

    def __init__(self, likelihood: SpatialLikelihood, theta: Draws) -> None:
        self.likelihood = likelihood
        self.setup = likelihood.setup
        self.theta = thinned(theta, MOST_DRAWS)
        self.stratum = likelihood.traits.owner[likelihood.unseen]  # (options,)
        self.combination = likelihood.traits.combination[likelihood.unseen]  # (options,)
        names = [*self.setup.detection.encoder.formula.names(), *self.setup.scale.encoder.formula.names()]
        self.groups = groups_of(likelihood.model, list(dict.fromkeys(names)))

    def _share(self, theta: Draws) -> Array:
        """Return each option's share of all the animals, as (draws, options)."""
        return theta[Node.PI][:, self.stratum] * self.likelihood.unseen_weight(theta)

    def _sigma(self, theta: Draws) -> Array:
        """Return sigma, as (draws, options)."""
        return self.setup.scale.sigma(theta)[:, self.setup.scale.row[self.stratum, self.combination]]

    @cached_property
    def _detected(self) -> Array:
        """The chance of any capture, as (draws, options)."""
        return np.concatenate([self.likelihood.option_detected(batch) for batch in self.likelihood.batches(self.theta)])

    def _averages(self, values: Array) -> dict[str, Array]:
        """Return the mean of values, which are (draws, options), in each group that is not an occasion."""
        share = self._share(self.theta)
        averages = {}
        for name, (strata, occasions, combinations) in self.groups.items():
            if occasions.all():
                is_member = 1.0 * strata[self.stratum] * combinations[self.combination]
                averages[name] = (share * values) @ is_member / (share @ is_member)
        return averages

    def chances(self, distances: Array, state: int = NAIVE, caught_here: int = 0) -> dict[str, Array]:
        """Return each group's chance of capture on one occasion in a lone trap, as (draws, distances)."""
        setup = self.setup
        row, option, counts = self._baselines_met(state, caught_here)
        width = len(row) * len(distances)
        by_batch = []
        for batch in batches(thinned(self.theta, max(LEAST_DRAWS, MOST_CHANCES // width)), width):
            log_kernel = -setup.powered(distances / self._sigma(batch)[:, option, None])
            w = np.exp(self.likelihood.traits.log_baseline(batch, row, option)[..., None] + log_kernel)
            chance = -np.expm1(-setup.hazard(w))  # (draws, baselines, distances)
            shares = self._share(batch)[:, None, option] * np.array(list(counts.values()))  # (draws, groups, baselines)
            by_batch.append(shares @ chance / shares.sum(axis=2, keepdims=True))
        return dict(zip(counts, np.concatenate(by_batch).swapaxes(0, 1), strict=True))

    def _baselines_met(self, state: int, caught_here: int) -> tuple[Array, Array, dict[str, Array]]:
        """Return the distinct baselines that an animal in this state meets, as their rows of the design and options.

        With them comes how many traps and occasions have each, for every group that meets any.
        """
        setup = self.setup
        sampled = setup.study.sampled
        can_be_in_state = sampled if state == NAIVE else sampled & (np.cumsum(sampled, axis=1) > 1)
        option, k, trap = np.nonzero((setup.is_set & can_be_in_state[..., None])[self.stratum])
        stratum = self.stratum[option]
        shape = (len(setup.detection.W), len(self.stratum))
        row = setup.row_at(stratum, k, state, caught_here, trap)
        distinct, which = np.unique(np.ravel_multi_index((row, option), shape), return_inverse=True)
        counts = {}
        for name, (strata, occasions, combinations) in self.groups.items():
            count = np.bincount(which, 1.0 * strata[stratum] * occasions[k] * combinations[self.combination[option]])
            if count.any():
                counts[name] = count
        distinct_row, distinct_option = np.unravel_index(distinct, shape)
        return distinct_row, distinct_option, counts

    def _at_the_centre(self, state: int, caught_here: int = 0) -> dict[str, Array]:
        return {group: chance[:, 0] for group, chance in self.chances(np.zeros(1), state, caught_here).items()}

    def detection(self) -> pd.DataFrame:
        """Return the table of the chances of capture."""
        behaviour = self.setup.detection.behaviour
        rows = {"capture at the centre": self._at_the_centre(NAIVE)}
        if behaviour:
            rows["recapture at the centre"] = self._at_the_centre(CAUGHT_EARLIER)
        if "caught_last" in behaviour:
            rows["recapture on the next occasion"] = self._at_the_centre(CAUGHT_LAST)
        if self.setup.has_caught_here:
            rows["recapture in the same trap"] = self._at_the_centre(CAUGHT_EARLIER, caught_here=1)
        rows["caught at all"] = self._averages(self._detected)
        return _table("chance", rows)

    def space(self) -> pd.DataFrame:
        """Return the table of sigma, the radius of a home range, and the effective sampling area."""
        from scipy.special import gammaincinv

        unit = self.setup.unit
        power = self.setup.kernel.power
        sigma = self._averages(self._sigma(self.theta))
        radius = (power * gammaincinv(2 / power, 0.95)) ** (1 / power)  # in sigmas
        area = self._detected * self.setup.state_spaces.area[self.stratum] / unit.square_metres
        rows = {
            "sigma (m)": sigma,
            "radius of 95% of activity (m)": {group: radius * draws for group, draws in sigma.items()},
            f"effective area of a stratum ({unit.name})": self._averages(area),
        }
        return _table("quantity", rows)


def _table(heading: str, rows: dict[str, dict[str, Array]]) -> pd.DataFrame:
    """Return a row for each quantity and group, from their draws."""
    parts = (
        pd.DataFrame({heading: name, "group": list(groups), **describe(np.column_stack(list(groups.values())))})
        for name, groups in rows.items()
    )
    return pd.concat(parts, ignore_index=True)


def _centre_moments(integrals: GridIntegrals, at: DetectionParameters) -> Array:
    """Return the means of x, of y, and of the sum of their squares, as (draws, 3, integrals)."""
    xy = integrals.grid.cells.xy
    powers = np.column_stack([xy, (xy**2).sum(axis=1)])
    each = zip(integrals.summed_cells, integrals.centre_chances(at), strict=True)
    return np.stack([chances @ powers[cells.cell] for cells, chances in each], axis=-1)


def _ids(study: Study) -> list[str]:
    """Return each animal's tags, joined by spaces."""
    uses = study.account.files["captures"].columns
    tags = [study.animals.columns[name] for name, use in uses.items() if "tag" in use.role.split(", ")]
    return [" ".join(own) for own in zip(*tags, strict=True)]


def centres(likelihood: SpatialLikelihood, theta: Draws) -> pd.DataFrame:
    """Return the posterior mean of each caught animal's centre, and the root mean square distance from that."""
    study = likelihood.model.study
    distinct = likelihood.distinct
    spaces = likelihood.setup.state_spaces
    theta = thinned(theta, CENTRE_DRAWS)

    moments = likelihood.whole.by_seen_option(_centre_moments, theta)  # thinned cells give only the sums
    by_option = (moments * likelihood.option_chances(theta)[:, None]).mean(axis=0)
    by_record = group_sum(by_option, likelihood.traits.owner[likelihood.seen], len(distinct.records))
    x, y, squares = by_record[:, distinct.of_animal]
    sd = np.sqrt(np.maximum(squares - x**2 - y**2, 0))

    # Each record is an image of its animal's under a symmetry, which is undone here.
    images = zip(distinct.symmetries, np.column_stack([x, y]), spaces.size[study.stratum], strict=True)
    xy = spaces.corner[study.stratum] + [symmetry.original(image, far) for symmetry, image, far in images]
    strata = np.array(study.labels)[study.stratum]
    return pd.DataFrame({"stratum": strata, "id": _ids(study), "x": xy[:, 0], "y": xy[:, 1], "sd": sd})
