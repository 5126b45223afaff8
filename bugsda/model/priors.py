"""Prior distributions in one table, and matching the config's priors to parameters."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bugsda.arrays import Array, softplus
from bugsda.errors import InputError, suggestion

COEFFICIENT, SCALE, PROBABILITY = "a coefficient", "a positive parameter", "a probability"
SHAPE = "the DCM's a"  # takes the priors of a positive parameter too
_RANGES = {COEFFICIENT: (-math.inf, math.inf), SCALE: (0, math.inf), SHAPE: (0, math.inf), PROBABILITY: (0, 1)}
LEAST_CV = 0.01  # less noise is as good as none, and would cost loggam() its precision


@dataclass(frozen=True)
class Distribution:
    arguments: tuple[str, ...]
    suits: tuple[str, ...]
    bugs: str  # the BUGS name, less its d
    bugs_arguments: Callable[..., tuple[float, ...]]
    log_kernel: Callable[..., Array]  # the log density up to a constant


def _precision(sd: float) -> float:
    """3.162278 stands for the square root of 10, so its precision is 0.1."""
    exact = sd**-2.0
    short = float(f"{exact:.3g}")
    return short if abs(short / exact - 1) < 5e-7 else exact


def _t(x: Array, df: float, centre: float, scale: float) -> Array:
    return -(df + 1) / 2 * np.log1p(((x - centre) / scale) ** 2 / df)


DISTRIBUTIONS = {
    "normal": Distribution(("mean", "sd"), (COEFFICIENT,), "norm", lambda m, s: (m, _precision(s)),
                           lambda x, m, s: -0.5 * ((x - m) / s) ** 2),
    "logistic": Distribution(("mean", "scale"), (COEFFICIENT,), "logis", lambda m, s: (m, 1 / s),
                             lambda x, m, s: (x - m) / s - 2 * softplus((x - m) / s)),
    "student_t": Distribution(("df", "mean", "scale"), (COEFFICIENT,), "t", lambda k, m, s: (m, _precision(s), k),
                              _t),
    "cauchy": Distribution(("mean", "scale"), (COEFFICIENT,), "t", lambda m, s: (m, _precision(s), 1),
                           lambda x, m, s: _t(x, 1, m, s)),
    "uniform": Distribution(("lower", "upper"), tuple(_RANGES), "unif", lambda a, b: (a, b), lambda x, a, b: 0 * x),
    "halfnormal": Distribution(("sd",), (SCALE,), "norm", lambda s: (0, _precision(s)),
                               lambda x, s: -0.5 * (x / s) ** 2),
    "halfcauchy": Distribution(("scale",), (SCALE,), "t", lambda s: (0, _precision(s), 1),
                               lambda x, s: _t(x, 1, 0, s)),
    "exponential": Distribution(("rate",), (SCALE,), "exp", lambda r: (r,), lambda x, r: -r * x),
    "gamma": Distribution(("shape", "rate"), (SCALE,), "gamma", lambda k, r: (k, r),
                          lambda x, k, r: (k - 1) * np.log(x) - r * x),
    "lognormal": Distribution(("mean", "sd"), (SCALE,), "lnorm", lambda m, s: (m, _precision(s)),
                              lambda x, m, s: -np.log(x) - 0.5 * ((np.log(x) - m) / s) ** 2),
    "beta": Distribution(("a", "b"), (PROBABILITY,), "beta", lambda a, b: (a, b),
                   lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)),
}  # fmt: skip


def _on_cv(family: Distribution) -> Distribution:
    """The prior on a that gives its noise's coefficient of variation, 1 / sqrt(a), this distribution."""
    return replace(family, suits=(SHAPE,), log_kernel=lambda a, s: family.log_kernel(a**-0.5, s) - 1.5 * np.log(a))


DISTRIBUTIONS |= {f"cv_{name}": _on_cv(DISTRIBUTIONS[name]) for name in ("halfcauchy", "halfnormal", "exponential")}

