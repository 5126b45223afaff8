"""Real data against exact posteriors and published estimates."""

from functools import cache
from itertools import product

import pytest
from helpers import SHARED, assert_agrees, case_reference, estimates, needs_shared

import bugsda

pytestmark = needs_shared
SMALL = ["alfl_poisson", "cottontail_m0", "deermouse_mb", "ovenbird_removal"]
LARGE = ["forest_poisson", "forest_dcm", "forest_dcm_constrained", "jemez_poisson", "jemez_poisson_mb", "jemez_dcm"]

# The rabbits and the Jemez mice are unequally catchable. Under the Poisson, the mice also have a Bayesian p near 0.05.
MISFITS = {case: {"detection_fit"} for case in ("cottontail_m0", "jemez_poisson", "jemez_poisson_mb")}
MISFITS |= {"forest_poisson": {"abundance_fit"}, "jemez_dcm": {"detection_fit", "priors"}}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A function that fits a case, once for each set of arguments."""

    @cache
    def fit(case, *overrides, form="collapsed"):
        out = tmp_path_factory.mktemp(case)
        overrides = ["output.report=false", *overrides]
        return bugsda.fit(SHARED / f"cases/{case}.yaml", out=out, form=form, overrides=overrides)

    return fit


@pytest.fixture(scope="module", params=SMALL + LARGE)
def case(request):
    """Each case in turn. As a fixture, it keeps a case's tests together, so that one worker fits it for both."""
    return request.param


def test_the_collapsed_form_with_default_settings_gives_the_exact_posterior(fit, case):
    assert_agrees(fit(case), case_reference(case), slack=0.02)


def test_the_checks_fail_for_the_known_misfits_and_no_others(fit, case):
    run = fit(case)
    expected = set(MISFITS.get(case, ()))
    if case.startswith("jemez_poisson") and run.bayesian_p < 0.05:
        expected.add("abundance_fit")
    assert {finding.check for finding in run.findings if finding.status == "no"} == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"),
    [
        *product(SMALL, ("augmented", "joint")),
        ("jemez_poisson", "augmented"),
        ("jemez_dcm", "augmented"),
    ],
)
def test_the_papers_forms_give_the_exact_posterior(fit, name, form):
    assert_agrees(fit(name, form=form), case_reference(name), slack=0.02)


def test_the_default_prior_on_a_does_narrow_the_jemez_effects(fit):
    default = estimates(fit("jemez_dcm"))
    other = estimates(fit("jemez_dcm", "priors.a=cv_halfcauchy(1)"))
    assert other.sd["beta[thin]"] > 1.4 * default.sd["beta[thin]"]


def test_removal_counts_give_the_posterior_of_their_histories(fit):
    run = fit("ovenbird_removal", "data.captures=../data/ovenbird_removal/counts.csv")
    assert_agrees(run, case_reference("ovenbird_removal"), slack=0.02)


def test_individual_covariates_agree_with_the_published_huggins_estimates(fit):
    table = estimates(fit("deermouse_mb", "detection.formula=caught_before + weight + sex + adult"))
    published = {
        "alpha[caught_before]": (1.18, 0.41),
        "alpha[weight]": (0.16, 0.06),
        "alpha[sex=m]": (0.92, 0.35),
        "alpha[adult]": (-1.88, 0.63),
        "N": (47.14, 7.32),
    }
    assert {name: table.q50[name] for name in published} == {
        name: pytest.approx(mle, abs=0.5 * se) for name, (mle, se) in published.items()
    }


def test_two_classes_agree_with_program_marks_estimate_of_N(fit):
    N = estimates(fit("cottontail_m0", "detection.classes=2", "augmentation.M=auto")).loc["N"]
    assert 95.6 < N.q50 < 256.6
    assert N["q2.5"] < 135 < N["q97.5"]


def test_the_frequency_check_rejects_constant_detection_for_the_cottontails(fit):
    assert fit("cottontail_m0").frequency_check.p < 0.05


@pytest.mark.parametrize(("better", "worse"), [("forest_dcm", "forest_poisson"), ("jemez_poisson", "jemez_poisson_mb")])
def test_compare_ranks_the_better_model_first(fit, better, worse):
    table = bugsda.compare(fit(worse), fit(better)).table
    assert table.run[0] == fit(better).name
    assert table.elpd_diff[1] < -2 * table.dse[1]
