"""The BUGS code, data and initial values."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from generated import PLAIN, studies, write
from helpers import CONFIGS, STRATA, invoke, write_study
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bugsda
from bugsda.bugs import make_plan
from bugsda.config import load_config
from bugsda.tasks.job import checked_model


def statements(code):
    return {re.sub(r"\s", "", line) for line in re.sub("#.*", "", code).splitlines() if "~" in line or "<-" in line}


def test_one_covariate_and_constant_detection_give_the_panels():
    common = """p ~ dunif(0, 1)
        log(lam[s]) <- inprod(X[s, ], beta[])
        beta[1] ~ dnorm(0, 0.1)
        g[i] ~ dcat(gprobs[])
        z[i] ~ dbern(psi)
        mu[i] <- z[i] * p
        y[i] ~ dbin(mu[i], K)
        N <- sum(z[1:M])"""
    first = "beta[2] ~ dnorm(0, 0.1) \n psi <- sum(lam[]) / M \n gprobs[s] <- lam[s] / sum(lam[])"
    second = """a ~ dunif(0, 1000) \n b <- 1 \n psi ~ dunif(0, 1) \n eta[s] ~ dgamma(a, b)
        size[s] <- eta[s] * lam[s] \n gprobs[s] <- size[s] / sum(size[])"""
    for family, own in (("poisson", first), ("dcm", second)):
        code = bugsda.render(CONFIGS / "voles.yaml", overrides=[f"abundance.family={family}"])
        assert statements(code) == statements(common) | statements(own)


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_users_text_never_becomes_bugs_code(tmp_path, form):
    def code(level):
        config = write_study(
            tmp_path, strata=STRATA.assign(site=["n", "n", level, level]), abundance={"formula": "site"}
        )
        return re.sub("#.*", "", bugsda.render(config, form=form))

    assert code("s\n}\nN <- 0 /*") == code("s")


@pytest.mark.skipif(not shutil.which("jags"), reason="the jags program is not installed")
@pytest.mark.parametrize("form", ["augmented", "joint", "collapsed"])
def test_plain_jags_runs_what_render_writes(tmp_path, form):
    config = write_study(
        tmp_path, abundance={"formula": "x + site"}, detection={"formula": "sex"}, mcmc={"draws": 2000}
    )
    invoke("render", config, "--form", form, "--out", tmp_path / "plain")
    subprocess.run(["jags", "run.jags"], cwd=tmp_path / "plain", check=True, capture_output=True)
    index = pd.read_csv(tmp_path / "plain/CODAindex.txt", sep=" ", header=None, index_col=0)
    draws = np.loadtxt(tmp_path / "plain/CODAchain1.txt")[index.loc["beta[2]", 1] - 1 : index.loc["beta[2]", 2], 1]
    ours = bugsda.fit(config, quiet=True).summary.set_index("parameter").loc["beta[x]"]
    assert draws.mean() == pytest.approx(ours["mean"], abs=0.25 * ours["sd"])


@st.composite
def padded_plans(draw):
    """A plan for a simulated study in a padded form, with each animal's stratum counted from 1."""
    occasions, animals = draw(studies("wide"))
    assume(any(history.count("1") > 1 for _, history in animals))
    augmentation = {"M": len(animals) + draw(st.integers(1, 60)), "form": draw(st.sampled_from(["augmented", "joint"]))}
    with tempfile.TemporaryDirectory() as folder:
        config = {"data": write(Path(folder), "wide", occasions, animals, PLAIN), "augmentation": augmentation}
        plan = make_plan(checked_model(load_config(config)))
    return plan, [list(occasions).index(label) + 1 for label, _ in animals]


@settings(max_examples=30)
@given(padded_plans())
def test_the_animals_caught_are_padded_to_m_rows_with_zeros(case):
    plan, strata = case
    n = len(strata)
    data = plan.program.data
    assert data["g"][:n].tolist() == strata
    assert len(data["g"]) == len(data["y"]) == plan.M
    assert not data["y"][n:].any()


@settings(max_examples=30)
@given(padded_plans(), st.integers(0, 99))
def test_only_the_padding_starts_with_values_and_they_are_possible(case, seed):
    plan, strata = case
    n = len(strata)
    S = plan.model.study.S
    data = plan.program.data
    inits = plan.inits(seed, 1)
    possible = {"regime": range(1, len(data["in_regime"]) + 1)} if "regime" in data else {"g": range(1, S + 1)}
    if plan.model.form.joint:
        possible["g"] = range(1, S + 2)
    else:
        possible["z"] = [0, 1]
    for node, values in possible.items():
        assert np.isnan(data[node][n:]).all()
        assert np.isnan(inits[node][:n]).all()
        assert np.isin(inits[node][n:], values).all()


@settings(max_examples=30)
@given(padded_plans(), st.integers(0, 99))
def test_chains_start_apart_and_with_psi_below_1(case, seed):
    plan, _ = case
    first = plan.inits(seed, 1)
    assert plan.model.study.S * np.exp(first["beta"][0]) < plan.M
    assert first["p"] != plan.inits(seed, 2)["p"]