DEFAULTS = {
    "beta": "normal(0, 3.162278)",
    "alpha": "normal(0, 3.162278)",
    "log_odds": "normal(0, 3.162278)",
    "a": "uniform(0, 1000)",
    "p": "uniform(0, 1)",
    "psi": "uniform(0, 1)",
    "sigma_abundance": "uniform(0, 5)",
    "sigma_detection": "uniform(0, 5)",
    "log_sigma": "normal(0, 10)",
    "sigma_log_sigma": "uniform(0, 5)",
    "recruitment": "normal(0, 3.162278)",
    "survival": "normal(0, 3.162278)",
    "phi": "uniform(0, 1)",
    "sigma_recruitment": "uniform(0, 5)",
    "sigma_survival": "uniform(0, 5)",
}


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]
    kind: str
    per: float = 1.0  # the length of time that it is for, if the parameter is a rate
    written: "Prior | None" = None  # the prior that it was `moved` from

    def moved(self, shift: float, scale: float) -> "Prior":
        """The prior of shift + scale * the parameter."""
        if (shift, scale) == (0, 1):
            return self
        arguments = dict(zip(DISTRIBUTIONS[self.family].arguments, self.arguments, strict=True))
        for name in arguments.keys() - {"df"}:
            arguments[name] = scale * arguments[name] + (shift if name in ("mean", "lower", "upper") else 0)
        return replace(self, arguments=tuple(map(float, arguments.values())), written=self.written or self)

    @property
    def per_text(self) -> str:
        """What follows the distribution in a config, if it is for other than one unit of time."""
        return "" if self.per == 1 else f" per {self.per:.6g}"

    @property
    def on_cv(self) -> bool:
        return self.family.startswith("cv_")

    @property
    def support(self) -> tuple[float, float]:
        if self.on_cv:
            return 0, LEAST_CV**-2
        return (self.arguments[0], self.arguments[1]) if self.family == "uniform" else _RANGES[self.kind]

    @property
    def centre_and_spread(self) -> tuple[float, float]:
        """Of a normal that is roughly this coefficient's prior."""
        first, second = self.arguments[-2:]
        return ((first + second) / 2, (second - first) / 12**0.5) if self.family == "uniform" else (first, second)

    @property
    def is_vague(self) -> bool:
        """Whether it is a default, or as clearly meant to say nothing."""
        if self.written:
            return self.written.is_vague
        if self.kind == COEFFICIENT:
            return self.centre_and_spread[0] == 0 and self.centre_and_spread[1] >= 3
        widest = {SHAPE: 100, SCALE: 5, PROBABILITY: 1}[self.kind]
        return self.family == "uniform" and self.support[0] <= widest / 100 and self.support[1] >= widest

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{number:.7g}' for number in self.arguments)}){self.per_text}"

    def log_kernel(self, x: Array) -> Array:
        return DISTRIBUTIONS[self.family].log_kernel(x, *self.arguments)

    def _bugs(self) -> tuple[str, list[str]]:
        family = DISTRIBUTIONS[self.family]
        return family.bugs, [f"{number:.15g}" for number in family.bugs_arguments(*self.arguments)]

    def bugs(self, shift: str = "") -> str:
        """The BUGS distribution; a coefficient's may be moved by the node `shift`. With `on_cv`, the CV's."""
        name, arguments = self._bugs()
        for at in range(2 if name == "unif" else 1) if shift else ():
            arguments[at] += f" + {shift}"
        cut = f" T({LEAST_CV},)" if self.on_cv else " T(0,)" if self.family.startswith("half") else ""
        return f"d{name}({', '.join(arguments)}){cut}"

    def bugs_log_density(self, node: str) -> str:
        name, arguments = self._bugs()
        if self.on_cv:
            return f"logdensity.{name}(pow({node}, -0.5), {', '.join(arguments)}) - 1.5 * log({node})"
        return f"logdensity.{name}({node}, {', '.join(arguments)})"


CV_PRIOR = Prior("cv_halfcauchy", (1.0,), SHAPE)


