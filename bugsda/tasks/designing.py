"""`simulate --replicates R --fit`: how well a design recovers known values."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import pandas as pd

from bugsda.activity import Step, step
from bugsda.claims import claimed
from bugsda.config import ConfigSource, load_config
from bugsda.errors import BugsdaError, InputError, Stopped
from bugsda.files import entries, is_present, read_if_present, write_file
from bugsda.machine import usable_cpus
from bugsda.model import Model
from bugsda.results import diagnostics, tables
from bugsda.sampling import jags
from bugsda.sampling.processes import how_it_died, start_worker
from bugsda.sampling.stopping import AGAIN, SIGNALS, Stopper
from bugsda.seeds import new_seed
from bugsda.storage import formats
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model, configure
from bugsda.tasks.simulating import Simulator, replicate_folder

# Enough for a 95% interval; a study's error comes from its number of replicates.
QUICK = ("augmentation.form=collapsed", "mcmc.chains=2", "mcmc.draws=1000", "mcmc.adapt=", "mcmc.burnin=", "mcmc.thin=")
MAX_RHAT, MIN_ESS = 1.05, 100
MARKER = ".design-lock"


def _replicate(simulator: Simulator, out: Path, seed: int, number: int) -> None:
    folder, (files, truth) = replicate_folder(out, number), simulator.data_set(seed, number)
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        write_file(folder / name, text)
    result: dict[str, Any]
    try:
        model = checked_model(load_config(folder / "config.yaml"))
        fitted = fit_in_memory(model, model.config.mcmc.seed or 0)
    except (InputError, RuntimeError, jags.load().console.JagsError) as error:
        result = {"failed": str(error)}
    else:
        table = tables.parameter_table(fitted.posterior, model.observation.derived(fitted.posterior.theta))
        bounded = fitted.ceiling.status == "yes"
        sound = bounded and not any(rows.any() for rows in diagnostics.failing(table, MAX_RHAT, MIN_ESS))
        table = table.assign(truth=table["parameter"].map(truth)).dropna(subset="truth")
        if any(each.names != simulator.model.regressions[node].names for node, each in model.regressions.items()):
            result = {"failed": "a level of a factor was never caught, so the coefficients are not those simulated"}
        else:
            result = {
                "sound": sound,
                "rows": table[["parameter", "truth", "mean", "sd", "q2.5", "q97.5"]].to_dict("records"),
            }
    write_file(folder / "result.json", json.dumps(result))


def _work(simulator: Simulator, out: Path, seed: int, numbers: list[int], parent: Connection) -> None:
    try:
        for number in numbers:
            _replicate(simulator, out, seed, number)
            parent.send(None)
    except (BugsdaError, OSError) as error:
        parent.send(error)


def _result(out: Path, number: int) -> dict[str, Any] | None:
    if content := read_if_present(replicate_folder(out, number) / "result.json"):
        with suppress(ValueError):
            return dict(json.loads(content))
    return None


def _run_all(
    simulator: Simulator, out: Path, seed: int, pending: list[int], jobs: int, stopper: Stopper, shown: Step
) -> None:
    jags.load()
    started = (
        start_worker(partial(_work, simulator, out, seed, pending[j::jobs])) for j in range(min(jobs, len(pending)))
    )
    workers = {connection: process for process, connection in started}
    running = list(workers)
    done = 0
    try:
        while running and not stopper.reason:
            for connection in wait(running, timeout=0.1):
                assert isinstance(connection, Connection)
                try:
                    if error := connection.recv():
                        raise error
                    done += 1
                except EOFError:
                    running.remove(connection)
                    workers[connection].join()
                    if (code := workers[connection].exitcode) and -code not in SIGNALS:
                        raise BugsdaError(f"A worker died ({how_it_died(code)}). {AGAIN}") from None
            shown.name = f"{done} of {len(pending)} replicates fitted"
    finally:
        for process in workers.values():
            process.kill()
            process.join()
    if done < len(pending):
        raise Stopped(f"Stopped by {stopper.reason or 'a signal'}. {AGAIN}")


def _claimed_folder(out: Path) -> AbstractContextManager[None]:
    """Return the claim on the study's folder, and refuse a folder that is someone else's."""
    if out.is_file() or (entries(out) and not is_present(out / MARKER)):
        raise InputError(f"{out} is not empty, and is not a design study. Name a new folder with --out.")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARKER).open("a").close()
    return claimed(out, {"folder": f"Another job is running the design study in {out}. Wait for it to end."})


def _seed_of(out: Path, simulator: Simulator, asked: int | None) -> int:
    """The study's seed. The folder must be new, or hold this same study."""
    files = simulator.data_set(0, 0)[0]
    identity = hashlib.sha256("".join(files.values()).encode()).hexdigest()
    record = out / "design_study.json"
    if not is_present(record):
        write_file(record, json.dumps({"identity": identity, "seed": new_seed() if asked is None else asked}))
    with suppress(ValueError, KeyError):
        stored = json.loads(record.read_bytes())
        if stored["identity"] == identity and asked in (None, stored["seed"]):
            return int(stored["seed"])
    raise InputError(f"{out} holds a design study with other settings or another seed. Name a new folder with --out.")


