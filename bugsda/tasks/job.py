"""A job: a config with its data read and checked, and the run folder that it belongs in."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bugsda.bugs import Plan, make_plan
from bugsda.config import Config, ConfigSource, load_config
from bugsda.data import read_study
from bugsda.errors import InputError
from bugsda.files import read_bytes
from bugsda.model import Model, build_model
from bugsda.results.folder import Folder, Inputs, default_folder
from bugsda.results.tables import total_groups
from bugsda.sampling.chain import Schedule
from bugsda.sampling.progress import Progress
from bugsda.seeds import new_seed


def configure(
    source: ConfigSource, overrides: Iterable[str] = (), form: str | None = None, seed: int | None = None
) -> Config:
    flags = {"augmentation.form": form, "mcmc.seed": seed}
    return load_config(source, [*overrides, *(f"{key}={value}" for key, value in flags.items() if value is not None)])


def with_run_lengths(model: Model) -> Model:
    """Fill in what the config leaves open. Collapsed draws are nearly independent, so they need less."""
    config, collapsed = model.config, model.config.augmentation.form == "collapsed"
    lengths = {"adapt": 500, "burnin": 1000, "draws": 2000}
    if collapsed:
        detection = model.detection
        costly = detection.individuals.continuous or (detection.heterogeneous and len(detection.names) > 3)
        lengths = {"adapt": 100, "burnin": 100, "draws": 1000 if costly else 2000}
    given = config.mcmc.model_dump(include=set(lengths), exclude_none=True)
    return replace(model, config=config.changed(mcmc=lengths | given))


def schedule_of(config: Config, draws: int | None = None) -> Schedule:
    mcmc = config.mcmc
    assert mcmc.adapt is not None and mcmc.burnin is not None and mcmc.draws is not None
    return Schedule(mcmc.adapt, mcmc.burnin, draws or mcmc.draws, mcmc.thin)


def checked_model(config: Config) -> Model:
    try:
        study = read_study(config.data)
        simulated = config.data.simulated or Path(config.data.captures or "").name.startswith("simulated")
        model = build_model(config.changed(data={"layout": study.layout, "simulated": simulated}), study)
        for total in config.abundance.totals:
            total_groups(study, total)
    except InputError as error:
        raise in_config(config, error) from None
    return with_run_lengths(model)


def in_config(config: Config, error: InputError) -> InputError:
    """Put the config's file name before a message that is about one of its keys."""
    about_a_key = str(error).startswith(tuple(f"{section}." for section in Config.model_fields))
    is_file = any(str(error).startswith(str(path)) for path in config.data.files().values())
    return InputError(f"{config.source}: {error}") if about_a_key and not is_file else error


@dataclass
class Job:
    model: Model
    inputs: Inputs
    folder: Folder

    @classmethod
    def read(cls, config: Config, out: str | os.PathLike[str] | None = None) -> "Job":
        inputs = {role: (path, read_bytes(path)) for role, path in config.data.files().items()}
        return cls(checked_model(config), inputs, Folder(Path(out) if out else default_folder(config)))

    @property
    def config(self) -> Config:
        return self.model.config

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.model)

    def check_can_start(self) -> None:
        """Whatever would refuse the job does so before an earlier run is touched."""
        self.plan.inits(0, 1)

    def set_up(self, overwrite: bool, progress: Progress) -> None:
        """Make the folder this job's, keeping its draws if it already was. The caller holds its lock."""
        folder = self.folder
        if not folder.holds(self.config, self.inputs):
            if aside := folder.clear(delete=overwrite):
                progress.say(f"{folder.path} held a different job, which is now in {aside}.", always=True)
            seed = new_seed() if self.config.mcmc.seed is None else self.config.mcmc.seed
            folder.create(self.plan, self.config.changed(mcmc={"seed": seed}), self.inputs, [])
            return
        record, before = folder.record(), folder.config().mcmc
        config = self.config.changed(mcmc={"seed": record["seed"]})
        if config.mcmc != before:
            folder.clear_results()
            folder.update(draws=config.mcmc.draws)
        folder.save_config(config, self.inputs)
        self.plan = replace(self.plan, M=record["M"])

    def enlarge(self, M: int) -> None:
        """Start again under a higher ceiling. The draws so far are from a posterior that was cut off."""
        record, config = self.folder.record(), self.folder.config()
        self.plan = replace(self.plan, M=M)
        self.check_can_start()
        self.folder.clear(delete=True, keep=("slurm", "config.yaml", "inputs"))
        self.folder.create(self.plan, config, self.inputs, [*record["M_too_small"], record["M"]])
