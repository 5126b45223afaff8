"""The options and the printing that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from bugsda.choices import FORMS
from bugsda.errors import InputError
from bugsda.text import printable

PATH = click.Path(path_type=Path)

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
    """Return the seconds of --max-time, if it was given."""
    if text is None:
        return None
    from bugsda.config.values import seconds

    try:
        return seconds(text)
    except ValueError as error:
        raise InputError(f"--max-time {text}: {error}.") from None


def warn(warnings: Iterable[str], kind: str = "Warning") -> None:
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
