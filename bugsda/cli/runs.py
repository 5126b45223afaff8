"""The commands that rebuild a run's tables and report, and export its draws."""

from pathlib import Path
from typing import Any

import click

from bugsda.choices import EXPORTS
from bugsda.cli import common, results
from bugsda.cli.common import PATH
from bugsda.errors import listing


@click.command()
@click.argument("folder", metavar="RUN", type=PATH)
@click.option("--against", type=PATH, metavar="FILE", help="A published table (parameter, mean, sd) to set beside it.")
@click.option("--by", multiple=True, metavar="COLUMN", help="Also total N by this column or category (repeatable).")
@click.option("--weight", metavar="COLUMN", help="Weight each stratum in the total by this column.")
@common.strict_option
def summary(folder: Path, against: Path | None, by: tuple[str, ...], weight: str | None, strict: bool) -> None:
    """Rebuild and print a run's tables from its draws."""
    from bugsda.run import Run
    from bugsda.run.published import beside_published

    run = Run(folder)
    beside = beside_published(run, against) if against else None
    totals = run.totals(list(by), weight) if by or weight else None
    try:
        run.write_tables()
    except OSError as error:
        common.warn([f"The tables in {folder} were not rewritten: {error.strerror}."])
    if beside is None:
        results.show_run(run)
    else:
        table, warnings = beside
        click.echo(run.title)
        common.show_table(table)
        common.warn(warnings + run.warnings)
    if totals is not None:
        results.show_totals(totals)
    results.exit_if_unreliable(run, strict)


@click.command()
@click.argument("folder", metavar="RUN", type=PATH)
@click.argument("other", metavar="[RUN_B]", type=PATH, required=False)
def report(folder: Path, other: Path | None) -> None:
    """Rebuild RUN's report.html. With RUN_B, add the paper's figures that compare the two."""
    from bugsda.report import write_report
    from bugsda.run import Run

    page = write_report(Run(folder), Run(other) if other else None)
    click.echo(f"Wrote {page}")


@click.command()
@click.argument("folder", metavar="RUN", type=PATH)
@common.strict_option
@common.quiet_option
def merge(folder: Path, strict: bool, quiet: bool) -> None:
    """Join chains that ran as separate jobs."""
    from bugsda.tasks import fitting

    run = fitting.merge(folder, quiet=quiet)
    results.show_run(run)
    results.exit_if_unreliable(run, strict)


@click.command()
@click.argument("folder", metavar="RUN", type=PATH)
@click.option(
    "--format",
    type=click.Choice(list(EXPORTS), case_sensitive=False),
    required=True,
    help="For R's coda, for R's posterior, or for ArviZ with the log likelihood.",
)
@click.option("--out", type=PATH, metavar="DIR", required=True, help="The folder to write in, or a .csv or .nc file.")
@click.option("--beside", type=PATH, multiple=True, metavar="RUN_B", help="Score as `compare RUN RUN_B` would.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier export.")
def export(folder: Path, **options: Any) -> None:
    """Write a run's draws for R or ArviZ."""
    from bugsda.tasks import exporting

    exported = exporting.export(folder, **options)
    common.warn(exported.notes, "Note")
    common.warn(exported.warnings)
    click.echo(f"Wrote {listing(exported.files, 5)}")


COMMANDS = (summary, report, merge, export)
