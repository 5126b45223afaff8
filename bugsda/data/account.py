"""The account of a reading: what became of every row and column, and who chose."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal, NamedTuple

Chooser = Literal["config", "guess"]
UNUSED = "unused"
ROW_NAMES = "row names"


@dataclass
class Use:
    """What a column is used for. Several roles are joined with commas."""

    role: str = UNUSED
    chosen_by: Chooser | None = None


class ColumnsUsedAlike(NamedTuple):
    """Neighbouring columns with the same use, as one line of the printed account."""

    columns: str
    role: str
    chosen_by: str


@dataclass
class FileAccount:
    """What became of one file's rows and columns.

    A table shares it with all that are cut from it, so that a row left out of any is counted here.
    """

    name: str = ""
    rows: int = 0
    left_out: dict[str, int] = field(default_factory=dict)  # by reason
    columns: dict[str, Use] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)  # those that could change the result
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # the data keys that would confirm the guesses

    @property
    def kept(self) -> int:
        return self.rows - sum(self.left_out.values())

    @property
    def unused(self) -> list[str]:
        """The columns that nothing uses, unless the config says so."""
        return [column for column, use in self.columns.items() if use.chosen_by is None]

    def set_columns(self, names: Iterable[str]) -> None:
        """Begin the account of the columns afresh, with these, none of which has a role yet."""
        self.columns = {name: Use() for name in names}

    def use(self, columns: list[str], role: str, chosen_by: Chooser) -> None:
        """Give the columns this role, beside any that they have. Those that the file itself lacks are passed over."""
        for column in columns:
            use = self.columns.get(column)
            if use is None:
                continue
            if use.role == UNUSED:
                use.role = role
                use.chosen_by = chosen_by
            elif role != UNUSED and role not in use.role.split(", "):
                use.role += f", {role}"

    def leave_out(self, rows: int, reason: str) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + rows

    def guess(self, text: str, **settings: Any) -> None:
        """Record a guess, with the data keys that would confirm it."""
        guess = f"{self.name}: {text}"
        if guess not in self.guesses:
            self.guesses.append(guess)
        self.settings |= settings

    def tally(self) -> str:
        reasons = "".join(f"; {rows:,} left out: {reason}" for reason, rows in self.left_out.items())
        return f"{self.kept:,} of {self.rows:,} rows kept{reasons}"

    def roles(self) -> list[ColumnsUsedAlike]:
        neighbours = groupby(self.columns, key=self.columns.__getitem__)
        return [ColumnsUsedAlike(", ".join(columns), use.role, use.chosen_by or "") for use, columns in neighbours]

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "rows": self.rows,
            "kept": self.kept,
            "left_out": self.left_out,
            "columns": {column: vars(use) for column, use in self.columns.items()},
            "guesses": self.guesses,
            "notes": self.notes,
        }

    @classmethod
    def from_json(cls, tree: dict[str, Any]) -> "FileAccount":
        return cls(
            name=tree["name"],
            rows=tree["rows"],
            left_out=tree["left_out"],
            columns={column: Use(**use) for column, use in tree["columns"].items()},
            guesses=tree["guesses"],
            notes=tree["notes"],
        )


@dataclass
class Account:
    """The accounts of all a study's files."""

    layout_chosen_by: Chooser = "config"
    files: dict[str, FileAccount] = field(default_factory=dict)  # by role, such as captures

    @property
    def guesses(self) -> list[str]:
        return [guess for file in self.files.values() for guess in file.guesses]

    @property
    def notes(self) -> list[str]:
        return [note for file in self.files.values() for note in file.notes]

    @property
    def settings(self) -> dict[str, Any]:
        return {key: value for file in self.files.values() for key, value in file.settings.items()}

    def to_json(self) -> dict[str, Any]:
        files = {role: file.to_json() for role, file in self.files.items()}
        return {"layout_chosen_by": self.layout_chosen_by, "files": files}

    @classmethod
    def from_json(cls, tree: dict[str, Any]) -> "Account":
        files = {role: FileAccount.from_json(file) for role, file in tree["files"].items()}
        return cls(tree["layout_chosen_by"], files)
