"""`export`: a run's draws for R and ArviZ."""

import filecmp
import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bugsda.activity import step
from bugsda.choices import EXPORTS
from bugsda.draws import draw_count, select_draws
from bugsda.errors import InputError, listing, suggestion
from bugsda.files import PARTIAL, is_present, rename_over
from bugsda.run import Run, RunOrPath
from bugsda.storage import draw_files
from bugsda.storage.netcdf import Group, write_groups
from bugsda.storage.posterior_file import arviz_groups, draw_axes
from bugsda.tasks.lengths import schedule_of
from bugsda.tasks.scoring import MOST_DRAWS, check_same_data, log_likelihood, scored_covariates, unit_names, unit_of


@dataclass
class Export:
    """The files that an export wrote, with notes on what they hold and warnings about the run."""

    files: list[Path]
    notes: list[str]
    warnings: list[str]


class _Destination(NamedTuple):
    """Where an export goes."""

    folder: Path
    name: str | None  # of the file, if the format is one file


@step("Exporting the draws")
def export(
    run: RunOrPath,
    *,
    format: str,
    out: str | os.PathLike[str],
    beside: Iterable[RunOrPath] = (),
    overwrite: bool = False,
) -> Export:
    """Write the draws as `coda`, `csv` or `arviz`. `out` is a folder, or for the last two a .csv or .nc file.

    The log likelihood in `arviz` is the one by which `compare` would rank this run and those `beside` it.
    """
    if isinstance(beside, Run | str | os.PathLike):
        beside = [beside]
    run = Run.of(run)
    others = [Run.of(other) for other in beside]
    if format not in EXPORTS:
        raise InputError(f"There is no format '{format}'. {suggestion(format, EXPORTS)}")
    if others and format != "arviz":
        raise InputError("--beside chooses the log likelihood, which only --format arviz writes. Leave it out.")
    check_same_data([run, *others])
    folder, name = _destination(run, format, Path(out))
    chains = run.draws.chains  # an unfinished run is refused here, before anything is made

    notes = []
    surplus = []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as scratch:
        ready = Path(scratch)
        if name is None:
            _write_coda(run, ready)
            surplus = _coda_chains_after(chains, folder)
        elif format == "csv":
            draw_files.write_draws_table(ready / name, run.draws.columns())
        elif others:
            _write_arviz(run, ready / name, scored_covariates([run, *others]))
        else:
            _write_arviz(run, ready / name, covariates=[])
            notes = _notes_on_unscored_covariates(run)
        files = _put_in_place(ready, folder, surplus, overwrite)
    return Export(files, notes, run.cautions)


def _destination(run: Run, format: str, out: Path) -> _Destination:
    """Return where `out` says to write. Refuse a file of another format, and any of the run's own."""
    folder = out
    name = EXPORTS[format]
    suffix = out.suffix.lower()
    if suffix in (".csv", ".nc", ".txt") and not out.is_dir():
        if name is None or not name.endswith(suffix):
            instead = f", or a {Path(name).suffix} file" if name else ""
            raise InputError(
                f"--format {format} does not write a {out.suffix} file. Name a folder with --out{instead}."
            )
        folder = out.parent
        name = out.name
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder with --out.")
    if run.folder.owns(folder / (name or draw_files.CODA_INDEX)):
        raise InputError(f"--out {out} would change the run's own files. Name another place.")
    return _Destination(folder, name)


def _write_coda(run: Run, folder: Path) -> None:
    columns = run.draws.columns()
    schedule = schedule_of(run.config, run.record["draws"])
    iterations = range(schedule.warmup + schedule.thin, schedule.iterations + 1, schedule.thin)
    draw_files.write_coda_index(folder / draw_files.CODA_INDEX, columns)
    for chain in range(run.draws.chains):
        draw_files.write_coda_chain(folder / draw_files.coda_chain(chain + 1), columns, chain, iterations)


def _coda_chains_after(last: int, folder: Path) -> list[Path]:
    """Return an earlier export's further chains. They must go, since R reads chain after chain until one is missing."""
    surplus = []
    for path in folder.iterdir():
        match = re.fullmatch(r"CODAchain(?P<number>\d+)\.txt", path.name)
        if match and int(match["number"]) > last:
            surplus.append(path)
    return surplus


def _write_arviz(run: Run, path: Path, covariates: list[str]) -> None:
    scores = _log_likelihood_group(run, covariates)
    groups = arviz_groups(run.draws) | {"log_likelihood": scores}
    groups["posterior"].attrs["title"] = run.title
    write_groups(path, groups)


def _log_likelihood_group(run: Run, covariates: list[str]) -> Group:
    """Return the log likelihood (chains, draws, units) in every draw, with these covariates scored too."""
    study = run.model.study
    theta = run.draws.theta
    parts = []
    for start in range(0, draw_count(theta), MOST_DRAWS):
        batch = select_draws(theta, slice(start, start + MOST_DRAWS))
        parts.append(log_likelihood(run, batch, covariates))
    values = run.draws.by_chain(np.concatenate(parts))

    unit = unit_of(study)
    # Animals go by their place and not their line in the file, since ArviZ matches two runs' units by label.
    labels = unit_names(study) if unit == "stratum" else np.arange(1, study.n + 1)
    return Group(
        variables={"captures": (("chain", "draw", unit), values)},
        labels={**draw_axes(run.draws), unit: labels},
        attrs={"scored_covariates": ", ".join(covariates)},
    )


def _notes_on_unscored_covariates(run: Run) -> list[str]:
    modelled = scored_covariates([run])
    if not modelled:
        return []
    return [
        f"The log likelihood is given the animals' {', '.join(modelled)}. To score these too, as `compare` "
        "does when every run models them, name the other runs with --beside."
    ]


def _put_in_place(ready: Path, folder: Path, surplus: list[Path], overwrite: bool) -> list[Path]:
    """Move the files in `ready` to `folder`, delete the surplus ones there, and return the new paths."""
    moves = {new: folder / new.name for new in sorted(ready.iterdir())}
    changed = [old for new, old in moves.items() if is_present(old) and not filecmp.cmp(new, old, shallow=False)]
    lost = changed + surplus
    if lost and not overwrite:
        raise InputError(f"The export would replace {listing(lost, 3)}. Use another --out, or add --overwrite.")
    for old in surplus:
        old.unlink()
    for new, old in moves.items():
        rename_over(new, old)
    return list(moves.values())
