"""`export`: a run's draws for R and ArviZ."""

import filecmp
import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bugsda.activity import step
from bugsda.choices import EXPORTS
from bugsda.draws import draw_count, select_draws
from bugsda.errors import InputError, listing, suggestion
from bugsda.files import PARTIAL, is_present, rename_over
from bugsda.run import Run
from bugsda.storage import draw_files
from bugsda.storage.netcdf import Group, write_groups
from bugsda.storage.posterior_file import arviz_groups, draw_axes
from bugsda.tasks.comparing import MOST_DRAWS, check_same_data, log_likelihood, scored_covariates, unit_names
from bugsda.tasks.job import schedule_of


@dataclass
class Export:
    files: list[Path]
    notes: list[str]
    warnings: list[str]


def _write_coda(run: Run, folder: Path) -> None:
    columns, schedule = run.draws.columns(), schedule_of(run.config, run.record["draws"])
    iterations = range(schedule.warmup + schedule.thin, schedule.iterations + 1, schedule.thin)
    draw_files.write_coda_index(folder / draw_files.CODA_INDEX, columns)
    for chain in range(run.draws.chains):
        draw_files.write_coda_chain(folder / draw_files.coda_chain(chain + 1), columns, chain, iterations)


def _write_arviz(run: Run, path: Path, scored: list[str]) -> None:
    study, draws = run.model.study, run.draws
    parts = (
        select_draws(draws.theta, slice(at, at + MOST_DRAWS)) for at in range(0, draw_count(draws.theta), MOST_DRAWS)
    )
    values = draws.by_chain(np.concatenate([log_likelihood(run, part, scored) for part in parts]))
    # Animals go by their place and not their line in the file, since ArviZ matches two runs' units by label.
    unit = "stratum" if study.S > 1 else "animal"
    labels = unit_names(study) if study.S > 1 else np.arange(1, study.n + 1)
    scores = Group({"captures": (("chain", "draw", unit), values)}, {**draw_axes(draws), unit: labels})
    scores.attrs["scored_covariates"] = ", ".join(scored)
    groups = arviz_groups(draws) | {"log_likelihood": scores}
    groups["posterior"].attrs["title"] = run.title
    write_groups(path, groups)


def _destination(run: Run, format: str, out: Path) -> tuple[Path, str | None]:
    """The folder, and the file's name if the format is one file."""
    folder, name = out, EXPORTS[format]
    if out.suffix.lower() in (".csv", ".nc", ".txt") and not out.is_dir():
        if not (name and name.endswith(out.suffix.lower())):
            instead = f", or a {Path(name).suffix} file" if name else ""
            raise InputError(
                f"--format {format} does not write a {out.suffix} file. Name a folder with --out{instead}."
            )
        folder, name = out.parent, out.name
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder with --out.")
    if run.folder.owns(folder / (name or draw_files.CODA_INDEX)):
        raise InputError(f"--out {out} would change the run's own files. Name another place.")
    return folder, name


def _put_in_place(ready: Path, folder: Path, surplus: list[Path], overwrite: bool) -> list[Path]:
    moves = {new: folder / new.name for new in sorted(ready.iterdir())}
    others = [old for new, old in moves.items() if is_present(old) and not filecmp.cmp(new, old, shallow=False)]
    if (lost := others + surplus) and not overwrite:
        raise InputError(f"The export would replace {listing(lost, 3)}. Use another --out, or add --overwrite.")
    for old in surplus:
        old.unlink()
    for new, old in moves.items():
        rename_over(new, old)
    return list(moves.values())


@step("Exporting the draws")
def export(
    run: Run | str | os.PathLike[str],
    *,
    format: str,
    out: str | os.PathLike[str],
    beside: Iterable[Run | str | os.PathLike[str]] = (),
    overwrite: bool = False,
) -> Export:
    """Write the draws as `coda`, `csv` or `arviz`. `out` is a folder, or for the last two a .csv or .nc file.

    The log likelihood in `arviz` is the one by which `compare` would rank this run and those `beside` it.
    """
    named = [beside] if isinstance(beside, Run | str | os.PathLike) else beside
    run, out, others = Run.of(run), Path(out), list(map(Run.of, named))
    if format not in EXPORTS:
        raise InputError(f"There is no format '{format}'. {suggestion(format, EXPORTS)}")
    if others and format != "arviz":
        raise InputError("--beside chooses the log likelihood, which only --format arviz writes. Leave it out.")
    check_same_data([run, *others])
    folder, name = _destination(run, format, out)
    chains, notes, surplus = run.draws.chains, [], []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as scratch:
        ready = Path(scratch)
        if name is None:
            _write_coda(run, ready)
            # R reads chain after chain until one is missing, so an earlier export's must not stay.
            found = filter(None, (re.fullmatch(r"CODAchain(\d+)\.txt", path.name) for path in folder.iterdir()))
            surplus = [folder / match[0] for match in found if int(match[1]) > chains]
        elif format == "csv":
            draw_files.write_draws_table(ready / name, run.draws.columns())
        else:
            _write_arviz(run, ready / name, scored_covariates([run, *others]) if others else [])
            if not others and (modelled := scored_covariates([run])):
                notes.append(
                    f"The log likelihood is given the animals' {', '.join(modelled)}. To score these too, as `compare` "
                    "does when every run models them, name the other runs with --beside."
                )
        files = _put_in_place(ready, folder, surplus, overwrite)
    return Export(files, notes, run.cautions)
