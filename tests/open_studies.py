"""A small simulated open study, and its posterior by plain loops over every period of entry and exit.

Throughout, `t` holds the parameters' values by name, and a life is a first and a last period alive, counted from 0.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
from exact import GRID, GRID_WEIGHTS, posterior
from helpers import write_study
from scipy import stats
from scipy.special import expit

T = 4
INTERVALS = [1.0, 0.5, 2.0]
RAIN = [0.3, -1.0, 0.8, 0.1]
X = {"A": -1.0, "B": 1.0, "C": 0.2}
STRATA = pd.DataFrame({"stratum": list(X), "x": list(X.values())})
# The period of each occasion. In the robust design B misses a night, and C the whole of the third period.
ROBUST = {"A": [0, 0, 1, 1, 2, 2, 3, 3], "B": [0, 0, 1, None, 2, 2, 3, 3], "C": [0, 0, 1, 1, None, None, 3, 3]}
SINGLE = {s: [0, 1, 2, 3] for s in "ABC"}


def simulated(schedule, seed=3):
    """Return the animals caught. Some have no sex recorded, and some are lost on capture."""
    rng = np.random.default_rng(seed)
    rows = []
    for stratum, periods in schedule.items():
        entering = rng.poisson(np.array([21, 9, 6, 12]) / len(schedule))
        for entry in np.repeat(range(T), entering):
            sex = rng.choice(["f", "m"])
            history, lost = _simulated_history(periods, entry, rng)
            if "1" in history:
                recorded_sex = "NA" if rng.random() < 0.2 else sex
                rows.append((stratum, history, recorded_sex, round(rng.normal(), 1), int(lost)))
    return pd.DataFrame(rows, columns=["stratum", "ch", "sex", "weight", "dead"])


def _simulated_history(periods, entry, rng):
    """Return an animal's history, and whether it was lost on capture."""
    last = entry
    while last < T - 1 and rng.random() < 0.7 ** INTERVALS[last]:
        last += 1
    history = ""
    lost = False
    for period in periods:
        if period is None or lost:
            history += "."
        elif entry <= period <= last and rng.random() < 0.55:
            history += "1"
            lost = rng.random() < 0.07
        else:
            history += "0"
    return history, lost


def occasions(schedule):
    rows = []
    for stratum, periods in schedule.items():
        rows += [(stratum, k + 1, period + 1, RAIN[period]) for k, period in enumerate(periods) if period is not None]
    return pd.DataFrame(rows, columns=["stratum", "occasion", "primary", "rain"])


def _prior(name):
    """Return a parameter's prior as the config writes it, or None to leave it out, and as a SciPy distribution."""
    if name.startswith("z"):
        return None, stats.norm()
    if name in ("p", "phi") or name.startswith("proportion"):
        return None, stats.uniform()
    if name == "a":
        return _uniform(1, 6)
    if name.startswith("sd"):
        return _uniform(0.6, 1.4)
    if name.startswith("sigma"):
        return _uniform(0.1, 1.1)
    centre = 1.0 if name in LEVELS else 0.0
    return f"normal({centre}, 0.8)", stats.norm(centre, 0.8)


def _uniform(low, high):
    return f"uniform({low}, {high})", stats.uniform(low, high - low)


