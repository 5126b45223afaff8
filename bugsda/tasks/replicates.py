"""Simulating and fitting the replicates of a design study, in worker processes. Each leaves its result in a file."""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from bugsda.activity import step
from bugsda.config import load_config
from bugsda.errors import BugsdaError, InputError, Stopped
from bugsda.files import read_if_present, write_file
from bugsda.model import Model
from bugsda.model.truth import Truth
from bugsda.results import diagnostics, tables
from bugsda.sampling import jags
from bugsda.sampling.processes import Worker, how_it_died, start_worker
from bugsda.sampling.stopping import AGAIN, SIGNALS, Stopper
from bugsda.tasks.in_memory import fit_in_memory
from bugsda.tasks.job import checked_model
from bugsda.tasks.simulating import Simulator, replicate_folder

# A replicate needs only a 95% interval, so these marks are lower than a fit's.
MAX_RHAT = 1.05
MIN_ESS = 100

# A replicate's result.json. It has `failed`, the reason, or else `rows`, each parameter's estimate beside its truth,
# and `sound`, whether the fit converged and bounded N.
Result = dict[str, Any]


@dataclass
class Replicates:
    """The data sets that one simulator gives under one seed, each in a folder of `out`. They count from 1."""

    simulator: Simulator
    out: Path
    seed: int

    def result(self, number: int) -> Result | None:
        """Return a replicate's result, or None if it has none yet or a damaged one."""
        if content := read_if_present(replicate_folder(self.out, number) / "result.json"):
            with suppress(ValueError):
                return dict(json.loads(content))
        return None

    def run(self, numbers: list[int], jobs: int, stopper: Stopper) -> None:
        """Simulate and fit these replicates, shared out among so many workers."""
        with step("Fitting the replicates") as shown:
            jags.load()
            shares = [numbers[first::jobs] for first in range(min(jobs, len(numbers)))]
            workers = [start_worker(partial(self._work, share)) for share in shares]
            running = {worker.connection: worker for worker in workers}
            done = 0
            try:
                while running and not stopper.reason:
                    done += _hear_from(running)
                    shown.name = f"{done} of {len(numbers)} replicates fitted"
            finally:
                for worker in workers:
                    worker.end()
        if done < len(numbers):
            raise Stopped(f"Stopped by {stopper.reason or 'a signal'}. {AGAIN}")

    def _work(self, numbers: list[int], parent: Connection) -> None:
        """Run in a worker, and send the parent None for each replicate that is done, or the error that ends them."""
        try:
            for number in numbers:
                self._simulate_and_fit(number)
                parent.send(None)
        except (BugsdaError, OSError) as error:
            parent.send(error)

    def _simulate_and_fit(self, number: int) -> None:
        folder = replicate_folder(self.out, number)
        data_set = self.simulator.data_set(self.seed, number)
        folder.mkdir(exist_ok=True)
        for name, text in data_set.files.items():
            write_file(folder / name, text)
        result = _fit(folder / "config.yaml", self.simulator.model, data_set.truth)
        write_file(folder / "result.json", json.dumps(result))


def _hear_from(running: dict[Connection, Worker]) -> int:
    """Wait a moment for the workers, and return how many replicates they report. One that ends leaves `running`."""
    done = 0
    for connection in wait(list(running), timeout=0.1):
        assert isinstance(connection, Connection)
        try:
            error = connection.recv()
        except EOFError:
            _check_exit(running.pop(connection))
            continue
        if error:
            raise error
        done += 1
    return done


def _check_exit(worker: Worker) -> None:
    """Raise if a worker has died, other than by one of the signals that ask a job to stop."""
    worker.process.join()
    code = worker.process.exitcode
    if code and -code not in SIGNALS:
        raise BugsdaError(f"A worker died ({how_it_died(code)}). {AGAIN}") from None


def _fit(config: Path, simulated: Model, truth: Truth) -> Result:
    """Fit a data set that was simulated from this model, and return its result."""
    try:
        model = checked_model(load_config(config))
        fitted = fit_in_memory(model, model.config.mcmc.seed or 0)
    except (InputError, RuntimeError, jags.load().console.JagsError) as error:
        return {"failed": str(error)}
    if any(own.names != simulated.regressions[node].names for node, own in model.regressions.items()):
        return {"failed": "a level of a factor was never caught, so the coefficients are not those simulated"}

    posterior = fitted.posterior
    table = tables.parameter_table(posterior, model.observation.derived(posterior.theta))
    high_rhat, low_ess = diagnostics.failing(table, MAX_RHAT, MIN_ESS)
    converged = not (high_rhat.any() or low_ess.any())
    bounded = fitted.ceiling.status == "yes"
    with_truth = table.assign(truth=table["parameter"].map(truth)).dropna(subset="truth")
    rows = with_truth[["parameter", "truth", "mean", "sd", "q2.5", "q97.5"]]
    return {"sound": bounded and converged, "rows": rows.to_dict("records")}
