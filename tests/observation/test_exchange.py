"""Another observation model takes the closed one's place, and every command works with it unchanged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, FORMS, STRATA, assert_agrees, invoke, write_study
from markupsafe import Markup
from scipy.special import gammaln

import bugsda
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.priors import stated
from bugsda.bugs.program import padded
from bugsda.bugs.text import members
from bugsda.data import Study
from bugsda.model.abundance import build_abundance
from bugsda.model.code import CollapsedPart, CollapsedText, PaddedPart, PaddedText
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood
from bugsda.model.observation import Bound, Observation
from bugsda.model.parameters import Guess, block_of
from bugsda.model.priors import SCALE
from bugsda.model.quadrature import Quadrature
from bugsda.model.review import Figure, Finding, Review
from bugsda.model.settings import read_settings
from bugsda.model.wording import Wording
from bugsda.observation import kinds
from bugsda.results.diagnostics import describe

M = 60


class CountLikelihood(Likelihood):
    regime = np.zeros(len(STRATA), int)
    information = np.zeros(len(STRATA))

    def _each(self, theta):
        times = self.model.study.times_caught
        return times * np.log(theta["intensity"]) - theta["intensity"] - gammaln(times + 1)

    def detected(self, theta):
        return np.tile(-np.expm1(-theta["intensity"]), self.model.study.S)

    def records(self, theta):
        return self._each(theta) @ np.eye(self.model.study.S)[self.model.study.stratum]

    def given_caught(self, scored):
        return lambda theta: self._each(theta) - np.log(self.detected(theta)[:, :1])

    def by_combination(self, theta, rng):
        yield theta["N_stratum"][..., None]


@dataclass
class PaddedCounts(PaddedPart):
    likelihood: Likelihood
    M: int

    def text(self):
        prior = stated(members(self.likelihood.model.parameters.blocks["intensity"]))
        return PaddedText(prior, row="    times[i] ~ dpois(z[i] * intensity)")

    def data(self):
        return {"times": padded(self.likelihood.model.study.times_caught, self.M, 0)}

    def inits(self, theta, rng):
        return {}

    def size(self):
        return self.M, self.M


@dataclass
class CollapsedCounts(CollapsedPart):
    likelihood: Likelihood

    def text(self):
        prior = mapped_block(self.likelihood.model, "intensity")
        return CollapsedText(
            prior, "  never_chance[1] <- exp(-intensity)", ["captures * log(intensity) - n * intensity"]
        )

    def data(self):
        return {"captures": self.likelihood.model.study.times_caught.sum()}


@dataclass
class CountReview(Review):
    theta: dict
    frequency_check = None
    findings = (Finding("detection_fit", "not tested", "Counts have no check."),)

    @property
    def tables(self):
        caught = describe(-np.expm1(-self.theta["intensity"]))
        return {"detection": pd.DataFrame({"chance": "caught at all", "group": "all", **caught})}

    @property
    def figures(self):
        return {"intensity": Figure("The intensity.", lambda figure: figure.subplots().hist(self.theta["intensity"]))}


@dataclass
class Counts(Observation):
    """Each animal is caught a Poisson number of times."""

    study: Study
    bound = Bound(None, "Recaptures are too few", "Trap for longer.")
    quadrature = Quadrature()
    wording = Wording({"trapping": "continuous"}, {}, {}, "trapped throughout", Markup("Counts were Poisson."), "", [])

    def __post_init__(self):
        self.individuals, self.groupings = Individuals(self.study.n, read_settings(self.study, "1", [])), {}

    @classmethod
    def columns(cls, config):
        return {}

    @classmethod
    def build(cls, config, study, coding):
        return build_abundance(config.abundance, study, coding), cls(study)

    def blocks(self, book):
        return [block_of(book, "intensity", SCALE, ["intensity"], ["uniform(0, 8)"])]

    @property
    def regressions(self):
        return {}

    def first_guess(self):
        return {"intensity": Guess([1.0])}

    def check_identified(self, book):
        return []

    def likelihood(self, model, rule):
        return CountLikelihood(model, rule)

    def padded(self, likelihood, M):
        return PaddedCounts(likelihood, M)

    def collapsed(self, likelihood, approximation):
        return CollapsedCounts(likelihood)

    def simulate(self, model, theta, rng):
        stratum = np.repeat(self.study.labels, theta["N_stratum"][0])
        return {"captures": pd.DataFrame({"stratum": stratum, "y": rng.poisson(theta["intensity"][0], len(stratum))})}

    def review(self, likelihood, theta, chains, seed):
        return CountReview(theta)


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", {"counts": kinds.Kind(Counts, lambda _: True)})
    return write_study(tmp_path, augmentation={"M": M}, mcmc={"draws": 2000})


def on_a_grid():
    beta, intensity = np.meshgrid(np.linspace(-1, np.log(M / len(STRATA)), 600), np.linspace(0.01, 8, 600))
    n, captures = len(ANIMALS), ANIMALS.ch.str.count("1").sum()
    missed = (M - n) * np.log1p(len(STRATA) * np.exp(beta) * np.expm1(-intensity) / M)
    weight = np.exp(-(beta**2) / 20 + n * beta + captures * np.log(intensity) - n * intensity + missed)
    means = {
        name: (np.average(x, weights=weight), x)
        for name, x in {"beta[Intercept]": beta, "intensity": intensity}.items()
    }
    return {name: (m, np.average((x - m) ** 2, weights=weight) ** 0.5, 0) for name, (m, x) in means.items()}


@pytest.mark.parametrize("form", FORMS)
def test_its_posterior_is_the_exact_one(config, form):
    run = bugsda.fit(config, form=form)
    assert run.summary.ess_bulk.min() > 400
    assert_agrees(run, on_a_grid())


def test_the_other_commands_ask_it(config, tmp_path):
    assert "continuous" in invoke("check", config).stdout
    poisson = bugsda.fit(config, overrides=["output.report=true", "mcmc.draws=300"])
    page = (poisson.path / "report.html").read_text()
    assert all(text in page for text in ("Counts were Poisson.", "Counts have no check.", "The intensity."))
    dcm = bugsda.fit(config, out=tmp_path / "dcm", overrides=["abundance.family=dcm", "mcmc.draws=300"])
    assert np.isfinite(bugsda.compare(poisson.path, dcm.path).table.elpd_loo).all()
    expected = bugsda.predict(poisson.path, STRATA[:1]).table.expected_mean[0]
    assert expected == pytest.approx(poisson.abundance["mean"].mean(), rel=0.1)
    simulated = bugsda.simulate(config, out=tmp_path / "simulated", from_run=poisson.path)[0]
    assert list(pd.read_csv(simulated.with_name("captures.csv"))) == ["stratum", "y"]
