"""Can the numbers be trusted? Convergence, M, quadrature, the data and the priors, each as a plain finding."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bugsda.arrays import Array, spread
from bugsda.errors import as_yaml, listing
from bugsda.model import Model
from bugsda.model.bound import unruled_N
from bugsda.model.ceiling import MOST_PRESSING, auto_limit, enlarged, pressing
from bugsda.model.identify import NO_RECAPTURES, lacks_recaptures, ways_to_bound
from bugsda.model.likelihood import Likelihood
from bugsda.model.quadrature import TOLERANCE, quadrature_error, uses_quadrature
from bugsda.model.sensitivity import MOST_SHIFT, MOST_WIDENING, effect_names
from bugsda.results.diagnostics import failing
from bugsda.results.posterior import Posterior

MAX_RHAT = 1.01
MIN_ESS = 400
MOST_NARROWING = 1.5
QUESTIONS = {
    "convergence": "Converged?",
    "ceiling": "Is N bounded, well below M?",
    "quadrature": "Is the quadrature accurate?",
    "abundance_fit": "Does abundance fit?",
    "detection_fit": "Does detection fit?",
    "data": "Were the data read without doubt?",
    "priors": "Do the data outweigh the default priors?",
    "covariates": "Do the individual covariates fit?",
}


@dataclass
class Finding:
    check: str
    status: Literal["yes", "no", "not tested"]
    text: str

    @property
    def question(self) -> str:
        return QUESTIONS[self.check]


def judged_rows(summary: pd.DataFrame, abundance: pd.DataFrame) -> pd.DataFrame:
    strata = abundance.assign(parameter=[f"N[{label}]" for label in abundance["stratum"]])
    return pd.concat([summary, strata[summary.columns]], ignore_index=True)


def convergence(posterior: Posterior, rows: pd.DataFrame) -> Finding:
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
    more = f"Raise mcmc.draws above {len(posterior.theta['beta']) // posterior.chains:,}, which extends this run"
    advice = "Run at least 2 chains" if posterior.chains < 2 else more
    sooner = "" if posterior.model.config.augmentation.form == "collapsed" else ", or use --form collapsed"
    return Finding("convergence", "no", f"The chains have not converged: {'; '.join(said)}. {advice}{sooner}.")


def presses_on_M(posterior: Posterior, M: int | None) -> float:
    """The share of draws near the ceiling, if that is too many; else 0."""
    named = posterior.parameters
    share = pressing(M, posterior.model.study.n, named["N"], named["psi"]) if M else 0.0
    return share if share > MOST_PRESSING else 0.0


def ceiling(likelihood: Likelihood, posterior: Posterior, M: int | None) -> Finding:
    model, share = posterior.model, presses_on_M(posterior, M)
    ways = ways_to_bound(model.study, model.detection)
    if lacks_recaptures(model.study):
        return Finding("ceiling", "no", NO_RECAPTURES)
    if far := unruled_N(likelihood, posterior.theta, bool(share)):
        cause = "Recaptures are too few"
        if model.study.is_removal or {"caught_before", "caught_last"} & set(model.detection.encoder.formula.names()):
            cause = f"The {'catches' if model.study.is_removal else 'numbers of new animals'} do not fall enough"
        where = "" if model.detection.constant else ", overall or in some group"
        return Finding(
            "ceiling",
            "no",
            f"{cause}{where}, so the data cannot bound N: they do not rule out {far:,}. Its mean and upper limit come "
            f"from the priors{' and M' * bool(M)}, so report only its lower limit. {ways}",
        )
    upper = f"99% of the draws of N are at most {np.quantile(posterior.parameters['N'], 0.99):,.0f}."
    if M is None or not share:
        return Finding("ceiling", "yes", f"M is {M:,}, and {upper}" if M else f"N has no ceiling, and {upper}")
    if auto_limit(model.study.n) <= M:
        advice = f"M: auto stops at {auto_limit(model.study.n):,}; set a larger M yourself. {ways}"
    else:
        advice = f"Set augmentation.M to {enlarged(M, model.study.n)} or more, or to auto."
    text = f"M = {M} is too small: {share:.1%} of the draws press against it, which cuts off the posterior of N."
    return Finding("ceiling", "no", f"{text} {advice}")


def quadrature(likelihood: Likelihood, posterior: Posterior) -> Finding:
    model, rule = likelihood.model, likelihood.rule
    if model.config.augmentation.form != "collapsed" or not uses_quadrature(model):
        return Finding("quadrature", "not tested", "The sampler needed none for this model.")
    error = quadrature_error(model, rule, spread(posterior.theta, 200))
    text = f"Against a finer rule, the log likelihood's error has an SD of {error:.2g} (allowed: {TOLERANCE})."
    if error <= TOLERANCE:
        return Finding("quadrature", "yes", text)
    advice = f"Set detection.nodes to {3 * max(rule.individual, rule.covariate)}, or use form: augmented"
    return Finding(
        "quadrature", "no", f"The quadrature is too coarse. {text} {advice}{' with M: auto' * (not model.has_ceiling)}."
    )


def data(model: Model) -> Finding:
    study = model.study
    if doubts := [*filter(None, [study.misread]), *study.warnings]:
        return Finding("data", "no", " ".join(doubts))
    guesses = " Its guesses are in the account of the data." * bool(study.account.guesses)
    return Finding("data", "yes", f"The reading found {study.size}, and nothing in the files against it.{guesses}")


def _most_moved(posterior: Posterior, weight: Array, widening: float) -> str | None:
    """The effect or N whose 95% interval these weights on the draws change most, if they change it materially."""
    changes = {}
    for name in [*effect_names(posterior.model), "N"]:
        draws = posterior.parameters[name]
        old, new = (np.quantile(draws, [0.025, 0.5, 0.975], weights=w, method="inverted_cdf") for w in (None, weight))
        slack = 3 * (name == "N")  # a count's limits move in whole steps
        size = max(
            (np.ptp(old) + slack) / (np.ptp(new) + slack + 1e-300) / widening,
            (abs(new[1] - old[1]) - slack) / (draws.std() + 1e-300) / MOST_SHIFT,
        )
        shown = ["{0:{2}} to {1:{2}}".format(*ends[::2], ",.0f" if name == "N" else ".3g") for ends in (new, old)]
        changes[f"the interval of {name} would be {shown[0]} in place of {shown[1]}"] = size
    worst = max(changes, key=lambda text: changes[text])
    return worst if changes[worst] > 1 else None


def _decisive_tails(posterior: Posterior) -> list[str]:
    """Vague priors whose reach the data do not limit, which a normal approximation cannot see."""
    blocks, theta, found = posterior.model.parameters.blocks, posterior.theta, []
    for node in (node for node in blocks if node.startswith("sigma")):
        for name, prior, draws in zip(blocks[node].names, blocks[node].priors, theta[node].T, strict=True):
            top = prior.support[1]
            if not prior.is_vague or (draws > 0.9 * top).mean() < 0.01:
                continue
            if change := _most_moved(posterior, 1.0 * (draws <= max(top / 2, np.quantile(draws, 0.1))), MOST_WIDENING):
                found.append(
                    f"{name} reaches the top of its prior, {prior}, and with a lower top {change}. Give it a prior "
                    f"from what else is known, as in priors: {{{as_yaml(name)}: halfnormal(1)}}."
                )
    if "class_shift" in blocks and (prior := blocks["class_shift"].priors[0]).is_vague:
        logits = theta["alpha"][:, :1] + theta["class_shift"]
        if change := _most_moved(
            posterior,
            1.0 * (logits[:, 0] >= min(-prior.centre_and_spread[1], np.quantile(logits[:, 0], 0.9))),
            MOST_NARROWING,
        ):
            found.append(
                f"The data cannot rule out a class that is almost never caught, so the prior alpha[Intercept] ~ "
                f"{prior} decides how large it may be: without one, {change}. Use fewer classes, or a prior from "
                f"what else is known, as in priors: {{{as_yaml('alpha[Intercept]')}: {as_yaml('normal(-1, 1.5)')}}}."
            )
    return found


def priors(posterior: Posterior, decisive: list[str]) -> Finding:
    if faults := decisive + _decisive_tails(posterior):
        return Finding("priors", "no", " ".join(faults))
    text = f"Relaxing them moves no effect, nor N, by {MOST_SHIFT} SD, and no SD by {MOST_WIDENING - 1:.0%}."
    return Finding("priors", "yes", text)
