"""Small simulated spatial studies, and their likelihood written out from the definition with none of bugsda's code."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from helpers import write_study
from scipy import stats

K, BUFFER, SIDE = 4, 24, 12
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
    animals: list = field(
        default_factory=list
    )  # each with its stratum, sex, weight, y[occasion, trap] and last occasion

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        square = np.array([(x, y) for y in (0, 12, 24) for x in (0, 12, 24)], float)
        other = np.array([(0, 0), (11, 2), (25, -1), (3, 14), (13, 11), (22, 16)]) + np.array([500_000.5, 4_100_000])
        self.traps = {"A": square, "B": square if self.twins else other}
        self.bait = {s: rng.normal(size=len(xy)).round(1) for s, xy in self.traps.items()}
        efforts = [0, 0.5, 1, 1, 2] if self.usage else [1]
        self.effort = {s: rng.choice(efforts, (K, len(xy))) for s, xy in self.traps.items()}
        self.names = ["beta[Intercept]", "alpha[Intercept]", "log_sigma[Intercept]"]
        self.names += [f"alpha[{term.replace('sex', 'sex=m')}]" for term in self.detection]
        self.names += ["log_sigma[sex=m]"] * bool(self.sigma) + ["proportion[sex=m]"] * self.has_sex
        self.truth = {name: TRUTH[name] for name in self.names}
        for s in self.traps:
            points, area = self.points(s, 1)
            for centre in points[rng.integers(len(points), size=rng.poisson(np.exp(TRUTH["beta[Intercept]"]) * area))]:
                self._trap(s, centre, rng)

    @property
    def has_sex(self):
        return "sex" in self.detection + self.sigma

    def blocks(self, s):
        """The midpoints of the squares that make up the state space, and their size. A mask lacks a corner."""
        low, high = self.traps[s].min(axis=0) - BUFFER, self.traps[s].max(axis=0) + BUFFER
        if not self.mask:
            return ((low + high) / 2)[None], high - low
        return low + SIDE * np.array([(i + 0.5, j + 0.5) for i in range(6) for j in range(6) if i + j > 3]), np.full(
            2, SIDE
        )

    def points(self, s, step):
        """Evenly spread over the state space, and its hectares."""
        middles, size = self.blocks(s)
        along = [(np.arange(n) + 0.5) / n - 0.5 for n in np.ceil(size / step).astype(int)]
        within = np.stack(np.meshgrid(*along), axis=-1).reshape(-1, 2) * size
        return (middles[:, None] + within).reshape(-1, 2), len(middles) * size.prod() / 1e4

    def weights(self, t, s, centres, male, weight, y, k):
        """(..., centres, traps) on occasion k, after the captures in y. The parameters in `t` may be (draws, 1, 1)."""
        distance = np.linalg.norm(centres[:, None] - self.traps[s], axis=-1)
        sigma = np.exp(t["log_sigma[Intercept]"] + t.get("log_sigma[sex=m]", 0) * male)
        kernel = np.exp(-(distance**2) / (2 * sigma**2) if self.kernel == "halfnormal" else -distance / sigma)
        values = {"caught_before": y[:k].any(), "caught_here": y[:k].any(axis=0), "bait": self.bait[s], "sex=m": male}
        log = t["alpha[Intercept]"] + sum(
            t.get(f"alpha[{name}]", 0) * x for name, x in (values | {"weight": weight}).items()
        )
        return np.exp(log) * kernel * self.effort[s][k]

    def _trap(self, s, centre, rng):
        male, weight, y, last = rng.random() < 0.5, round(rng.normal(), 2), np.zeros(self.effort[s].shape, int), K - 1
        for k in range(K):
            w = self.weights(self.truth, s, centre[None], male, weight, y, k)[0]
            total = w.sum() if self.detector == "multi" else w
            chance = total / (1 + total) if self.link == "logit" else 1 - np.exp(-total)
            if self.detector != "multi":
                y[k] = rng.poisson(w) if self.detector == "count" else rng.random(len(w)) < chance
            elif rng.random() < chance:
                y[k] = rng.multinomial(1, w / total)
            if y[k].any() and rng.random() < 0.05:
                last = k
                break
        if y.any():
            self.animals.append((s, "fm"[int(male)] if rng.random() < 0.75 else "NA", weight, y, last))

    def chance(self, t, s, sex, weight, y, last, step):
        """Of a record, with its sex if that is known and modelled."""
        total, centres = 0, self.points(s, step)[0]
        shares = {"f": 1 - t.get("proportion[sex=m]", 0), "m": t.get("proportion[sex=m]", 0)}
        for own in "f" if not self.has_sex else "fm" if sex == "NA" else sex:
            chance = shares[own]
            for k in range(last + 1):
                w = self.weights(t, s, centres, own == "m", weight, y, k)
                W = w.sum(axis=-1, keepdims=True)
                if self.detector == "count":
                    each = np.exp(-w) * w ** y[k] / np.cumprod([1, *range(1, 30)], dtype=float)[y[k]]
                elif self.detector == "proximity":
                    p = w / (1 + w) if self.link == "logit" else -np.expm1(-w)
                    each = np.where(y[k], p, 1 - p)
                else:
                    caught = W / (1 + W) if self.link == "logit" else -np.expm1(-W)
                    each = caught * w[..., y[k] > 0] / np.maximum(W, 1e-300) if y[k].any() else 1 - caught
                chance = chance * each.prod(axis=-1, keepdims=True)
            total = total + chance.mean(axis=(-2, -1))
        return total

    def detected(self, t, s, step, weight=0):
        return 1 - self.chance(t, s, "NA", weight, np.zeros(self.effort[s].shape, int), K - 1, step)

    def records(self, t, s, step):
        return sum(np.log(self.chance(t, *animal, step)) for animal in self.animals if animal[0] == s)

    def write(self, folder, **sections):
        rows = [
            (s, i + 1, k + 1, f"t{j}", sex, weight, int(k == last < K - 1))
            for i, (s, sex, weight, y, last) in enumerate(self.animals)
            for (k, j), times in np.ndenumerate(y)
            for _ in range(times)
        ]
        captures = pd.DataFrame(rows, columns=["stratum", "id", "occasion", "trap", "sex", "weight", "dead"])
        traps = [
            (s, f"t{j}", *xy, self.bait[s][j], " ".join(map(str, self.effort[s][:, j])))
            for s in self.traps
            for j, xy in enumerate(self.traps[s])
        ]
        own = {
            "data": {"traps": "traps.csv", "deaths": "dead"} | ({"mask": "mask.csv"} if self.mask else {}),
            "space": {"detector": self.detector, "link": self.link, "kernel": self.kernel}
            | {"sigma": " + ".join(["1", *self.sigma]), "buffer": "auto" if self.mask else BUFFER},
            "detection": {"formula": " + ".join(["1", *self.detection])},
            "augmentation": {"M": 110},
            "mcmc": {"draws": 300},
        }
        sections = {name: own.get(name, {}) | sections.get(name, {}) for name in own | sections}
        config = write_study(folder, captures, pd.DataFrame({"stratum": ["A", "B"], "trt": [0, 1]}), **sections)
        pd.DataFrame(traps, columns=["stratum", "trap", "x", "y", "bait", "usage"]).to_csv(
            folder / "traps.csv", index=False
        )
        cells = [(s, *xy) for s in self.traps for xy in self.blocks(s)[0]]
        pd.DataFrame(cells, columns=["stratum", "x", "y"]).to_csv(folder / "mask.csv", index=False)
        return config

    def posterior(self, near, M, draws=3000, step=4, priors=None):
        """For `assert_agrees`, by importance sampling about the draws `near`, with normal `priors`."""
        sample = np.column_stack([near[name] for name in self.names])
        proposal = stats.multivariate_t(sample.mean(axis=0), 1.3 * np.cov(sample.T), df=5, seed=1)
        x = proposal.rvs(draws)
        x = x[(abs(x[:, -1] - 0.5) < 0.5) | (not self.has_sex)]
        t, n, parts = dict(zip(self.names, x.T, strict=True)), len(self.animals), []
        for some in np.array_split(x, draws // 20):
            own = dict(zip(self.names, some.T[..., None, None], strict=True))
            parts.append([[self.detected(own, s, step), self.records(own, s, step)] for s in self.traps])
        detected, records = np.concatenate(parts, axis=-1).swapaxes(0, 1)
        size = np.outer([self.points(s, step)[1] for s in self.traps], np.exp(t["beta[Intercept]"]))
        catch = np.minimum((size * detected).sum(axis=0), M - 1e-9)
        log = records.sum(axis=0) + n * t["beta[Intercept]"] + (M - n) * np.log1p(-catch / M) - proposal.logpdf(x)
        priors = {"beta": (0, 10**0.5), "alpha": (0, 10**0.5), "log_sigma": (0, 10)} | (priors or {})
        for name in (name for name in self.names if "proportion" not in name):
            log += stats.norm.logpdf(t[name], *priors.get(name, priors[name.partition("[")[0]]))
        weight = np.exp(log - log.max()) * (size.sum(axis=0) < M)
        weight /= weight.sum()
        real = np.clip((size.sum(axis=0) - catch) / (M - catch), 0, 1)
        spreads = dict.fromkeys(t, 0) | {"N": (M - n) * real * (1 - real)}
        found = {}
        for name, values in (t | {"N": n + (M - n) * real}).items():
            mean = weight @ values
            squares = (values - mean) ** 2
            found[name] = mean, np.sqrt(weight @ (squares + spreads[name])), np.sqrt(weight**2 @ squares)
        return found
