"""The spatial model in words and equations."""

import numpy as np
from markupsafe import Markup

from bugsda.model.wording import Line, Wording, extras_of, sum_of
from bugsda.observation.histories.wording import predictor_lines, trapping
from bugsda.observation.spatial.detections import COUNT, MULTI, PROXIMITY
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.setup import Setup

_DETECTORS = {MULTI: "multi-catch traps", PROXIMITY: "proximity detectors", COUNT: "count detectors"}
_ONE_TRAP, _EACH_TRAP = "for animal i on occasion k, with W the sum of w over traps", "for each trap j and occasion k"
_OUTCOMES = {  # by the detector, and whether the link is logit
    (MULTI, False): ("P(caught in j) = (1 - exp(-W[i, k])) w[i, j, k] / W[i, k]", _ONE_TRAP),
    (MULTI, True): ("P(caught in j) = w[i, j, k] / (1 + W[i, k])", _ONE_TRAP),
    (PROXIMITY, False): ("y[i, j, k] ~ Bernoulli(1 - exp(-w[i, j, k]))", _EACH_TRAP),
    (PROXIMITY, True): ("y[i, j, k] ~ Bernoulli(w[i, j, k] / (1 + w[i, j, k]))", _EACH_TRAP),
    (COUNT, False): ("y[i, j, k] ~ Poisson(w[i, j, k])", _EACH_TRAP),
}


def _span(values: np.ndarray, style: str = ",.4g") -> str:
    return " to ".join(dict.fromkeys(f"{value:{style}}" for value in (values.min(), values.max())))


def _state_space(setup: Setup) -> str:
    if setup.space.habitats:
        return f"a habitat mask of {_span(np.array([habitat.side for habitat in setup.space.habitats]))} m cells"
    return f"the traps' bounding rectangle with a buffer of {setup.buffer:,g} m"


def _equations(setup: Setup) -> list[Line]:
    scale = setup.scale
    extras, effects = extras_of(scale.encoder.formula, LOG_SIGMA, scale.groupings)
    usage = " \u00d7 usage[j, k]" * bool((setup.space.usage != 1).any())
    return [
        ("centre[i] ~ Uniform(state space)", _state_space(setup)),
        (f"w[i, j, k] = baseline \u00d7 {setup.kernel.formula}{usage}", "d is the distance from centre i to trap j"),
        _OUTCOMES[setup.detector, setup.is_logit],
        *predictor_lines(setup.detection, "log baseline"),
        (
            f"log sigma = {sum_of({f'{LOG_SIGMA}[{name}]': name for name in scale.names}, *extras)}",
            "sigma is in metres",
        ),
        *effects,
    ]


def spatial_wording(setup: Setup) -> Wording:
    study, space, found, (unit, metres) = setup.study, setup.space, setup.detections, setup.unit
    distance, animal = found.moves
    repeats = space.times.sum() - found.times.sum()
    unset = ((space.effort == 0) & study.sampled[..., None] & (space.row >= 0)[:, None]).sum()
    moves = f"{(distance > 0).sum()} by {len(set(animal[distance > 0]))} animals"
    methods = Markup(
        "Detection was spatial, by {}, with the {} kernel and the {} link. The baseline had log-linear predictor "
        "<code>~ {}</code>, and sigma <code>~ {}</code>. The state space was {}."
    )
    formulas = setup.detection.encoder.formula.text, setup.scale.encoder.formula.text
    return Wording(
        trapping=trapping(study)
        | {
            "captures": f"{found.times.sum()}"
            + f" ({repeats} repeats in a trap on one occasion count once)" * bool(repeats),
            "traps": f"{_span((space.row >= 0).sum(axis=1))} a stratum, {space.spacing:,.4g} m apart"
            + f"; {unset:,} trap-occasions not set" * bool(unset),
            "moves between traps": moves + (f"; the longest is {distance.max():,.0f} m" if distance.any() else ""),
        },
        predictors={
            "detector": f"{setup.config.space.detector}, {setup.kernel.name} kernel, {setup.config.space.link} link",
            "detection columns": ", ".join(setup.detection.names),
            "sigma columns": ", ".join(setup.scale.names),
            "state space": f"{_state_space(setup)}{' (auto)' * setup.chooses_buffer}: "
            f"{_span(setup.spaces.area / metres, ',.6g')} {unit} a stratum",
        },
        latent={},
        sampled=f"sampled on up to {study.K} occasions",
        methods=methods.format(
            _DETECTORS[setup.detector], setup.kernel.name, setup.config.space.link, *formulas, _state_space(setup)
        ),
        chances="At the centre is the chance on one occasion in a lone trap at an animal's centre, secr's g0. "
        "Caught at all is for an animal anywhere in the state space. Each is a mean over animals, occasions and traps.",
        equations=_equations(setup),
    )
