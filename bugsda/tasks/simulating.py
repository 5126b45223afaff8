"""`simulate`: data from known values, with a config that fits them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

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
from bugsda.run import Run
from bugsda.seeds import Purpose, generator, new_seed
from bugsda.storage.formats import to_csv
from bugsda.tasks.job import configure, in_config


def _with_scalings(config: Config, model: Model) -> Config:
    """With the centre and scale of each scale() written out as this model has them."""
    for encoder in model.encoders:
        section, key = encoder.formula.key.split(".")
        formula = parse_formula(getattr(getattr(config, section), key), encoder.formula.key)
        config = config.changed(**{section: {key: formula.with_scalings(encoder.scalings)}})
    return config


def _with_declared(config: Config, design: Study) -> Config:
    """The covariates that the truth declares are simulated, whether or not detection depends on them."""
    declared = with_placeholder_animals(design, config.truth).animals.columns.keys() - design.animals.columns.keys()
    others = sorted(declared - covariates_of(config).keys())
    logged = [name for name in sorted(declared) if f"sd[log({name})]" in config.truth]
    own = config.individuals
    lognormal = list(dict.fromkeys(own.lognormal + logged))
    return config.changed(individuals={"covariates": own.covariates + others, "lognormal": lognormal})


def _unit(config: Config) -> str:
    return kind_of(config).abundance_unit(config)


def _fitted_values(run: Run) -> Truth:
    """Posterior means. That of `a` is geometric, which keeps the mean abundance a * lambda as fitted."""
    theta = run.draws.theta
    truth = {name: float(draws.mean()) for name, draws in run.draws.parameters.items()}
    truth[f"beta[{run.model.abundance.names[0]}]"] = float(theta[Node.BETA][:, 0].mean())
    for block in run.model.parameters.blocks.values():
        if block.per_interval:  # survival per unit can be so skewed that its mean is far from the fitted survival
            mean = block.as_in_priors(theta[block.node]).mean(axis=0, keepdims=True)
            truth |= dict(zip(block.names, block.per_unit(mean)[0].tolist(), strict=True))
    return truth | ({"a": float(np.exp(np.log(theta[Node.A]).mean()))} if Node.A in theta else {})


@dataclass
class Simulator:
    config: Config
    model: Model
    theta: Draws

    @classmethod
    @step("Setting up the simulation")
    def of(cls, config: Config, from_run: Run | str | os.PathLike[str] | None = None) -> "Simulator":
        """Captures, if the config has them, lend their design, their covariates' scales and their losses."""
        run = None if from_run is None else Run.of(from_run)
        if run and _unit(run.config) != _unit(config):
            raise InputError(
                f"--from-run: {run.path} estimates {_unit(run.config)}, and {config.source} takes {_unit(config)}. "
                "Give them the same space.unit, and data.traps or `open` in both or neither."
            )
        config = _with_scalings(config, run.model) if run else config
        truth = (_fitted_values(run) if run else {}) | config.truth
        config = config.changed(augmentation={"M": "none" if config.augmentation.M == "none" else "auto"})
        try:
            study = read_study(config.data, covariates_of(config), periods=config.open)
            if not config.data.captures:
                config, study = _with_declared(config, study), with_placeholder_animals(study, truth)
            model = build_model(config, study)
            theta = true_nodes(model, truth, config.truth)
        except InputError as error:
            raise in_config(config, error) from None
        same_combinations = run and list(run.model.individuals.marks) == list(model.individuals.marks)
        if (
            run
            and same_combinations
            and Node.SHARE in theta
            and not any(name.startswith("proportion") for name in config.truth)
        ):
            theta[Node.SHARE] = run.draws.theta[Node.SHARE].mean(axis=0, keepdims=True)  # keeps their association
        model = settled_model(model, with_high_effects(model, theta))
        return cls(_with_scalings(config, model), model, theta)

    def data_set(self, seed: int, replicate: int) -> tuple[dict[str, str], Truth]:
        """The files of one simulated study, and its true values."""
        model, rng = self.model, generator(seed, Purpose.SIMULATE, replicate)
        theta = with_abundance(model, self.theta, rng, MAX_ANIMALS)
        tables = model.observation.simulate(model, theta, rng)
        truth = {f"beta[{model.abundance.names[0]}]": float(theta[Node.BETA][0, 0])}
        truth |= {name: float(values[0]) for name, values in reported(model, theta).items()}
        truth |= {
            f"N[{label}]": float(N) for label, N in zip(model.study.labels, theta[Node.N_STRATUM][0], strict=True)
        }
        if (further := tables.pop("truth", None)) is not None:
            truth |= dict(zip(further["parameter"], map(float, further["value"]), strict=True))
        data = dict(DataConfig(simulated=True, **{role: Path(f"{role}.csv") for role in tables}))  # type: ignore[arg-type]
        config = self.config.changed(data=data, output={"dir": None}, mcmc={"seed": int(rng.integers(2**31))}, truth={})
        config = config.changed(**model.observation.simulated_keys)
        files = {f"{role}.csv": to_csv(table) for role, table in tables.items()}
        files["truth.csv"] = to_csv(pd.DataFrame({"parameter": list(truth), "value": list(truth.values())}))
        heading = f"# Simulated data (seed {seed}, replicate {replicate}). The true values are in truth.csv.\n"
        return files | {"config.yaml": heading + config.to_yaml()}, truth


def replicate_folder(out: Path, replicate: int) -> Path:
    return out / f"replicate-{replicate:04d}"


@step("Simulating")
def simulate(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str],
    seed: int | None = None,
    from_run: Run | str | os.PathLike[str] | None = None,
    replicates: int = 1,
    overrides: Iterable[str] = (),
) -> list[Path]:
    """Write simulated data sets under `out`, and return the config of each."""
    settings = configure(config, overrides, seed=seed)
    simulator = Simulator.of(settings, from_run)
    seed = new_seed() if settings.mcmc.seed is None else settings.mcmc.seed
    folders = [replicate_folder(Path(out), r + 1) for r in range(replicates)] if replicates > 1 else [Path(out)]
    for replicate, folder in enumerate(folders, 1):
        write_new_files(folder, simulator.data_set(seed, replicate)[0])
    return [folder / "config.yaml" for folder in folders]
