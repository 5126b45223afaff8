"""Can the numbers be trusted? Convergence, M, quadrature and the data, each as a plain finding."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bugsda.errors import listing
from bugsda.model import Model
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.model.review import Finding
from bugsda.planning.bound import unruled_N
from bugsda.planning.ceiling import MOST_PRESSING, enlarged, pressing
from bugsda.planning.quadrature import quadrature_error
from bugsda.results.diagnostics import failing
from bugsda.results.posterior import Posterior

MAX_RHAT = 1.01
MIN_ESS = 400


def judged_rows(summary: pd.DataFrame, abundance: pd.DataFrame, further: pd.DataFrame | None) -> pd.DataFrame:
    strata = abundance.assign(parameter=[f"N[{label}]" for label in abundance["stratum"]])
    return pd.concat([summary, strata[summary.columns], further], ignore_index=True)


def convergence(posterior: Posterior, rows: pd.DataFrame, needs_a_prior: Callable[[], bool]) -> Finding:
    """`needs_a_prior` tells whether the posterior has a part that no number of draws would cover."""
    high, few = failing(rows, MAX_RHAT, MIN_ESS)
    unknown, least = high & rows["rhat"].isna(), rows.loc[rows["sd"] > 0, ["ess_bulk", "ess_tail"]].min().min()
    if not (high.any() or few.any()):
        text = f"The largest R-hat is {rows['rhat'].max():.3f} and the smallest effective sample size {least:,.0f}."
        return Finding("convergence", "yes", text)
    faults = {
        f"R-hat is above {MAX_RHAT} (up to {rows['rhat'].max():.3f})": high & ~unknown,
        "R-hat cannot be computed": unknown,
        f"ESS is below {MIN_ESS} (down to {least:,.0f})": few,
    }
    said = [f"{fault} for {listing(rows['parameter'][found], 4)}" for fault, found in faults.items() if found.any()]
    if posterior.chains < 2:
        advice = "Run at least 2 chains"
    elif needs_a_prior():
        advice = "More draws would not mend that: first change the prior that the check on priors names"
    else:
        draws = len(posterior.theta[Node.BETA]) // posterior.chains
        advice = f"Raise mcmc.draws above {draws:,}, which extends this run"
    if posterior.model.could_be_collapsed:
        advice += ", or use --form collapsed"
    return Finding("convergence", "no", f"The chains have not converged: {'; '.join(said)}. {advice}.")


def _presses_on_M(posterior: Posterior, M: int | None) -> float:
    """The share of draws near the ceiling, if that is too many; else 0."""
    named = posterior.parameters
    share = pressing(M, posterior.model.study.n, named["N"], named["psi"]) if M else 0.0
    return share if share > MOST_PRESSING else 0.0


def larger_M(posterior: Posterior, M: int | None, auto_limit: Callable[[], int]) -> int | None:
    """The M to start again with, if `M: auto` chose one that N presses against, and a larger one could help."""
    model = posterior.model
    if not M or model.config.augmentation.M != "auto" or model.observation.bound.hopeless:
        return None
    if not _presses_on_M(posterior, M):
        return None
    larger = enlarged(M, model.study.n, auto_limit())
    return larger if larger > M else None


def ceiling(likelihood: Likelihood, posterior: Posterior, M: int | None, auto_limit: Callable[[], int]) -> Finding:
    model, share = posterior.model, _presses_on_M(posterior, M)
    bound = model.observation.bound
    if bound.hopeless:
        return Finding("ceiling", "no", bound.hopeless)
    if far := unruled_N(likelihood, posterior.theta, bool(share)):
        return Finding(
            "ceiling",
            "no",
            f"{bound.cause}, so the data cannot bound N: they do not rule out {far:,}. Its mean and upper limit come "
            f"from the priors{' and M' * bool(M)}, so report only its lower limit. {bound.cure}",
        )
    upper = f"99% of the draws of N are at most {np.quantile(posterior.parameters['N'], 0.99):,.0f}."
    if M is None or not share:
        return Finding("ceiling", "yes", f"M is {M:,}, and {upper}" if M else f"N has no ceiling, and {upper}")
    if (limit := auto_limit()) <= M:
        advice = f"M: auto stops at {limit:,}; set a larger M yourself. {bound.cure}"
    else:
        advice = f"Set augmentation.M to {enlarged(M, model.study.n, limit)} or more, or to auto."
    text = f"M = {M} is too small: {share:.1%} of the draws press against it, which cuts off the posterior of N."
    return Finding("ceiling", "no", f"{text} {advice}")


def quadrature(likelihood: Likelihood, posterior: Posterior) -> Finding:
    model, rule, own = posterior.model, likelihood.rule, posterior.model.observation.quadrature
    if model.form.padded or not own.is_used:
        return Finding("quadrature", "not tested", "The sampler needed none for this model.")
    theta = own.checked(posterior.theta)
    error, fault = quadrature_error(likelihood, model.likelihood(own.finer(rule)), theta), own.fault(rule, theta)
    text = f"Against a finer rule, the log likelihood's error has an SD of {error:.2g} (allowed: {own.tolerance})."
    if error <= own.tolerance and not fault:
        return Finding("quadrature", "yes", text)
    advice = f"{own.cure(rule, theta)}, or use form: augmented{' with M: auto' * (not model.has_ceiling)}."
    return Finding("quadrature", "no", f"{fault or 'The quadrature is too coarse.'} {text} {advice}")


def data(model: Model) -> Finding:
    study = model.study
    if serious := [text for text in study.doubts if text not in study.harmless]:
        return Finding("data", "no", " ".join(serious))
    against = (
        "nothing in the files that could change the answer" if study.harmless else "nothing in the files against it"
    )
    guesses = " Its guesses are in the account of the data." if study.account.guesses else ""
    return Finding("data", "yes", f"The reading found {study.size}, and {against}.{guesses}")
