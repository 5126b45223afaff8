"""Capture histories and the regression on detection, in words."""

from collections import Counter

import numpy as np

from bugsda.data import Study
from bugsda.model.wording import Line, extras_of, sum_of
from bugsda.observation.histories.detection import Detection


def trapping(study: Study) -> dict[str, object]:
    occasions, K = study.sampled.sum(axis=1), study.sampled.any(axis=0).sum()
    frequencies = sorted(Counter(study.times_caught.tolist()).items())
    per_occasion = np.where(study.sampled.any(axis=0), (study.y == 1).sum(axis=0).astype(str), "-")
    removed = study.removed.sum()
    return {
        "occasions": K if occasions.min() == K else f"{K} ({occasions.min()} to {occasions.max()} a stratum)",
        "captures": study.times_caught.sum(),
        "captures per occasion": " ".join(per_occasion) if study.has_order else "not recorded",
        "times caught": ", ".join(f"{times}: {animals}" for times, animals in frequencies),
        "removals": "" if study.periods and not removed else f"{removed} before their stratum's last occasion",
    }


def predictor_lines(detection: Detection, left: str) -> list[Line]:
    """The linear predictor, which equals `left`, and the distributions of its latent terms."""
    extras, lines = extras_of(detection.encoder.formula, "detection", detection.groupings)
    if detection.classes > 1:
        extras.append("alpha[class of i]")
        said = "0 for class 1; each class's own intercept has the prior of alpha[Intercept]"
        lines += [("class of i ~ Categorical(proportion[class])", said)]
    if detection.logit_normal:
        extras.append("e[i]")
        lines += [("e[i] ~ Normal(0, sigma_detection[individual])", "heterogeneity")]
    return [(f"{left} = {sum_of({f'alpha[{name}]': name for name in detection.names}, *extras)}", ""), *lines]
