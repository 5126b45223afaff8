"""The spatial model in words and equations."""

import numpy as np
from markupsafe import Markup

from bugsda.arrays import Array
from bugsda.model.wording import Line, Wording, extras_of, sum_of
from bugsda.observation.histories.wording import predictor_lines, trapping
from bugsda.observation.spatial.detections import COUNT, MULTI, PROXIMITY
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.setup import Setup

_DETECTORS = {MULTI: "multi-catch traps", PROXIMITY: "proximity detectors", COUNT: "count detectors"}
_ONE_TRAP = "for animal i on occasion k, with W the sum of w over traps"
_EACH_TRAP = "for each trap j and occasion k"
_OUTCOMES = {  # by the detector, and whether the link is logit
    (MULTI, False): ("P(caught in j) = (1 - exp(-W[i, k])) w[i, j, k] / W[i, k]", _ONE_TRAP),
    (MULTI, True): ("P(caught in j) = w[i, j, k] / (1 + W[i, k])", _ONE_TRAP),
    (PROXIMITY, False): ("y[i, j, k] ~ Bernoulli(1 - exp(-w[i, j, k]))", _EACH_TRAP),
    (PROXIMITY, True): ("y[i, j, k] ~ Bernoulli(w[i, j, k] / (1 + w[i, j, k]))", _EACH_TRAP),
    (COUNT, False): ("y[i, j, k] ~ Poisson(w[i, j, k])", _EACH_TRAP),
}


def _range(values: Array, style: str = ",.4g") -> str:
    """Return "4 to 9", or just "4" if the least and the greatest are written alike."""
    return " to ".join(dict.fromkeys(f"{value:{style}}" for value in (values.min(), values.max())))


def _state_space(setup: Setup) -> str:
    if setup.space.habitats:
        return f"a habitat mask of {_range(np.array([habitat.side for habitat in setup.space.habitats]))} m cells"
    return f"the traps' bounding rectangle with a buffer of {setup.buffer:,g} m"


def _equations(setup: Setup) -> list[Line]:
    scale = setup.scale
    extras, effects = extras_of(scale.encoder.formula, LOG_SIGMA, scale.groupings)
    usage = " \u00d7 usage[j, k]" if (setup.space.usage != 1).any() else ""
    log_sigma = sum_of({f"{LOG_SIGMA}[{name}]": name for name in scale.names}, *extras)
    return [
        ("centre[i] ~ Uniform(state space)", _state_space(setup)),
        (f"w[i, j, k] = baseline \u00d7 {setup.kernel.formula}{usage}", "d is the distance from centre i to trap j"),
        _OUTCOMES[setup.detector, setup.is_logit],
        *predictor_lines(setup.detection, "log baseline"),
        (f"log sigma = {log_sigma}", "sigma is in metres"),
        *effects,
    ]


def _captures(setup: Setup) -> str:
    counted = setup.detections.times.sum()
    repeats = setup.space.times.sum() - counted
    return f"{counted} ({repeats} repeats in a trap on one occasion count once)" if repeats else f"{counted}"


def _traps(setup: Setup) -> str:
    space = setup.space
    exists = space.row >= 0  # (strata, traps)
    text = f"{_range(exists.sum(axis=1))} a stratum, {space.spacing:,.4g} m apart"
    unset = ((space.effort == 0) & setup.study.sampled[..., None] & exists[:, None]).sum()
    return f"{text}; {unset:,} trap-occasions not set" if unset else text


def _moves(setup: Setup) -> str:
    distance, animal = setup.detections.moves
    text = f"{(distance > 0).sum()} by {len(set(animal[distance > 0]))} animals"
    return f"{text}; the longest is {distance.max():,.0f} m" if distance.any() else text


def _predictors(setup: Setup) -> dict[str, object]:
    config = setup.config.space
    auto = " (auto)" if setup.chooses_buffer else ""
    area = _range(setup.state_spaces.area / setup.unit.square_metres, ",.6g")
    return {
        "detector": f"{config.detector}, {setup.kernel.name} kernel, {config.link} link",
        "detection columns": ", ".join(setup.detection.names),
        "sigma columns": ", ".join(setup.scale.names),
        "state space": f"{_state_space(setup)}{auto}: {area} {setup.unit.name} a stratum",
    }


def _methods(setup: Setup) -> Markup:
    return Markup(
        "Detection was spatial, by {detectors}, with the {kernel} kernel and the {link} link. The baseline had "
        "log-linear predictor <code>~ {baseline}</code>, and sigma <code>~ {sigma}</code>. The state space was {space}."
    ).format(
        detectors=_DETECTORS[setup.detector],
        kernel=setup.kernel.name,
        link=setup.config.space.link,
        baseline=setup.detection.encoder.formula.text,
        sigma=setup.scale.encoder.formula.text,
        space=_state_space(setup),
    )


def spatial_wording(setup: Setup) -> Wording:
    of_traps = {"captures": _captures(setup), "traps": _traps(setup), "moves between traps": _moves(setup)}
    return Wording(
        trapping=trapping(setup.study) | of_traps,
        predictors=_predictors(setup),
        latent={},
        sampled=f"sampled on up to {setup.study.K} occasions",
        methods=_methods(setup),
        chances="At the centre is the chance on one occasion in a lone trap at an animal's centre, secr's g0. "
        "Caught at all is for an animal anywhere in the state space. Each is a mean over animals, occasions and traps.",
        equations=_equations(setup),
    )
