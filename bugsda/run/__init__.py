"""`Run`, the result that `bugsda.fit` returns."""

from bugsda.run.result import Run

__all__ = ["Run"]
