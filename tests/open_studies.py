"""A small simulated open study, and its posterior by plain loops over every period of entry and exit."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
from exact import GRID, GRID_WEIGHTS, posterior
from helpers import write_study
from scipy import stats
from scipy.special import expit

T, INTERVALS, RAIN = 4, [1.0, 0.5, 2.0], [0.3, -1.0, 0.8, 0.1]
STRATA = pd.DataFrame({"stratum": ["A", "B", "C"], "x": [-1.0, 1.0, 0.2]})
# The period of each occasion. In the robust design B misses a night, and C the whole of the third period.
ROBUST = {"A": [0, 0, 1, 1, 2, 2, 3, 3], "B": [0, 0, 1, None, 2, 2, 3, 3], "C": [0, 0, 1, 1, None, None, 3, 3]}
SINGLE = {s: [0, 1, 2, 3] for s in "ABC"}


def simulated(schedule, seed=3):
    """Some animals have no sex recorded, and some are lost on capture."""
    rng, rows = np.random.default_rng(seed), []
    for stratum, periods in schedule.items():
        for entry in np.repeat(range(T), rng.poisson(np.array([21, 9, 6, 12]) / len(schedule))):
            last, sex, marks, lost = entry, rng.choice(["f", "m"]), "", False
            while last < T - 1 and rng.random() < 0.7 ** INTERVALS[last]:
                last += 1
            for t in periods:
                hit = t is not None and not lost and entry <= t <= last and rng.random() < 0.55
                marks, lost = (
                    marks + ("." if t is None or lost else "01"[int(hit)]),
                    lost or (hit and rng.random() < 0.07),
                )
            if "1" in marks:
                rows.append((stratum, marks, "NA" if rng.random() < 0.2 else sex, round(rng.normal(), 1), int(lost)))
    return pd.DataFrame(rows, columns=["stratum", "ch", "sex", "weight", "dead"])


def occasions(schedule):
    rows = [
        (s, k + 1, t + 1, RAIN[t]) for s, periods in schedule.items() for k, t in enumerate(periods) if t is not None
    ]
    return pd.DataFrame(rows, columns=["stratum", "occasion", "primary", "rain"])


def _prior(name):
    if name in ("p", "phi") or name.startswith("proportion"):
        return "", stats.uniform()
    if name.startswith(("sigma", "sd", "a")) and not name.startswith("alpha"):
        low, high = (1, 6) if name == "a" else (0.6, 1.4) if name.startswith("sd") else (0.1, 1.1)
        return f"uniform({low}, {high})", stats.uniform(low, high - low)
    centre = 1.0 * (name in ("beta[Intercept]", "recruitment[Intercept]"))
    return f"normal({centre}, 0.8)", stats.norm(centre, 0.8)


@dataclass
class Case:
    """`names` are the parameters. Those that start with z are standard normals, behind a random effect or eta."""

    names: list
    sections: dict = field(default_factory=dict)
    schedule: dict = field(default_factory=lambda: ROBUST)

    def write(self, folder, **sections):
        priors = {name: _prior(name)[0] for name in self.names if _prior(name)[0] and not name.startswith("z")}
        config = {"data": {"deaths": "dead"}, "priors": priors, "open": {"period": "primary", "intervals": INTERVALS}}
        for name, keys in [*self.sections.items(), *sections.items()]:
            config[name] = config.get(name, {}) | keys
        strata = STRATA[STRATA.stratum.isin(self.schedule)]
        return write_study(folder, simulated(self.schedule), strata, occasions(self.schedule), **config)

    def size(self, t, s, entry):
        x, effect = STRATA.set_index("stratum").x[s], _effect(t, "recruitment", entry)
        if entry:
            linear = t["recruitment[Intercept]"] + t.get("recruitment[rain]", 0) * RAIN[entry] + effect
            size = np.exp(linear + t.get("recruitment[x]", 0) * x) * INTERVALS[entry - 1]
        else:
            size = np.exp(t["beta[Intercept]"] + t.get("beta[x]", 0) * x)
        if "a" in t and f"eta {s}{entry}" not in t:
            t[f"eta {s}{entry}"] = stats.gamma.ppf(stats.norm.cdf(t[f"z {s}{entry}"]), t["a"])
        return size * t.get(f"eta {s}{entry}", 1)

    def _kinds(self, t, sex, weight):
        """Each thing that an animal may be: its chance, whether it is male, and what it adds to logit(p)."""
        males = {0: 1 - t["proportion[sex=m]"], 1: t["proportion[sex=m]"]} if "proportion[sex=m]" in t else {0: 1}
        own = [(1, 0)]
        if "sigma_detection[individual]" in t:
            own = [(w, z * t["sigma_detection[individual]"]) for z, w in zip(GRID, GRID_WEIGHTS, strict=True)]
        if "alpha[weight]" in t:
            mean, sd = t["mean[weight]"], t["sd[weight]"]
            weights = zip(GRID_WEIGHTS, [mean + sd * z for z in GRID], strict=True)
            own = [
                (w, t["alpha[weight]"] * x)
                for w, x in ([(stats.norm.pdf(weight, mean, sd), weight)] if weight is not None else weights)
            ]
        for (male, share), (chance, deviation) in product(males.items(), own):
            if len(males) == 1 or sex in ("NA", "fm"[male]):
                yield share * chance, male, deviation

    def _marks(self, t, s, history, male, deviation):
        """The chance of each period's marks, for an animal alive in it."""
        periods, chances = self.schedule[s], [1.0] * T
        for k, (mark, period) in enumerate(zip(history, periods, strict=True)):
            if mark != ".":
                earlier = [periods[j] for j in range(k) if history[j] == "1"]
                terms = {"caught_before": period in earlier, "caught_last_period": period - 1 in earlier, "sex=m": male}
                logit = sum(t.get(f"alpha[{name}]", 0) * value for name, value in terms.items()) + deviation
                p = t["p"] if "p" in t else expit(t["alpha[Intercept]"] + logit + _effect(t, "detection", period))
                chances[period] = chances[period] * (p if mark == "1" else 1 - p)
        return chances

    def lives(self, t, s, history, sex="NA", weight=None, dead=0):
        """The expected number of animals with this record, by their first and last periods alive."""
        seen, found = [p for mark, p in zip(history, self.schedule[s], strict=True) if mark == "1"], {}
        x, sizes = STRATA.set_index("stratum").x[s], [self.size(t, s, entry) for entry in range(T)]
        for share, male, deviation in self._kinds(t, sex, weight):
            logit = t.get("survival[Intercept]", 0) + t.get("survival[sex=m]", 0) * male + t.get("survival[x]", 0) * x
            phi = [t.get("phi", expit(logit + _effect(t, "survival", k))) ** INTERVALS[k] for k in range(T - 1)] + [0]
            marks = self._marks(t, s, history, male, deviation)
            for entry, last in product(range(min(seen, default=T - 1) + 1), range(max(seen, default=0), T)):
                if entry <= last and not (dead and last > seen[-1]):
                    chance = share * sizes[entry] * (1 if dead else 1 - phi[last])
                    for k in range(entry, last + 1):
                        chance = chance * marks[k] * (phi[k] if k < last else 1)
                    found[entry, last] = found.get((entry, last), 0) + chance
        return found

    def model(self, t, M=None):
        """As `exact.posterior` takes it. The numbers alive are N[A, 2], and the recruits B[A, 2]."""
        t, animals, log_likelihood, numbers = dict(t), simulated(self.schedule), 0, {}

        def count(s, lives, times, total):
            """`times` trials, each an animal with these lives' shares of the total; or Poisson numbers."""
            groups = {"N": list(lives), f"N[{s}]": list(lives)}
            for k in range(T):
                groups[f"N[{s}, {k + 1}]"] = [life for life in lives if life[0] <= k <= life[1]]
                groups |= {f"B[{s}, {k + 1}]": [life for life in lives if life[0] == k]} if k else {}
            for name, own in groups.items():
                share, (mean, variance) = sum(lives[life] for life in own) / total, numbers.get(name, (0, 0))
                numbers[name] = (
                    mean + (times or 1) * share,
                    variance + (times * share * (1 - share) if times else share),
                )

        for animal in animals.itertuples():
            lives = self.lives(t, animal.stratum, animal.ch, animal.sex, animal.weight, animal.dead)
            log_likelihood += np.log(sum(lives.values()))
            count(animal.stratum, lives, 1, sum(lives.values()))
        zeros = {s: "".join("." if k is None else "0" for k in periods) for s, periods in self.schedule.items()}
        never = {s: self.lives(t, s, history) for s, history in zeros.items()}
        size = sum(self.size(t, s, entry) for s in self.schedule for entry in range(T))
        catch = size - sum(sum(lives.values()) for lives in never.values())
        for s, lives in never.items():
            count(s, lives, M and M - len(animals), M - catch if M else 1)
        if M is None:
            return log_likelihood - catch, numbers
        share = (size - catch) / (M - catch)
        numbers["N"] = len(animals) + (M - len(animals)) * share, (M - len(animals)) * share * (1 - share)
        return np.where(size < M, log_likelihood + (M - len(animals)) * np.log(1 - catch / M), -np.inf), numbers

    def exact(self, M):
        priors = {name: stats.norm() if name.startswith("z") else _prior(name)[1] for name in self.names}
        found = posterior(priors, lambda t: self.model(t, M), draws=20_000 if len(self.names) < 16 else 70_000)
        return {name: values for name, values in found.items() if not name.startswith("z")}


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
        + [
            f"z {f}{k}"
            for f, ks in (("recruitment", (1, 2, 3)), ("survival", (0, 1, 2)), ("detection", range(T)))
            for k in ks
        ],
        {"open": dict.fromkeys(("recruitment", "survival"), "(1 | period)"), "detection": {"formula": "(1 | period)"}},
        ONE,
    ),
    "weight": Case(
        [*LEVELS, "phi", "alpha[Intercept]", "alpha[weight]", "mean[weight]", "sd[weight]"],
        {"detection": {"formula": "weight"}},
        ONE,
    ),
}
