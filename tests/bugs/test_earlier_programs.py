"""A run continues with the BUGS program that an earlier release gave it."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, assert_agrees_exactly
from references import family_reference

import bugsda
from bugsda.bugs import make_plan
from bugsda.earlier.starts import inits_for
from bugsda.planning.starts import draw_start
from bugsda.sampling import jags
from bugsda.seeds import Purpose, generator

FOLDERS = sorted((ROOT / "tests/fixtures").glob("*format-[2-4]/*/model.bug"))
PADDED = [code.parent for code in FOLDERS if "g[i] ~" in code.read_text()]
LEAPS = ROOT / "tests/fixtures/programs-format-4/leaps-dcm"


@pytest.mark.parametrize("folder", PADDED, ids=lambda path: path.name)
def test_a_new_chain_starts_at_the_point_that_was_drawn(folder):
    run = bugsda.Run(folder)
    plan = make_plan(run.model)
    program = run.folder.program()
    _, theta = draw_start(plan.approximation, plan.likelihood, plan.M, generator(1, Purpose.START, 2))
    sampler = jags.Sampler(program, inits_for(program, plan, 1, 2), 1)
    values = sampler.model.console.dumpState(jags.load().console.DUMP_ALL, 1)
    size = theta["size"][0]
    assert np.ravel(values["gprobs"]) == pytest.approx(size / size.sum(), rel=1e-6)


@pytest.fixture(scope="module")
def continued(tmp_path_factory):
    copy = shutil.copytree(LEAPS, tmp_path_factory.mktemp("leaps") / "run")
    return bugsda.fit(copy / "config.yaml", overrides=["mcmc.chains=2", "mcmc.draws=20000"], quiet=True)


def test_a_run_with_metropolis_blocks_keeps_its_program(continued):
    assert (continued.path / "model.bug").read_text() == (LEAPS / "model.bug").read_text()


def test_a_run_with_metropolis_blocks_keeps_its_draws(continued):
    assert np.array_equal(continued.posterior["N"][:1, :20], bugsda.Run(LEAPS).posterior["N"])


def test_a_run_with_metropolis_blocks_goes_on_to_the_exact_posterior(continued):
    assert_agrees_exactly(continued, family_reference("dcm", "constrained", 40, False))
