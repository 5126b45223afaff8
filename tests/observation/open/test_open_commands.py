"""The commands on open models, and the checks' verdict on simulated faults."""

import shutil
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from click.testing import Result
from helpers import CONFIGS, invoke, refusal
from open_studies import CASES, INTERVALS, RAIN, ROBUST, Case, simulated
from scipy.special import expit

import bugsda

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return bugsda.fit(CASES["strata"].write(tmp_path_factory.mktemp("open"), augmentation={"M": "none"}), quiet=True)


def predicted(prediction, stratum, quantity):
    return prediction.periods.query("stratum == @stratum and quantity == @quantity")["mean"].to_numpy()


class Example(NamedTuple):
    """The open example's run, and what `fit` printed."""

    run: bugsda.Run
    said: Result


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    invoke("init", folder, "--example", "open")
    said = invoke("fit", folder / "config.yaml", "--out", folder / "run", "--strict")
    return Example(bugsda.Run(folder / "run"), said)


def test_the_example_converges_without_a_warning(example):
    assert "Converged. " in example.said.stdout
    assert "Warning" not in example.said.stderr


def test_the_terminal_and_the_report_show_the_periods(example):
    page = (example.run.path / "report.html").read_text()
    assert "survival to the next" in example.said.stdout
    assert "<h2>Over time</h2>" in page
    assert (example.run.path / "figures/over_time.png").exists()


def test_the_example_s_report_says_that_its_data_are_simulated(example):
    assert "simulated data" in (example.run.path / "report.html").read_text()


def test_the_table_of_periods_has_each_quantity_where_it_is_defined(example):
    periods = pd.read_csv(example.run.path / "periods.csv")
    assert list(periods) == ["stratum", "period", "quantity", *example.run.summary.columns[1:], "name"]
    assert periods["name"][0] == "2024-04-08"
    spans = periods.groupby("quantity").period.agg(["min", "max"]).T.to_dict("list")
    assert spans == {"N": [1, 6], "recruits": [2, 6], "survival": [1, 5], "growth": [2, 6]}


def test_the_totals_add_up_over_strata_and_over_the_sexes(example):
    periods = pd.read_csv(example.run.path / "periods.csv")
    totals = pd.read_csv(example.run.path / "period_totals.csv")
    alive = totals.query("quantity == 'N'").pivot(index="period", columns="level", values="mean")
    assert alive["all"].tolist() == pytest.approx(periods.query("quantity == 'N'").groupby("period")["mean"].sum())
    assert alive["all"].tolist() == pytest.approx(alive["f"] + alive["m"])


def test_survival_in_the_totals_is_over_the_whole_interval(example):
    totals = pd.read_csv(example.run.path / "period_totals.csv")
    t = example.run.draws.parameters
    males = totals.query("level == 'm' and quantity == 'survival' and period == 4")["mean"].item()
    monthly = expit(t["survival[Intercept]"] + t["survival[sex=m]"])
    assert males == pytest.approx((monthly ** (56 / 30.4375)).mean())


FUTURE = pd.DataFrame({"rain": [1.0, -2.0]})


@pytest.fixture(scope="module")
def projection(run):
    return bugsda.predict(run, ahead=2, interval=3, future=FUTURE)


def test_a_projection_goes_on_from_the_animals_that_are_left(run, projection):
    t = run.draws.parameters
    lost = sum(a.dead and "1" in a.ch[-2:] for a in simulated(ROBUST).query("stratum == 'B'").itertuples())
    N = run.posterior["N_period"].sel(stratum="B", period=4).to_numpy().ravel() - lost
    expected = []
    for rain in FUTURE.rain:
        recruits = np.exp(t["recruitment[Intercept]"] + t["recruitment[x]"] + t["recruitment[rain]"] * rain)
        N = N * expit(t["survival[Intercept]"] + t["survival[x]"]) ** 3 + 3 * recruits
        expected.append(N.mean())
    assert predicted(projection, "B", "expected_N") == pytest.approx(expected)
    assert predicted(projection, "B", "N") == pytest.approx(expected, abs=4 * (max(expected) / len(N)) ** 0.5)


