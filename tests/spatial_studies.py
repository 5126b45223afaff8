"""Small simulated spatial studies, and their likelihood written out from the definition with none of bugsda's code.

`theta` maps the names in `TRUTH` to values, each of which is a number or an array of (draws, 1, 1).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import write_study
from scipy import stats

K = 4  # occasions
BUFFER = 24
MASK_SIDE = 12
TRUTH = {
    "beta[Intercept]": 3.6,
    "alpha[Intercept]": -0.7,
    "alpha[caught_before]": 0.4,
    "alpha[caught_here]": 0.8,
    "alpha[bait]": 0.4,
    "alpha[sex=m]": -0.4,
    "alpha[weight]": 0.5,
    "log_sigma[Intercept]": 2.05,
    "log_sigma[sex=m]": 0.3,
    "proportion[sex=m]": 0.5,
}
DEFAULT_PRIORS = {"beta": (0, 10**0.5), "alpha": (0, 10**0.5), "log_sigma": (0, 10)}
FACTORIALS = np.cumprod([1, *range(1, 30)], dtype=float)


def normalised(log_weight):
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def weighted_moments(weight, values, extra_variance=0):
    """Return the mean, the SD and the mean's own error of an importance sample, as `assert_agrees` takes them."""
    mean = weight @ values
    squares = (values - mean) ** 2
    return mean, np.sqrt(weight @ (squares + extra_variance)), np.sqrt(weight**2 @ squares)


class Animal(NamedTuple):
    """What was recorded of one animal."""

    stratum: str
    sex: str  # f, m or NA
    weight: float
    y: np.ndarray  # (occasions, traps)
    last: int = K - 1  # the last occasion on which it was at risk


