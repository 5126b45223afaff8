"""The page: which figures and tables go into it."""

import base64
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.errors import InputError
from bugsda.files import write_file
from bugsda.report import figures
from bugsda.report.canvas import Drawing, to_pngs
from bugsda.report.curves import effect_curves
from bugsda.report.equations import equations, priors
from bugsda.resources import render_template
from bugsda.run import Run
from bugsda.storage.formats import cells

_HEADINGS = {"q2.5": "2.5%", "q50": "50%", "q97.5": "97.5%", "rhat": "R-hat", "ess_bulk": "ESS"}
_ESTIMATE = ("mean", "sd", "q2.5", "q97.5")


class _Table(NamedTuple):
    """A table as the template takes it."""

    head: list[str]
    rows: list[list[str]]


def _table(table: pd.DataFrame) -> _Table:
    return _Table(head=[_HEADINGS.get(name, name) for name in table.columns], rows=cells(table))


def _totals(table: pd.DataFrame | None) -> _Table | None:
    if table is None:
        return None
    labels = ["by", "level"]
    if any(table["weight"]):
        labels.append("weight")
    return _table(table[[*labels, "n", *_ESTIMATE]])


def _effects(run: Run) -> pd.DataFrame:
    """Return the summary's rows of coefficients that compare one thing with another.

    Without an intercept, a factor's do not.
    """
    regressions = run.model.regressions.items()
    starts = tuple(f"{node}[" for node, regression in regressions if regression.encoder.formula.intercept)
    is_effect = [name.startswith(starts) and not name.endswith("[Intercept]") for name in run.summary["parameter"]]
    return run.summary[is_effect]


def _ratios(run: Run) -> pd.DataFrame:
    """Return each effect with its exponential, and the chance that it is positive."""
    effects = _effects(run)
    table = effects[["parameter", "mean", "q2.5", "q97.5"]].copy()
    with np.errstate(over="ignore"):
        ratios = np.exp(effects[["q50", "q2.5", "q97.5"]])
    table["ratio"] = ratios["q50"]
    table["ratio 2.5%"] = ratios["q2.5"]
    table["ratio 97.5%"] = ratios["q97.5"]
    table["P(> 0)"] = [float((run.draws.parameters[name] > 0).mean()) for name in effects["parameter"]]
    return table


def _tables(run: Run) -> dict[str, Any]:
    """Return the page's tables, by their names in the template. One that the run does not have is None."""
    review = run.assessment.review
    of_strata = ["stratum", "n", *_ESTIMATE, "pi", "area", "density", "density_q2.5", "density_q97.5"]
    return {
        "own_tables": [
            (introduction, _table(review.tables[name].drop(columns=["q25", "q50", "q75"])))
            for name, introduction in review.shown.items()
        ],
        "over_time": None if review.over_time is None else _table(review.over_time),
        "effects": _table(_ratios(run)),
        "parameters": _table(run.summary[["parameter", "mean", "sd", "q2.5", "q50", "q97.5", "rhat", "ess_bulk"]]),
        "strata": _table(run.abundance.filter(of_strata)),
        "totals": _totals(run.configured_totals),
        "categories": _totals(run.categories),
        "chances": _table(run.detection[["chance", "group", *_ESTIMATE]]),
    }


def _drawings(run: Run, other: Run | None) -> dict[str, Drawing]:
    """Return the figures that this run has, by the names of their files."""
    drawings: dict[str, Drawing] = {
        "abundance": partial(figures.abundance, run),
        "traces": partial(figures.traces, run),
        "ceiling": partial(figures.ceiling, run),
    }
    if run.model.abundance.unit:
        drawings["density"] = partial(figures.density, run)
    effects = _effects(run)
    if len(effects):
        drawings["effects"] = partial(figures.effects, effects)
    if curves := effect_curves(run):
        drawings["effect_curves"] = partial(figures.curves, curves, run.model.abundance.unit)
    if run.strata_check:
        drawings["figure1"] = partial(figures.fit_statistics, [run])
    drawings |= {name: figure.draw for name, figure in run.assessment.review.figures.items()}
    if other:
        drawings["figure1_both"] = partial(figures.fit_statistics, [run, other])
        drawings["figure2"] = partial(figures.shares, run, other)
    return drawings


def _page(run: Run, other: Run | None, images: dict[str, bytes]) -> str:
    findings = run.findings
    notes = [warning for warning in run.warnings if not any(warning in finding.text for finding in findings)]
    return render_template(
        "report.html.j2",
        run=run,
        other=other,
        study=run.model.study,
        config=run.config,
        wording=run.model.observation.wording,
        findings=findings,
        notes=notes,
        total=run.summary.set_index("parameter").loc["N"],
        own_figures=run.assessment.review.figures,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        **_tables(run),
        equations=equations(run.model, run.M) + priors(run.model),
        code=(run.path / "model.bug").read_text(encoding="utf-8"),
    )


def _check_comparable(run: Run, other: Run) -> None:
    has_same_strata = sorted(run.model.study.labels) == sorted(other.model.study.labels)
    if not has_same_strata or run.model.study.S < 2:
        raise InputError(f"{run.path} and {other.path} need the same two or more strata to be set against each other.")


@step("Writing the report")
def write_report(run: Run, other: Run | None = None) -> Path:
    """Write the run's report.html and figures/. With `other`, the two are also set against each other."""
    if other:
        _check_comparable(run, other)
    images = to_pngs(_drawings(run, other))
    (run.path / "figures").mkdir(exist_ok=True)
    for name, image in images.items():
        write_file(run.path / "figures" / f"{name}.png", image)
    path = run.path / "report.html"
    write_file(path, _page(run, other, images))
    return path
