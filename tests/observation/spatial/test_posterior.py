"""Whole spatial fits against exact posteriors."""

import numpy as np
import pytest
from helpers import SHARED, assert_agrees, case_reference, estimates, needs_shared
from scipy import stats
from spatial_studies import Design, normalised, weighted_moments

import bugsda

DESIGNS = {
    "multi": {"usage": True, "detection": ("caught_here",)},
    "multi-logit": {"link": "logit", "kernel": "exponential", "detection": ("caught_before",), "twins": True},
    "proximity": {"detector": "proximity", "detection": ("sex",), "sigma": ("sex",)},
    "proximity-logit": {"detector": "proximity", "link": "logit", "mask": True, "detection": ("caught_here",)},
    "count": {"detector": "count", "usage": True, "detection": ("bait",)},
}
# With so few animals, the default priors would leave tails too long for the padded forms to cover in a test.
PRIORS = {"alpha": (0, 1), "log_sigma[Intercept]": (2, 0.25), "log_sigma": (0, 0.3)}
PADDED = ["mcmc.draws=3000", "mcmc.adapt=300", "mcmc.burnin=100"]


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_every_form_has_the_exact_posterior(tmp_path, name):
    design = Design(**DESIGNS[name])
    priors = {name: f"normal{pair}" for name, pair in PRIORS.items() if name != "log_sigma" or design.sigma}
    config = design.write(tmp_path, priors=priors)
    run = bugsda.fit(config, overrides=["mcmc.draws=2000"], quiet=True)
    step = 2.5 if design.kernel == "exponential" else 4
    exact = design.posterior(run.draws.parameters, run.M, step=step, priors=PRIORS)
    assert_agrees(run, exact, slack=0.05)
    for form in ("augmented", "joint"):
        run = bugsda.fit(config, out=tmp_path / form, form=form, overrides=PADDED, quiet=True)
        assert run.summary.ess_bulk.min() > 80
        assert_agrees(run, exact, slack=0.02)


@pytest.mark.slow
def test_the_grid_leaves_a_long_tail_of_sigma_whole(tmp_path):
    design = Design(**DESIGNS["proximity-logit"])
    config = design.write(tmp_path, priors={"log_sigma": "normal(2, 1)"})
    run = bugsda.fit(config, overrides=["mcmc.draws=4000"], quiet=True)
    exact = design.posterior(run.draws.parameters, run.M, draws=8000, priors={"log_sigma": (2, 1)})
    assert_agrees(run, exact, slack=0.02)


@pytest.mark.slow
def test_the_forms_agree_under_the_dcm_with_random_effects(tmp_path):
    priors = {"a": "uniform(2, 10)", "sigma": "uniform(0.05, 0.3)", "log_sigma": "normal(2, 0.2)"}
    sections = {
        "abundance": {"family": "dcm"},
        "detection": {"formula": "(1 | stratum)"},
        "space": {"sigma": "(1 | stratum)"},
    }
    config = Design().write(tmp_path, priors=priors, **sections)
    table = estimates(bugsda.fit(config, overrides=["mcmc.draws=3000"], quiet=True))
    run = bugsda.fit(
        config, out=tmp_path / "padded", form="augmented", overrides=[*PADDED, "mcmc.draws=5000"], quiet=True
    )
    assert run.summary.ess_bulk.min() > 80
    assert_agrees(run, {name: (row["mean"], row["sd"], row.mcse_mean) for name, row in table.iterrows()})


def posterior_by_numpy(run):
    """Return the posterior by importance sampling. The NumPy likelihood integrates over the covariate and effect."""
    model = run.model
    n = model.study.n
    nodes = ["beta", "alpha", "log_sigma", "x_mean", "x_sd", "sigma_individual"]
    sample = np.hstack([run.draws.theta[node] for node in nodes])
    proposal = stats.multivariate_t(sample.mean(axis=0), 1.2 * np.cov(sample.T), df=7, seed=1)
    x = proposal.rvs(3000)
    beta, *_, x_sd, sigma_individual = x.T
    is_under_M = np.exp(beta) * model.abundance.area.sum() < run.M
    x = x[(x_sd > 0) & (sigma_individual > 0.3) & (sigma_individual < 1) & is_under_M]

    theta = dict(zip(nodes, np.split(x, [1, 3, 4, 5, 6], axis=1), strict=True))
    catch = (np.exp(model.abundance.log_lambda(theta)) * run.likelihood.detected(theta)).sum(axis=1)
    log_likelihood = run.likelihood.records(theta).sum(axis=1) + n * x[:, 0] + (run.M - n) * np.log1p(-catch / run.M)
    log_prior = -(x[:, :3] ** 2).sum(axis=1) / 20 - x[:, 3] ** 2 / 200
    weight = normalised(log_likelihood + log_prior - proposal.logpdf(x))
    names = [name for node in nodes for name in model.parameters.blocks[node].names]
    return {name: weighted_moments(weight, values) for name, values in zip(names, x.T, strict=True)}


@pytest.mark.slow
def test_the_padded_forms_sample_what_cannot_be_collapsed(tmp_path):
    sections = {"detection": {"formula": "weight + (1 | individual)"}, "priors": {"sigma_detection": "uniform(0.3, 1)"}}
    config = Design(detection=("weight",)).write(tmp_path, **sections)
    run = bugsda.fit(config, form="augmented", overrides=PADDED, quiet=True)
    assert_agrees(run, posterior_by_numpy(run))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["jemez", "ovenbird", "smoky_bears", "stoat"])
def test_field_data_agree_with_their_references(tmp_path, name):
    run = bugsda.fit(SHARED / f"cases/spatial/{name}.yaml", out=tmp_path, quiet=True)
    assert run.reliable
    assert run.summary.ess_bulk.min() > 1000
    assert_agrees(run, case_reference(f"spatial/{name}"), slack=0.1)
    of_buffer = [finding.status for finding in run.findings if finding.check == "buffer"]
    assert of_buffer == ["no" if name == "jemez" else "yes"]
