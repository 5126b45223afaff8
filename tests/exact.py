"""Posteriors worked out without bugsda or JAGS: the likelihood by plain loops, then importance sampling.

Throughout, `t` maps each parameter's name to its draws.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

# A standard normal variable is integrated out as a weighted sum over this grid.
GRID = np.linspace(-5, 5, 25)
GRID_WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()

TUNING_ROUNDS = 4


def history_chance(history, logit):
    """Return the chance of a history such as "01.", where a "." is an occasion on which the animal was not at risk.

    `logit(k, caught_before, caught_last)` gives logit(p).
    """
    chance = 1.0
    for k, mark in enumerate(history):
        if mark != ".":
            p = expit(logit(k, "1" in history[:k], history[k - 1 : k] == "1"))
            chance = chance * (p if mark == "1" else 1 - p)
    return chance


def posterior(priors, model, draws=40_000, seed=0):
    """Return the mean, SD and Monte Carlo error of everything that `model` reports.

    `priors` maps names to SciPy distributions. `model(t)` returns the log likelihood and a dict of
    quantities; a quantity may be a (mean, variance) pair given the parameters, as N is.
    """
    # The proposal is for z, the normal scores of the priors. Each round fits it to the weighted draws of the last.
    rng = np.random.default_rng(seed)
    dimensions = len(priors)
    centre = np.zeros(dimensions)
    covariance = np.eye(dimensions)
    tuning_sizes = [draws // 5 for _ in range(TUNING_ROUNDS)]
    for size in [*tuning_sizes, draws]:
        proposal = stats.multivariate_t(centre, 1.2 * covariance, df=4, seed=rng)
        z = proposal.rvs(size).reshape(size, dimensions)
        t = {name: prior.ppf(ndtr(z[:, j].clip(-7, 7))) for j, (name, prior) in enumerate(priors.items())}
        with np.errstate(all="ignore"):
            log_likelihood, derived = model(t)
        log_weight = np.nan_to_num(log_likelihood, nan=-np.inf) - 0.5 * (z**2).sum(axis=1) - proposal.logpdf(z)
        weight = np.exp(log_weight - logsumexp(log_weight))
        centre = weight @ z
        covariance = (z - centre).T * weight @ (z - centre) + 0.01 * np.eye(dimensions)
    assert 1 / (weight**2).sum() > 1500, "the reference itself is too noisy"
    return {name: _weighted_summary(quantity, weight) for name, quantity in (t | derived).items()}


def _weighted_summary(quantity, weight):
    """Return the mean, SD and Monte Carlo error. A draw without weight may be NaN, and is left out."""
    values, variances = quantity if isinstance(quantity, tuple) else (quantity, 0)
    values = np.where(weight > 0, values, 0)
    variances = np.where(weight > 0, variances, 0)
    mean = weight @ values
    squares = (values - mean) ** 2
    return mean, np.sqrt(weight @ (squares + variances)), np.sqrt(weight**2 @ squares)


def padded_model(animals, size, chance, never, M, psi=None):
    """Return the paper's log likelihood with the padding summed out, and N and N[s] given the parameters.

    `size[s]` is eta * lambda, `chance(animal)` the chance of its history, `never[s]` that of no capture.
    """
    caught = {s: sum(animal["stratum"] == s for animal in animals) for s in size}
    log_histories = sum(np.log(chance(animal)) for animal in animals)
    if M is None:
        return _without_ceiling(caught, log_histories, size, never)

    n = len(animals)
    total = sum(size.values())
    psi = total / M if psi is None else psi
    missed = {s: psi * size[s] / total * never[s] for s in size}  # the chance that a row is an uncaught animal of s
    all_zero = 1 - psi + sum(missed.values())
    log_strata = sum(caught[s] * np.log(psi * size[s] / total) for s in size)
    log_likelihood = log_histories + log_strata + (M - n) * np.log(all_zero)

    def binomial_count(known, share):
        """Return the mean and variance of the known animals plus this share of the padding."""
        return known + (M - n) * share, (M - n) * share * (1 - share)

    quantities = {f"N[{s}]": binomial_count(caught[s], missed[s] / all_zero) for s in size}
    quantities |= {"psi": psi, "N": binomial_count(n, sum(missed.values()) / all_zero)}
    return np.where(psi < 1, log_likelihood, -np.inf), quantities


def _without_ceiling(caught, log_histories, size, never):
    """Return the same for M = None, where each stratum's uncaught animals are Poisson."""
    missed = {s: size[s] * never[s] for s in size}
    log_likelihood = log_histories + sum(caught[s] * np.log(size[s]) - size[s] + missed[s] for s in size)
    quantities = {f"N[{s}]": (caught[s] + missed[s], missed[s]) for s in size}
    all_missed = sum(missed.values())
    return log_likelihood, quantities | {"N": (sum(caught.values()) + all_missed, all_missed)}
