"""Priors: the defaults, reading one from the config, and matching the config's to the parameters."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from bugsda.arrays import Array
from bugsda.errors import InputError, suggestion
from bugsda.model.distributions import DISTRIBUTIONS, FROM_0_TO_1, ON_CV, POSITIVE, UNBOUNDED, UNIFORM

# The kinds of parameter, as messages name them, with their ranges and the priors that they may have.
COEFFICIENT = "a coefficient"
SCALE = "a positive parameter"
SHAPE = "the DCM's a"
PROBABILITY = "a probability"
_RANGES = {COEFFICIENT: (-math.inf, math.inf), SCALE: (0, math.inf), SHAPE: (0, math.inf), PROBABILITY: (0, 1)}
_ALLOWED = {
    COEFFICIENT: UNBOUNDED | UNIFORM,
    SCALE: UNIFORM | POSITIVE,
    SHAPE: UNIFORM | POSITIVE | ON_CV,
    PROBABILITY: UNIFORM | FROM_0_TO_1,
}

LEAST_CV = 0.01  # less noise is as good as none, and would cost loggam() its precision
_LOCATIONS = ("mean", "lower", "upper")  # the arguments that shift with the parameter; all others are positive
_SMALLEST = 1e-12  # of the positive numbers in a prior
_LARGEST = 1e12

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
    """One parameter's prior, such as normal(0, 3)."""

    family: str  # its name in DISTRIBUTIONS
    arguments: tuple[float, ...]
    kind: str  # of the parameter, such as COEFFICIENT
    per: float = 1.0  # the length of time that it is for, if the parameter is a rate
    written: "Prior | None" = None  # the prior that it was `moved` from

    def __str__(self) -> str:
        numbers = ", ".join(f"{number:.7g}" for number in self.arguments)
        return f"{self.family}({numbers}){self.per_text}"

    @property
    def per_text(self) -> str:
        """What follows the distribution in a config, if it is for other than one unit of time."""
        return "" if self.per == 1 else f" per {self.per:.6g}"

    @property
    def on_cv(self) -> bool:
        """Whether it is a prior on the DCM's a that is stated for the noise's coefficient of variation."""
        return self.family in ON_CV

    @property
    def support(self) -> tuple[float, float]:
        """The parameter's lowest and highest values."""
        if self.on_cv:
            return 0, LEAST_CV**-2
        if self.family == "uniform":
            lower, upper = self.arguments
            return lower, upper
        return _RANGES[self.kind]

    @property
    def centre_and_spread(self) -> tuple[float, float]:
        """The mean and SD of a normal that is roughly this coefficient's prior."""
        if self.family == "uniform":
            lower, upper = self.arguments
            return (lower + upper) / 2, (upper - lower) / 12**0.5
        mean, scale = self.arguments[-2:]
        return mean, scale

    @property
    def is_vague(self) -> bool:
        """Whether it is a default, or as clearly meant to say nothing."""
        if self.written:
            return self.written.is_vague
        if self.kind == COEFFICIENT:
            centre, spread = self.centre_and_spread
            return centre == 0 and spread >= 3
        wide = {SHAPE: 100, SCALE: 5, PROBABILITY: 1}[self.kind]
        lower, upper = self.support
        return self.family == "uniform" and lower <= wide / 100 and upper >= wide

    def moved(self, shift: float, scale: float) -> "Prior":
        """Return the prior of shift + scale * the parameter."""
        if shift == 0 and scale == 1:
            return self
        arguments = []
        for name, value in zip(DISTRIBUTIONS[self.family].arguments, self.arguments, strict=True):
            if name in _LOCATIONS:
                value = scale * value + shift
            elif name != "df":
                value = scale * value
            arguments.append(float(value))
        return replace(self, arguments=tuple(arguments), written=self.written or self)

    def log_kernel(self, x: Array) -> Array:
        """Return the log density, up to a constant."""
        return DISTRIBUTIONS[self.family].log_kernel(x, *self.arguments)

    def bugs(self, shift: str = "") -> str:
        """Return the BUGS distribution, which with `on_cv` is the CV's. The node `shift` moves a coefficient's."""
        arguments = self._bugs_arguments()
        if shift:
            arguments[0] += f" + {shift}"
            if self.family == "uniform":
                arguments[1] += f" + {shift}"
        distribution = f"d{DISTRIBUTIONS[self.family].bugs}({', '.join(arguments)})"
        if self.on_cv:
            return f"{distribution} T({LEAST_CV},)"
        if self.family.startswith("half"):
            return f"{distribution} T(0,)"
        return distribution

    def bugs_log_density(self, node: str) -> str:
        """Return a BUGS expression for the log density of this node, up to a constant."""
        function = f"logdensity.{DISTRIBUTIONS[self.family].bugs}"
        arguments = ", ".join(self._bugs_arguments())
        if self.on_cv:
            return f"{function}(pow({node}, -0.5), {arguments}) - 1.5 * log({node})"
        return f"{function}({node}, {arguments})"

    def _bugs_arguments(self) -> list[str]:
        return [f"{number:.15g}" for number in DISTRIBUTIONS[self.family].bugs_arguments(*self.arguments)]


CV_PRIOR = Prior("cv_halfcauchy", (1.0,), SHAPE)