@dataclass
class Design:
    """Stratum A has a square of 9 traps. B has 6, far away, or with `twins` the same 9."""

    detector: str = "multi"
    link: str = "hazard"
    kernel: str = "halfnormal"
    detection: tuple = ()
    sigma: tuple = ()
    usage: bool = False
    mask: bool = False
    twins: bool = False
    seed: int = 0
    animals: list = field(default_factory=list)  # those that were caught

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        square = np.array([(x, y) for y in (0, 12, 24) for x in (0, 12, 24)], float)
        other = np.array([(0, 0), (11, 2), (25, -1), (3, 14), (13, 11), (22, 16)]) + np.array([500_000.5, 4_100_000])
        self.traps = {"A": square, "B": square if self.twins else other}
        self.bait = {s: rng.normal(size=len(xy)).round(1) for s, xy in self.traps.items()}
        efforts = [0, 0.5, 1, 1, 2] if self.usage else [1]
        self.effort = {s: rng.choice(efforts, (K, len(xy))) for s, xy in self.traps.items()}

        self.names = ["beta[Intercept]", "alpha[Intercept]", "log_sigma[Intercept]"]
        self.names += [f"alpha[{column.replace('sex', 'sex=m')}]" for column in self.detection]
        if self.sigma:
            self.names.append("log_sigma[sex=m]")
        if self.has_sex:
            self.names.append("proportion[sex=m]")
        self.truth = {name: TRUTH[name] for name in self.names}

        for s in self.traps:
            points = self.points(s, step=1)
            N = rng.poisson(np.exp(TRUTH["beta[Intercept]"]) * self.hectares(s))
            for centre in points[rng.integers(len(points), size=N)]:
                self._trap(s, centre, rng)

    @property
    def has_sex(self):
        return "sex" in self.detection + self.sigma

    # ---- The state space ----

    def rectangles(self, s):
        """Return the midpoints of the state space's rectangles, and their size. A mask lacks a corner."""
        low = self.traps[s].min(axis=0) - BUFFER
        high = self.traps[s].max(axis=0) + BUFFER
        if not self.mask:
            return ((low + high) / 2)[None], high - low
        cells = np.array([cell for cell in np.ndindex(6, 6) if sum(cell) > 3])
        return low + MASK_SIDE * (cells + 0.5), np.full(2, MASK_SIDE)

    def hectares(self, s):
        midpoints, size = self.rectangles(s)
        return len(midpoints) * size.prod() / 1e4

    def points(self, s, step):
        """Return points that are evenly spread over the state space, at most `step` apart."""
        midpoints, size = self.rectangles(s)
        along = [(np.arange(n) + 0.5) / n - 0.5 for n in np.ceil(size / step).astype(int)]
        within = np.stack(np.meshgrid(*along), axis=-1).reshape(-1, 2) * size
        return (midpoints[:, None] + within).reshape(-1, 2)

    # ---- The model ----

    def trap_weights(self, theta, animal, centres, k):
        """Return w on occasion k, as (..., centres, traps), for an animal of known sex after its earlier captures."""
        s = animal.stratum
        is_male = animal.sex == "m"
        distance = np.linalg.norm(centres[:, None] - self.traps[s], axis=-1)
        sigma = np.exp(theta["log_sigma[Intercept]"] + theta.get("log_sigma[sex=m]", 0) * is_male)
        kernel = np.exp(-(distance**2) / (2 * sigma**2) if self.kernel == "halfnormal" else -distance / sigma)
        columns = {
            "caught_before": animal.y[:k].any(),
            "caught_here": animal.y[:k].any(axis=0),
            "bait": self.bait[s],
            "sex=m": is_male,
            "weight": animal.weight,
        }
        effects = sum(theta.get(f"alpha[{name}]", 0) * x for name, x in columns.items())
        return np.exp(theta["alpha[Intercept]"] + effects) * kernel * self.effort[s][k]

    def _capture_chance(self, w):
        return w / (1 + w) if self.link == "logit" else -np.expm1(-w)

    def _occasion_chance(self, w, y):
        """Return the chance of one occasion's captures y given each centre, as (..., centres, 1)."""
        if self.detector == "count":
            by_trap = np.exp(-w) * w**y / FACTORIALS[y]
            return by_trap.prod(axis=-1, keepdims=True)
        if self.detector == "proximity":
            p = self._capture_chance(w)
            return np.where(y, p, 1 - p).prod(axis=-1, keepdims=True)
        W = w.sum(axis=-1, keepdims=True)
        if not y.any():
            return 1 - self._capture_chance(W)
        return self._capture_chance(W) * w[..., y > 0] / np.maximum(W, 1e-300)

    def _possible_sexes(self, animal):
        if not self.has_sex:
            return ["f"]
        return ["f", "m"] if animal.sex == "NA" else [animal.sex]

    def chance(self, theta, animal, step):
        """Return the chance of an animal's record, with its sex if that is known and modelled."""
        centres = self.points(animal.stratum, step)
        males = theta.get("proportion[sex=m]", 0)
        total = 0
        for sex in self._possible_sexes(animal):
            chance = males if sex == "m" else 1 - males
            for k in range(animal.last + 1):
                w = self.trap_weights(theta, animal._replace(sex=sex), centres, k)
                chance = chance * self._occasion_chance(w, animal.y[k])
            total = total + chance.mean(axis=(-2, -1))
        return total

    def detected(self, theta, s, step, weight=0):
        never_caught = Animal(s, "NA", weight, np.zeros(self.effort[s].shape, int))
        return 1 - self.chance(theta, never_caught, step)

    def records(self, theta, s, step):
        return sum(np.log(self.chance(theta, animal, step)) for animal in self.animals if animal.stratum == s)

    # ---- Simulation ----

    def _draw_occasion(self, w, rng):
        if self.detector == "count":
            return rng.poisson(w)
        if self.detector == "proximity":
            return rng.random(len(w)) < self._capture_chance(w)
        return rng.multinomial(1, w / w.sum()) if rng.random() < self._capture_chance(w.sum()) else 0

    def _trap(self, s, centre, rng):
        """Add an animal with this centre, if it is ever caught. One capture in 20 kills, and a sex in 4 is missed."""
        sex = "m" if rng.random() < 0.5 else "f"
        animal = Animal(s, sex, weight=round(rng.normal(), 2), y=np.zeros(self.effort[s].shape, int))
        for k in range(K):
            animal.y[k] = self._draw_occasion(self.trap_weights(self.truth, animal, centre[None], k)[0], rng)
            if animal.y[k].any() and rng.random() < 0.05:
                animal = animal._replace(last=k)
                break
        if animal.y.any():
            self.animals.append(animal if rng.random() < 0.75 else animal._replace(sex="NA"))

    # ---- The files ----

    def _captures_table(self):
        rows = []
        for i, animal in enumerate(self.animals):
            for (k, j), times in np.ndenumerate(animal.y):
                is_dead = k == animal.last < K - 1
                row = (animal.stratum, i + 1, k + 1, f"t{j}", animal.sex, animal.weight, int(is_dead))
                rows += [row for _ in range(times)]
        return pd.DataFrame(rows, columns=["stratum", "id", "occasion", "trap", "sex", "weight", "dead"])

    def _traps_table(self):
        rows = [
            (s, f"t{j}", *xy, self.bait[s][j], " ".join(map(str, self.effort[s][:, j])))
            for s in self.traps
            for j, xy in enumerate(self.traps[s])
        ]
        return pd.DataFrame(rows, columns=["stratum", "trap", "x", "y", "bait", "usage"])

    def _mask_table(self):
        rows = []
        for s in self.traps:
            midpoints, _ = self.rectangles(s)
            rows += [(s, *xy) for xy in midpoints]
        return pd.DataFrame(rows, columns=["stratum", "x", "y"])

    def write(self, folder, **sections):
        """Write the study's files, and return the path of a config that has these sections' keys too."""
        own = {
            "data": {"traps": "traps.csv", "deaths": "dead"} | ({"mask": "mask.csv"} if self.mask else {}),
            "space": {
                "detector": self.detector,
                "link": self.link,
                "kernel": self.kernel,
                "sigma": " + ".join(["1", *self.sigma]),
                "buffer": "auto" if self.mask else BUFFER,
            },
            "detection": {"formula": " + ".join(["1", *self.detection])},
            "augmentation": {"M": 110},
            "mcmc": {"draws": 300},
        }
        sections = {name: own.get(name, {}) | sections.get(name, {}) for name in own | sections}
        strata = pd.DataFrame({"stratum": ["A", "B"], "trt": [0, 1]})
        config = write_study(folder, self._captures_table(), strata, **sections)
        self._traps_table().to_csv(folder / "traps.csv", index=False)
        self._mask_table().to_csv(folder / "mask.csv", index=False)
        return config

    # ---- The exact posterior ----

    def _log_prior(self, theta, priors):
        """`priors` has the mean and SD of a normal, by a coefficient's name or its node's."""
        priors = DEFAULT_PRIORS | priors
        total = 0
        for name, values in theta.items():
            node, _, _ = name.partition("[")
            if node != "proportion":
                total = total + stats.norm.logpdf(values, *priors.get(name, priors[node]))
        return total

    def posterior(self, near, M, draws=3000, step=4, priors=None):
        """Return the posterior for `assert_agrees`, by importance sampling about the draws `near`."""
        sample = np.column_stack([near[name] for name in self.names])
        proposal = stats.multivariate_t(sample.mean(axis=0), 1.3 * np.cov(sample.T), df=5, seed=1)
        x = proposal.rvs(draws)
        if self.has_sex:
            x = x[abs(x[:, -1] - 0.5) < 0.5]
        theta = dict(zip(self.names, x.T, strict=True))

        by_batch = []
        for batch in np.array_split(x, draws // 20):
            own = dict(zip(self.names, batch.T[..., None, None], strict=True))
            by_batch.append([[self.detected(own, s, step), self.records(own, s, step)] for s in self.traps])
        detected, records = np.concatenate(by_batch, axis=-1).swapaxes(0, 1)  # each is (strata, draws)

        n = len(self.animals)
        size = np.outer([self.hectares(s) for s in self.traps], np.exp(theta["beta[Intercept]"]))
        catch = np.minimum((size * detected).sum(axis=0), M - 1e-9)
        log_likelihood = records.sum(axis=0) + n * theta["beta[Intercept]"] + (M - n) * np.log1p(-catch / M)
        log_weight = log_likelihood + self._log_prior(theta, priors or {}) - proposal.logpdf(x)
        weight = normalised(np.where(size.sum(axis=0) < M, log_weight, -np.inf))

        is_real = np.clip((size.sum(axis=0) - catch) / (M - catch), 0, 1)  # the chance, for a row never caught
        N = weighted_moments(weight, n + (M - n) * is_real, extra_variance=(M - n) * is_real * (1 - is_real))
        return {name: weighted_moments(weight, values) for name, values in theta.items()} | {"N": N}
