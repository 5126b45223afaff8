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
    """Beside several files of traps, a column `session` of the captures is the stratum."""
    table = files.captures
    if files.traps is None or files.traps.files is None or config.stratum != ["stratum"] or table.find("stratum"):
        return config
    for column in headings.meaning(table.columns, "sess(ion)?(id|no)?")[:1]:
        table.account.guess(f"column '{column}' is read as the stratum. data.stratum settles it.", stratum=column)
        table.account.use([column], "stratum", "guess")
        return config.model_copy(update={"stratum": [column]})
    return config


def _own_parts(paths: list[str]) -> list[str]:
    """What each path has that the others lack, such as east of traps_east.txt."""
    words = [re.findall(r"\d+|[^\W\d_]+|.", path) for path in paths]
    while all(words) and len({own[0] for own in words}) == 1:
        words = [own[1:] for own in words]
    while all(words) and len({own[-1] for own in words}) == 1:
        words = [own[:-1] for own in words]
    return ["".join(own) for own in words]


def _by_file_names(paths: list[str], sessions: list[str]) -> list[str] | None:
    """Each file's session, if every session is named by one. A file that is left over is of one that caught nothing."""
    parts = _own_parts(paths)
    named = {}
    for session in sessions:
        in_name = rf"(?i)(?<![^\W_]){re.escape(session)}(\.\w+)?$"
        found = [at for at, part in enumerate(parts) if loosely(part) == loosely(session)]
        found = found or [at for at, path in enumerate(paths) if re.search(in_name, path)]
        if len(found) != 1 or found[0] in named:
            return None
        named[found[0]] = session
    return [named.get(at, part) for at, part in enumerate(parts)]


def _by_trap_names(traps: Table, paths: list[str], captures: Table, session: Array) -> list[str] | None:
    """Each file's session, if some column of the captures has each session's traps in a file of its own."""
    names = pd.Series(traps.each(next(iter(traps.columns)), canonical)).groupby(traps.files).agg(set)
    for column in captures.account.unused:
        used = pd.Series(captures.each(column, canonical)).groupby(session).agg(set)
        owners = [[name for name, own in used.items() if own <= names[path]] for path in paths]
        if all(len(own) == 1 for own in owners) and sorted(own[0] for own in owners) == sorted(used.index):
            return [own[0] for own in owners]
    return None


def _guessed(traps: Table, paths: list[str], captures: Table, roles: Roles, sessions: list[str]) -> list[str]:
    session = text_array(map(label, joined(captures, roles.stratum)))
    found = _by_file_names(paths, sessions) or _by_trap_names(traps, paths, captures, session)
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
    """Add the stratum's key to the traps. Failing any other sign, the files follow the sorted sessions, as in secr."""
    file, paths = pd.factorize(traps.files)
    table = files.strata or files.captures
    columns = [table.need(name, "the stratum") for name in config.stratum]
    keys = table.take(np.unique(joined(table, columns), return_index=True)[1])
    labels = text_array(map(label, joined(keys, columns)))
    sessions = [canonical(name) for name in config.sessions]
    sessions = sessions or _guessed(traps, list(paths), files.captures, roles, list(labels[natural_order(labels)]))
    if len(sessions) != len(paths):
        raise InputError(f"data.sessions lists {len(sessions)} strata for {len(paths)} files. Give one for each.")
    if len(columns) == 1:
        traps.columns[config.stratum[0]] = text_array(sessions)[file]
        return
    row = pd.Index(labels).get_indexer(sessions)
    if (row < 0).any():
        raise InputError(
            f"data.sessions: {table.name} has no stratum '{sessions[row.argmin()]}'. Add it in data.strata."
        )
    traps.columns |= {column: keys.columns[column][row[file]] for column in columns}
