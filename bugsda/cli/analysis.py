"""The commands that predict, compare and simulate."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bugsda.cli import common
from bugsda.cli.common import PATH
from bugsda.errors import InputError
from bugsda.sampling.stopping import Stopper

if TYPE_CHECKING:
    import pandas as pd


@click.command()
@click.argument("folder", metavar="RUN", type=PATH)
@click.argument("new", metavar="[NEW.csv]", type=PATH, required=False)
@click.option("--contrast", nargs=2, multiple=True, metavar="A B", help="Compare two rows, by stratum name or number.")
@click.option("--ahead", type=int, default=0, metavar="N", help="Project an open model this many periods on.")
@click.option("--interval", type=float, metavar="TIME", help="Between those periods [default: the study's median].")
@click.option("--future", type=PATH, metavar="FILE", help="Their covariates, with a row for each.")
@common.csv_option
@common.seed_option
def predict(
    folder: Path, new: Path | None, contrast: tuple[tuple[str, str], ...], out: Path | None, **options: Any
) -> None:
    """Predict abundance or density for each row of a table of new strata, or in periods to come."""
    from bugsda.tasks import predicting

    prediction = predicting.predict(folder, new, **options)
    contrasts = prediction.contrasts(*contrast) if contrast else None
    for given in (new, options["future"]):
        if out and given and out.resolve() == given.resolve():
            raise InputError(f"--out would replace {given}. Name another file.")

    _show_predicted(prediction.table if new else prediction.periods, out)
    if prediction.periods is not None and (new or contrast):
        _say_which_animals(prediction.periods, has_table=bool(new), is_ahead=bool(options["ahead"]))
    if new:
        _show_further("periods", prediction.periods, out)
    _show_further("contrasts", contrasts, out)
    _show_further("individuals", prediction.individuals, out)
    common.warn(prediction.warnings)


def _say_which_animals(periods: "pd.DataFrame", has_table: bool, is_ahead: bool) -> None:
    """Say whose number an open model's table of strata and its contrasts are about."""
    subject = "That table and any contrasts" if has_table else "The contrasts"
    animals = f"those alive in period {periods['period'].max()}" if is_ahead else "the superpopulation"
    click.echo(f"\n{subject} are for {animals}.")


def _show_further(name: str, table: "pd.DataFrame | None", out: Path | None) -> None:
    """Print a table after the first, if there is one, and save it beside the first with `name` added to the file's."""
    if table is None:
        return
    click.echo()
    _show_predicted(table, out.with_stem(f"{out.stem}_{name}") if out else None)


def _show_predicted(table: "pd.DataFrame", out: Path | None) -> None:
    """Print the table's useful columns, and save them all in their own order."""
    shown = table
    if "area" in table and (table["area"] == 1).all():
        shown = shown.filter(regex="^(?!expected_|area)")  # those repeat the density
    is_unstable = table["unstable_mean"].any()
    shown = _with_medians_first(shown) if is_unstable else shown.drop(columns="unstable_mean")
    common.show_table(shown)
    common.save_table(table, out)


def _with_medians_first(table: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with its medians and intervals straight after its labels, for where a mean is unstable."""
    first = ["stratum", "period", "quantity", "first", "second", "contrast"]
    for prefix in ("density_", "expected_", "realised_", ""):
        first += [f"{prefix}q50", f"{prefix}q2.5", f"{prefix}q97.5"]
    first = [name for name in first if name in table]
    rest = [name for name in table if name not in first]
    return table[first + rest]


@click.command()
@click.argument("folders", metavar="RUN...", type=PATH, nargs=-1, required=True)
@common.csv_option
def compare(folders: tuple[Path, ...], out: Path | None) -> None:
    """Rank runs on the same data by leave-one-out prediction (PSIS-LOO)."""
    from bugsda.tasks import comparing

    comparison = comparing.compare(*folders)
    common.show_table(comparison.table, out)
    click.echo(f"\nEach {comparison.unit} is left out in turn. A difference under about 2 dse is not clear.")
    if comparison.covariates:
        common.warn([f"The scores include the animals' {', '.join(comparison.covariates)}."], "Note")
    common.warn(comparison.warnings)


@click.command()
@click.argument("config", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", required=True, help="The folder to write.")
@common.seed_option
@click.option("--from-run", type=PATH, metavar="RUN", help="Take the true values from this run's posterior means.")
@click.option("--replicates", type=click.IntRange(1, 100_000), default=1, metavar="R", help="How many data sets.")
@click.option("--fit", is_flag=True, help="Fit each one, and report bias, coverage and power.")
@common.set_option
@common.jobs_option
@common.quiet_option
@common.time_option
def simulate(config: Path, fit: bool, jobs: int | None, quiet: bool, max_time: str | None, **options: Any) -> None:
    """Simulate data from known values, or run a design study."""
    if not fit:
        from bugsda.tasks import simulating

        written = simulating.simulate(config, **options)
        click.echo(f"Wrote {len(written)} simulated data set(s). To fit one: bugsda fit {written[0]}")
        return
    with Stopper(common.max_seconds(max_time)) as stopper:
        with stopper.setting_up():
            from bugsda.tasks import designing

        table, warnings = designing.design_study(config, jobs=jobs, stopper=stopper, **options)
    common.show_table(table)
    common.warn(warnings)


COMMANDS = (predict, compare, simulate)
