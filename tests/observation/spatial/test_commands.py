"""Spatial models through the commands: refusals, the verdict, and the workflow."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import CONFIGS, invoke, refusal
from spatial_studies import Design

import bugsda
from bugsda.draws import select_draws
from bugsda.observation.spatial import Spatial
from bugsda.observation.spatial.quadrature import GridQuadrature
from bugsda.results.pointwise import Pointwise
from bugsda.tasks.job import checked_model, configure

EXAMPLE = CONFIGS / "spatial.yaml"
COARSE = {"spacing": 22, "reach": 80}
ROUGH = ["space.buffer=20", "space.spacing=25", "space.sigma=1", "space.detector=single"]
SHORT = ["mcmc.chains=2", "mcmc.draws=150", "mcmc.burnin=20", "output.report=false"]


def flags(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def finding(run, check):
    return next(finding for finding in run.findings if finding.check == check)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return bugsda.fit(EXAMPLE, out=tmp_path_factory.mktemp("example"), overrides=SHORT[:3], quiet=True)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["space.detector=multi"], "is in two traps on occasion"),
        (["space.link=logit"], "a count detector has a rate"),
        (
            ["detection.formula=weight"],
            "'weight' cannot be collapsed, since each animal would need a grid of its own. Use form: augmented",
        ),
        (["detection.formula=(1 | individual)"], "(1 | individual) cannot be collapsed"),
        (["detection.formula=weight * bait"], "'bait' cannot interact with a continuous covariate"),
        (["detection.formula=bait + I(2 * bait)"], "is collinear"),
        (["detection.classes=2"], "not built for spatial models"),
        (["space.sigma=weight"], "'weight' is continuous"),
        (["space.sigma=bait"], "'bait' is no column of the strata or the animals"),
        (["space.buffer=50 m"], "without the unit"),
        (["space.spacing=0.001"], "The grid of activity centres needs about"),
        (["augmentation.form=augmented", "augmentation.M=90000000"], "Use --form collapsed"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, settings, words):
    assert words in refusal("fit", Design("count").write(tmp_path), *flags(*settings))
    assert not (tmp_path / "run").exists()


@pytest.fixture
def without_moves(tmp_path):
    config = Design().write(tmp_path)
    captures = pd.read_csv(tmp_path / "captures.csv")
    captures.assign(trap=captures.groupby("id").trap.transform("first")).to_csv(tmp_path / "captures.csv", index=False)
    return config


def test_a_study_with_no_move_is_refused(without_moves):
    assert "was recaptured in a second trap, so sigma cannot be estimated" in refusal("check", without_moves)


def test_a_prior_on_sigma_stands_in_for_moves_with_a_warning(without_moves):
    assert "rest on your prior" in invoke("check", without_moves, *flags("priors.log_sigma=normal(1.5, 0.2)")).stderr


def test_without_traps_the_model_is_closed_and_says_so():
    text, warnings = bugsda.check(EXAMPLE, overrides=["data.traps="])
    assert "p (constant)" in text
    assert "not spatial" in warnings[0]


def assert_names_the_rough_settings(warnings):
    for words in ("biases density upward, by about", "wider than sigma", "as multi-catch"):
        assert words in " ".join(warnings)


def test_a_narrow_buffer_and_wide_cells_are_named_before_a_fit():
    _, warnings = bugsda.check(EXAMPLE, overrides=ROUGH)
    assert_names_the_rough_settings(warnings)


def test_a_narrow_buffer_and_wide_cells_fail_the_verdict(tmp_path):
    run = bugsda.fit(EXAMPLE, out=tmp_path, overrides=[*ROUGH, *SHORT], quiet=True)
    assert_names_the_rough_settings(run.warnings)
    assert [finding(run, check).status for check in ("buffer", "quadrature")] == ["no", "no"]


def test_a_mask_that_is_tight_on_one_side_is_named(tmp_path):
    cells = pd.DataFrame([(x, y) for x in range(-5, 170, 10) for y in range(-75, 170, 10)], columns=["x", "y"])
    cells.to_csv(tmp_path / "mask.csv", index=False)
    _, (warning,) = bugsda.check(EXAMPLE, overrides=[f"data.mask={tmp_path / 'mask.csv'}", "space.sigma=1"])
    assert "The mask ends 10 m from the traps" in warning


def test_unread_counts_are_refused(tmp_path):
    config = Design("count").write(tmp_path)
    captures = pd.read_csv(tmp_path / "captures.csv").groupby(["stratum", "id", "occasion", "trap", "dead"]).size()
    captures.rename("n_photos").to_csv(tmp_path / "captures.csv")
    assert "set data.frequency: n_photos" in refusal("check", config)


def test_a_run_in_another_unit_is_no_truth(example, tmp_path):
    arguments = ["--from-run", example.path, "--out", tmp_path, *flags("space.unit=km2")]
    assert "estimates animals per ha" in refusal("simulate", EXAMPLE, *arguments)


@pytest.mark.slow
def test_an_automatic_buffer_that_proves_too_narrow_is_widened(tmp_path, monkeypatch):
    monkeypatch.setattr(Spatial, "settle", lambda *_: {"buffer": 25.0})
    run = bugsda.fit(EXAMPLE, out=tmp_path, overrides=["space.sigma=1", *SHORT], quiet=True)
    assert run.record["settled_before"] == [{"buffer": 25}]
    assert finding(run, "buffer").status == "yes"
    area = (90 + 2 * run.record["settled"]["buffer"]) ** 2 / 1e4
    longer = bugsda.fit(EXAMPLE, out=tmp_path, overrides=["space.sigma=1", *SHORT, "mcmc.draws=160"], quiet=True)
    assert longer.record["run_id"] == run.record["run_id"]
    assert longer.abundance.area[0] == bugsda.Run(tmp_path).abundance.area[0] == pytest.approx(area)


@pytest.mark.slow
def test_an_automatic_grid_that_proves_too_coarse_is_refined(tmp_path, monkeypatch):
    choose = GridQuadrature.choose

    def coarse_at_first(quadrature, approximation, likelihood_at):
        if "spacing" in approximation.model.config.settled:
            return choose(quadrature, approximation, likelihood_at)
        return COARSE

    monkeypatch.setattr(GridQuadrature, "choose", coarse_at_first)
    run = bugsda.fit(EXAMPLE, out=tmp_path, overrides=SHORT, quiet=True)
    assert len(run.record["settled_before"]) == 1
    assert run.record["quadrature"]["spacing"] < 13
    assert finding(bugsda.Run(tmp_path), "quadrature").status == "yes"


def test_density_is_abundance_over_area(example):
    table = example.abundance
    assert table.density.to_numpy() == pytest.approx(table["mean"] / table.area)


def test_the_report_has_the_spatial_figures(example):
    figures = {path.stem for path in (example.path / "figures").iterdir()}
    assert {"density", "maps", "detection_function", "distances"} <= figures


def test_the_report_gives_the_unit_of_density(example):
    assert "per ha" in (example.path / "report.html").read_text()


def test_the_example_passes_every_check_after_convergence(example):
    assert all(finding.status == "yes" for finding in example.findings[1:])


def test_the_detection_table_begins_with_g0(example):
    g0 = -np.expm1(-np.exp(example.draws.parameters["alpha[Intercept]"]))
    assert example.detection["mean"][0] == pytest.approx(g0.mean())


def test_centres_lie_amid_their_captures(example):
    captures, traps = (pd.read_csv(CONFIGS / f"spatial/simulated_{name}.csv") for name in ("captures", "traps"))
    middles = captures.merge(traps).groupby("id").agg(x=("x", "mean"), y=("y", "mean"), n=("x", "size"))
    centres = pd.read_csv(example.path / "centres.csv").set_index("id").loc[middles.index]
    gaps = np.hypot(centres.x - middles.x, centres.y - middles.y)
    assert (gaps < centres.sd).all()
    assert gaps[middles.n > 2].median() < 2


def test_predict_gives_density_and_the_animals_on_an_area(example):
    prediction = bugsda.predict(example, pd.DataFrame({"stratum": ["a", "b"], "thinned": [0, 1], "area": [1, 30]}))
    table = prediction.table
    beta = example.draws.theta["beta"]
    assert table.density_mean.to_numpy() == pytest.approx(np.exp(beta.cumsum(axis=1)).mean(axis=0), rel=0.02)
    assert table.expected_mean.to_numpy() == pytest.approx(table.density_mean * np.array([1, 30]))
    assert prediction.contrasts(("b", "a"))["mean"][0] == pytest.approx(np.exp(beta[:, 1]).mean())


@pytest.mark.slow
def test_a_stratums_own_effects_are_integrated_out_of_its_score(tmp_path, monkeypatch):
    sections = {"detection": {"formula": "(1 | stratum)"}, "space": {"sigma": "(1 | stratum)", "spacing": 5}}
    config = Design("count").write(
        tmp_path, priors={"sigma": "uniform(0.1, 0.4)"}, mcmc={"draws": 10, "burnin": 20}, **sections
    )
    run = bugsda.fit(config, quiet=True)
    theta = select_draws(run.draws.theta, slice(3))
    adaptive = Pointwise(run.model, run.likelihood).strata(theta)
    monkeypatch.setattr(type(run.likelihood), "information", np.full(2, 60))
    assert adaptive == pytest.approx(Pointwise(run.model, run.likelihood).strata(theta), abs=0.03)


@pytest.fixture(scope="module")
def trap_happy(tmp_path_factory):
    """Three models' runs on animals that return to the traps that caught them."""
    folder = tmp_path_factory.mktemp("trap_happy")
    truth = ["detection.formula=caught_here", "truth.alpha[caught_here]=2"]
    (config,) = bugsda.simulate(EXAMPLE, out=folder / "data", seed=1, overrides=truth)
    models = {
        "true": [],
        "plain": ["detection.formula=1", "space.buffer=90"],
        "closed": ["data.traps=", "detection.formula=1"],
    }
    runs = {}
    for name, own in models.items():
        runs[name] = bugsda.fit(config, out=folder / name, overrides=[*own, *SHORT], quiet=True)
    return runs


