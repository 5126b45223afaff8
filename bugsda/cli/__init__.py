"""The command line. Each command imports its work only when it runs, so that `--help` is quick."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import click

from bugsda.activity import step, watching
from bugsda.cli import analysis, configs, doctor, runs
from bugsda.errors import BugsdaError, Stopped
from bugsda.text import printable
from bugsda.version import __version__


class _Commands(click.Group):
    """The commands. A failure that is not a bug ends one with a message and an exit code, not a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (BugsdaError, OSError, MemoryError, KeyboardInterrupt) as error:
            failure = _failure_of(error)
        click.echo("\n".join(printable(line) for line in failure.message.split("\n")), err=True)
        ctx.exit(failure.exit_code)


class _Failure(NamedTuple):
    """How a command ends when it fails."""

    exit_code: int
    message: str


def _failure_of(error: BugsdaError | OSError | MemoryError | KeyboardInterrupt) -> _Failure:
    if isinstance(error, Stopped):
        return _Failure(error.exit_code, str(error))
    if isinstance(error, BugsdaError):
        return _Failure(error.exit_code, f"Error: {error}")
    if isinstance(error, OSError):
        file = error.filename or "a file"
        return _Failure(1, f"Error: {file}: {error.strerror or error}. Mend that and run it again.")
    if isinstance(error, MemoryError):
        return _Failure(1, "Error: out of memory. Use --form collapsed, or fewer mcmc.draws.")
    return _Failure(Stopped.exit_code, "Interrupted. Run the same command again to continue.")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bugsda", message="%(prog)s %(version)s")
def cli() -> None:
    """Hierarchical capture-recapture models by data augmentation, fitted with JAGS.

    \b
    Try it:  bugsda init demo --example voles && bugsda fit demo/config.yaml
    """


def _never_silent(name: str | None, work: Callable[..., None]) -> Callable[..., None]:
    """Return a command's work, made to say what it is doing whenever it is slow, unless it is given --quiet."""

    def watched(**options: Any) -> None:
        is_heard = sys.stdout and sys.stderr and not options.get("quiet")  # a closed stream is None
        watcher = watching() if is_heard else nullcontext()
        with watcher, step(f"Running bugsda {name}"):
            work(**options)

    return watched


for _command in (*configs.COMMANDS, *runs.COMMANDS, *analysis.COMMANDS, doctor.doctor):
    assert _command.callback
    _command.callback = _never_silent(_command.name, _command.callback)
    cli.add_command(_command)