def test_a_projection_s_contrast_is_of_its_last_period(projection):
    difference = projection.contrasts(("B", "A")).set_index("contrast").loc["difference", "mean"]
    last = {s: predicted(projection, s, "expected_N")[-1] for s in "AB"}
    assert difference == pytest.approx(last["B"] - last["A"])


def test_a_projection_s_total_is_the_sum_of_its_strata(projection):
    assert predicted(projection, "(all)", "N") == pytest.approx(sum(predicted(projection, s, "N") for s in "ABC"))


def test_a_new_stratum_is_followed_from_the_first_period_and_borrows_an_unknown_future(run):
    t = run.draws.parameters
    x = 0.5
    prediction = bugsda.predict(run, pd.DataFrame({"stratum": ["new"], "x": [x]}), ahead=1)
    N = np.exp(t["beta[Intercept]"] + t["beta[x]"] * x)
    phi = expit(t["survival[Intercept]"] + t["survival[x]"] * x)
    without_rain = t["recruitment[Intercept]"] + t["recruitment[x]"] * x
    rates = [np.exp(without_rain + t["recruitment[rain]"] * rain) for rain in RAIN[1:]]
    expected = [N.mean()]
    for interval, rate in zip([*INTERVALS, 1], [*rates, np.mean(rates, axis=0)], strict=True):
        N = N * phi**interval + interval * rate
        expected.append(N.mean())
    found = predicted(prediction, "new", "expected_N")
    assert found[:-1] == pytest.approx(expected[:-1])
    assert found[-1] == pytest.approx(expected[-1], rel=0.02)
    assert any("'rain' from one of the study's own intervals" in warning for warning in prediction.warnings)


def test_a_future_period_has_a_new_random_effect_that_the_strata_share(tmp_path):
    config = Case([]).write(tmp_path, open={"recruitment": "(1 | period)"}, priors={"sigma": "uniform(0.5, 0.6)"})
    run = bugsda.fit(config, quiet=True, overrides=["augmentation.M=none"])
    t = run.draws.parameters

    def moment(k):
        """Return that of one stratum's lambda, which is lognormal."""
        return np.exp(k * t["recruitment[Intercept]"] + (k * t["sigma_recruitment[period]"]) ** 2 / 2).mean()

    total = bugsda.predict(run, ahead=1).periods.query("quantity == 'recruits'").set_index("stratum").loc["(all)"]
    variance = moment(2) - moment(1) ** 2
    assert total["mean"] == pytest.approx(3 * moment(1), rel=0.08)
    assert total["sd"] == pytest.approx((3 * moment(1) + 9 * variance) ** 0.5, rel=0.15)


def test_predict_without_strata_asks_how_far_to_go_ahead(run):
    assert "--ahead" in refusal("predict", run.path)


def test_a_column_outside_its_fitted_range_is_named_once(run):
    warnings = bugsda.predict(run, pd.DataFrame({"x": [3]})).warnings
    assert warnings.count("Some rows lie outside the fitted range of x.") == 1


def test_the_future_needs_a_row_for_each_period_ahead(run, tmp_path):
    (tmp_path / "future.csv").write_text("rain\n1\n")
    assert "each of the 2 periods" in refusal("predict", run.path, "--ahead", 2, "--future", tmp_path / "future.csv")


@pytest.mark.parametrize("cell", ["NA", "about 1", "#DIV/0!"])
def test_a_faulty_cell_of_the_future_is_named_by_its_line(run, tmp_path, cell):
    (tmp_path / "future.csv").write_text(f"rain,note\n1,a\n{cell},b\n")
    assert "future.csv, line 3" in refusal("predict", run.path, "--ahead", 2, "--future", tmp_path / "future.csv")