@dataclass
class Case:
    """A model of the simulated study.

    `names` are the parameters. Those that start with z are standard normals, behind a random effect or eta.
    """

    names: list
    sections: dict = field(default_factory=dict)
    schedule: dict = field(default_factory=lambda: ROBUST)

    def write(self, folder, **sections):
        """Write the data and the config, and return the config's path."""
        priors = {}
        for name in self.names:
            text, _ = _prior(name)
            if text:
                priors[name] = text
        config = {"data": {"deaths": "dead"}, "priors": priors, "open": {"period": "primary", "intervals": INTERVALS}}
        for name, keys in [*self.sections.items(), *sections.items()]:
            config[name] = config.get(name, {}) | keys
        strata = STRATA[STRATA.stratum.isin(self.schedule)]
        return write_study(folder, simulated(self.schedule), strata, occasions(self.schedule), **config)

    def never_caught(self, stratum):
        """Return the history of an animal that was never caught."""
        return "".join("." if period is None else "0" for period in self.schedule[stratum])

    def size(self, t, stratum, entry):
        """Return the number expected to enter in a period. Under the DCM, its eta is added to `t` if need be."""
        if entry == 0:
            size = np.exp(t["beta[Intercept]"] + t.get("beta[x]", 0) * X[stratum])
        else:
            linear = t["recruitment[Intercept]"] + t.get("recruitment[rain]", 0) * RAIN[entry]
            linear = linear + _effect(t, "recruitment", entry) + t.get("recruitment[x]", 0) * X[stratum]
            size = np.exp(linear) * INTERVALS[entry - 1]
        eta = f"eta {stratum}{entry}"
        if "a" in t and eta not in t:
            t[eta] = stats.gamma.ppf(stats.norm.cdf(t[f"z {stratum}{entry}"]), t["a"])
        return size * t.get(eta, 1)

    def _period_chances(self, t, stratum, history, male, deviation):
        """Return the chance of each period's part of the history, for an animal alive in that period."""
        periods = self.schedule[stratum]
        chances = [1.0] * T
        for k, (mark, period) in enumerate(zip(history, periods, strict=True)):
            if mark == ".":
                continue
            earlier = [periods[j] for j in range(k) if history[j] == "1"]
            terms = {"caught_before": period in earlier, "caught_last_period": period - 1 in earlier, "sex=m": male}
            logit = sum(t.get(f"alpha[{name}]", 0) * value for name, value in terms.items()) + deviation
            p = t["p"] if "p" in t else expit(t["alpha[Intercept]"] + logit + _effect(t, "detection", period))
            chances[period] = chances[period] * (p if mark == "1" else 1 - p)
        return chances

    def lives(self, t, stratum, history, sex="NA", weight=None, dead=0):
        """Return the expected number of animals with this record, by their life."""
        seen = [period for mark, period in zip(history, self.schedule[stratum], strict=True) if mark == "1"]
        sizes = [self.size(t, stratum, entry) for entry in range(T)]
        expected = {}
        for (male, share), (chance, deviation) in product(_sexes(t, sex).items(), _deviations(t, weight)):
            phi = _survival(t, stratum, male)
            in_period = self._period_chances(t, stratum, history, male, deviation)
            for entry, last in _possible_lives(seen, dead):
                number = share * chance * sizes[entry] * (1 if dead else 1 - phi[last])
                for k in range(entry, last):
                    number = number * in_period[k] * phi[k]
                expected[entry, last] = expected.get((entry, last), 0) + number * in_period[last]
        return expected

    def model(self, t, M=None):
        """Return the log likelihood and the numbers of animals, as `exact.posterior` takes them."""
        t = dict(t)
        animals = simulated(self.schedule)
        numbers = _Numbers()
        log_likelihood = 0
        for animal in animals.itertuples():
            lives = self.lives(t, animal.stratum, animal.ch, animal.sex, animal.weight, animal.dead)
            expected = sum(lives.values())
            log_likelihood += np.log(expected)
            numbers.add_binomial(animal.stratum, lives, trials=1, total=expected)

        missed = {stratum: self.lives(t, stratum, self.never_caught(stratum)) for stratum in self.schedule}
        size = sum(self.size(t, stratum, entry) for stratum, entry in product(self.schedule, range(T)))
        catch = size - sum(sum(lives.values()) for lives in missed.values())
        if M is None:
            for stratum, lives in missed.items():
                numbers.add_poisson(stratum, lives)
            return log_likelihood - catch, numbers.moments

        padding = M - len(animals)
        for stratum, lives in missed.items():
            numbers.add_binomial(stratum, lives, trials=padding, total=M - catch)
        share = (size - catch) / (M - catch)
        numbers.moments["N"] = (len(animals) + padding * share, padding * share * (1 - share))
        return np.where(size < M, log_likelihood + padding * np.log(1 - catch / M), -np.inf), numbers.moments

    def exact(self, M):
        """Return the posterior mean, SD and Monte Carlo error of each parameter and number of animals."""
        priors = {}
        for name in self.names:
            _, priors[name] = _prior(name)
        summary = posterior(priors, lambda t: self.model(t, M), draws=20_000 if len(self.names) < 16 else 70_000)
        return {name: values for name, values in summary.items() if not name.startswith("z")}


class _Numbers:
    """The mean and variance of each number, given the parameters. N[A, 2] are alive, and B[A, 2] recruited."""

    def __init__(self):
        self.moments = {}

    def add_binomial(self, stratum, lives, trials, total):
        """Add so many trials, each of which is an animal with a life as often as that life's share of the total."""
        for name, expected in _counted_in(stratum, lives).items():
            share = expected / total
            self._add(name, trials * share, trials * share * (1 - share))

    def add_poisson(self, stratum, lives):
        for name, expected in _counted_in(stratum, lives).items():
            self._add(name, expected, expected)

    def _add(self, name, mean, variance):
        mean_so_far, variance_so_far = self.moments.get(name, (0, 0))
        self.moments[name] = (mean_so_far + mean, variance_so_far + variance)


