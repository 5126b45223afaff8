"""The only module that touches pyjags."""

import importlib
import os
import sys
import types
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs import Program
from bugsda.draws import Draws
from bugsda.errors import BugsdaError

_ADVICE = {
    "infinite density": "A stratum's eta fell to 0, as it can when `a` is far below 1. "
    "Use --form collapsed, or keep `a` from 0 with a prior such as uniform(0.2, 1000).",
    "inconsistent with parents": "The data are impossible under the starting values. "
    "Put covariates on a moderate scale with scale(), widen the priors, or try another --seed.",
    "Invalid parent values": "A probability or rate left its range. "
    "Put covariates on a moderate scale with scale(), or raise augmentation.M.",
    "bad_alloc": "It ran out of memory. Use --form collapsed, or fewer --jobs.",
}
_FALLBACK = "Try --form collapsed or scale() on large covariates; if it persists, please report it with model.bug."


def _imported() -> Any:
    """Import pyjags without ArviZ, which takes seconds, writes to the home folder and is not needed to sample."""
    deferred = types.ModuleType("arviz")

    def from_arviz(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module("arviz"), name)

    deferred.__getattr__ = from_arviz  # type: ignore[method-assign]
    sys.modules.setdefault("arviz", deferred)
    try:
        import pyjags
    finally:
        if sys.modules["arviz"] is deferred:
            del sys.modules["arviz"]
    return pyjags


@cache
def load() -> Any:
    """Return pyjags, with the JAGS modules that every model needs."""
    chosen = os.environ.get("JAGS_MODULE_PATH")
    try:
        pyjags = _imported()
        # On macOS, pyjags 2.4.0 overlooks its own modules, since it expects their names to end in .dylib.
        bundled = Path(pyjags.__file__).with_name("jags_modules")
        if (bundled / "basemod.so").is_file() and not (chosen and os.path.isdir(chosen)):
            pyjags.set_modules_dir(str(bundled))
        for module in ("basemod", "bugs", "lecuyer"):  # in pyjags's order, which decides the samplers
            pyjags.load_module(module)
    except Exception as error:  # from Python, the system's loader or JAGS
        unset = f"JAGS_MODULE_PATH is {chosen}; unset it, or else reinstall" if chosen else "Reinstall"
        raise BugsdaError(
            f"JAGS cannot be loaded ({error}). {unset} bugsda as docs/install.md says. "
            "If you report this, include what `bugsda doctor` prints."
        ) from None
    return pyjags


def jags_version() -> str:
    return ".".join(map(str, load().version()))


def explain(error: BaseException) -> str:
    """Return why a chain failed, with what the user can do about it."""
    if isinstance(error, BugsdaError):
        return str(error)
    if isinstance(error, OSError):  # pyjags hands JAGS the model in a temporary file
        return f"JAGS could not start ({error}). Check that TMPDIR names a folder that can be written and has room."
    text = " ".join(str(error).split()) or type(error).__name__
    advice = next((advice for sign, advice in _ADVICE.items() if sign in text), _FALLBACK)
    return f"JAGS stopped. {advice} (JAGS said: {text[:300]})"


def _with_na(values: dict[str, Array]) -> dict[str, Any]:
    """Return the arrays with each NaN masked, since only then does JAGS take it for NA."""
    return {name: np.ma.masked_invalid(array) if np.isnan(array).any() else array for name, array in values.items()}


class Sampler:
    """One compiled chain."""

    def __init__(self, program: Program, inits: dict[str, Array], seed: int) -> None:
        self.program = program
        self.inits = inits
        self.pending = 0  # the iterations that the monitors hold
        start = _with_na(inits) | {".RNG.name": "base::Mersenne-Twister", ".RNG.seed": seed}
        self.model = load().Model(
            code=program.code, data=_with_na(program.data), init=start, chains=1, adapt=0, progress_bar=False
        )

    def update(self, iterations: int) -> None:
        self.model.console.update(iterations)

    def stop_adapting(self) -> None:
        if self.model.console.isAdapting():
            self.model.console.adaptOff()

    def record(self, iterations: int) -> None:
        """Update, with the monitors on.

        Setting a monitor costs a walk over the whole graph, so they stay set until `recorded` is asked for.
        """
        if not self.pending:
            for name in self.program.monitors:
                self.model.console.setMonitor(name, 1, "trace")
        self.update(iterations)
        self.pending += iterations

    def recorded(self) -> Draws:
        """Return the (iterations, elements) of each monitored node, and clear the monitors."""
        console = self.model.console
        iterations = self.pending
        self.pending = 0
        traces = console.dumpMonitors("trace", False)
        for name in self.program.monitors:
            console.clearMonitor(name, "trace")
        return {name: np.array(traces[name]).reshape(-1, iterations).T for name in self.program.monitors}

    def state(self) -> dict[str, Array]:
        """Return the current values of the nodes that were given initial values, with NaN wherever those had it."""
        (current,) = self.model.parameters  # of its one chain
        state = {}
        for name, initial in self.inits.items():
            values = np.ma.filled(current[name], np.nan).reshape(initial.shape)
            state[name] = np.where(np.isnan(initial), np.nan, values)
        return state
