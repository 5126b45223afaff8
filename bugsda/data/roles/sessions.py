"""Which stratum each file of traps is for, where there is one for each session, as secr and oSCR have them."""

import os
import re

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.config import DataConfig
from bugsda.data import headings
from bugsda.data.formats import Files
from bugsda.data.roles.choosing import Roles
from bugsda.data.strata import joined, label, natural_order
from bugsda.data.table import Table, canonical, loosely, text_array
from bugsda.errors import InputError, listing


def with_session_key(files: Files, config: DataConfig) -> DataConfig:
    """Return the config with the captures' column `session` as the stratum, if there are several files of traps."""
    table = files.captures
    if files.traps is None or files.traps.files is None or config.stratum != ["stratum"] or table.find("stratum"):
        return config
    candidates = headings.meaning(table.columns, "sess(ion)?(id|no)?")
    if not candidates:
        return config
    column = candidates[0]
    table.account.guess(f"column '{column}' is read as the stratum. data.stratum settles it.", stratum=column)
    table.account.use([column], "stratum", "guess")
    return config.model_copy(update={"stratum": [column]})


def _own_parts(paths: list[str]) -> list[str]:
    """Return what each path has that the others lack, such as east of traps_east.txt."""
    words = [re.findall(r"\d+|[^\W\d_]+|.", path) for path in paths]
    while all(words) and len({own[0] for own in words}) == 1:
        words = [own[1:] for own in words]
    while all(words) and len({own[-1] for own in words}) == 1:
        words = [own[:-1] for own in words]
    return ["".join(own) for own in words]


def _by_file_names(paths: list[str], sessions: list[str]) -> list[str] | None:
    """Return each file's session, if every session is named by one. A file left over is of one that caught nothing."""
    parts = _own_parts(paths)
    session_of_file = {}
    for session in sessions:
        ends_with_session = rf"(?i)(?<![^\W_]){re.escape(session)}(\.\w+)?$"
        found = [at for at, part in enumerate(parts) if loosely(part) == loosely(session)]
        found = found or [at for at, path in enumerate(paths) if re.search(ends_with_session, path)]
        if len(found) != 1 or found[0] in session_of_file:
            return None
        session_of_file[found[0]] = session
    return [session_of_file.get(at, part) for at, part in enumerate(parts)]


def _by_trap_names(traps: Table, paths: list[str], captures: Table, session: Array) -> list[str] | None:
    """Return each file's session, if some column of the captures has each session's traps in a file of its own.

    `session` is that of each capture.
    """
    first_column = next(iter(traps.columns))
    traps_of_file = pd.Series(traps.each(first_column, canonical)).groupby(traps.files).agg(set)
    for column in captures.account.unused:
        traps_of_session = pd.Series(captures.each(column, canonical)).groupby(session).agg(set)
        fitting = [_sessions_within(traps_of_session, traps_of_file[path]) for path in paths]
        if any(len(sessions) != 1 for sessions in fitting):
            continue
        owners = [owner for [owner] in fitting]
        if sorted(owners) == sorted(traps_of_session.index):
            return owners
    return None


def _sessions_within(traps_of_session: pd.Series, traps: set[str]) -> list[str]:
    """Return the sessions whose captures were all made in these traps."""
    return [session for session, used in traps_of_session.items() if used <= traps]


def _labels(table: Table, key: list[str]) -> Array:
    return text_array(map(label, joined(table, key)))


def _guessed_sessions(traps: Table, paths: list[str], captures: Table, roles: Roles, sessions: list[str]) -> list[str]:
    """Return each file's session. Failing any other sign, the files follow the sorted `sessions`, as in secr."""
    found = _by_file_names(paths, sessions) or _by_trap_names(traps, paths, captures, _labels(captures, roles.stratum))
    if not found and len(paths) != len(sessions):
        raise InputError(
            f"data.traps has {len(paths)} files for {len(sessions)} strata ({listing(sessions, 6)}), and their names "
            "do not say which is whose. List each file's stratum, in the files' order, in data.sessions."
        )
    found = found or sessions
    pairs = (f"{os.path.basename(path)} is of '{name}'" for path, name in zip(paths, found, strict=True))
    traps.account.guess(f"{listing(pairs, 6)}. data.sessions settles it.", sessions=found)
    return found


def give_files_their_strata(files: Files, traps: Table, config: DataConfig, roles: Roles) -> None:
    """Add the columns of the stratum's key to the traps."""
    file_of_trap, paths = pd.factorize(traps.files)
    table = files.strata or files.captures
    key = [table.need(name, "the stratum") for name in config.stratum]
    _, first_rows = np.unique(joined(table, key), return_index=True)
    strata = table.take(first_rows)
    labels = _labels(strata, key)
    if config.sessions:
        sessions = [canonical(name) for name in config.sessions]
    else:
        sessions = _guessed_sessions(traps, list(paths), files.captures, roles, list(labels[natural_order(labels)]))
    if len(sessions) != len(paths):
        raise InputError(f"data.sessions lists {len(sessions)} strata for {len(paths)} files. Give one for each.")
    if len(key) == 1:
        traps.columns[config.stratum[0]] = text_array(sessions)[file_of_trap]
        return
    stratum_of_file = pd.Index(labels).get_indexer(sessions)
    if (stratum_of_file < 0).any():
        unknown = sessions[stratum_of_file.argmin()]
        raise InputError(f"data.sessions: {table.name} has no stratum '{unknown}'. Add it in data.strata.")
    for column in key:
        traps.columns[column] = strata.columns[column][stratum_of_file[file_of_trap]]
