"""The regression on detection, in every form."""

import numpy as np

from bugsda.bugs.individuals import arithmetic, covariate_distribution
from bugsda.bugs.text import Parts, comment, lines, plus, random_effects
from bugsda.model.code import Values
from bugsda.observation.histories.detection import DETECTION, Detection

PREDICTOR = Parts("histories/predictor")


def design_rows(detection: Detection) -> str:
    """Defines lp, a slope for each basis, and the individual covariates' distribution."""
    linear = plus(
        "logit(p)" if detection.constant else "inprod(W[r, ], alpha[])",
        "detection_offset[r]" * bool(detection.encoder.formula.offsets),
        *random_effects(DETECTION, detection.groupings, "r"),
    )
    slopes = (
        PREDICTOR("slope", m=m, label=comment(":".join(map(str, term))))
        for m, term in enumerate(detection.bases[1:], 1)
    )
    return PREDICTOR(
        "design_rows",
        scale="logit" if detection.is_chance else "log",
        logit_p=linear,
        slopes=lines(*slopes),
        individuals=covariate_distribution(detection.individuals),
    )


def design_data(detection: Detection) -> Values:
    """In BUGS, W has each combination under each of the design's rows: row r with c is r * combinations + c."""
    W = detection.by_basis.reshape(-1, *detection.by_basis.shape[2:])
    return {f"W{m or ''}": W[:, m] for m in range(len(detection.bases))} | {
        "R": len(W),
        "detection_offset": detection.offset.ravel(),
        "detection_level": np.repeat(detection.levels, len(detection.individuals.combinations), axis=0) + 1,
        "classes": detection.classes,
    }


def slope_terms(detection: Detection, row: str, basis: str, point: str) -> str:
    """What the continuous covariates add to lp."""
    return plus(*(f"slope{m}[{row}] * {basis}[{point}, {m}]" for m in range(1, len(detection.bases))))


def logit_p(detection: Detection, row: str, basis: str, point: str) -> str:
    return plus(f"lp[{row}]", slope_terms(detection, row, basis, point))


def basis_values(detection: Detection, basis: str, x: str, i: str) -> str:
    """Row `i` of the array `basis`, from that of the covariates `x`."""
    values = (
        " * ".join(arithmetic(variable, detection.individuals, detection.encoder, f"{x}[{i}") for variable in term)
        for term in detection.bases[1:]
    )
    return lines(*(PREDICTOR("basis", basis=basis, i=i, m=m, value=value) for m, value in enumerate(values, 1)))


def deviation(detection: Detection, of_class: str, standard_normal: str) -> str:
    """An animal's latent deviation in logit(p)."""
    return plus(of_class * (detection.classes > 1), f"sigma_individual * {standard_normal}" * detection.logit_normal)