def _counted_in(stratum, lives):
    """Return how many of these animals each number counts, by its name."""
    counts = dict.fromkeys(["N", f"N[{stratum}]"], sum(lives.values()))
    for k in range(T):
        counts[f"N[{stratum}, {k + 1}]"] = sum(n for (entry, last), n in lives.items() if entry <= k <= last)
    for k in range(1, T):
        counts[f"B[{stratum}, {k + 1}]"] = sum(n for (entry, _), n in lives.items() if entry == k)
    return counts


def _possible_lives(seen, dead):
    """Return the lives that cover the periods in which an animal was seen."""
    entries = range(min(seen, default=T - 1) + 1)
    lasts = [seen[-1]] if dead else range(max(seen, default=0), T)
    return [(entry, last) for entry, last in product(entries, lasts) if entry <= last]


def _sexes(t, sex):
    """Return the share of each sex that the animal may have, with 1 for male."""
    if "proportion[sex=m]" not in t:
        return {0: 1}
    shares = {0: 1 - t["proportion[sex=m]"], 1: t["proportion[sex=m]"]}
    return {male: share for male, share in shares.items() if sex in ("NA", "fm"[male])}


def _deviations(t, weight):
    """Return pairs of a chance or density, and of what the animal then adds to logit(p)."""
    grid = list(zip(GRID_WEIGHTS, GRID, strict=True))
    if "alpha[weight]" in t:
        mean = t["mean[weight]"]
        sd = t["sd[weight]"]
        if weight is not None:
            return [(stats.norm.pdf(weight, mean, sd), t["alpha[weight]"] * weight)]
        return [(chance, t["alpha[weight]"] * (mean + sd * z)) for chance, z in grid]
    if "sigma_detection[individual]" in t:
        return [(chance, z * t["sigma_detection[individual]"]) for chance, z in grid]
    return [(1, 0)]


def _survival(t, stratum, male):
    """Return the chance of surviving from each period to the next, with 0 for the last."""
    logit = t.get("survival[Intercept]", 0) + t.get("survival[sex=m]", 0) * male + t.get("survival[x]", 0) * X[stratum]
    per_unit = [t.get("phi", expit(logit + _effect(t, "survival", k))) for k in range(T - 1)]
    return [phi**interval for phi, interval in zip(per_unit, INTERVALS, strict=True)] + [0]


def _effect(t, formula, period):
    return t.get(f"sigma_{formula}[period]", 0) * t.get(f"z {formula}{period}", 0)


LEVELS = ["beta[Intercept]", "recruitment[Intercept]"]
ONE = {"A": ROBUST["A"]}
CASES = {
    "one occasion": Case([*LEVELS, "p", "phi"], schedule={"A": SINGLE["A"]}),
    "strata": Case(
        [*LEVELS, "beta[x]", "recruitment[x]", "recruitment[rain]", "survival[Intercept]", "survival[x]", "p"],
        {"abundance": {"formula": "x"}, "open": {"recruitment": "x + rain", "survival": "x"}},
    ),
    "sex and behaviour": Case(
        [*LEVELS, "survival[Intercept]", "survival[sex=m]", "proportion[sex=m]"]
        + [f"alpha[{name}]" for name in ("Intercept", "sex=m", "caught_before", "caught_last_period")],
        {"open": {"survival": "sex"}, "detection": {"formula": "sex + caught_before + caught_last_period"}},
    ),
    "heterogeneity": Case(
        [*LEVELS, "phi", "alpha[Intercept]", "sigma_detection[individual]"],
        {"detection": {"formula": "(1 | individual)"}},
        ONE,
    ),
    "dcm": Case(
        [*LEVELS, "p", "phi", "a", *(f"z {s}{k}" for s in "AB" for k in range(T))],
        {"abundance": {"family": "dcm"}},
        {"A": SINGLE["A"], "B": [0, 1, 2, None]},  # B's last recruits cannot be caught
    ),
    "random periods": Case(
        [*LEVELS, "survival[Intercept]", "alpha[Intercept]"]
        + [f"sigma_{formula}[period]" for formula in ("recruitment", "survival", "detection")]
        + [f"z recruitment{k}" for k in range(1, T)]
        + [f"z survival{k}" for k in range(T - 1)]
        + [f"z detection{k}" for k in range(T)],
        {"open": dict.fromkeys(("recruitment", "survival"), "(1 | period)"), "detection": {"formula": "(1 | period)"}},
        ONE,
    ),
    "weight": Case(
        [*LEVELS, "phi", "alpha[Intercept]", "alpha[weight]", "mean[weight]", "sd[weight]"],
        {"detection": {"formula": "weight"}},
        ONE,
    ),
}