def test_predict_writes_the_periods_ahead(run, tmp_path):
    invoke("predict", run.path, "--ahead", 2, "--out", tmp_path / "ahead.csv")
    assert set(pd.read_csv(tmp_path / "ahead.csv").period) == {5, 6}


def test_chains_that_ran_apart_and_were_extended_give_the_same_periods(run, tmp_path):
    config = CASES["strata"].write(tmp_path, augmentation={"M": "none"})
    for chain in (1, 2):
        bugsda.fit(config, chain=chain, quiet=True)
    assert bugsda.merge(tmp_path / "run", quiet=True).periods.equals(run.periods)
    longer = bugsda.fit(config, overrides=["mcmc.draws=1100"], quiet=True)
    assert np.array_equal(longer.posterior["p"][:, :1000], run.posterior["p"])
    assert "--chain" in invoke("submit", config, "--dry-run").stdout


def test_the_draws_of_each_period_are_exported(run, tmp_path):
    bugsda.export(run, format="csv", out=tmp_path / "draws.csv")
    mean = run.periods.query("stratum == 'B' and period == 3 and quantity == 'recruits'")["mean"].item()
    assert pd.read_csv(tmp_path / "draws.csv")["recruits[B,3]"].mean() == pytest.approx(mean)


def test_compare_prefers_the_model_that_made_the_data(tmp_path):
    design = shutil.copytree(CONFIGS, tmp_path / "configs") / "open.yaml"
    bugsda.simulate(design, out=tmp_path / "data", seed=1, overrides=["truth.survival[sex=m]=-2.5"])

    def fitted(survival):
        overrides = ["output.report=false", "mcmc.draws=300", f"open.survival={survival}"]
        return bugsda.fit(tmp_path / "data/config.yaml", out=tmp_path / survival, overrides=overrides, quiet=True)

    table = bugsda.compare(fitted("1"), fitted("sex")).table
    assert table.run.tolist() == ["sex", "1"]
    assert table.elpd_diff[1] < -2 * table.dse[1]


def test_a_design_study_recovers_the_truth_and_the_numbers_alive(tmp_path):
    (tmp_path / "design.yaml").write_text(
        "data: {n_occasions: 8}\nopen: {intervals: [0, 1, 0, 3, 0, 0.5, 0]}\ndetection: {formula: caught_before}\n"
        "truth:\n  beta[Intercept]: 6\n  recruitment[Intercept]: 5\n  phi: 0.7\n  alpha[Intercept]: 0\n  "
        "alpha[caught_before]: 1"
    )
    invoke("simulate", tmp_path / "design.yaml", "--out", tmp_path / "study", "--replicates", 16, "--fit", "--seed", 1)
    table = pd.read_csv(tmp_path / "study/design_study.csv").set_index("parameter")
    assert {"phi", "N", "alive[1]", "alive[4]"} <= set(table.index)
    assert (table.bias.abs() < 4 * table.bias_se).all()


@pytest.mark.parametrize("intervals", [[1, 2, 1, 3, 1], [0, 1, 2, 0, 3]])
def test_a_period_without_trapping_survives_a_simulation(tmp_path, intervals):
    captures = pd.DataFrame({"ch": ["11.011", "01.110"]})
    truth = {"beta[Intercept]": 4, "recruitment[Intercept]": 3, "p": 0.5, "phi": 0.8}
    design = {"data": {"captures": captures}, "open": {"intervals": intervals}, "truth": truth}
    shown, _ = bugsda.check(bugsda.simulate(design, out=tmp_path, seed=1)[0])
    between_periods = ", ".join(str(step) for step in intervals if step)
    assert f"intervals:             {between_periods}\n" in shown


