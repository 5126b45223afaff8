"""`simulate --replicates R --fit`: how well a design recovers known values."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bugsda.config import ConfigSource
from bugsda.errors import InputError
from bugsda.files import entries, is_present, write_file
from bugsda.machine import usable_cpus
from bugsda.model import Model
from bugsda.sampling.stopping import Stopper
from bugsda.seeds import new_seed
from bugsda.storage import formats
from bugsda.storage.folder import mark_and_claim
from bugsda.tasks.job import configure
from bugsda.tasks.replicates import Replicates, Result
from bugsda.tasks.simulating import Simulator

# Enough for a 95% interval; a study's error comes from its number of replicates.
QUICK = ("augmentation.form=collapsed", "mcmc.chains=2", "mcmc.draws=1000", "mcmc.adapt=", "mcmc.burnin=", "mcmc.thin=")
MARKER = ".design-lock"


class Performance(NamedTuple):
    """The bias, coverage and power for each parameter, and the warnings about the fits behind them."""

    table: pd.DataFrame
    warnings: list[str]


def design_study(
    config: ConfigSource,
    *,
    out: Path,
    replicates: int,
    seed: int | None = None,
    from_run: Path | None = None,
    overrides: Iterable[str] = (),
    jobs: int | None = None,
    stopper: Stopper | None = None,
) -> Performance:
    """Simulate and fit those replicates that `out` does not yet hold, and return how well all of them did."""
    stopper = stopper or Stopper()
    numbers = range(1, replicates + 1)
    with ExitStack() as claim:
        with stopper.setting_up():
            settings = configure(config, [*QUICK, *overrides], seed=seed)
            simulator = Simulator.of(settings, from_run)
            claim.enter_context(_claimed_folder(out))
            study = Replicates(simulator, out, _study_seed(out, simulator, settings.mcmc.seed))
            pending = [number for number in numbers if study.result(number) is None]
        if pending:
            study.run(pending, jobs or usable_cpus(), stopper)

        results = {number: study.result(number) or {} for number in numbers}
        failures = [result["failed"] for result in results.values() if "failed" in result]
        if len(failures) == replicates:
            raise InputError(f"No simulated data set could be fitted. The first gave: {failures[0]}")
        estimates = _estimates(results)
        table = _performance(simulator.model, estimates)
        write_file(out / "replicates.csv", formats.to_csv(estimates))
        write_file(out / "design_study.csv", formats.to_csv(table))
    return Performance(table, _warnings(results, failures))


def _claimed_folder(out: Path) -> AbstractContextManager[None]:
    """Return the claim on the study's folder, and refuse a folder that is someone else's."""
    if out.is_file() or (entries(out) and not is_present(out / MARKER)):
        raise InputError(f"{out} is not empty, and is not a design study. Name a new folder with --out.")
    busy = f"Another job is running the design study in {out}. Wait for it to end."
    return mark_and_claim(out, MARKER, {"folder": busy})


def _study_seed(out: Path, simulator: Simulator, asked: int | None) -> int:
    """Return the study's seed. The folder must be new, or hold this same study."""
    specimen = simulator.data_set(seed=0, replicate=0)  # which differs if any setting does
    identity = hashlib.sha256("".join(specimen.files.values()).encode()).hexdigest()
    record = out / "design_study.json"
    if not is_present(record):
        seed = new_seed() if asked is None else asked
        write_file(record, json.dumps({"identity": identity, "seed": seed}))
    with suppress(ValueError, KeyError):
        stored = json.loads(record.read_bytes())
        if stored["identity"] == identity and asked in (None, stored["seed"]):
            return int(stored["seed"])
    raise InputError(f"{out} holds a design study with other settings or another seed. Name a new folder with --out.")


def _estimates(results: dict[int, Result]) -> pd.DataFrame:
    """Return a row for each parameter in each replicate that could be fitted."""
    rows = []
    for number, result in results.items():
        for row in result.get("rows", []):
            rows.append({"replicate": number, **row, "sound": result["sound"]})
    return pd.DataFrame(rows)


def _performance(model: Model, estimates: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each parameter, with the mean of each measure over the replicates."""
    truth = estimates["truth"]
    lower = estimates["q2.5"]
    upper = estimates["q97.5"]
    error = estimates["mean"] - truth
    excludes_zero = (lower > 0) | (upper < 0)
    measures = {
        "truth": truth,
        "estimate": estimates["mean"],
        "bias": error,
        "rmse": error**2,  # whose root is taken after the mean
        "interval_width": upper - lower,
        "coverage": (lower <= truth) & (truth <= upper),
        "power": excludes_zero.astype(float).where(_is_effect(model, estimates["parameter"])),
    }
    by_parameter = pd.DataFrame(measures).groupby(estimates["parameter"], sort=False)
    table = by_parameter.mean()
    table["rmse"] = table["rmse"] ** 0.5
    table["replicates"] = by_parameter.size()
    table.insert(3, "bias_se", by_parameter["bias"].sem())
    return table.reset_index()


def _is_effect(model: Model, parameters: pd.Series) -> pd.Series:
    """Return whether each parameter is one for which 0 means no effect, so that it has a power."""
    regressions = "|".join([*model.regressions, "log_odds"])
    slope = rf"({regressions})\[(?!Intercept\]|class=)"
    shift_in_mean = r"mean\[.*:(?!baseline\])"  # of an individual covariate
    return parameters.str.match(f"{slope}|{shift_in_mean}")


def _warnings(results: dict[int, Result], failures: list[str]) -> list[str]:
    warnings = []
    if failures:
        warnings.append(f"{len(failures)} simulated data sets could not be fitted and are left out: {failures[0]}")
    if unsound := sum(not result.get("sound", True) for result in results.values()):
        warnings.append(f"{unsound} fits did not converge or could not bound N. They are counted; see replicates.csv.")
    return warnings