class PriorBook:
    """Hands out priors by parameter name: that under its own key, else under its family's key, else the default.

    The family of beta[x] is beta.
    """

    def __init__(self, given: dict[str, str]) -> None:
        self.given = {_unspaced(key): text for key, text in given.items()}
        self.defaults = dict(DEFAULTS)  # an open model puts some on its typical interval
        self.conversions: dict[str, Callable[[Prior], Prior]] = {}  # for each parameter whose prior may have a `per`
        self.used: dict[str, str] = {}  # the priors handed out, as a config would have them
        self.valid: dict[str, None] = {}  # the keys that some parameter would take its prior from, in order

    def get(self, name: str, kind: str, default: str | None = None) -> Prior:
        """Return a parameter's prior. `default` takes the place of its family's default."""
        key, text = self._look_up(name, default)
        self.used[key] = text
        prior = _parse(key, text, kind)
        if prior.per == 1:
            return prior
        if name not in self.conversions:
            raise InputError(f"priors.{key} '{text}': {name} takes no length of time. Remove `per` and its number.")
        return self.conversions[name](prior)

    def _look_up(self, name: str, default: str | None) -> tuple[str, str]:
        """Return the key that applies to a parameter, and the text of its prior."""
        family = _family_of(name)
        keys = [name, family]
        if family.startswith("sigma"):
            keys.append("sigma")
        self.valid |= dict.fromkeys(reversed(keys))
        for key in keys:
            if _unspaced(key) in self.given:
                return key, self.given[_unspaced(key)]
        if default:
            return name, default
        return family, self.defaults[family]

    def is_custom(self, *families: str) -> bool:
        """Return whether the config gives a parameter of these families a prior other than the default."""
        return any(_family_of(key) in families and text != DEFAULTS.get(key) for key, text in self.given.items())

    def refuse_unused(self) -> None:
        """Refuse a key that matches no parameter.

        A default written out is harmless, and so is a prior on the CV, so that one config can serve both the Poisson
        model and the DCM.
        """
        valid = {_unspaced(key) for key in self.valid}
        for key, text in self.given.items():
            if key == "a" and text.strip().lower().startswith("cv_"):
                _parse(key, text, SHAPE)
            elif key not in valid and not self._is_default(key, text):
                hint = suggestion(key, self.valid, "The valid names are")
                if hint.startswith("Did"):
                    hint += f" The valid names are: {', '.join(self.valid)}."
                raise InputError(f"priors.{key} matches no parameter of this model. {hint}")

    def _is_default(self, key: str, text: str) -> bool:
        """Return whether a prior is a default written out, for whatever length of time."""
        distribution = text.partition(" per ")[0].replace(" ", "")
        return any(distribution == table.get(key, "").replace(" ", "") for table in (DEFAULTS, self.defaults))


def _unspaced(key: str) -> str:
    return re.sub(r"\s+", "", key)


def _family_of(name: str) -> str:
    return name.partition("[")[0]


def _parse(key: str, text: str, kind: str) -> Prior:
    """Return the prior in a text such as "normal(0, 1) per 14", or refuse it under its key."""
    try:
        return _read_prior(text, kind)
    except InputError as fault:
        raise InputError(f"priors.{key} '{text}': {fault}") from None


def _read_prior(text: str, kind: str) -> Prior:
    match = re.fullmatch(r"\s*(?P<family>[\w-]+)\s*\((?P<arguments>.*)\)\s*(?:per\s(?P<per>.*))?", text)
    family = re.sub(r"half[-_]", "half", match["family"].lower()) if match else ""
    if not match or family not in _ALLOWED[kind]:
        complaint = f"the priors for {kind} are {', '.join(map(_usage, _ALLOWED[kind]))}."
        if family.startswith("d"):  # such as dnorm
            complaint += " Priors take an SD, not BUGS's precision."
        raise InputError(complaint)

    arguments = _read_arguments(family, match["arguments"])
    lowest, highest = _RANGES[kind]
    if family == "uniform" and not lowest <= arguments["lower"] < arguments["upper"] <= highest:
        raise InputError(f"the bounds must rise, and for {kind} lie from {lowest:g} to {highest:g}.")

    per = _read_length_of_time(match["per"]) if match["per"] else 1.0
    if per != 1 and family == "uniform" and kind == COEFFICIENT:
        raise InputError("a coefficient's bounds cannot take `per`. Give them for one unit of time, or use normal.")
    return Prior(family, tuple(arguments.values()), kind, per)


def _usage(family: str) -> str:
    """Return how a family is written, such as normal(mean, sd)."""
    return f"{family}({', '.join(DISTRIBUTIONS[family].arguments)})"


def _read_arguments(family: str, text: str) -> dict[str, float]:
    try:
        numbers = [float(number) for number in text.split(",")]
        arguments = dict(zip(DISTRIBUTIONS[family].arguments, numbers, strict=True))
    except ValueError:
        raise InputError(f"write {_usage(family)}, with numbers.") from None
    for name, value in arguments.items():
        if name in _LOCATIONS:
            if not abs(value) <= _LARGEST:
                raise InputError(f"its {name} must be a finite number.")
        elif not _SMALLEST <= value <= _LARGEST:
            raise InputError(f"its {name} must be a finite positive number.")
    return arguments


def _read_length_of_time(text: str) -> float:
    try:
        length = float(text)
    except ValueError:
        length = math.nan
    if not _SMALLEST <= length <= _LARGEST:
        raise InputError("after `per`, write a positive number: the length of time, in the unit of the intervals.")
    return length
