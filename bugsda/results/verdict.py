"""Can the numbers be trusted? Convergence, M, quadrature and the data, each as a plain finding."""

import numpy as np
import pandas as pd

from bugsda.errors import listing
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.review import Finding
from bugsda.planning.bound import unruled_N
from bugsda.planning.ceiling import MOST_PRESSING, enlarged, pressing
from bugsda.planning.quadrature import quadrature_error
from bugsda.results.diagnostics import failing
from bugsda.results.fit import Fit
from bugsda.results.posterior import Posterior

MAX_RHAT = 1.01
MIN_ESS = 400


def judged_rows(summary: pd.DataFrame, abundance: pd.DataFrame, further: pd.DataFrame | None) -> pd.DataFrame:
    """Return all the rows that must have converged, with the columns of the summary."""
    strata = abundance.assign(parameter=[f"N[{label}]" for label in abundance["stratum"]])
    return pd.concat([summary, strata[summary.columns], further], ignore_index=True)


def convergence(fit: Fit, rows: pd.DataFrame) -> Finding:
    failed = failing(rows, MAX_RHAT, MIN_ESS)
    largest_rhat = rows["rhat"].max()
    least_ess = rows.loc[rows["sd"] > 0, ["ess_bulk", "ess_tail"]].min().min()
    if not (failed.rhat.any() or failed.ess.any()):
        text = f"The largest R-hat is {largest_rhat:.3f} and the smallest effective sample size {least_ess:,.0f}."
        return Finding("convergence", "yes", text)

    has_no_rhat = rows["rhat"].isna()
    rows_with_fault = {
        f"R-hat is above {MAX_RHAT} (up to {largest_rhat:.3f})": failed.rhat & ~has_no_rhat,
        "R-hat cannot be computed": failed.rhat & has_no_rhat,
        f"ESS is below {MIN_ESS} (down to {least_ess:,.0f})": failed.ess,
    }
    faults = []
    for fault, has_it in rows_with_fault.items():
        if has_it.any():
            faults.append(f"{fault} for {listing(rows['parameter'][has_it], 4)}")
    text = f"The chains have not converged: {'; '.join(faults)}. {_convergence_advice(fit)}."
    return Finding("convergence", "no", text)


def _convergence_advice(fit: Fit) -> str:
    posterior = fit.posterior
    if posterior.chains < 2:
        advice = "Run at least 2 chains"
    elif fit.hidden_from_chains:
        advice = "More draws would not mend that: first change the prior that the check on priors names"
    else:
        draws = len(posterior.theta[Node.BETA]) // posterior.chains
        advice = f"Raise mcmc.draws above {draws:,}, which extends this run"
    if fit.model.could_be_collapsed:
        advice += ", or use --form collapsed"
    return advice


def _share_pressing(posterior: Posterior, M: int | None) -> float:
    if M is None:
        return 0.0
    return pressing(M, posterior.model.study.n, posterior.parameters["N"], posterior.parameters["psi"])


def larger_M(fit: Fit) -> int | None:
    """Return the M to start again with, if `M: auto` chose one that N presses against, and a larger one could help."""
    model = fit.model
    M = fit.M
    if M is None or model.config.augmentation.M != "auto" or model.observation.bound.hopeless:
        return None
    if _share_pressing(fit.posterior, M) <= MOST_PRESSING:
        return None
    larger = enlarged(M, model.study.n, fit.auto_limit())
    return larger if larger > M else None


def ceiling(fit: Fit) -> Finding:
    """Return the finding on whether the data bound N, and M is far enough above it."""
    M = fit.M
    share = _share_pressing(fit.posterior, M)
    presses_on_M = share > MOST_PRESSING
    bound = fit.model.observation.bound
    if bound.hopeless:
        return Finding("ceiling", "no", bound.hopeless)
    if far := unruled_N(fit.likelihood, fit.posterior.theta, presses_on_M):
        source = "the priors" if M is None else "the priors and M"
        text = (
            f"{bound.cause}, so the data cannot bound N: they do not rule out {far:,}. Its mean and upper limit come "
            f"from {source}, so report only its lower limit. {bound.cure}"
        )
        return Finding("ceiling", "no", text)
    if M is not None and presses_on_M:
        text = f"M = {M} is too small: {share:.1%} of the draws press against it, which cuts off the posterior of N."
        return Finding("ceiling", "no", f"{text} {_advice_on_M(fit, M)}")
    about_M = "N has no ceiling" if M is None else f"M is {M:,}"
    upper = np.quantile(fit.posterior.parameters["N"], 0.99)
    return Finding("ceiling", "yes", f"{about_M}, and 99% of the draws of N are at most {upper:,.0f}.")


def _advice_on_M(fit: Fit, M: int) -> str:
    limit = fit.auto_limit()
    if limit <= M:
        return f"M: auto stops at {limit:,}; set a larger M yourself. {fit.model.observation.bound.cure}"
    return f"Set augmentation.M to {enlarged(M, fit.model.study.n, limit)} or more, or to auto."


def quadrature(fit: Fit) -> Finding:
    """Return the finding on whether the rule that JAGS integrated by agrees with a finer one."""
    model = fit.model
    method = model.observation.quadrature
    if model.form.padded or not method.is_used:
        return Finding("quadrature", "not tested", "The sampler needed none for this model.")
    rule = fit.likelihood.rule
    theta = method.checked(fit.posterior.theta)
    error = quadrature_error(fit.likelihood, model.likelihood(method.finer(rule)), theta)
    fault = method.fault(rule, theta)
    text = f"Against a finer rule, the log likelihood's error has an SD of {error:.2g} (allowed: {method.tolerance})."
    if error <= method.tolerance and not fault:
        return Finding("quadrature", "yes", text)
    other_form = "form: augmented" if model.has_ceiling else "form: augmented with M: auto"
    advice = f"{method.cure(rule, theta)}, or use {other_form}."
    return Finding("quadrature", "no", f"{fault or 'The quadrature is too coarse.'} {text} {advice}")


def data(model: Model) -> Finding:
    """Return the finding on whether the files were read without a serious doubt."""
    study = model.study
    if serious := [doubt for doubt in study.doubts if doubt not in study.harmless]:
        return Finding("data", "no", " ".join(serious))
    doubted = "that could change the answer" if study.harmless else "against it"
    text = f"The reading found {study.size}, and nothing in the files {doubted}."
    if study.account.guesses:
        text += " Its guesses are in the account of the data."
    return Finding("data", "yes", text)
