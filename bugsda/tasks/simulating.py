"""`simulate`: data from known values, with a config that fits them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bugsda.activity import step
from bugsda.config import Config, ConfigSource, DataConfig
from bugsda.data import Study, read_study
from bugsda.data.study import MAX_ANIMALS
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.files import write_new_files
from bugsda.formulas.syntax import parse_formula
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.truth import Truth, true_nodes, with_abundance, with_high_effects, with_placeholder_animals
from bugsda.observation import build_model, covariates_of, kind_of, settled_model
from bugsda.results.posterior import reported
from bugsda.run import Run, RunOrPath
from bugsda.seeds import Purpose, generator
from bugsda.storage.formats import to_csv
from bugsda.tasks.job import configure, in_config, seed_of


@step("Simulating")
def simulate(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str],
    seed: int | None = None,
    from_run: RunOrPath | None = None,
    replicates: int = 1,
    overrides: Iterable[str] = (),
) -> list[Path]:
    """Write simulated data sets under `out`, and return the config of each."""
    settings = configure(config, overrides, seed=seed)
    simulator = Simulator.of(settings, from_run)
    seed = seed_of(settings)
    if replicates > 1:
        folders = [replicate_folder(Path(out), replicate) for replicate in range(1, replicates + 1)]
    else:
        folders = [Path(out)]
    for replicate, folder in enumerate(folders, 1):
        write_new_files(folder, simulator.data_set(seed, replicate).files)
    return [folder / "config.yaml" for folder in folders]


def replicate_folder(out: Path, replicate: int) -> Path:
    return out / f"replicate-{replicate:04d}"


class DataSet(NamedTuple):
    """One simulated study."""

    files: dict[str, str]  # the text of each, by name: the data, truth.csv and config.yaml
    truth: Truth


@dataclass
class Simulator:
    """A model with true values for its parameters, from which any number of data sets can be drawn."""

    config: Config  # from which each data set's own is made
    model: Model
    theta: Draws  # the true values, as one draw

    @classmethod
    @step("Setting up the simulation")
    def of(cls, config: Config, from_run: RunOrPath | None = None) -> "Simulator":
        """Return the simulator of the config's `truth`, with a run's posterior means for whatever that leaves out.

        Captures, if the config has them, lend their design, their covariates' scales and their losses.
        """
        run = None if from_run is None else Run.of(from_run)
        truth = dict(config.truth)
        if run:
            _check_same_unit(run, config)
            config = _with_scalings(config, run.model)
            truth = _fitted_values(run) | truth
        if config.augmentation.M != "none":  # a number that suits one data set may be too small for the next
            config = config.changed(augmentation={"M": "auto"})
        try:
            study = read_study(config.data, covariates_of(config), periods=config.open)
            if not config.data.captures:
                config = _with_declared_covariates(config, study)
                study = with_placeholder_animals(study, truth)
            model = build_model(config, study)
            theta = true_nodes(model, truth, config.truth)
        except InputError as error:
            raise in_config(config, error) from None
        if run and Node.SHARE in theta and _can_lend_shares(run, model, config.truth):
            # The proportions of each covariate alone would lose the association between them.
            theta[Node.SHARE] = run.draws.theta[Node.SHARE].mean(axis=0, keepdims=True)
        model = settled_model(model, with_high_effects(model, theta))
        return cls(_with_scalings(config, model), model, theta)

    def data_set(self, seed: int, replicate: int) -> DataSet:
        """Draw each stratum's animals, and then trap them."""
        model = self.model
        rng = generator(seed, Purpose.SIMULATE, replicate)
        theta = with_abundance(model, self.theta, rng, MAX_ANIMALS)
        tables = model.observation.simulate(model, theta, rng)
        truth = _true_values(model, theta, further=tables.pop("truth", None))
        config = self._config_to_fit(roles=list(tables), seed=int(rng.integers(2**31)))

        files = {f"{role}.csv": to_csv(table) for role, table in tables.items()}
        files["truth.csv"] = to_csv(pd.DataFrame({"parameter": list(truth), "value": list(truth.values())}))
        heading = f"# Simulated data (seed {seed}, replicate {replicate}). The true values are in truth.csv.\n"
        files["config.yaml"] = heading + config.to_yaml()
        return DataSet(files, truth)

    def _config_to_fit(self, roles: list[str], seed: int) -> Config:
        """Return the config that fits a data set with these files, such as captures and strata."""
        paths: dict[str, Any] = {role: Path(f"{role}.csv") for role in roles}
        data = DataConfig(simulated=True, **paths)
        config = self.config.changed(data=dict(data), output={"dir": None}, mcmc={"seed": seed}, truth={})
        return config.changed(**self.model.observation.simulated_keys)


