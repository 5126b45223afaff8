"""`check` and `render`: what was understood, and what JAGS would get, without sampling."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.bugs import Plan, make_plan
from bugsda.config import ConfigSource
from bugsda.data.account import Account, FileAccount
from bugsda.errors import listing
from bugsda.files import write_new_files
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.planning.ceiling import auto_limit
from bugsda.planning.sensitivity import decisive_priors
from bugsda.resources import render_template
from bugsda.sampling.chain import jags_seed
from bugsda.tasks.job import checked_model, configure, seed_of
from bugsda.tasks.lengths import schedule_of
from bugsda.text import printable

ENOUGH_TO_FORESEE = 20  # animals; with fewer, only the fit says whether its priors matter
WIDEST_NAMES = 40  # longer lists of columns stick out, and do not widen every line


@step("Looking for weak points in the model")
def check(config: ConfigSource, *, form: str | None = None, overrides: Iterable[str] = ()) -> tuple[str, list[str]]:
    """Validate a config and its data. Return a description of them, and the warnings."""
    model = checked_model(configure(config, overrides, form))
    plan = make_plan(model)
    with step("Writing the BUGS program and its initial values"):
        plan.inits(0, 1)
    lines = [f"{name + ':':<23}{value}" for name, value in _understood(plan).items() if value != ""]
    lines += _account_lines(model.study.account)
    return "\n".join(map(printable, lines)), model.warnings + _weak_points(plan)


def _understood(plan: Plan) -> dict[str, object]:
    """Return the facts that `check` shows, by name. One that is empty does not apply to this model."""
    model = plan.model
    study = model.study
    config = model.config
    wording = model.observation.wording
    caught = (f"{label}: {n}" for label, n in zip(study.labels, study.caught, strict=True))
    family = config.abundance.family
    coefficients = model.regressions[Node.BETA].names[model.abundance.free :]  # a free psi replaces the intercept
    return {
        "layout": study.layout,
        "animals": study.n,
        "strata": f"{study.S} ({(study.caught == 0).sum()} with no captures)",
        **wording.trapping,
        "caught per stratum": listing(caught, 60),
        "family": f"{family}, psi {config.abundance.psi}" if plan.M else family,
        "abundance columns": ", ".join(coefficients) or "none",
        **wording.predictors,
        "individual covariates": _individual_covariates(model),
        "individuals columns": ", ".join(model.individuals.settings.names),
        "random effects": _random_effects(model),
        **wording.latent,
        "priors": "; ".join(f"{name} ~ {prior}" for name, prior in config.priors.items()),
        "form": config.augmentation.form,
        "M": _ceiling(plan),
    }


def _individual_covariates(model: Model) -> str:
    individuals = model.individuals
    names = ", ".join([*individuals.categorical, *individuals.x_labels])
    incomplete = int((~individuals.complete).sum())
    return f"{names} (missing for {incomplete})" if incomplete else names


def _random_effects(model: Model) -> str:
    names = []
    for block in model.parameters.blocks.values():
        names += [name for name in block.names if name.startswith("sigma")]
    return ", ".join(names)


def _ceiling(plan: Plan) -> str:
    M = str(plan.M or "none")
    if plan.model.config.augmentation.M != "auto":
        return M
    return f"{M} (auto; enlarged if need be, up to {auto_limit(plan.approximation, plan.likelihood)})"


def _account_lines(account: Account) -> list[str]:
    """Return the lines that say what became of each file's rows and columns, and what was guessed."""
    lines = []
    for file in account.files.values():
        lines += ["", f"In {file.name}, {file.tally()}", *_role_lines(file)]
    remarks = [f"guess: {guess}" for guess in account.guesses] + [f"note: {note}" for note in account.notes]
    if remarks:
        lines += ["", *remarks]
    return lines


def _role_lines(file: FileAccount) -> list[str]:
    """Return a table of a file's columns, their roles, and who chose those."""
    roles = file.roles()
    names_width = min(max(len(names) for names, _, _ in roles), WIDEST_NAMES)
    role_width = max(len(role) for _, role, _ in roles)
    lines = []
    for names, role, chosen_by in roles:
        line = f"  {names:<{names_width}}  {role:<{role_width}}"
        lines.append(f"{line}  ({chosen_by})" if chosen_by else line.rstrip())
    return lines


def _weak_points(plan: Plan) -> list[str]:
    """Return the warnings that the approximation to the posterior can give before a fit."""
    model = plan.model
    observation = model.observation
    warnings = []
    if hopeless := observation.bound.hopeless:
        warnings.append(hopeless)
    elif model.study.n >= ENOUGH_TO_FORESEE:
        warnings += decisive_priors(model, plan.approximation, plan.likelihood, of_a=False)
    warnings += observation.hidden_from_chains(plan.approximation)
    warnings += observation.foreseen(plan.likelihood, plan.approximation.sample(200))
    return warnings


@step("Writing the BUGS program")
def render(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str] | None = None,
    form: str | None = None,
    overrides: Iterable[str] = (),
) -> str:
    """Return the BUGS code. With `out`, also write it there with the data, initial values and a script for `jags`."""
    plan = make_plan(checked_model(configure(config, overrides, form)))
    if out is not None:
        write_new_files(Path(out), _files_for_jags(plan))
    return plan.program.code


def _files_for_jags(plan: Plan) -> dict[str, str]:
    """Return the text of each file that the `jags` program needs to run this model."""
    program = plan.program
    config = plan.model.config
    seed = seed_of(config)
    chains = range(1, config.mcmc.chains + 1)
    files = {"model.bug": program.code, "data.R": _r_dump(program.data)}
    for chain in chains:
        generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {jags_seed(seed, chain, 0)}\n'
        files[f"inits{chain}.R"] = _r_dump(plan.inits(seed, chain)) + generator

    # bugsda works N out from g, z or size. A user of plain JAGS wants N itself, where the program defines it.
    monitors = [name for name in program.monitors if name not in (Node.G, Node.Z, Node.SIZE)]
    monitors += re.findall(r"(?m)^\s*(N|N_alive)(?:\[t\])? <-", program.code)
    files["run.jags"] = render_template("run.jags.j2", chains=chains, monitors=monitors, schedule=schedule_of(config))
    return files


def _r_dump(values: dict[str, Array]) -> str:
    """Return the arrays in R's dump format, which the `jags` program reads."""
    lines = [f'"{name}" <- {_r_array(array)}' for name, array in values.items()]
    return "\n".join(lines) + "\n"


def _r_array(array: Array) -> str:
    by_column = array.ravel(order="F")  # as R fills an array
    numbers = ", ".join("NA" if np.isnan(x) else repr(float(x)).removesuffix(".0") for x in by_column)
    if array.ndim <= 1:
        return f"c({numbers})"
    shape = ", ".join(map(str, array.shape))
    return f"structure(c({numbers}), .Dim = c({shape}))"
