"""A job: a config with its data read and checked, and the run folder that it belongs in."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bugsda.activity import step
from bugsda.bugs import Plan, make_plan
from bugsda.config import Config, ConfigSource, load_config
from bugsda.config.schema import Until
from bugsda.data import read_study
from bugsda.data.formats.source import Sources, read_sources
from bugsda.earlier.run_lengths import with_lengths_as_begun
from bugsda.errors import InputError
from bugsda.model import Model
from bugsda.observation import build_model, covariates_of, settled_model, with_settled
from bugsda.results.tables import total_groups
from bugsda.sampling import jags
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import uninterrupted
from bugsda.seeds import new_seed
from bugsda.storage.folder import Folder, default_folder
from bugsda.storage.record import hashes_of, settled_before_in, settled_in
from bugsda.tasks.lengths import with_run_lengths
from bugsda.text import printable


def configure(
    source: ConfigSource, overrides: Iterable[str] = (), form: str | None = None, seed: int | None = None
) -> Config:
    """Return the config with the overrides of --set, and then those of --form and --seed."""
    overrides = list(overrides)
    if form is not None:
        overrides.append(f"augmentation.form={form}")
    if seed is not None:
        overrides.append(f"mcmc.seed={seed}")
    return load_config(source, overrides)


def seed_of(config: Config) -> int:
    """Return the config's seed, or a new one if it has none."""
    return new_seed() if config.mcmc.seed is None else config.mcmc.seed


@step("Building the model")
def checked_model(config: Config, sources: Sources | None = None) -> Model:
    """Read the data and return their model, or refuse either. `sources` are the files, if they have been read."""
    if config.data.captures is None:
        raise InputError("The config has no data.captures. Name the file of captures there.")
    try:
        with step("Reading the data"):
            study = read_study(config.data, covariates_of(config), sources, config.open, config.space.unit)
        # The run folder renames the files, so the config keeps what their names say.
        as_read = {
            "layout": study.layout,
            "simulated": config.data.simulated or config.data.captures.name.startswith("simulated"),
            "sessions": study.account.settings.get("sessions", config.data.sessions),
        }
        model = build_model(config.changed(data=as_read), study)
        for total in config.abundance.totals:
            total_groups(model, total)  # which refuses one that could not be summed after the fit
        model = settled_model(model)
    except InputError as error:
        raise in_config(config, error) from None
    return with_run_lengths(model)


def in_config(config: Config, error: InputError) -> InputError:
    """Return the error, with the config's file name before its message if that is about one of the config's keys."""
    message = str(error)
    key_starts = (*(f"{section}." for section in Config.model_fields), "open:")
    file_names = tuple(str(path) for path in config.data.files().values())  # such as data.csv, which looks like a key
    if message.startswith(key_starts) and not message.startswith(file_names):
        return InputError(f"{config.source}: {message}")
    return error


@dataclass
class Job:
    """A model to fit, the files that its data were read from, and the folder for its run."""

    model: Model
    inputs: Sources
    folder: Folder

    @classmethod
    def read(cls, config: Config, out: str | os.PathLike[str] | None = None, can_go_on: bool = True) -> "Job":
        """Return the config's job. One that `can_go_on` samples until it has converged, unless mcmc.draws is set."""
        mcmc = config.mcmc
        if can_go_on and mcmc.draws is None and mcmc.until is None and mcmc.chains > 1:
            config = config.changed(mcmc={"until": Until()})
        with step("Reading the data"):
            inputs = read_sources(config.data)
        model = checked_model(config, inputs)
        folder = Folder(Path(out) if out else default_folder(config))
        model = with_lengths_as_begun(
            model,
            asked=config,
            read_begun=folder.config_if_any,
            is_same_job=lambda longer: folder.difference(longer, inputs) is None,
        )
        return cls(model, inputs, folder)

    @property
    def config(self) -> Config:
        return self.model.config

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.model)

    @step("Writing the BUGS program and its initial values")
    def check_can_start(self) -> None:
        """Raise whatever would refuse the job, so that it does so before an earlier run is touched."""
        jags.load()
        self.plan.inits(0, 1)

    def forewarnings(self) -> list[str]:
        """Return the warnings that are worth stopping for, and so are given before sampling."""
        observation = self.model.observation
        return observation.forewarnings + observation.hidden_from_chains(self.plan.approximation)

    def say_guesses(self, progress: Progress) -> None:
        for guess in self.model.study.account.guesses:
            progress.say(f"Guess: {printable(guess)}", always=True)

    @step("Setting up the run folder")
    def set_up(self, overwrite: bool, progress: Progress) -> None:
        """Make the folder this job's, keeping its draws if it already was.

        The caller has run `check_can_start`, and holds the folder's claim.
        """
        if difference := self.folder.difference(self.model, self.inputs):
            self._begin(difference, overwrite, progress)
        else:
            self._continue()

    def _begin(self, difference: str, overwrite: bool, progress: Progress) -> None:
        """Begin a new run, in the place of whatever the folder held."""
        folder = self.folder
        seed = seed_of(self.config)
        folder.wait_for_chains()
        with uninterrupted():
            if aside := folder.clear(delete=overwrite):
                progress.say(f"{folder.path} held {difference}, which is now in {aside}.", always=True)
            folder.save_config(self.config.changed(mcmc={"seed": seed}), self.inputs)
            folder.begin(self.plan, seed, hashes_of(self.inputs), [], [])  # it has given up no M and no buffer

    def _continue(self) -> None:
        """Take up the folder's run, with its seed and with what it has made of M and of other keys at `auto`."""
        folder = self.folder
        record = folder.record()
        config = self.config.changed(mcmc={"seed": record["seed"]})
        with uninterrupted():
            if config.mcmc != folder.config().mcmc:
                folder.clear_results()
                folder.update(draws=config.mcmc.draws)
            folder.refresh_study(self.model)  # first, since format 1 reads its study by the config that it began with
            folder.save_config(config, self.inputs)
        model = with_settled(self.model, settled_in(record))
        if model is not self.model:
            self.model = model
            self.plan = replace(make_plan(model), runs_elsewhere=self.plan.runs_elsewhere)
        self.plan = replace(self.plan, M=record["M"])

    def start_again(self, plan: Plan) -> None:
        """Give up the draws so far, and begin anew with a larger M or with another key at `auto` settled otherwise."""
        record = self.folder.record()
        M_too_small = record["M_too_small"]
        settled_before = settled_before_in(record)
        if plan.model.config.settled == settled_in(record):
            M_too_small.append(record["M"])
        else:
            settled_before.append(record["settled"])

        self.model = plan.model
        self.plan = plan
        self.check_can_start()
        self.folder.wait_for_chains()
        with uninterrupted():
            self.folder.clear(delete=True, keep=("slurm", "config.yaml", "inputs"))
            self.folder.begin(plan, record["seed"], record["input_hashes"], M_too_small, settled_before)
