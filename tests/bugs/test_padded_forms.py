"""The augmented and joint forms: their code reads like the paper's, and what speeds them up keeps the posterior."""

import re

import numpy as np
import pytest
from helpers import ANIMALS, CONFIGS, STRATA, assert_agrees, estimates, write_study

import bugsda
from bugsda.bugs import make_plan
from bugsda.bugs.priors import Centred
from bugsda.bugs.text import Member
from bugsda.model.priors import COEFFICIENT, Prior
from bugsda.sampling.jags import Sampler, load
from bugsda.tasks.job import checked_model, configure

FAMILIES = ["poisson", "dcm"]
PADDED_FORMS = ["augmented", "joint"]


def plan_of(config, *overrides):
    return make_plan(checked_model(configure(config, overrides)))


def deer_mouse(family, *overrides):
    return plan_of(CONFIGS / f"deer_mouse_{family}.yaml", *overrides)


def sampled_nodes(plan):
    samplers = Sampler(plan.program, plan.inits(1, 1), 1).model.console.dumpSamplers()
    return {nodes[0].partition("[")[0] for _, *nodes in samplers}


@pytest.fixture(scope="module", params=PADDED_FORMS)
def dcm_code(request):
    return deer_mouse("dcm", f"augmentation.form={request.param}").program.code


def test_each_slope_has_its_prior_on_a_line_of_its_own(dcm_code):
    assert all(f"  beta[{j}] ~ dnorm(0, 0.1)  # " in dcm_code for j in range(2, 8))


def test_the_noise_is_a_gamma(dcm_code):
    assert "noise[s] ~ dgamma(a, a)" in dcm_code


def test_no_density_enters_by_a_trick(dcm_code):
    assert not re.search("dpois|dmnorm|logdensity", dcm_code)


def test_the_centring_is_explained_once(dcm_code):
    assert dcm_code.count("covariates centred") == 1


@pytest.mark.parametrize("M", [1089, "auto"])
def test_jags_tries_only_the_regimes_for_a_padded_row(M):
    sampled = sampled_nodes(deer_mouse("poisson", f"augmentation.M={M}"))
    assert sampled & {"regime", "g", "z"} == {"regime", "z"}


def test_a_row_draws_g_directly_where_every_stratum_has_a_regime_of_its_own(tmp_path):
    config = write_study(tmp_path, detection={"formula": "(1 | stratum)"}, augmentation={"form": "augmented"})
    assert sampled_nodes(plan_of(config)) & {"regime", "g"} == {"g"}


def test_strata_whose_animals_differ_do_not_share_a_regime(tmp_path):
    config = write_study(
        tmp_path, detection={"formula": "sex"}, individuals={"formula": "site"}, augmentation={"form": "augmented"}
    )
    in_regime = plan_of(config).program.data["in_regime"]
    assert in_regime.tolist() == [[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]  # C has an occasion less than D


def test_a_checkpoint_holds_no_g_that_could_lie_outside_its_regime():
    plan = deer_mouse("poisson")
    sampler = Sampler(plan.program, plan.inits(1, 1), 1)
    sampler.update(2)
    assert sampler.state().keys() & {"g", "regime"} == {"regime"}


@pytest.mark.parametrize("formula", ["x + site", "0 + x + site", "0 + site + x + area"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_centred_chain_starts_at_the_coefficients_that_were_drawn(tmp_path, monkeypatch, family, formula):
    abundance = {"family": family, "psi": "constrained", "formula": formula}
    plan = plan_of(write_study(tmp_path, abundance=abundance, augmentation={"form": "augmented"}))
    drawn = []
    inits_at = plan.writer.inits
    monkeypatch.setattr(plan.writer, "inits", lambda w, theta, rng: drawn.append(theta) or inits_at(w, theta, rng))
    sampler = Sampler(plan.program, plan.inits(1, 1), 1)
    values = sampler.model.console.dumpState(load().console.DUMP_ALL, 1)
    assert values["beta"] == pytest.approx(drawn[0]["beta"][0])


def test_each_intercept_is_centred_at_the_means_of_its_own_rows():
    north = (STRATA.site == "n").to_numpy(float)
    design = np.column_stack([north, STRATA.x, 1 - north])
    members = [Member(f"beta[{j}]", "", Prior("normal", (0, 1), COEFFICIENT)) for j in (1, 2, 3)]
    centred = Centred("beta", members, design, weights=np.array([1, 3, 1, 1]), level=np.array([1, 0, 1]))
    assert centred.data()["beta_covariate_means"].ravel() == pytest.approx([-0.25, 0.75])


@pytest.mark.parametrize("prior", ["uniform(0, 5)", "halfcauchy(50)"])
@pytest.mark.parametrize("form", PADDED_FORMS)
def test_chains_start_however_far_apart_the_classes_and_individuals_are_drawn(tmp_path, form, prior):
    config = write_study(
        tmp_path,
        ANIMALS,
        detection={"formula": "sex + (1 | individual)", "classes": 2},
        priors={"sigma_detection": prior},
        augmentation={"form": form},
    )
    plan = plan_of(config)
    for chain in range(1, 21):
        sampler = Sampler(plan.program, plan.inits(1, chain), 1)
        sampler.update(1)
        assert np.isfinite(sampler.state()["class_logit"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_forms_agree_among_many_uneven_strata(tmp_path, family):
    """A sampler for g can be right for four strata and wrong for these."""
    config = CONFIGS / f"deer_mouse_{family}.yaml"
    quick = ["output.report=false", "mcmc.chains=2", "mcmc.draws=2500"]
    padded = bugsda.fit(config, form="augmented", out=tmp_path / "padded", overrides=quick, quiet=True)
    collapsed = bugsda.fit(config, form="collapsed", out=tmp_path / "collapsed", overrides=quick, quiet=True)
    rows = estimates(collapsed).filter(regex=r"^(beta\[|a$|N\[)", axis=0)
    assert estimates(padded).ess_bulk[rows.index].min() > 40
    assert_agrees(padded, {name: (row["mean"], row["sd"], row.mcse_mean) for name, row in rows.iterrows()})
