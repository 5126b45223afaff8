"""The closed model in words and equations."""

from markupsafe import Markup

from bugsda.data import Study
from bugsda.model.wording import Line, Wording
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.wording import predictor_lines, trapping


def _equations(detection: Detection) -> list[Line]:
    meaning = "whether animal i, if at risk, is caught on occasion k"
    if detection.constant:
        return [("y[i, k] ~ Bernoulli(p)", meaning)]
    return [("y[i, k] ~ Bernoulli(p[i, k])", meaning), *predictor_lines(detection, "logit p[i, k]")]


def _methods(detection: Detection) -> Markup:
    if detection.constant:
        return Markup("Detection probability was constant.")
    classes = f", with {detection.classes} latent classes" if detection.classes > 1 else ""
    sentence = Markup("Detection probability had logit-linear predictor <code>~ {}</code>{}.")
    return sentence.format(detection.encoder.formula.text, classes)


def closed_wording(study: Study, detection: Detection) -> Wording:
    recapture = "" if study.is_removal else ", and recapture for the same animal once it has been"
    return Wording(
        trapping=trapping(study),
        predictors={"detection columns": "p (constant)" if detection.constant else ", ".join(detection.names)},
        latent={"detection classes": detection.classes if detection.classes > 1 else ""},
        sampled=f"sampled on up to {study.K} occasions",
        methods=_methods(detection),
        chances=f"Capture is the chance on one occasion for an animal not caught before{recapture}. "
        "Each is averaged over the animals, caught or not, and over the occasions.",
        equations=_equations(detection),
    )