@pytest.mark.slow
def test_the_check_on_moves_passes_the_true_model_and_mends_the_false_one(trap_happy):
    assert finding(trap_happy["true"], "movement_fit").status == "yes"
    assert "Try caught_here in detection.formula" in finding(trap_happy["plain"], "movement_fit").text


@pytest.mark.slow
def test_compare_prefers_the_true_model(trap_happy):
    assert bugsda.compare(trap_happy["plain"], trap_happy["true"]).table.run.tolist() == ["true", "plain"]


@pytest.mark.slow
def test_a_spatial_run_is_not_compared_with_a_closed_one(trap_happy):
    assert "different data" in refusal("compare", trap_happy["true"].path, trap_happy["closed"].path)


@pytest.mark.slow
def test_a_design_study_shows_that_traps_can_be_too_far_apart(tmp_path):
    config = tmp_path / "design.yaml"
    truth = {"beta[Intercept]": 3, "alpha[Intercept]": -1, "sigma_space": 10}
    config.write_text(json.dumps({"data": {"trap_grid": {"rows": 6, "columns": 6}, "n_occasions": 5}, "truth": truth}))
    widths = []
    for spacing in (18, 45):
        settings = flags(f"data.trap_grid.spacing={spacing}", "mcmc.draws=200")
        invoke("simulate", config, "--out", tmp_path / str(spacing), "--replicates", 4, "--fit", "--seed", 1, *settings)
        table = pd.read_csv(tmp_path / str(spacing) / "design_study.csv").set_index("parameter")
        assert abs(table.bias["sigma_space"]) < table.interval_width["sigma_space"] / 2
        widths.append(table.interval_width["alpha[Intercept]"])
    assert widths[0] < widths[1]


