"""The command line. Each command imports its work only when it runs, so that `--help` is quick."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import click

from bugsda.activity import step, watching
from bugsda.cli import analysis, configs, doctor, runs
from bugsda.errors import BugsdaError, Stopped
from bugsda.version import __version__


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Failures that are not bugs end in a message and an exit code, not a traceback."""
        try:
            return super().invoke(ctx)
        except BugsdaError as error:
            code, message = error.exit_code, f"{'' if isinstance(error, Stopped) else 'Error: '}{error}"
        except BrokenPipeError:
            raise
        except OSError as error:
            code, message = (
                1,
                f"Error: {error.filename or 'a file'}: {error.strerror or error}. Mend that and run it again.",
            )
        except MemoryError:
            code, message = 1, "Error: out of memory. Use --form collapsed, or fewer mcmc.draws."
        except KeyboardInterrupt:
            code, message = Stopped.exit_code, "Interrupted. Run the same command again to continue."
        click.echo("".join(sign if sign.isprintable() or sign == "\n" else " " for sign in message), err=True)
        ctx.exit(code)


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
        with watching() if is_heard else nullcontext(), step(f"Running bugsda {name}"):
            work(**options)

    return watched


for _command in (*configs.COMMANDS, *runs.COMMANDS, *analysis.COMMANDS, doctor.doctor):
    assert _command.callback
    _command.callback = _never_silent(_command.name, _command.callback)
    cli.add_command(_command)
