"""The roles that columns can have, and the ways of choosing one: by the config, or by a guess.

Each `use_` function enters its choice in the table's account. There `role` is the word that users see, and `key` the
data key that names such a column.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bugsda.config import DataConfig
from bugsda.data.formats import listed
from bugsda.data.table import Table
from bugsda.errors import InputError, listing

Covariates = Mapping[str, str]  # the columns that the model uses, each with what it is a covariate of
OF_ANIMALS = ("detection", "individual", "sigma", "survival")


@dataclass
class Roles:
    """The layout, and the columns that have each role, spelt as their tables spell them."""

    layout: str = "design"
    # Of the captures:
    stratum: list[str] = field(default_factory=list)
    tag: list[str] = field(default_factory=list)
    occasion: list[str] = field(default_factory=list)  # only where a row belongs to one occasion
    history: list[str] = field(default_factory=list)  # one for each occasion, or the history, or the times caught
    frequency: str | None = None
    caught: str | None = None
    effort: str | None = None
    deaths: str | None = None
    where: list[str] = field(default_factory=list)  # in a spatial study: the trap, or x and y
    all_removed: bool = False
    per_animal: dict[str, list[str]] = field(default_factory=dict)  # by the name in data.per_animal
    # Of the strata table, or of the captures where there is none:
    strata_key: list[str] = field(default_factory=list)
    effort_by_occasion: list[str] = field(default_factory=list)
    # Of the occasions table:
    occasions_key: list[str] = field(default_factory=list)
    occasions_when: list[str] = field(default_factory=list)
    occasions_effort: str | None = None
    occasions_period: list[str] = field(default_factory=list)  # in place of `when`, if its rows are periods
    # Of the traps, their operation and the mask:
    traps_key: list[str] = field(default_factory=list)
    traps_name: str = ""
    traps_xy: list[str] = field(default_factory=list)
    traps_usage: list[str] = field(default_factory=list)  # one column, or one for each occasion
    deployment: list[str] = field(default_factory=list)  # pairs of a first and a last day
    out_of_action: list[str] = field(default_factory=list)  # the same
    operation_key: list[str] = field(default_factory=list)
    operation_name: str = ""
    operation_usage: list[str] = field(default_factory=list)
    mask_key: list[str] = field(default_factory=list)
    mask_xy: list[str] = field(default_factory=list)


def has_all(table: Table, names: list[str]) -> bool:
    """Return whether there are names, and each is a column."""
    return bool(names) and all(map(table.find, names))


def use_named(table: Table, names: str | list[str] | None, role: str, key: str) -> list[str]:
    """Return the columns that the config names, which the table must have."""
    columns = [table.need(name, f"the {role} (data.{key})") for name in listed(names)]
    table.account.use(columns, role, "config")
    return columns


def use_documented(table: Table, names: tuple[str, ...], role: str, key: str | None = None) -> list[str]:
    """Return the first of `names` that is an unused column, as a list, which is empty if there is none.

    Users are not told of this choice as a guess.
    """
    free = {column.casefold() for column in table.account.unused}
    column = table.find(*(name for name in names if name in free))
    if not column:
        return []
    table.account.use([column], role, "guess")
    if key:
        table.account.settings[key] = column
    return [column]


def use_guessed(
    table: Table, columns: list[str], role: str, key: str, why: str = "", setting: str | list[str] | None = None
) -> list[str]:
    """Return the columns, and tell users of the guess.

    `setting` is the key's value that would confirm it, if that is not simply the columns.
    """
    columns = [table.need(column, role) for column in columns]
    table.account.use(columns, role, "guess")
    if len(columns) == 1:
        subject = f"column '{columns[0]}' is"
        setting = setting or columns[0]
    else:
        subject = f"columns {listing(map(repr, columns), 6)} are"
        setting = setting or columns
    table.account.guess(f"{subject} read as the {role}{why}. data.{key} settles it.", **{key: setting})
    return columns


def use_sole_candidate(table: Table, candidates: list[str], role: str, key: str) -> str:
    """Return the one candidate as a guess, and refuse a table that has none or several."""
    if len(candidates) == 1:
        [column] = use_guessed(table, candidates, role, key)
        return column
    found = f"any of {listing(candidates)} could be" if candidates else f"none of {listing(table.columns)} is known as"
    raise InputError(f"{table.name}: {found} the {role}. Name its column with data.{key}.")


def key_from_row_names(table: Table, name: str, role: str) -> bool:
    """Let R's row names stand for a column that the table lacks. Return whether they do."""
    column = None if table.find(name) else table.row_names()
    if not column:
        return False
    table.columns[name] = table.columns[column]
    table.account.use([column], role, "guess")
    table.account.guess(f"there is no column '{name}', so the row names are read as the {role}.")
    return True


def stratum_columns(table: Table, config: DataConfig) -> list[str]:
    """Return the stratum's key. It is empty if the default column is absent or set aside, which means one stratum."""
    if config.stratum == ["stratum"] and (not table.find("stratum") or "stratum" in map(str.casefold, config.unused)):
        return []
    columns = [table.need(name, "the stratum (data.stratum)") for name in config.stratum]
    table.account.use(columns, "stratum", "config" if "stratum" in config.model_fields_set else "guess")
    return columns


def optional_key(table: Table, config: DataConfig) -> list[str]:
    """Return the stratum's key, which is empty if the table's rows serve all the strata."""
    return stratum_columns(table, config) if any(map(table.find, config.stratum)) else []
