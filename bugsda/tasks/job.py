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
from bugsda.errors import InputError, Unreadable
from bugsda.model import Model
from bugsda.model.effort import run_lengths
from bugsda.observation import build_model, covariates_of, settled_model, with_settled
from bugsda.results.tables import total_groups
from bugsda.sampling import jags
from bugsda.sampling.chain import Schedule
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import uninterrupted
from bugsda.seeds import new_seed
from bugsda.storage.folder import Folder, default_folder, hashes_of
from bugsda.text import printable

UNTIL_GROWTH = 20  # mcmc.until's default limit, in multiples of mcmc.draws
ROUND_GROWTH = 4  # the most by which one of its rounds multiplies the draws


def configure(
    source: ConfigSource, overrides: Iterable[str] = (), form: str | None = None, seed: int | None = None
) -> Config:
    flags = {"augmentation.form": form, "mcmc.seed": seed}
    return load_config(source, [*overrides, *(f"{key}={value}" for key, value in flags.items() if value is not None)])


def with_run_lengths(model: Model) -> Model:
    """Fill in what the config leaves open."""
    lengths = run_lengths(model)
    given = model.config.mcmc.model_dump(include=set(lengths), exclude_none=True)
    return replace(model, config=model.config.changed(mcmc=lengths | given))


def schedule_of(config: Config, draws: int | None = None) -> Schedule:
    mcmc = config.mcmc
    assert mcmc.adapt is not None and mcmc.burnin is not None and mcmc.draws is not None
    return Schedule(mcmc.adapt, mcmc.burnin, draws or mcmc.draws, mcmc.thin)


def most_draws(config: Config) -> int:
    assert config.mcmc.until and config.mcmc.draws
    return config.mcmc.until.max_draws or UNTIL_GROWTH * config.mcmc.draws


@step("Building the model")
def checked_model(config: Config, sources: Sources | None = None) -> Model:
    if config.data.captures is None:
        raise InputError("The config has no data.captures. Name the file of captures there.")
    try:
        with step("Reading the data"):
            study = read_study(config.data, covariates_of(config), sources, config.open, config.space.unit)
        simulated = config.data.simulated or config.data.captures.name.startswith("simulated")
        # The run folder renames the files, whose names may be all that says which session each is of.
        sessions = study.account.settings.get("sessions", config.data.sessions)
        settled = {"layout": study.layout, "simulated": simulated, "sessions": sessions}
        model = build_model(config.changed(data=settled), study)
        for total in config.abundance.totals:
            total_groups(model, total)
        model = settled_model(model)
    except InputError as error:
        raise in_config(config, error) from None
    return with_run_lengths(model)


def in_config(config: Config, error: InputError) -> InputError:
    """Put the config's file name before a message that is about one of its keys."""
    about_a_key = str(error).startswith((*(f"{section}." for section in Config.model_fields), "open:"))
    is_file = any(str(error).startswith(str(path)) for path in config.data.files().values())
    return InputError(f"{config.source}: {error}") if about_a_key and not is_file else error


@dataclass
class Job:
    model: Model
    inputs: Sources
    folder: Folder

    @classmethod
    def read(cls, config: Config, out: str | os.PathLike[str] | None = None, can_go_on: bool = True) -> "Job":
        """With the number of draws left open, a job that `can_go_on` samples until it has converged."""
        if can_go_on and config.mcmc.draws is None and config.mcmc.until is None and config.mcmc.chains > 1:
            config = config.changed(mcmc={"until": Until()})
        with step("Reading the data"):
            inputs = read_sources(config.data)
        job = cls(checked_model(config, inputs), inputs, Folder(Path(out) if out else default_folder(config)))
        return job._as_begun([key for key in ("adapt", "draws") if getattr(config.mcmc, key) is None])

    def _as_begun(self, left_open: list[str]) -> "Job":
        """A run that began with the form's full run lengths keeps them, though this release would start with less."""
        if not left_open:
            return self
        try:
            begun = self.folder.config().mcmc
        except Unreadable:
            raise
        except InputError:  # there is no run here, or a damaged one
            return self
        full = {key: getattr(self.model.form, key) for key in left_open}
        kept = {key: n for key, n in full.items() if getattr(begun, key) == n != getattr(self.config.mcmc, key)}
        if not kept:
            return self
        model = replace(self.model, config=self.config.changed(mcmc=kept))
        return self if self.folder.difference(model, self.inputs) else replace(self, model=model)

    @property
    def config(self) -> Config:
        return self.model.config

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.model)

    @step("Writing the BUGS program and its initial values")
    def check_can_start(self) -> None:
        """Whatever would refuse the job does so before an earlier run is touched."""
        jags.load()
        self.plan.inits(0, 1)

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
        folder = self.folder
        seed = new_seed() if self.config.mcmc.seed is None else self.config.mcmc.seed
        folder.wait_for_chains()
        with uninterrupted():
            if aside := folder.clear(delete=overwrite):
                progress.say(f"{folder.path} held {difference}, which is now in {aside}.", always=True)
            folder.save_config(self.config.changed(mcmc={"seed": seed}), self.inputs)
            folder.begin(self.plan, seed, hashes_of(self.inputs), [], [])

    def _continue(self) -> None:
        folder = self.folder
        record = folder.record()
        config = self.config.changed(mcmc={"seed": record["seed"]})
        with uninterrupted():
            if config.mcmc != folder.config().mcmc:
                folder.clear_results()
                folder.update(draws=config.mcmc.draws)
            folder.refresh_study(self.model)  # first, since format 1 reads its study by the config that it began with
            folder.save_config(config, self.inputs)
        if (model := with_settled(self.model, record.get("settled", {}))) is not self.model:
            self.model = model
            self.plan = replace(make_plan(model), runs_elsewhere=self.plan.runs_elsewhere)
        self.plan = replace(self.plan, M=record["M"])

    def start_again(self, plan: Plan) -> None:
        """Under a higher ceiling, or with something else settled otherwise. The draws so far are given up."""
        record, self.model, self.plan = self.folder.record(), plan.model, plan
        too_small, settled = record["M_too_small"], record.get("settled_before", [])
        if plan.model.config.settled == record.get("settled", {}):
            too_small.append(record["M"])
        else:
            settled.append(record["settled"])
        self.check_can_start()
        self.folder.wait_for_chains()
        with uninterrupted():
            self.folder.clear(delete=True, keep=("slurm", "config.yaml", "inputs"))
            self.folder.begin(plan, record["seed"], record["input_hashes"], too_small, settled)