def test_init_writes_an_open_config_that_reads_a_dated_log(tmp_path):
    rows = ["id,session,date"]
    for session, month in {1: "2024-02", 2: "2024-04", 3: "2024-07"}.items():
        rows += [f"a,{session},{month}-01", f"b,{session},{month}-02", f"a,{session},{month}-02"]
    (tmp_path / "log.csv").write_text("\n".join(rows))
    said = invoke("init", tmp_path / "study", "--open", "--captures", tmp_path / "log.csv")
    assert "read as the period" in said.stderr
    shown = invoke("check", tmp_path / "study/config.yaml").stdout
    assert "3 (robust design, with up to 2" in shown
    assert "1.971, 2.99, in units of 1 month" in shown


def trapped(transients=0.0, dependence=0.0, pulse=1, males=0.0):
    """Return the animals caught in 7 periods, with faults that a constant model leaves out.

    These are a share of transients, trap dependence on the logit scale, a factor on the recruits of period 4, and the
    males' further chance of leaving.
    """
    rng = np.random.default_rng(2)
    entry = np.repeat(np.arange(7), [250, 100, 100, 100 * pulse, 100, 100, 100])
    is_male = rng.random(len(entry)) < 0.5
    is_transient = rng.random(len(entry)) < transients
    intervals_survived = rng.geometric(0.25 + males * is_male) - 1
    last = np.where(is_transient, entry, entry + intervals_survived)
    y = np.zeros((len(entry), 7), int)
    for t in range(7):
        y[:, t] = (entry <= t) & (t <= last) & (rng.random(len(entry)) < expit(dependence * y[:, t - 1]))
    table = pd.DataFrame(y, columns=[f"y{t + 1}" for t in range(7)]).assign(sex=np.where(is_male, "m", "f"))
    return table[y.any(axis=1)].reset_index(drop=True)


@pytest.mark.parametrize(
    ("fault", "check", "words", "cure"),
    [
        ({"transients": 0.4}, "survival_fit", "transients pass through", None),
        (
            {"dependence": 1.5},
            "survival_fit",
            "caught_last_period to detection",
            "detection.formula=caught_last_period",
        ),
        ({"dependence": -1.5}, "survival_fit", "less often caught in the next", "detection.formula=caught_last_period"),
        ({"pulse": 3}, "period_fit", "Period 4 caught", "open.recruitment=(1 | period)"),
        ({"males": 0.25}, "survival_fit", "sex to open.survival", "open.survival=sex"),
    ],
)
def test_a_fault_is_named_and_its_cure_works(tmp_path, fault, check, words, cure):
    config = {"data": {"captures": trapped(**fault)}, "open": {}, "individuals": {"covariates": "sex"}}
    config |= {"augmentation": {"form": "collapsed"}, "mcmc": {"draws": 300, "seed": 1}, "output": {"report": False}}

    def finding(*overrides):
        run = bugsda.fit(config, out=tmp_path / str(len(overrides)), overrides=overrides, quiet=True)
        return next(finding for finding in run.findings if finding.check == check)

    before = finding()
    assert before.status == "no"
    assert words in before.text
    if cure:
        assert finding(cure).status == "yes"


def test_a_large_population_is_checked_on_a_part_of_it(tmp_path):
    truth = {"beta[Intercept]": 9, "recruitment[Intercept]": 8, "phi": 0.7, "p": 0.5}
    design = {"data": {"n_occasions": 5}, "open": {}, "truth": truth, "augmentation": {"form": "collapsed"}}
    config = bugsda.simulate(design, out=tmp_path, seed=1)[0]
    run = bugsda.fit(config, out=tmp_path / "run", overrides=["output.report=false"], quiet=True)
    assert not run.warnings
    assert any("% of the animals" in finding.text for finding in run.findings)


def test_confounding_is_said_before_sampling_and_fails_its_check(tmp_path):
    formulas = {"open": dict.fromkeys(("survival", "recruitment"), "period"), "detection": {"formula": "period"}}
    said = invoke("fit", CASES["one occasion"].write(tmp_path, mcmc={"draws": 50}, **formulas))
    assert said.stderr.index("confounded") < said.stderr.index("iterations")
    assert "identified" in said.stdout
