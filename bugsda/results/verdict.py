"""Can the numbers be trusted? Convergence, M, quadrature and fit, each as a plain finding."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bugsda.arrays import spread
from bugsda.errors import listing
from bugsda.model import Model
from bugsda.model.ceiling import MOST_PRESSING, auto_limit, enlarged, pressing
from bugsda.model.identify import NO_RECAPTURES, lacks_recaptures
from bugsda.model.likelihood import Likelihood
from bugsda.model.quadrature import TOLERANCE, quadrature_error, uses_quadrature
from bugsda.results.checks import Check, FrequencyCheck
from bugsda.results.diagnostics import failing
from bugsda.results.posterior import Posterior

MAX_RHAT = 1.01
MIN_ESS = 400
POOR_FIT = 0.05


@dataclass
class Finding:
    question: str
    status: Literal["yes", "no", "not tested"]
    text: str


def judged_rows(summary: pd.DataFrame, abundance: pd.DataFrame) -> pd.DataFrame:
    strata = abundance.assign(parameter=[f"N[{label}]" for label in abundance["stratum"]])
    return pd.concat([summary, strata[summary.columns]], ignore_index=True)


def convergence(model: Model, rows: pd.DataFrame) -> Finding:
    high, few = failing(rows, MAX_RHAT, MIN_ESS)
    unknown, least = high & rows["rhat"].isna(), rows.loc[rows["sd"] > 0, ["ess_bulk", "ess_tail"]].min().min()
    if not (high.any() or few.any()):
        text = f"The largest R-hat is {rows['rhat'].max():.3f} and the smallest effective sample size {least:,.0f}."
        return Finding("Converged?", "yes", text)
    faults = {
        f"R-hat is above {MAX_RHAT} (up to {rows['rhat'].max():.3f})": high & ~unknown,
        "R-hat cannot be computed": unknown,
        f"ESS is below {MIN_ESS} (down to {least:,.0f})": few,
    }
    said = [f"{fault} for {listing(rows['parameter'][found], 4)}" for fault, found in faults.items() if found.any()]
    advice = "Run at least 2 chains" if model.config.mcmc.chains < 2 else "Raise mcmc.draws, which extends this run"
    sooner = "" if model.config.augmentation.form == "collapsed" else ", or use --form collapsed"
    return Finding("Converged?", "no", f"The chains have not converged: {'; '.join(said)}. {advice}{sooner}.")


def presses_on_M(posterior: Posterior, M: int | None) -> float:
    """The share of draws near the ceiling, if that is too many; else 0."""
    named = posterior.parameters
    share = pressing(M, posterior.model.study.n, named["N"], named["psi"]) if M else 0.0
    return share if share > MOST_PRESSING else 0.0


def ceiling(posterior: Posterior, M: int | None) -> Finding:
    model, question = posterior.model, "Is M large enough?"
    if lacks_recaptures(model.study):
        return Finding(question, "no", NO_RECAPTURES)
    if M is None:
        return Finding(question, "yes", "This model has no ceiling on N.")
    if not (share := presses_on_M(posterior, M)):
        upper = np.quantile(posterior.parameters["N"], 0.99)
        return Finding(question, "yes", f"M is {M:,}, and 99% of the draws of N are at most {upper:,.0f}.")
    if auto_limit(model.study.n) <= M:
        advice = (
            f"M: auto stops at {auto_limit(model.study.n):,}, and the data may be unable to bound N. "
            "Simplify the detection model or give it a prior, or set a larger M yourself."
        )
    else:
        advice = f"Set augmentation.M to {enlarged(M, model.study.n)} or more, or to auto."
    text = f"M = {M} is too small: {share:.1%} of the draws press against it, which cuts off the posterior of N."
    return Finding(question, "no", f"{text} {advice}")


def quadrature(likelihood: Likelihood, posterior: Posterior) -> Finding | None:
    model, rule = likelihood.model, likelihood.rule
    if model.config.augmentation.form != "collapsed" or not uses_quadrature(model):
        return None
    error = quadrature_error(model, rule, spread(posterior.theta, 200))
    text = f"Against a finer rule, the log likelihood's error has an SD of {error:.2g} (allowed: {TOLERANCE})."
    if error <= TOLERANCE:
        return Finding("Is the quadrature accurate?", "yes", text)
    advice = f"Set detection.nodes to {3 * max(rule.individual, rule.covariate)}, or use form: augmented."
    return Finding("Is the quadrature accurate?", "no", f"The quadrature is too coarse. {text} {advice}")


def abundance_fit(model: Model, check: Check | None) -> Finding:
    question = "Does abundance fit?"
    if check is None:
        return Finding(question, "not tested", "The check on the numbers caught needs at least two strata.")
    text = f"Bayesian p = {check.p:.3f} for the numbers caught in each stratum."
    if check.p >= POOR_FIT:
        return Finding(question, "yes", text)
    advice = "Look for a missing covariate." if model.abundance.dcm else "Try the DCM: abundance.family: dcm."
    return Finding(
        question, "no", f"{text} They vary more than the model allows, so its intervals are too narrow. {advice}"
    )


def detection_fit(check: FrequencyCheck | None) -> Finding:
    question = "Does detection fit?"
    if check is None:
        return Finding(
            question, "not tested", "The check on capture frequencies needs 3 occasions and N under 5 million."
        )
    text = f"Bayesian p = {check.p:.3f} for the capture frequencies ({' and '.join(check.tallies)})."
    if check.p >= POOR_FIT:
        return Finding(question, "yes", text)
    advice = "Try caught_before, occasion covariates or (1 | individual) in detection.formula."
    return Finding(question, "no", f"{text} The detection model misses them, which can bias N. {advice}")