def _performance(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    error = rows["mean"] - rows["truth"]
    nodes = "|".join([*model.regressions, "log_odds"])
    is_effect = rows["parameter"].str.match(rf"({nodes})\[(?!Intercept\]|class=)|mean\[.*:(?!baseline\])")
    measures = {
        "truth": rows["truth"],
        "estimate": rows["mean"],
        "bias": error,
        "rmse": error**2,
        "interval_width": rows["q97.5"] - rows["q2.5"],
        "coverage": (rows["q2.5"] <= rows["truth"]) & (rows["truth"] <= rows["q97.5"]),
        "power": ((rows["q2.5"] > 0) | (rows["q97.5"] < 0)).astype(float).where(is_effect),
    }
    groups = pd.DataFrame(measures).groupby(rows["parameter"], sort=False)
    table = groups.mean().assign(rmse=lambda means: means["rmse"] ** 0.5, replicates=groups.size())
    table.insert(3, "bias_se", groups["bias"].sem())
    return table.reset_index()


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
) -> tuple[pd.DataFrame, list[str]]:
    """Bias, coverage and power for each parameter, and warnings."""
    stopper = stopper or Stopper()
    numbers = range(1, replicates + 1)
    with ExitStack() as claim:
        with stopper.setting_up():
            settings = configure(config, [*QUICK, *overrides], seed=seed)
            simulator = Simulator.of(settings, from_run)
            claim.enter_context(_claimed_folder(out))
            seed = _seed_of(out, simulator, settings.mcmc.seed)
            pending = [number for number in numbers if _result(out, number) is None]
        if pending:
            with step("Fitting the replicates") as shown:
                _run_all(simulator, out, seed, pending, jobs or usable_cpus(), stopper, shown)
        results = {number: _result(out, number) or {} for number in numbers}
        failures = [result["failed"] for result in results.values() if "failed" in result]
        if len(failures) == replicates:
            raise InputError(f"No simulated data set could be fitted. The first gave: {failures[0]}")
        rows = pd.DataFrame(
            [{"replicate": n, **row, "sound": r["sound"]} for n, r in results.items() for row in r.get("rows", [])]
        )
        table = _performance(simulator.model, rows)
        write_file(out / "replicates.csv", formats.to_csv(rows))
        write_file(out / "design_study.csv", formats.to_csv(table))
    warnings = (
        [f"{len(failures)} simulated data sets could not be fitted and are left out: {failures[0]}"] if failures else []
    )
    if unsound := sum(not result.get("sound", True) for result in results.values()):
        warnings.append(f"{unsound} fits did not converge or could not bound N. They are counted; see replicates.csv.")
    return table, warnings
