"""`export`, read back by R's coda and posterior packages and by ArviZ."""

import io
import os
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ANIMALS, ROOT, STRATA, invoke, refusal, write_study

import bugsda
from bugsda.storage import draw_files

AWKWARD = ['Ridge #1, "east"', "O'Brien\\2", "=Åsen", "D"]
OTHER_RUN = ROOT / "tests/fixtures/format-1/collapsed"  # of other data, with two chains


def in_r(package, code, folder):
    """Run R code with a package loaded, and return the table that it ends with."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", f"library({package})"], check=False).returncode:
        pytest.skip(f"needs R's {package}")
    (folder / "read.R").write_text(f"suppressMessages(library({package}))\nwrite.csv({{{code}}}, stdout())")
    text = subprocess.check_output(["Rscript", "read.R"], cwd=folder, env=os.environ | {"LC_ALL": "C.UTF-8"})
    return pd.read_csv(io.BytesIO(text), index_col=0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    animals = ANIMALS.replace({"stratum": dict(zip("ABCD", AWKWARD, strict=True))})
    strata = STRATA.assign(stratum=AWKWARD, site=["wet low", "wet low", "dry", "dry"])
    abundance = {"family": "dcm", "formula": "site"}
    mcmc = {"chains": 3, "draws": 300, "thin": 2, "adapt": 100, "burnin": 50}
    folder = tmp_path_factory.mktemp("exported")
    return bugsda.fit(write_study(folder, animals, strata, abundance=abundance, mcmc=mcmc))


def tables_of(run):
    """Return the summary and the abundance table as one, with the names that R gets."""
    strata = run.abundance.assign(parameter=[f"N_stratum[{name}]" for name in ['Ridge #1; "east"', *AWKWARD[1:]]])
    return pd.concat([run.summary, strata]).set_index("parameter")


def test_coda_reads_the_chains_and_agrees(run, tmp_path):
    invoke("export", run.path, "--format", "coda", "--out", tmp_path)
    code = """x <- read.openbugs(quiet = TRUE)
        stopifnot(gelman.diag(x, multivariate = FALSE)$psrf["p", 1] < 1.1)
        data.frame(summary(x)$statistics, start = start(x), end = end(x), thin = thin(x), chains = nchain(x),
                   last = as.matrix(x[[2]])[300, ])"""
    found = in_r("coda", code, tmp_path)
    ours = tables_of(run)
    assert found.loc[ours.index, ["Mean", "SD"]].to_numpy() == pytest.approx(ours[["mean", "sd"]].to_numpy())
    assert found.loc["p", ["start", "end", "thin", "chains"]].tolist() == [152, 750, 2, 3]
    assert found["last"]["p"] == pytest.approx(float(run.posterior["p"][1, -1]), rel=1e-13)


def test_a_name_that_r_cannot_quote_still_leaves_the_index_readable(tmp_path):
    draw_files.write_coda_index(tmp_path / "CODAindex.txt", {'N[q\\"r]': np.zeros((1, 2)), "p": np.zeros((1, 2))})
    assert in_r("coda", 'read.table("CODAindex.txt", row.names = 1)', tmp_path).index.tolist() == ['N[q\\ "r]', "p"]


def test_posterior_reads_the_table_and_agrees(run, tmp_path):
    invoke("export", run.path, "--format", "csv", "--out", tmp_path)
    code = """x <- as_draws_df(read.csv("draws.csv", check.names = FALSE))
        stopifnot(nchains(x) == 3, niterations(x) == 300)
        data.frame(lapply(summarise_draws(x, mean, sd, rhat), unclass), row.names = 1)"""
    found = in_r("posterior", code, tmp_path)
    ours = tables_of(run)
    assert found.loc[ours.index].to_numpy() == pytest.approx(ours[["mean", "sd", "rhat"]].to_numpy(), rel=1e-3)


@pytest.mark.slow
def test_a_comma_in_a_label_is_no_second_index_and_no_two_labels_collide(tmp_path):
    labels = ["a,b", "a;b", "plot [1]", "plot [2]"]
    animals = ANIMALS.replace({"stratum": dict(zip("ABCD", labels, strict=True))})
    strata = STRATA.assign(stratum=labels, site=["n,1", "n,1", "s", "s"], hab=["dry", "wet, low", "wet, low", "dry"])
    config = write_study(tmp_path, animals, strata, abundance={"formula": "hab + (1 | site)"}, mcmc={"draws": 100})
    fitted = bugsda.fit(config)
    bugsda.export(fitted, format="csv", out=tmp_path)
    code = """x <- as_draws_rvars(as_draws_df(read.csv("draws.csv", check.names = FALSE)))
        stopifnot(lengths(lapply(x, dim)) == 1)
        data.frame(mean = unlist(lapply(x[c("N_stratum", "beta", "u_abundance")], function(v) c(mean(v)))))"""
    found = in_r("posterior", code, tmp_path)["mean"]
    names = [f"N_stratum.{label}" for label in ("a;;b", "a;b", "plot [1]", "plot [2]")]
    assert found[names].tolist() == pytest.approx(fitted.abundance["mean"].tolist())
    assert {"beta.hab=wet; low", "u_abundance.site=n;1"} <= set(found.index)


def test_the_table_holds_every_draw_exactly(run, tmp_path):
    assert bugsda.export(run, format="csv", out=tmp_path / "new/mine.csv").files == [tmp_path / "new/mine.csv"]
    table = pd.read_csv(tmp_path / "new/mine.csv", converters={"a": float})
    assert table.iloc[300, :3].to_dict() == {".chain": 2, ".iteration": 1, ".draw": 301}
    assert np.array_equal(table["a"], run.posterior["a"].to_numpy().ravel())
    assert table["N"].dtype.kind == "i"


def export_for_arviz(run, folder, beside):
    """Export a run with its log likelihood as it would be beside these others, and return the file."""
    file = folder / f"{run.name}.nc"
    flags = [f"--beside={other.path}" for other in beside if other is not run]
    invoke("export", run.path, "--format", "arviz", "--out", file, *flags)
    return file


def assert_arviz_agrees(runs, folder, beside=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        opened = {run.name: arviz.from_netcdf(export_for_arviz(run, folder, beside)) for run in runs}
        ours = bugsda.compare(*runs).table.set_index("run")
        # ArviZ allows for autocorrelation in the length of the tail that it smooths, unless it is given `reff`.
        exactly = {name: arviz.loo(draws, pointwise=True, reff=1.0) for name, draws in opened.items()}
        # Before version 1 it also rounds that length up, where arviz-stats rounds it down.
        recent = arviz.__version__ >= "1"
        unrounded = {"round_to": "none"} if recent else {}
        for given, tolerance in ((exactly, 1e-6 if recent else 0.01), (opened, 0.2)):
            theirs = arviz.compare(given, **unrounded)
            elpd = theirs["elpd_loo" if "elpd_loo" in theirs else "elpd"]
            assert elpd[ours.index].tolist() == pytest.approx(ours.elpd_loo.tolist(), abs=tolerance)
            assert theirs.dse[ours.index].tolist() == pytest.approx(ours.dse.tolist(), abs=tolerance)


@pytest.mark.parametrize("strata", [STRATA, None], ids=["by stratum", "by animal"])
def test_arviz_scores_as_compare_does_whatever_the_order_of_the_files(tmp_path, strata):
    animals = ANIMALS if strata is not None else ANIMALS.query("stratum != 'C'").drop(columns="stratum")
    backwards = None if strata is None else strata[::-1]
    configs = {
        "m0": write_study(tmp_path / "a", animals, strata),
        "mb": write_study(tmp_path / "b", animals[::-1], backwards, detection={"formula": "caught_before"}),
    }
    assert_arviz_agrees([bugsda.fit(config, out=tmp_path / name) for name, config in configs.items()], tmp_path)


def test_covariates_are_scored_only_beside_runs_that_model_them(tmp_path):
    config = write_study(tmp_path, individuals={"covariates": "sex"})
    runs = [
        bugsda.fit(config, out=tmp_path / name, overrides=[f"detection.formula={formula}"])
        for name, formula in (("same", "1"), ("differs", "sex"))
    ]
    assert_arviz_agrees(runs, tmp_path, beside=runs)
    assert "--beside" in invoke("export", runs[0].path, "--format", "arviz", "--out", tmp_path / "alone").stderr


def test_an_export_may_be_repeated_and_warns_of_the_run_each_time(run, tmp_path):
    for _ in range(2):
        assert "failed the check" in invoke("export", run.path, "--format", "coda", "--out", tmp_path).stderr


def test_an_export_replaces_no_other_unless_asked(run, tmp_path):
    bugsda.export(run, format="coda", out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "--overwrite" in refusal("export", OTHER_RUN, "--format", "coda", "--out", tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_an_export_leaves_no_chain_of_an_earlier_one(run, tmp_path):
    bugsda.export(run, format="coda", out=tmp_path)
    invoke("export", OTHER_RUN, "--format", "coda", "--out", tmp_path, "--overwrite")
    assert sorted(os.listdir(tmp_path)) == ["CODAchain1.txt", "CODAchain2.txt", "CODAindex.txt"]


@pytest.mark.parametrize(("format", "own"), [("csv", "summary.csv"), ("arviz", "posterior.nc"), ("coda", "chains")])
def test_an_export_never_changes_the_runs_own_files(run, format, own):
    assert "own files" in refusal("export", run.path, "--format", format, "--out", run.path / own, "--overwrite")


def test_a_file_of_another_format_is_refused(run, tmp_path):
    assert "or a .nc file" in refusal("export", run.path, "--format", "arviz", "--out", tmp_path / "draws.csv")


def test_a_run_on_other_data_cannot_be_scored_beside_it(run, tmp_path):
    said = refusal("export", run.path, "--format", "arviz", "--out", tmp_path, "--beside", OTHER_RUN)
    assert "different data" in said
