"""A run's results, as `fit`, `merge` and `summary` print them."""

from typing import TYPE_CHECKING

import click

from bugsda.cli.common import show_table, warn
from bugsda.text import plural

if TYPE_CHECKING:
    import pandas as pd

    from bugsda.run import Run

MOST_STRATA_SHOWN = 12
_ESTIMATE = ("mean", "sd", "q2.5", "q50", "q97.5")


def show_run(run: "Run") -> None:
    click.echo(run.title)
    show_table(run.summary[["parameter", *_ESTIMATE, "rhat", "ess_bulk"]])
    if len(run.abundance) <= MOST_STRATA_SHOWN:
        _show_strata(run)
    for totals in (run.configured_totals, run.categories):
        if totals is not None:
            show_totals(totals)
    _show_periods(run)
    click.echo()
    show_table(run.detection[["chance", "group", *_ESTIMATE]])
    _show_p_values(run)
    warn(run.warnings)
    click.echo(f"{_verdict_in_short(run)}. Results are in {run.path}")


def show_totals(table: "pd.DataFrame") -> None:
    click.echo()
    show_table(table[["by", "level", "weight", "n", *_ESTIMATE]])


def _show_strata(run: "Run") -> None:
    if unit := run.model.abundance.unit:
        click.echo(f"\nDensity is per {unit}.")
        columns = ["stratum", "n", "mean", "area", "density", "density_sd", "density_q2.5", "density_q97.5"]
    elif len(run.abundance) > 1:
        click.echo()
        columns = ["stratum", "n", *_ESTIMATE]
    else:  # the one stratum's N is the total, which has been shown
        return
    show_table(run.abundance[columns].rename(columns={"mean": "N"}))


def _show_periods(run: "Run") -> None:
    over_time = run.assessment.review.over_time
    if over_time is None:
        return
    by = "By period, in all strata" if len(run.abundance) > 1 else "By period"
    click.echo(f"\nN above is all that were alive in any period. {by}, with 95% intervals:")
    show_table(over_time)


def _show_p_values(run: "Run") -> None:
    checks = {"numbers caught by stratum": run.strata_check, "capture frequencies": run.frequency_check}
    click.echo()
    for name, check in checks.items():
        if check:
            click.echo(f"Bayesian p-value, {name}: {check.p:.3f}")


def _verdict_in_short(run: "Run") -> str:
    _convergence, *others = run.findings
    failed = [finding.check for finding in others if finding.status == "no"]
    if failed:
        checks = f"{plural(len(failed), 'this check', 'these checks')} FAILED: {', '.join(failed)}"
        return f"Converged, but {checks}" if run.converged else f"NOT CONVERGED, and {checks}"
    if not run.converged:
        return "NOT CONVERGED"
    return "Converged, with warnings" if run.warnings else "Converged"


def exit_if_unreliable(run: "Run", strict: bool) -> None:
    if strict and not run.reliable:
        click.get_current_context().exit(3)
