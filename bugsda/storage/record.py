"""run.json, the record of which job a folder holds and how far it has come. docs/config.md lists its keys."""

import hashlib
import json
import platform
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

from bugsda.bugs import Plan
from bugsda.config import Config
from bugsda.config.schema import FILES
from bugsda.data.formats.source import Sources
from bugsda.errors import InputError
from bugsda.model import Model
from bugsda.observation import covariates_of
from bugsda.sampling import jags
from bugsda.version import __version__

FORMAT_VERSION = 4

Record = dict[str, Any]

# The keys that describe the finished draws, and so go when sampling goes on.
_VERDICT = ("converged", "reliable", "findings", "warnings", "bayesian_p", "bayesian_p_frequencies", "stopped_by")


def parse_record(content: bytes, file: Path) -> Record:
    """Return the record that was read from `file`. Refuse one that is damaged, or is from a newer release."""
    try:
        record: Record = json.loads(content)
        version = int(record["format_version"])
        _ = record["versions"]["bugsda"]  # which another program's run.json would lack
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged or is not bugsda's. Restore it, or run `bugsda fit` again.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{file.parent} has format {version}, from a newer bugsda than this one. Upgrade bugsda.")
    return record


def new_record(
    plan: Plan, seed: int, input_hashes: dict[str, str], M_too_small: list[int], settled_before: list[Record]
) -> Record:
    """Return the record of a run that is about to be sampled. The last two are what it has tried and given up."""
    config = plan.model.config
    record = {
        "format_version": FORMAT_VERSION,
        "run_id": uuid.uuid4().hex,
        "status": "sampling",
        "versions": _versions(),
        "seed": seed,
        "M": plan.M,
        "M_too_small": M_too_small,
        "form": config.augmentation.form,
        "quadrature": plan.likelihood.rule,
        "input_hashes": input_hashes,
        "draws": config.mcmc.draws,
    }
    if plan.model.observation.uses_space:
        record |= {"settled": config.settled, "settled_before": settled_before}
    return record | study_fields(plan.model)


def study_fields(model: Model) -> Record:
    """Return the keys that say what was fitted, and how its files were read.

    `read_with` changes with whatever could change the account of the same files.
    """
    settings = model.config.data.model_dump(mode="json", exclude=set(FILES))
    reading = json.dumps([settings, covariates_of(model.config), __version__])
    return {
        "format_version": FORMAT_VERSION,
        "model": _identity(model.config),
        "account": model.study.account.to_json(),
        "read_with": digest(reading.encode()),
    }


def without_verdict(record: Record) -> Record:
    """Return the record as that of a run that is sampling again."""
    kept = {key: value for key, value in record.items() if key not in _VERDICT}
    return kept | {"status": "sampling"}


def is_marked_unreliable(record: Record) -> bool:
    """Return whether the run has a verdict, and it is that the numbers cannot be relied on."""
    return not record.get("reliable", True)


def settled_in(record: Record) -> dict[str, float]:
    """Return what the run made of keys such as `buffer: auto`. A model without such keys records none."""
    settled: dict[str, float] = record.get("settled", {})
    return settled


def settled_before_in(record: Record) -> list[Record]:
    """Return what the run had made of those keys each time that it gave up and started again."""
    given_up: list[Record] = record.get("settled_before", [])
    return given_up


def is_of_job(record: Record, stored: Config, asked: Config, inputs: Sources) -> bool:
    """Return whether the run that has this record and the `stored` config has a job's files, seed and model."""
    same_files = record["input_hashes"] == hashes_of(inputs)
    same_seed = asked.mcmc.seed in (None, record["seed"])
    return same_files and same_seed and _identity(stored) == _identity(asked)


def _identity(config: Config) -> dict[str, Any]:
    """Return what decides the draws, beside the study and the seed. More chains or more draws only add to them."""
    left_out: Any = {
        "abundance": {"totals"},
        "mcmc": {"chains", "draws", "until", "seed"},
        "data": True,
        "output": True,
        "slurm": True,
        "truth": True,
    }
    return config.model_dump(exclude=left_out)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def hashes_of(inputs: Sources) -> dict[str, str]:
    return {role: digest(source.content) for role, source in inputs.items()}


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "arviz-stats")}
    return {
        "bugsda": __version__,
        "python": platform.python_version(),
        "jags": jags.jags_version(),
        "pyjags": jags.load().__version__,
        **libraries,
    }