def test_a_simulated_study_keeps_the_design(tmp_path):
    design = Design("count", usage=True, mask=True, detection=("bait",), seed=3)
    config = design.write(tmp_path, truth=design.truth)
    (simulated,) = bugsda.simulate(config, out=tmp_path / "simulated", seed=1)
    old, new = (checked_model(configure(path)) for path in (config, simulated))
    assert np.array_equal(old.study.space.effort, new.study.space.effort)
    assert new.study.removed.any()
    assert np.array_equal(old.abundance.area, new.abundance.area)
    assert np.array_equal(old.observation.detection.W, new.observation.detection.W)


@pytest.mark.slow
def test_chains_run_apart_merge_to_the_local_run(example, tmp_path):
    shutil.copytree(CONFIGS / "spatial", tmp_path / "spatial")
    for chain in (2, 1):
        invoke("fit", shutil.copy(EXAMPLE, tmp_path), "--out", tmp_path / "run", "--chain", chain, *flags(*SHORT))
    assert bugsda.merge(tmp_path / "run", quiet=True).summary.equals(example.summary)


def test_init_guesses_the_detector(tmp_path):
    Design("proximity").write(tmp_path)
    invoke("init", tmp_path / "new", "--captures", tmp_path / "captures.csv", "--traps", tmp_path / "traps.csv")
    assert "proximity, half-normal kernel" in invoke("check", tmp_path / "new/config.yaml").stdout
