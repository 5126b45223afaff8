"""Posteriors worked out without bugsda or JAGS: the likelihood by plain loops, then importance sampling."""

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

GRID = np.linspace(-5, 5, 25)
GRID_WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def history_chance(history, logit):
    """`logit(k, before, last)` gives logit(p). A '.' is an occasion on which the animal was not at risk."""
    chance = 1.0
    for k, mark in enumerate(history):
        if mark != ".":
            p = expit(logit(k, "1" in history[:k], history[k - 1 : k] == "1"))
            chance = chance * (p if mark == "1" else 1 - p)
    return chance


def posterior(priors, model, draws=40_000, seed=0):
    """The mean, SD and Monte Carlo error of everything that `model` reports.

    `priors` maps names to SciPy distributions. `model(t)` returns the log likelihood and a dict of
    quantities; a quantity may be a (mean, variance) pair given the parameters, as N is.
    """
    rng, d = np.random.default_rng(seed), len(priors)
    centre, cover = np.zeros(d), np.eye(d)
    for size in (*[draws // 5] * 4, draws):
        proposal = stats.multivariate_t(centre, 1.2 * cover, df=4, seed=rng)
        z = proposal.rvs(size).reshape(size, d)
        t = {name: prior.ppf(ndtr(z[:, j].clip(-7, 7))) for j, (name, prior) in enumerate(priors.items())}
        with np.errstate(all="ignore"):
            log_likelihood, derived = model(t)
        log_weight = np.nan_to_num(log_likelihood, nan=-np.inf) - 0.5 * (z**2).sum(axis=1) - proposal.logpdf(z)
        w = np.exp(log_weight - logsumexp(log_weight))
        centre = w @ z
        cover = (z - centre).T * w @ (z - centre) + 0.01 * np.eye(d)
    assert 1 / (w**2).sum() > 1500, "the reference itself is too noisy"
    summary = {}
    for name, value in (t | derived).items():
        mean, variance = (np.where(w > 0, part, 0) for part in (value if isinstance(value, tuple) else (value, 0)))
        m = w @ mean
        summary[name] = (m, np.sqrt(w @ ((mean - m) ** 2 + variance)), np.sqrt(w**2 @ (mean - m) ** 2))
    return summary


def padded_model(animals, size, chance, never, M, psi=None):
    """The paper's likelihood with the padding summed out, and N and N[s] given the parameters.

    `size[s]` is eta * lambda, `chance(animal)` the chance of its history, `never[s]` that of no capture.
    """
    n, total = len(animals), sum(size.values())
    caught = {s: sum(animal["stratum"] == s for animal in animals) for s in size}
    seen = sum(np.log(chance(animal)) for animal in animals)
    if M is None:
        missed = {s: size[s] * never[s] for s in size}
        log_likelihood = seen + sum(caught[s] * np.log(size[s]) - size[s] + missed[s] for s in size)
        counts = {f"N[{s}]": (caught[s] + missed[s], missed[s]) for s in size}
        return log_likelihood, counts | {"N": (n + sum(missed.values()), sum(missed.values()))}
    psi = total / M if psi is None else psi
    missed = {s: psi * size[s] / total * never[s] for s in size}
    zero = 1 - psi + sum(missed.values())
    log_likelihood = seen + sum(caught[s] * np.log(psi * size[s] / total) for s in size) + (M - n) * np.log(zero)

    def count(known, share):
        return known + (M - n) * share, (M - n) * share * (1 - share)

    counts = {f"N[{s}]": count(caught[s], missed[s] / zero) for s in size}
    return np.where(psi < 1, log_likelihood, -np.inf), counts | {"psi": psi, "N": count(n, sum(missed.values()) / zero)}
