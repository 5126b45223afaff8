"""predict, compare and simulate."""

import numpy as np
import pandas as pd
import pytest
from exact import GRID, GRID_WEIGHTS, history_chance
from helpers import ANIMALS, OCCASIONS, STRATA, estimates, invoke, refusal, write_study
from scipy import stats
from scipy.special import logit

import bugsda
from bugsda.draws import thinned
from bugsda.results.pointwise import Pointwise

PLOTS = pd.DataFrame(
    {"stratum": range(30), "x": np.linspace(100, 400, 30), "site": list("abcdef") * 5, "area": [1, 2] * 15}
)
BASE = {"beta[Intercept]": 2.5, "p": 0.4}


def simulated(folder, truth, strata=PLOTS, occasions=None, **sections):
    data = {"n_occasions": 6} if occasions is None else {}
    sections = {"augmentation": {"M": "auto"}} | sections
    config = write_study(folder, None, strata, occasions, data=data, truth=truth, **sections)
    return bugsda.simulate(config, out=folder / "sim")[0]


def fit(config, *overrides, name="run"):
    return bugsda.fit(config, out=config.parent / name, overrides=overrides, quiet=True)


def test_predictions_use_the_fits_scaling_and_levels(tmp_path):
    abundance = {"formula": "scale(x) + site + offset(log(area))"}
    run = fit(write_study(tmp_path, abundance=abundance, augmentation={"M": "none"}))
    (tmp_path / "new.csv").write_text("stratum,x,site,area\nfar,1,s,3\nnear,0,s,3\n")
    invoke("predict", run.path, tmp_path / "new.csv", "--contrast", "far", "2", "--out", tmp_path / "p.csv")
    beta = run.posterior["beta"].to_numpy().reshape(-1, 3)
    far, near = (3 * np.exp(beta @ [1, (x - STRATA.x.mean()) / STRATA.x.std(), 1]) for x in (1, 0))
    assert pd.read_csv(tmp_path / "p.csv").expected_mean.tolist() == pytest.approx([far.mean(), near.mean()])
    assert pd.read_csv(tmp_path / "p_contrasts.csv").q50.tolist() == pytest.approx(
        [np.median(far / near), np.median(far - near)]
    )
    (tmp_path / "new.csv").write_text("x,site,area\n1,west,3\n")
    assert "column 'site' has the level 'west'" in refusal("predict", run.path, tmp_path / "new.csv")


def test_r_row_names_name_new_strata_and_published_parameters(tmp_path):
    run = fit(write_study(tmp_path, abundance={"formula": "x"}, mcmc={"draws": 100}))
    (tmp_path / "new.csv").write_text('"","x"\n"far",1\n"near",0\n')
    assert bugsda.predict(run, tmp_path / "new.csv").labels == ["far", "near"]
    (tmp_path / "table.txt").write_text('"mean" "sd"\n"beta[x]" -1.25 0.5\n"p" 0.5 0.1\n')
    assert "-1.250" in invoke("summary", run.path, "--against", tmp_path / "table.txt").stdout


@pytest.mark.parametrize("form", ["augmented", "collapsed"])
def test_free_psi_gives_back_the_intercept(tmp_path, form):
    run = fit(write_study(tmp_path, abundance={"formula": "x", "psi": "free"}, augmentation={"form": form}))
    psi, N = (run.posterior[name].to_numpy().ravel() for name in ("psi", "N"))
    assert np.exp(run.model.abundance.log_lambda(run.draws.theta)).sum(axis=1) == pytest.approx(80 * psi)
    # With a flat prior and no ceiling, the expected total given N is gamma(N + 1).
    total = bugsda.predict(run, STRATA).expected.sum(axis=1)
    assert stats.kstest(stats.gamma.cdf(total, N + 1), "uniform").pvalue > 0.001


def test_new_strata_get_new_noise_and_new_groups_new_effects(tmp_path):
    truth = BASE | {"beta[Intercept]": 1.5, "a": 3, "sigma_abundance[site]": 0.5}
    abundance = {"family": "dcm", "formula": "1 + (1 | site)"}
    run = fit(simulated(tmp_path, truth, abundance=abundance, augmentation={"M": "none"}))
    prediction, theta = bugsda.predict(run, pd.DataFrame({"site": ["a", "z", "z"]})), run.draws.theta
    effects = np.log(prediction.expected / theta["a"]) - theta["beta"]
    assert effects[:, 0] == pytest.approx(theta["u_abundance"][:, 0]) and effects[:, 1] == pytest.approx(effects[:, 2])
    assert stats.kstest(effects[:, 1] / theta["sigma_abundance"][:, 0], "norm").pvalue > 0.001
    counts = stats.nbinom(theta["a"], theta["a"] / (theta["a"] + prediction.expected))
    uniform = counts.cdf(prediction.realised) - np.random.default_rng(0).random((2000, 3)) * counts.pmf(
        prediction.realised
    )
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001


