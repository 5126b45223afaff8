"""The commands that start from a config."""

from pathlib import Path
from typing import Any

import click

from bugsda.cli import common, results
from bugsda.cli.common import PATH
from bugsda.sampling.stopping import Stopper


@click.command()
@click.argument("config", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="The run folder [default: results/<config name>].")
@common.form_option
@common.seed_option
@common.jobs_option
@common.set_option
@common.strict_option
@common.overwrite_option
@common.quiet_option
@click.option("--chain", type=int, metavar="K", help="Run only chain K (from 1); `merge` joins them.")
@common.time_option
def fit(config: Path, strict: bool, max_time: str | None, **options: Any) -> None:
    """Fit the model and write a run folder. The same command continues a stopped run."""
    with Stopper(common.max_seconds(max_time)) as stopper:
        with stopper.setting_up():
            from bugsda.tasks import fitting

        run = fitting.fit(config, stopper=stopper, **options)
    if options["chain"] is None:
        results.show_run(run)
        results.exit_if_unreliable(run, strict)
    else:
        common.warn(run.model.warnings)


@click.command()
@click.argument("config", type=PATH)
@common.form_option
@common.set_option
def check(config: Path, **options: Any) -> None:
    """Validate a config and show what was understood, without sampling."""
    from bugsda.tasks import inspecting

    description, warnings = inspecting.check(config, **options)
    click.echo(description)
    common.warn(warnings)


@click.command()
@click.argument("config", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="Also write files that plain `jags` can run.")
@common.form_option
@common.set_option
def render(config: Path, **options: Any) -> None:
    """Print the BUGS code."""
    from bugsda.tasks import inspecting

    click.echo(inspecting.render(config, **options), nl=False)


@click.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
@click.option("--example", metavar="NAME", help="Copy a simulated example with its data, such as voles.")
@click.option("--captures", type=PATH, metavar="FILE", help="Write a config for your own captures.")
@click.option("--strata", type=PATH, metavar="FILE", help="Your strata table, with --captures.")
@click.option(
    "--traps",
    type=PATH,
    metavar="FILE",
    multiple=True,
    help="Where your traps stood, for a spatial model. Repeat it, or quote a pattern, for a file for each session.",
)
@click.option("--operation", type=PATH, metavar="FILE", help="Your matrix of when each trap was set, with --traps.")
@click.option("--mask", type=PATH, metavar="FILE", help="Your habitat mask, with --traps.")
@click.option("--open", is_flag=True, help="For an open model, of recruitment and survival over time.")
@common.set_option
def init(folder: Path, **options: Any) -> None:
    """Write a commented DIR/config.yaml to start from."""
    from bugsda.tasks import scaffolding

    path, draft = scaffolding.init(folder, **options)
    common.warn(draft.guesses, "Guess")
    common.warn(draft.warnings)
    if draft.refusal:
        common.warn(draft.refusal.split("\n"), "Open")
        click.echo(
            f"Wrote {path}, but the data cannot be read yet. Settle what it marks OPEN, then: bugsda check {path}"
        )
    else:
        click.echo(f"Wrote {path}. Next: bugsda check {path}, then bugsda fit {path}")


@click.command()
@click.argument("configs", metavar="CONFIG...", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, metavar="DIR", help="The run folder; for several configs, their parent.")
@common.form_option
@common.seed_option
@common.set_option
@common.overwrite_option
@click.option("--dry-run", is_flag=True, help="Print the scripts, and write and submit nothing.")
def submit(configs: tuple[Path, ...], **options: Any) -> None:
    """Hand Slurm an array task for each chain, and a job that merges them."""
    from bugsda.tasks import submitting

    for text, warnings in submitting.submit(configs, **options):
        common.warn(warnings)
        click.echo(text)


COMMANDS = (init, check, render, fit, submit)