def _parse(key: str, text: str, kind: str) -> Prior:
    def refuse(reason: str) -> InputError:
        return InputError(f"priors.{key} '{text}': {reason}")

    kinds = {kind, SCALE} if kind == SHAPE else {kind}
    usage = {name: f"{name}({', '.join(f.arguments)})" for name, f in DISTRIBUTIONS.items() if kinds & set(f.suits)}
    match = re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*(?:per\s(.*))?", text)
    name = re.sub(r"half[-_]", "half", match[1].lower()) if match else ""
    if not match or name not in usage:
        note = " Priors take an SD, not BUGS's precision." if name.startswith("d") else ""
        raise refuse(f"the priors for {kind} are {', '.join(usage.values())}.{note}")
    try:
        values = dict(zip(DISTRIBUTIONS[name].arguments, map(float, match[2].split(",")), strict=True))
    except ValueError:
        raise refuse(f"write {usage[name]}, with numbers.") from None
    for argument, value in values.items():
        least = -1e12 if argument in ("mean", "lower", "upper") else 1e-12
        if not least <= value <= 1e12:
            raise refuse(f"its {argument} must be a finite{' positive' * (least > 0)} number.")
    low, high = _RANGES[kind]
    if name == "uniform" and not low <= values["lower"] < values["upper"] <= high:
        raise refuse(f"the bounds must rise, and for {kind} lie from {low:g} to {high:g}.")
    try:
        per = float(match[3] or 1)
    except ValueError:
        per = math.nan
    if not 1e-12 <= per <= 1e12:
        raise refuse("after `per`, write a positive number: the length of time, in the unit of the intervals.")
    if per != 1 and name == "uniform" and kind == COEFFICIENT:
        raise refuse("a coefficient's bounds cannot take `per`. Give them for one unit of time, or use normal.")
    return Prior(name, tuple(values.values()), kind, per)


class PriorBook:
    """Hands out priors by parameter name: its own key, else its family's key, else the default."""

    def __init__(self, given: dict[str, str]) -> None:
        self.given = {re.sub(r"\s+", "", key): text for key, text in given.items()}
        self.defaults = dict(DEFAULTS)  # an open model puts some on its typical interval
        self.conversions: dict[str, Callable[[Prior], Prior]] = {}  # for each parameter whose prior may have a `per`
        self.used: dict[str, str] = {}
        self.valid: dict[str, None] = {}

    def get(self, name: str, kind: str, default: str | None = None) -> Prior:
        family = name.partition("[")[0]
        keys = [name, family, *(["sigma"] if family.startswith("sigma") else [])]
        self.valid |= dict.fromkeys(keys[::-1])
        key = next((key for key in keys if re.sub(r"\s+", "", key) in self.given), None)
        if key is None:
            key, text = (name, default) if default else (family, self.defaults[family])
        else:
            text = self.given[re.sub(r"\s+", "", key)]
        self.used[key] = text
        prior = _parse(key, text, kind)
        if prior.per == 1:
            return prior
        if name not in self.conversions:
            raise InputError(f"priors.{key} '{text}': {name} takes no length of time. Remove `per` and its number.")
        return self.conversions[name](prior)

    def _is_default(self, key: str, text: str) -> bool:
        """Whether it is a default written out, for whatever length of time."""
        bare = text.partition(" per ")[0].replace(" ", "")
        return any(bare == table.get(key, "").replace(" ", "") for table in (DEFAULTS, self.defaults))

    def is_custom(self, *families: str) -> bool:
        return any(k.partition("[")[0] in families and v != DEFAULTS.get(k) for k, v in self.given.items())

    def refuse_unused(self) -> None:
        """A default written out is harmless, and so is a prior on the CV, so one config can serve both families."""
        valid = {re.sub(r"\s+", "", key) for key in self.valid}
        for key, text in self.given.items():
            if key == "a" and text.strip().lower().startswith("cv_"):
                _parse(key, text, SHAPE)
            elif key not in valid and not self._is_default(key, text):
                hint = suggestion(key, self.valid, "The valid names are")
                names = f" The valid names are: {', '.join(self.valid)}." if hint.startswith("Did") else ""
                raise InputError(f"priors.{key} matches no parameter of this model. {hint}{names}")
