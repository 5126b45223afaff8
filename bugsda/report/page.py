"""The page: which figures and tables go into it."""

import base64
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.errors import InputError
from bugsda.files import write_file
from bugsda.report import figures
from bugsda.report.canvas import Drawing, to_png
from bugsda.report.curves import effect_curves
from bugsda.report.equations import equations, priors
from bugsda.resources import render_template
from bugsda.run import Run
from bugsda.storage.formats import cells

_INTERVAL = {"q2.5": "2.5%", "q50": "50%", "q97.5": "97.5%", "rhat": "R-hat", "ess_bulk": "ESS"}


def _table(table: pd.DataFrame) -> dict[str, Any]:
    return {"head": [_INTERVAL.get(name, name) for name in table.columns], "rows": cells(table)}


def _totals(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return _table(table[["by", "level", *["weight"] * any(table["weight"]), "n", "mean", "sd", "q2.5", "q97.5"]])


def _effects(run: Run) -> pd.DataFrame:
    """Coefficients that compare one thing with another. Without an intercept, a factor's do not."""
    nodes = tuple(f"{node}[" for node, each in run.model.regressions.items() if each.encoder.formula.intercept)
    chosen = [name.startswith(nodes) and not name.endswith("[Intercept]") for name in run.summary["parameter"]]
    return run.summary[chosen]


def _ratios(run: Run, effects: pd.DataFrame) -> pd.DataFrame:
    table = effects[["parameter", "mean", "q2.5", "q97.5"]].copy()
    with np.errstate(over="ignore"):
        table["ratio"], table["ratio 2.5%"], table["ratio 97.5%"] = np.exp(
            effects[["q50", "q2.5", "q97.5"]]
        ).T.to_numpy()
    table["P(> 0)"] = [float((run.draws.parameters[name] > 0).mean()) for name in effects["parameter"]]
    return table


def _drawings(run: Run, other: Run | None) -> dict[str, Drawing]:
    drawings: dict[str, Drawing] = {
        "abundance": partial(figures.abundance, run),
        "traces": partial(figures.traces, run),
        "ceiling": partial(figures.ceiling, run),
    }
    if run.model.abundance.unit:
        drawings["density"] = partial(figures.density, run)
    if len(effects := _effects(run)):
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


@step("Writing the report")
def write_report(run: Run, other: Run | None = None) -> Path:
    """Write the run's report.html and figures/. With `other`, the two are also set against each other."""
    if other and (sorted(run.model.study.labels) != sorted(other.model.study.labels) or run.model.study.S < 2):
        raise InputError(f"{run.path} and {other.path} need the same two or more strata to be set against each other.")
    images = {name: to_png(draw) for name, draw in _drawings(run, other).items()}
    (run.path / "figures").mkdir(exist_ok=True)
    for name, image in images.items():
        write_file(run.path / "figures" / f"{name}.png", image)
    findings = run.findings
    by_stratum = [
        "stratum",
        "n",
        "mean",
        "sd",
        "q2.5",
        "q97.5",
        "pi",
        "area",
        "density",
        "density_q2.5",
        "density_q97.5",
    ]
    review = run.assessment.review
    page = render_template(
        "report.html.j2",
        run=run,
        other=other,
        study=run.model.study,
        config=run.config,
        wording=run.model.observation.wording,
        own_figures=review.figures,
        own_tables=[
            (text, _table(review.tables[name].drop(columns=["q25", "q50", "q75"])))
            for name, text in review.shown.items()
        ],
        over_time=None if review.over_time is None else _table(review.over_time),
        findings=findings,
        notes=[warning for warning in run.warnings if not any(warning in finding.text for finding in findings)],
        total=run.summary.set_index("parameter").loc["N"],
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        effects=_table(_ratios(run, _effects(run))),
        parameters=_table(run.summary[["parameter", "mean", "sd", *_INTERVAL]]),
        strata=_table(run.abundance.filter(by_stratum)),
        totals=_totals(run.configured_totals),
        categories=_totals(run.categories),
        chances=_table(run.detection[["chance", "group", "mean", "sd", "q2.5", "q97.5"]]),
        equations=equations(run.model, run.M) + priors(run.model),
        code=(run.path / "model.bug").read_text(encoding="utf-8"),
    )
    write_file(run.path / "report.html", page)
    return run.path / "report.html"
