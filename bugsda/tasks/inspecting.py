"""`check` and `render`: what was understood, and what JAGS would get, without sampling."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bugsda.activity import step
from bugsda.arrays import Array
from bugsda.bugs import make_plan
from bugsda.config import ConfigSource
from bugsda.data.account import Account
from bugsda.errors import listing
from bugsda.files import write_new_files
from bugsda.model.nodes import Node
from bugsda.planning.ceiling import auto_limit
from bugsda.planning.sensitivity import decisive_priors
from bugsda.resources import render_template
from bugsda.sampling.chain import jags_seed
from bugsda.seeds import new_seed
from bugsda.tasks.job import checked_model, configure, schedule_of
from bugsda.text import printable

ENOUGH_TO_FORESEE = 20  # animals; with fewer, only the fit says whether its priors matter


@step("Looking for weak points in the model")
def check(config: ConfigSource, *, form: str | None = None, overrides: Iterable[str] = ()) -> tuple[str, list[str]]:
    """Validate a config and its data. Returns a description of them, and the warnings."""
    model = checked_model(configure(config, overrides, form))
    plan = make_plan(model)
    with step("Writing the BUGS program and its initial values"):
        plan.inits(0, 1)
    study, settings, individuals, wording = model.study, model.config, model.individuals, model.observation.wording
    gaps = int((~individuals.complete).sum())
    auto = ""
    if settings.augmentation.M == "auto":
        auto = f" (auto; enlarged if need be, up to {auto_limit(plan.approximation, plan.likelihood)})"
    lines = {
        "layout": study.layout,
        "animals": study.n,
        "strata": f"{study.S} ({(study.caught == 0).sum()} with no captures)",
        **wording.trapping,
        "caught per stratum": listing((f"{s}: {n}" for s, n in zip(study.labels, study.caught, strict=True)), 60),
        "family": settings.abundance.family + (f", psi {settings.abundance.psi}" if plan.M else ""),
        "abundance columns": ", ".join(model.regressions[Node.BETA].names[model.abundance.free :]) or "none",
        **wording.predictors,
        "individual covariates": ", ".join([*individuals.categorical, *individuals.x_labels])
        + f" (missing for {gaps})" * bool(gaps),
        "individuals columns": ", ".join(individuals.settings.names),
        "random effects": ", ".join(
            n for b in model.parameters.blocks.values() for n in b.names if n.startswith("sigma")
        ),
        **wording.latent,
        "priors": "; ".join(f"{name} ~ {prior}" for name, prior in settings.priors.items()),
        "form": settings.augmentation.form,
        "M": f"{plan.M or 'none'}{auto}",
    }
    text = [f"{name + ':':<23}{value}" for name, value in lines.items() if value != ""]
    text += _account(study.account)
    doubts = list(filter(None, [model.observation.bound.hopeless]))
    if not doubts and study.n >= ENOUGH_TO_FORESEE:
        doubts = decisive_priors(model, plan.approximation, plan.likelihood, of_a=False)
    doubts += model.observation.hidden_from_chains(plan.approximation)
    doubts += model.observation.foreseen(plan.likelihood, plan.approximation.sample(200))
    return "\n".join(map(printable, text)), model.warnings + doubts


def _account(account: Account) -> list[str]:
    lines = []
    for file in account.files.values():
        roles = file.roles()
        names, uses = (max(len(entry[at]) for entry in roles) for at in (0, 1))
        lines += ["", f"In {file.name}, {file.tally()}"]
        for columns, role, chosen_by in roles:
            lines.append(f"  {columns:<{min(names, 40)}}  {role:<{uses}}  {chosen_by and f'({chosen_by})'}".rstrip())
    remarks = [f"guess: {guess}" for guess in account.guesses] + [f"note: {note}" for note in account.notes]
    return lines + [""] * bool(remarks) + remarks


def _r_dump(values: dict[str, Array]) -> str:
    """R's dump format, which the `jags` program reads. R fills arrays column by column."""
    lines = []
    for name, array in values.items():
        numbers = ", ".join("NA" if np.isnan(x) else repr(float(x)).removesuffix(".0") for x in array.ravel(order="F"))
        shape = ", ".join(map(str, array.shape))
        lines.append(
            f'"{name}" <- ' + (f"structure(c({numbers}), .Dim = c({shape}))" if array.ndim > 1 else f"c({numbers})")
        )
    return "\n".join(lines) + "\n"


@step("Writing the BUGS program")
def render(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str] | None = None,
    form: str | None = None,
    overrides: Iterable[str] = (),
) -> str:
    """The BUGS code. With `out`, also write it there with the data, initial values and a script for `jags`."""
    plan = make_plan(checked_model(configure(config, overrides, form)))
    program, settings = plan.program, plan.model.config
    if out is not None:
        seed = new_seed() if settings.mcmc.seed is None else settings.mcmc.seed
        chains = range(1, settings.mcmc.chains + 1)
        files = {"model.bug": program.code, "data.R": _r_dump(program.data)}
        for chain in chains:
            stream = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {jags_seed(seed, chain, 0)}\n'
            files[f"inits{chain}.R"] = _r_dump(plan.inits(seed, chain)) + stream
        monitors = [name for name in program.monitors if name not in (Node.G, Node.Z, Node.SIZE)]
        monitors += re.findall(r"(?m)^\s*(N|N_alive)(?:\[t\])? <-", program.code)
        files["run.jags"] = render_template(
            "run.jags.j2", chains=chains, monitors=monitors, schedule=schedule_of(settings)
        )
        write_new_files(Path(out), files)
    return program.code
