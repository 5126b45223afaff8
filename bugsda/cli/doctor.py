"""The command that examines the machine."""

from pathlib import Path

import click

from bugsda.cli.common import PATH


@click.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
def doctor(folder: Path) -> None:
    """Test the installation, and whether DIR can hold a run. Paste its output into a bug report."""
    from bugsda.tasks import doctoring

    failed = []
    for name, found, sound in doctoring.examine(folder):
        label = f"{name}:".ljust(10)
        if sound:
            click.echo(f"{label}{found}")
        else:
            click.echo(f"{label}FAILED: {found}")
            failed.append(name)
    if failed:
        click.echo(f"\nThese FAILED: {', '.join(failed)}.")
        click.get_current_context().exit(1)
    click.echo("\nThis machine can fit models.")
