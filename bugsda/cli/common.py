"""The options and the printing that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bugsda.choices import FORMS
from bugsda.errors import InputError

if TYPE_CHECKING:
    from bugsda.run import Run

PATH = click.Path(path_type=Path)
MOST_STRATA_SHOWN = 12

form_option = click.option(
    "--form",
    type=click.Choice(list(FORMS)),
    help="How to write the model; collapsed is fastest.",
)
set_option = click.option("--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", help="Override the config.")
seed_option = click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", help="The random seed.")
jobs_option = click.option(
    "--jobs", type=click.IntRange(1), metavar="N", help="Processes at a time [default: usable CPUs]."
)
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress.")
strict_option = click.option("--strict", is_flag=True, help="Exit 3 if not converged or M is too small.")
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Delete a different job's run instead of moving it aside."
)
csv_option = click.option("--out", type=PATH, metavar="FILE", help="Also write the table to this CSV file.")
time_option = click.option("--max-time", metavar="4h", help="Stop at a checkpoint within this time, and exit 75.")


def max_seconds(text: str | None) -> float | None:
    if text is None:
        return None
    from bugsda.config.schema import seconds

    try:
        return seconds(text)
    except ValueError as error:
        raise InputError(f"--max-time {text}: {error}.") from None


def warn(warnings: Iterable[str], kind: str = "Warning") -> None:
    from bugsda.text import printable

    for warning in warnings:
        click.echo(f"{kind}: {printable(warning)}", err=True)


def show_table(table: Any, out: Path | None = None) -> None:
    from bugsda.storage.formats import to_text

    click.echo(to_text(table))
    save_table(table, out)


def save_table(table: Any, out: Path | None) -> None:
    from bugsda.files import write_file
    from bugsda.storage.formats import to_csv

    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_file(out, to_csv(table))


def show_totals(table: Any) -> None:
    click.echo()
    show_table(table[["by", "level", "weight", "n", "mean", "sd", "q2.5", "q50", "q97.5"]])


def show_run(run: "Run") -> None:
    click.echo(run.title)
    show_table(run.summary[["parameter", "mean", "sd", "q2.5", "q50", "q97.5", "rhat", "ess_bulk"]])
    if (unit := run.model.abundance.unit) and len(run.abundance) <= MOST_STRATA_SHOWN:
        click.echo(f"\nDensity is per {unit}.")
        columns = ["stratum", "n", "mean", "area", "density", "density_sd", "density_q2.5", "density_q97.5"]
        show_table(run.abundance[columns].rename(columns={"mean": "N"}))
    elif 1 < len(run.abundance) <= MOST_STRATA_SHOWN:
        click.echo()
        show_table(run.abundance[["stratum", "n", "mean", "sd", "q2.5", "q50", "q97.5"]].rename(columns={"mean": "N"}))
    for totals in (run.configured_totals, run.categories):
        if totals is not None:
            show_totals(totals)
    if (over_time := run.assessment.review.over_time) is not None:
        click.echo(
            "\nN above is all that were alive in any period. By "
            f"period{', in all strata' * (len(run.abundance) > 1)}, with 95% intervals:"
        )
        show_table(over_time)
    click.echo()
    show_table(run.detection[["chance", "group", "mean", "sd", "q2.5", "q50", "q97.5"]])
    checks = {"numbers caught by stratum": run.strata_check, "capture frequencies": run.frequency_check}
    click.echo()
    for name, check in checks.items():
        if check:
            click.echo(f"Bayesian p-value, {name}: {check.p:.3f}")
    warn(run.warnings)
    click.echo(f"{_in_short(run)}. Results are in {run.path}")


def _in_short(run: "Run") -> str:
    failed = [finding.check for finding in run.findings[1:] if finding.status == "no"]
    checks = f"{'this check' if len(failed) == 1 else 'these checks'} FAILED: {', '.join(failed)}"
    if not run.converged:
        return f"NOT CONVERGED, and {checks}" if failed else "NOT CONVERGED"
    return f"Converged, but {checks}" if failed else "Converged, with warnings" if run.warnings else "Converged"


def exit_if_unreliable(run: "Run", strict: bool) -> None:
    if strict and not run.reliable:
        click.get_current_context().exit(3)
