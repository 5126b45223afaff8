"""`Run`, the result that `bugsda.fit` returns."""

from bugsda.run.result import Run, RunOrPath

__all__ = ["Run", "RunOrPath"]
