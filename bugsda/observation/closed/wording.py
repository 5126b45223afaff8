"""The closed model in words and equations."""

from markupsafe import Markup

from bugsda.data import Study
from bugsda.model.wording import Line, Wording
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.wording import predictor_lines, trapping


def _equations(detection: Detection) -> list[Line]:
    if detection.constant:
        return [("y[i, k] ~ Bernoulli(p)", "whether animal i, if at risk, is caught on occasion k")]
    caught = ("y[i, k] ~ Bernoulli(p[i, k])", "whether animal i, if at risk, is caught on occasion k")
    return [caught, *predictor_lines(detection, "logit p[i, k]")]


def closed_wording(study: Study, detection: Detection) -> Wording:
    classes = f", with {detection.classes} latent classes" * (detection.classes > 1)
    predictor = Markup("had logit-linear predictor <code>~ {}</code>{}").format(detection.encoder.formula.text, classes)
    recapture = ", and recapture for the same animal once it has been" * (not study.is_removal)
    return Wording(
        trapping=trapping(study),
        predictors={"detection columns": "p (constant)" if detection.constant else ", ".join(detection.names)},
        latent={"detection classes": detection.classes if detection.classes > 1 else ""},
        sampled=f"sampled on up to {study.K} occasions",
        methods=Markup("Detection probability {}.").format("was constant" if detection.constant else predictor),
        chances=f"Capture is the chance on one occasion for an animal not caught before{recapture}. "
        "Each is averaged over the animals, caught or not, and over the occasions.",
        equations=_equations(detection),
    )
