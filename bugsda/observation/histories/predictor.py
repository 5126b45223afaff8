"""The BUGS text and data of the regression on detection, for every form."""

import numpy as np

from bugsda.bugs.individuals import arithmetic, covariate_distribution
from bugsda.bugs.text import Parts, comment, lines, plus, random_effects
from bugsda.model.code import Values
from bugsda.observation.histories.detection import DETECTION, Detection

PREDICTOR = Parts("histories/predictor")


def design_rows(detection: Detection) -> str:
    """Return the text that defines lp, a slope for each basis, and the individual covariates' distribution."""
    terms = ["logit(p)" if detection.constant else "inprod(W[r, ], alpha[])"]
    if detection.encoder.formula.offsets:
        terms.append("detection_offset[r]")
    terms += random_effects(DETECTION, detection.groupings, "r")
    slopes = [
        PREDICTOR("slope", m=m, label=comment(":".join(map(str, term))))
        for m, term in enumerate(detection.bases[1:], 1)
    ]
    return PREDICTOR(
        "design_rows",
        scale="logit" if detection.is_chance else "log",
        logit_p=plus(*terms),
        slopes=lines(*slopes),
        individuals=covariate_distribution(detection.individuals),
    )


def design_data(detection: Detection) -> Values:
    """Return the data of `design_rows`: W for lp, and W1, W2, ... for the slopes.

    In BUGS, they have each combination under each of the design's rows: row r with c is r * combinations + c.
    """
    rows, combinations, bases, coefficients = detection.by_basis.shape
    W = detection.by_basis.reshape(rows * combinations, bases, coefficients)
    return {
        "W": W[:, 0],
        **{f"W{m}": W[:, m] for m in range(1, bases)},
        "R": len(W),
        "detection_offset": detection.offset.ravel(),
        "detection_level": np.repeat(detection.levels, combinations, axis=0) + 1,
        "classes": detection.classes,
    }


def slope_terms(detection: Detection, row: str, basis: str, i: str) -> str:
    """Return an expression for what the continuous covariates add to lp[row], with row `i` of the array `basis`."""
    return plus(*(f"slope{m}[{row}] * {basis}[{i}, {m}]" for m in range(1, len(detection.bases))))


def logit_p(detection: Detection, row: str, basis: str, i: str) -> str:
    """Return an expression for the linear predictor, less any individual effect."""
    return plus(f"lp[{row}]", slope_terms(detection, row, basis, i))


def basis_values(detection: Detection, basis: str, x: str, i: str) -> str:
    """Return the text that defines row `i` of the array `basis`, from that of the covariates `x`."""
    definitions = []
    for m, term in enumerate(detection.bases[1:], 1):
        factors = [arithmetic(variable, detection.individuals, detection.encoder, f"{x}[{i}") for variable in term]
        definitions.append(PREDICTOR("basis", basis=basis, i=i, m=m, value=" * ".join(factors)))
    return lines(*definitions)


def individual_effect(detection: Detection, of_class: str, standard_normal: str) -> str:
    """Return an expression for an animal's individual effect: what its class and (1 | individual) add to logit(p)."""
    terms = []
    if detection.classes > 1:
        terms.append(of_class)
    if detection.logit_normal:
        terms.append(f"sigma_individual * {standard_normal}")
    return plus(*terms)
