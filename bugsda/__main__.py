"""The `bugsda` command. It sets the environment before NumPy or Matplotlib can read it."""

import gc
import io
import os
import sys


def main() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"  # the chains are the parallelism
    if os.path.expanduser("~") == "~":  # an unknown user in a container; ArviZ cannot be imported without a home
        os.environ["HOME"] = "/nonexistent"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may not hold a stratum's name
    # Imports make many objects that last. This spares the search for garbage among them, now and at exit.
    gc.set_threshold(200_000)
    from bugsda.cli import cli

    try:
        cli(prog_name="bugsda")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
