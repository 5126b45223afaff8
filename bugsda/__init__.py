"""Hierarchical capture-recapture models by data augmentation, fitted with JAGS."""

import importlib
from typing import TYPE_CHECKING, Any

from bugsda.errors import BugsdaError, InputError, Stopped
from bugsda.version import __version__

if TYPE_CHECKING:
    from bugsda.run import Run
    from bugsda.tasks.comparing import compare
    from bugsda.tasks.exporting import export
    from bugsda.tasks.fitting import fit, merge
    from bugsda.tasks.inspecting import check, render
    from bugsda.tasks.predicting import predict
    from bugsda.tasks.simulating import simulate

__all__ = [
    "BugsdaError", "InputError", "Run", "Stopped", "__version__",
    "check", "compare", "export", "fit", "merge", "predict", "render", "simulate",
]  # fmt: skip

# Imported on first use, so that `bugsda --help` does not wait for NumPy and pandas.
_HOMES = {
    "Run": "run",
    "compare": "tasks.comparing",
    "export": "tasks.exporting",
    "fit": "tasks.fitting",
    "merge": "tasks.fitting",
    "check": "tasks.inspecting",
    "render": "tasks.inspecting",
    "predict": "tasks.predicting",
    "simulate": "tasks.simulating",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bugsda' has no attribute '{name}'")
    return getattr(importlib.import_module(f"bugsda.{_HOMES[name]}"), name)