def stratum_chance(animals, row, counts, logit_p):
    """Of one stratum's data, by summing over its N."""
    histories = animals.ch[animals.stratum == row.stratum]
    N, never = np.arange(len(histories), 400)[:, None], history_chance("0" * row.n_occasions, lambda *_: logit_p)
    ways = stats.binom.pmf(len(histories), N, 1 - never)
    return (counts(N) * ways).sum(axis=0) * np.prod(
        [history_chance(h, lambda *_: logit_p) / (1 - never) for h in histories], axis=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("M", ["none", 80])
@pytest.mark.parametrize("family", ["poisson", "dcm"])
def test_compare_against_exact_leave_one_out_refits(tmp_path, family, M):
    strata = pd.concat([STRATA, STRATA.assign(stratum=list("EFGH"))], ignore_index=True)
    animals = pd.concat([ANIMALS, ANIMALS[2:].replace({"stratum": dict(zip("ABC", "EFG", strict=True))})])
    sections = {
        "abundance": {"family": family, "psi": "constrained"},
        "mcmc": {"draws": 2000},
        "priors": {"a": "uniform(1, 20)"} if family == "dcm" else {},
    }
    full = write_study(tmp_path / "all", animals, strata, augmentation={"M": M}, **sections)
    pointwise = bugsda.compare(
        fit(full, "mcmc.draws=4000", "mcmc.thin=3"), fit(full, "detection.formula=caught_before", name="other")
    ).pointwise["run"]
    exact = {}
    for row in strata.itertuples():
        config = write_study(
            tmp_path / row.stratum,
            animals[animals.stratum != row.stratum],
            strata.drop(row.Index),
            augmentation={"M": "none"},
            **sections,
        )
        t = {name: values[:, 0] for name, values in fit(config).draws.theta.items()}
        counts = (
            stats.nbinom(t["a"], 1 / (1 + np.exp(t["beta"]))) if family == "dcm" else stats.poisson(np.exp(t["beta"]))
        )
        exact[row.stratum] = np.log(stratum_chance(animals, row, counts.pmf, logit(t["p"])).mean())
    # A finite M narrows the intercept, which flatters the two most surprising strata a little: see docs/workflow.md.
    assert pointwise.to_dict() == pytest.approx(exact, abs=0.15 if M == "none" else 0.35)


def test_a_stratums_own_random_effects_are_integrated_out(tmp_path):
    own = {"formula": "1 + (1 | stratum)"}
    run = fit(write_study(tmp_path, abundance=own, detection=own, priors={"sigma": "uniform(0.2, 0.6)"}))
    theta = thinned(run.draws.theta, 3)
    t, nodes = {name: values[:, 0] for name, values in theta.items()}, list(zip(GRID, GRID_WEIGHTS, strict=True))
    for s, row in enumerate(STRATA.itertuples()):
        counts = lambda N: sum(w * stats.poisson.pmf(N, np.exp(t["beta"] + z * t["sigma_abundance"])) for z, w in nodes)  # noqa: E731
        chance = sum(w * stratum_chance(ANIMALS, row, counts, t["alpha"] + z * t["sigma_detection"]) for z, w in nodes)
        assert Pointwise(run.model, run.likelihood).strata(theta)[:, s] == pytest.approx(np.log(chance), abs=1e-3)


def test_one_stratum_is_compared_by_animal_and_other_data_are_refused(tmp_path):
    truth = {"beta[Intercept]": 5.3, "alpha[Intercept]": -1, "alpha[caught_before]": 1.8}
    config = simulated(tmp_path, truth, None, detection={"formula": "caught_before"})
    mb, m0 = fit(config, name="Mb"), fit(config, "detection.formula=1", name="M0")
    comparison = bugsda.compare(m0, mb)
    assert (comparison.unit, comparison.table.run[0]) == ("animal", "Mb")
    assert comparison.table.p_loo.tolist() == pytest.approx([2, 1], abs=0.8)
    assert m0.frequency_check.p < 0.05 < mb.frequency_check.p
    assert "different data" in refusal("compare", mb.path, fit(write_study(tmp_path / "other")).path)
    assert "too few draws" in refusal("compare", mb.path, fit(config, "mcmc.draws=10", name="short").path)


def test_simulated_histories_have_the_chances_of_the_model(tmp_path):
    truth = {
        "beta[Intercept]": 10,
        "alpha[Intercept]": -0.5,
        "alpha[caught_before]": 0.6,
        "alpha[caught_last]": -0.9,
        "alpha[effort]": 0.5,
        "sigma_detection[individual]": 1,
    }
    formula = {"formula": "caught_before + caught_last + effort + (1 | individual)"}
    config = simulated(tmp_path, truth, STRATA[:1], OCCASIONS[:4], detection=formula)
    y = pd.read_csv(config.with_name("captures.csv")).filter(regex=r"y\d")
    N = pd.read_csv(config.with_name("truth.csv"), index_col=0).value["N"]
    counts = np.bincount(y.to_numpy() @ [8, 4, 2, 1], minlength=16) + np.eye(16)[0] * (N - len(y))
    logit_p = lambda k, before, last: -0.5 + 0.6 * before - 0.9 * last + 0.5 * OCCASIONS.effort[k] + GRID  # noqa: E731
    chances = np.array([history_chance(f"{h:04b}", logit_p) @ GRID_WEIGHTS for h in range(16)])
    assert stats.chisquare(counts, N * chances).pvalue > 0.001 and abs(N - np.exp(10)) < 4 * np.exp(5)


@pytest.mark.parametrize(
    ("detection", "truth"),
    [
        (
            {"formula": "sex + scale(weight)"},
            {
                "alpha[sex=m]": 0.8,
                "alpha[scale(weight)]": 0.5,
                "proportion[sex=f]": 0.7,
                "proportion[sex=m]": 0.3,
                "mean[weight:baseline]": 20,
                "mean[weight:sex=m]": 4,
                "sd[weight]": 3,
            },
        ),
        (
            {"formula": "1 + (1 | site)", "classes": 2},
            {"alpha[class=2]": 2.5, "proportion[class=2]": 0.4, "sigma_detection[site]": 0.4},
        ),
    ],
)
def test_a_simulated_study_fits_back_and_seeds_another(tmp_path, detection, truth):
    truth = truth | {"beta[Intercept]": 2.5, "beta[scale(x)]": 0.4, "alpha[Intercept]": -1}
    config = simulated(
        tmp_path, truth, detection=detection, abundance={"formula": "scale(x) + offset(log(area))"}, mcmc={"draws": 300}
    )
    run = fit(config)
    table, true = estimates(run), pd.read_csv(config.with_name("truth.csv"), index_col=0).value
    assert set(truth) <= set(table.index) and ((table["mean"] - true).abs() / table["sd"])[[*truth, "N"]].max() < 3.5
    again = bugsda.simulate(tmp_path / "config.yaml", out=tmp_path / "again", from_run=run, overrides=["truth="])[0]
    assert pd.read_csv(again.with_name("truth.csv"), index_col=0).value["beta[scale(x)]"] == pytest.approx(
        table["mean"]["beta[scale(x)]"]
    )


def test_a_missing_or_unknown_true_value_is_named(tmp_path):
    said = refusal("simulate", write_study(tmp_path, truth={"beta[Intercpt]": 1, "p": 0.5}), "--out", tmp_path / "sim")
    assert "no value for beta[Intercept]" in said and "Did you mean" in said


def test_a_design_study_is_resumable_and_the_same_whatever_the_jobs(tmp_path):
    config = write_study(
        tmp_path, None, PLOTS, data={"n_occasions": 5}, abundance={"formula": "area"}, truth=BASE | {"beta[area]": 0.7}
    )
    study = ["simulate", config, "--fit", "--out"]
    invoke(*study, tmp_path / "a", "--replicates", 3, "--jobs", 1)
    stamp = (tmp_path / "a/replicate-0001/result.json").stat().st_mtime_ns
    (tmp_path / "a/replicate-0002/result.json").write_text("{")
    for name in "ab":
        invoke(*study, tmp_path / name, "--replicates", 8, "--jobs", 2)
    assert (tmp_path / "a/replicate-0001/result.json").stat().st_mtime_ns == stamp
    assert (tmp_path / "a/design_study.csv").read_bytes() == (tmp_path / "b/design_study.csv").read_bytes()
    row = pd.read_csv(tmp_path / "a/design_study.csv", index_col=0).loc["beta[area]"]
    assert (row.power, row.replicates) == (1, 8) and abs(row.bias) < 4 * row.bias_se
    assert "other settings" in refusal(*study, tmp_path / "a", "--replicates", 8, "--set", "truth.p=0.5")


@pytest.mark.slow
@pytest.mark.parametrize("M", ["auto", "none"])
def test_a_dcm_with_a_below_one_and_many_empty_strata_mixes(tmp_path, M):
    strata = pd.DataFrame({"stratum": range(80), "x": np.linspace(-1, 1, 80)})
    truth = BASE | {"beta[x]": 0.5, "a": 0.2}
    run = fit(
        simulated(
            tmp_path,
            truth,
            strata,
            abundance={"family": "dcm", "formula": "x"},
            augmentation={"M": M},
            mcmc={"chains": 4, "draws": 2000},
        )
    )
    a = estimates(run).loc["a"]
    assert run.reliable and (run.abundance.n == 0).sum() > 30 and a["q2.5"] < 0.3 and a["q97.5"] > 0.13
