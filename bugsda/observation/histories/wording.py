"""Capture histories and the regression on detection, in words."""

from collections import Counter

import numpy as np

from bugsda.data import Study
from bugsda.model.wording import Line, extras_of, sum_of
from bugsda.observation.histories.detection import Detection


def trapping(study: Study) -> dict[str, object]:
    """Return the lines of `bugsda check` that count the occasions and the captures."""
    by_stratum = study.sampled.sum(axis=1)
    was_sampled = study.sampled.any(axis=0)
    K = was_sampled.sum()
    captures = np.where(was_sampled, (study.y == 1).sum(axis=0).astype(str), "-")
    frequencies = sorted(Counter(study.times_caught.tolist()).items())
    removed = study.removed.sum()
    return {
        "occasions": K if by_stratum.min() == K else f"{K} ({by_stratum.min()} to {by_stratum.max()} a stratum)",
        "captures": study.times_caught.sum(),
        "captures per occasion": " ".join(captures) if study.has_order else "not recorded",
        "times caught": ", ".join(f"{times}: {animals}" for times, animals in frequencies),
        "removals": "" if study.periods and not removed else f"{removed} before their stratum's last occasion",
    }


def predictor_lines(detection: Detection, left: str) -> list[Line]:
    """Return the equation of the linear predictor, which equals `left`, and the distributions of its latent terms."""
    extras, distributions = extras_of(detection.encoder.formula, "detection", detection.groupings)
    if detection.classes > 1:
        extras.append("alpha[class of i]")
        meaning = "0 for class 1; each class's own intercept has the prior of alpha[Intercept]"
        distributions.append(("class of i ~ Categorical(proportion[class])", meaning))
    if detection.logit_normal:
        extras.append("e[i]")
        distributions.append(("e[i] ~ Normal(0, sigma_detection[individual])", "heterogeneity"))
    columns = {f"alpha[{name}]": name for name in detection.names}
    return [(f"{left} = {sum_of(columns, *extras)}", ""), *distributions]