def _true_values(model: Model, theta: Draws, further: pd.DataFrame | None) -> Truth:
    """Return the values in one draw as the tables name them, with any `further` ones of the observation model's."""
    truth = {_intercept(model): float(theta[Node.BETA][0, 0])}
    truth |= {name: float(values[0]) for name, values in reported(model, theta).items()}
    for label, N in zip(model.study.labels, theta[Node.N_STRATUM][0], strict=True):
        truth[f"N[{label}]"] = float(N)
    if further is not None:
        truth |= dict(zip(further["parameter"], map(float, further["value"]), strict=True))
    return truth


def _intercept(model: Model) -> str:
    """Return the name of abundance's first coefficient, which the tables leave out if a free psi takes its place."""
    return f"beta[{model.abundance.names[0]}]"


def _with_scalings(config: Config, model: Model) -> Config:
    """Return the config with the centre and scale of each scale() written out, as this model has them."""
    for encoder in model.encoders:
        section, key = encoder.formula.key.split(".")
        text = getattr(getattr(config, section), key)
        scaled = parse_formula(text, encoder.formula.key).with_scalings(encoder.scalings)
        config = config.changed(**{section: {key: scaled}})
    return config


def _with_declared_covariates(config: Config, design: Study) -> Config:
    """Return the config with each individual covariate that its truth declares, whether or not a formula uses it."""
    with_animals = with_placeholder_animals(design, config.truth)
    declared = sorted(with_animals.animals.columns.keys() - design.animals.columns.keys())
    used = covariates_of(config)
    unused = [name for name in declared if name not in used]
    logged = [name for name in declared if f"sd[log({name})]" in config.truth]
    individuals = config.individuals
    lognormal = list(dict.fromkeys(individuals.lognormal + logged))
    return config.changed(individuals={"covariates": individuals.covariates + unused, "lognormal": lognormal})


# Taking the truth from a run


def _check_same_unit(run: Run, config: Config) -> None:
    """Refuse a run whose regression on abundance counts something else than the config's."""
    fitted = kind_of(run.config).abundance_unit(run.config)
    wanted = kind_of(config).abundance_unit(config)
    if fitted != wanted:
        raise InputError(
            f"--from-run: {run.path} estimates {fitted}, and {config.source} takes {wanted}. "
            "Give them the same space.unit, and data.traps or `open` in both or neither."
        )


def _fitted_values(run: Run) -> Truth:
    """Return the posterior means. That of `a` is geometric, which keeps the mean abundance a * lambda as fitted."""
    theta = run.draws.theta
    truth = {name: float(draws.mean()) for name, draws in run.draws.parameters.items()}
    truth[_intercept(run.model)] = float(theta[Node.BETA][:, 0].mean())
    for block in run.model.parameters.blocks.values():
        if block.per_interval:  # survival per unit can be so skewed that its mean is far from the fitted survival
            mean = block.as_in_priors(theta[block.node]).mean(axis=0, keepdims=True)
            truth |= dict(zip(block.names, block.per_unit(mean)[0].tolist(), strict=True))
    if Node.A in theta:
        truth["a"] = float(np.exp(np.log(theta[Node.A]).mean()))
    return truth


def _can_lend_shares(run: Run, model: Model, given: Truth) -> bool:
    """Return whether the run's animals have the model's categories, and the config gives no proportions of its own."""
    same_categories = list(run.model.individuals.marks) == list(model.individuals.marks)
    return same_categories and not any(name.startswith("proportion") for name in given)
