"""`init`: a config to start from."""

import json
import os
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bugsda.activity import step
from bugsda.config import Config, DataConfig, OpenConfig, load_config
from bugsda.config.schema import file_keys
from bugsda.data import headings
from bugsda.data.account import Account
from bugsda.data.formats import Files, open_files
from bugsda.data.formats.source import Sources, read_sources
from bugsda.data.read import study_from
from bugsda.errors import InputError, suggestion
from bugsda.files import write_new_files
from bugsda.model.priors import CV_PRIOR
from bugsda.resources import render_template, shipped
from bugsda.text import printable


@dataclass
class Draft:
    """What `init` made of the data."""

    settings: dict[str, Any] = field(default_factory=dict)  # data keys that it guessed
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None
    covariates: list[str] = field(default_factory=list)
    periods: OpenConfig | None = None  # with what it guessed
    several_traps: bool = False  # whether some animal was in two on one occasion


def _example_files(name: str) -> dict[str, str | bytes]:
    examples = {path.stem: path for path in sorted(shipped("configs").glob("*.yaml"))}
    if name not in examples:
        raise InputError(f"There is no example '{name}'. {suggestion(name, examples, 'The examples are')}")
    captures = load_config(examples[name]).data.captures
    assert captures is not None
    data = {f"{captures.parent.name}/{path.name}": path.read_bytes() for path in captures.parent.iterdir()}
    return {"config.yaml": examples[name].read_bytes(), **data}


def _likely_stratum(files: Files, data: DataConfig, taken: Collection[str]) -> str | None:
    """`fit` takes a file with no column `stratum` for one stratum. A new config can do better."""
    table = files.captures
    if data.stratum != ["stratum"] or any(column.casefold() == "stratum" for column in table.columns):
        return None
    likely = headings.meaning(table.columns, headings.STRATUM)
    likely.sort(key=lambda column: len(table.distinct(column)) == 1)  # a site that holds all the plots tells none apart
    if files.strata:
        shared = [c for c in table.columns if c in files.strata.columns and "(column" not in c]
        keys = [c for c in shared if len(set(files.strata.columns[c])) == len(files.strata)]
        likely = [c for c in likely if c in keys] or keys or likely
    return next((column for column in likely if column not in (*data.unused, *taken)), None)


def _likely_periods(files: Files, data: DataConfig, periods: OpenConfig) -> OpenConfig:
    """With the column of periods and that of dates, where the config leaves them open."""
    table, found = files.occasions or files.captures, dict[str, Any]()
    free = [column for column in table.columns if column not in (*data.stratum, *data.unused, data.occasion)]
    is_dated = files.occasions or headings.meaning(free, headings.OCCASION) or data.occasion
    if not (periods.period or periods.gap) and is_dated and (likely := headings.meaning(free, headings.PERIOD)):
        table.account.guess(f"column '{likely[0]}' is read as the period. open.period settles it.")
        found["period"] = likely[:1]
    dated = headings.meaning(table.columns, headings.DATE)
    if not (periods.time or periods.intervals) and is_dated and dated:
        found["time"] = dated[0]
    return periods.model_copy(update=found)


def _draft(sources: Sources, data: DataConfig, periods: OpenConfig | None) -> Draft:
    """A refusal does not undo the guesses that were made before it."""
    draft, files = Draft(periods=periods), None
    try:
        files = open_files(sources, data, periods)
        periods = draft.periods = periods and _likely_periods(files, data, periods)
        named = dict.fromkeys(filter(None, [*periods.period, periods.time] if periods else []), "period")
        if key := _likely_stratum(files, data, named):
            text = f"column '{key}' is read as the stratum. data.stratum settles it."
            files.captures.account.guess(text, stratum=key)
            data = data.model_copy(update={"stratum": [key]})
        study = study_from(files, data, named, periods)
        draft.warnings, draft.several_traps = study.warnings, study.has_two_traps_at_once
    except InputError as error:
        draft.refusal = str(error)
    if files:
        account = Account(files={role: table.account for role, table in files.tables.items()})
        draft.guesses = account.guesses
        draft.settings = {key: value for key, value in account.settings.items() if key != "open.period"}
        if draft.periods and "open.period" in account.settings:
            draft.periods = draft.periods.model_copy(update={"period": account.settings["open.period"]})
        draft.covariates = files.strata.account.unused if files.strata else []
    return draft


def _config_text(folder: Path, data: DataConfig, draft: Draft) -> str:
    paths = file_keys({role: os.path.relpath(path.resolve(), folder.resolve()) for role, path in data.files().items()})
    given = paths | data.model_dump(mode="json", exclude_defaults=True, exclude=set(paths))
    if len(data.stratum) == 1 and "stratum" in given:
        given["stratum"] = data.stratum[0]
    lines = {key: json.dumps(value, ensure_ascii=False) for key, value in (given | draft.settings | given).items()}
    points = [*(draft.refusal or "").split("\n")[:4], *draft.warnings]
    periods = draft.periods.model_dump(mode="json", exclude_defaults=True) if draft.periods else None
    return render_template(
        "config.yaml.j2",
        periods=None if periods is None else {key: json.dumps(v, ensure_ascii=False) for key, v in periods.items()},
        data=lines,
        cv_prior=CV_PRIOR,
        detector=("proximity" if draft.several_traps else "multi") if data.is_spatial else None,
        guessed=set(lines) - set(given),
        open_points=[textwrap.wrap(printable(point), 100, break_long_words=False) for point in points if point],
        covariates=json.dumps(draft.covariates)[1:-1],
    )


@step("Reading the data for a config")
def init(
    folder: Path,
    *,
    example: str | None = None,
    captures: Path | None = None,
    strata: Path | None = None,
    traps: Sequence[Path] = (),
    operation: Path | None = None,
    mask: Path | None = None,
    open: bool = False,
    overrides: Iterable[str] = (),
) -> tuple[Path, Draft]:
    """Write a config, whatever is wrong in the data, and return its path."""
    if (
        (example and captures)
        or ((strata or traps or overrides) and not captures)
        or ((mask or operation) and not traps)
    ):
        raise InputError(
            "Use either --example NAME, or --captures FILE with any --strata, --set, and --traps with any --operation "
            "and --mask."
        )
    if open and (example or traps):
        raise InputError("--open goes with neither --example nor --traps: a model cannot be both spatial and open.")
    data, draft = DataConfig(captures=folder / "captures.csv"), Draft(periods=OpenConfig() if open else None)
    if captures:
        files = {"captures": captures, "strata": strata, "traps": traps or None, "operation": operation, "mask": mask}
        config = load_config({"data": files}, overrides)
        if config.changed(data=dict(DataConfig()), open=None).model_dump() != Config().model_dump():
            raise InputError(
                "With `init`, --set takes only data and open keys. Edit the rest in the config that it writes."
            )
        data, draft = config.data, _draft(read_sources(config.data), config.data, config.open or draft.periods)
    write_new_files(folder, _example_files(example) if example else {"config.yaml": _config_text(folder, data, draft)})
    return folder / "config.yaml", draft
