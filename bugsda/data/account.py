"""The account of a reading: what became of every row and column, and who chose."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

Chooser = Literal["config", "guess"]
UNUSED = "unused"
ROW_NAMES = "row names"


@dataclass
class Use:
    role: str = UNUSED
    chosen_by: Chooser | None = None


@dataclass
class FileAccount:
    """Shared by a table and all that are cut from it, so that a row left out of any is counted here."""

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

    def use(self, columns: list[str], role: str, chosen_by: Chooser) -> None:
        for use in (self.columns[column] for column in columns if column in self.columns):
            if use.role == UNUSED:
                use.role, use.chosen_by = role, chosen_by
            elif role != UNUSED and role not in use.role.split(", "):
                use.role += f", {role}"

    def leave_out(self, rows: int, reason: str) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + rows

    def guess(self, text: str, **settings: Any) -> None:
        if (guess := f"{self.name}: {text}") not in self.guesses:
            self.guesses.append(guess)
        self.settings |= settings

    def tally(self) -> str:
        reasons = "".join(f"; {rows:,} left out: {reason}" for reason, rows in self.left_out.items())
        return f"{self.kept:,} of {self.rows:,} rows kept{reasons}"

    def roles(self) -> list[tuple[str, str, str]]:
        """The columns, their role and who chose it. Neighbours that are used alike share an entry."""
        neighbours = groupby(self.columns, self.columns.__getitem__)
        return [(", ".join(columns), use.role, use.chosen_by or "") for use, columns in neighbours]


@dataclass
class Account:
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
        files = {
            role: {
                "name": file.name,
                "rows": file.rows,
                "kept": file.kept,
                "left_out": file.left_out,
                "columns": {column: vars(use) for column, use in file.columns.items()},
                "guesses": file.guesses,
                "notes": file.notes,
            }
            for role, file in self.files.items()
        }
        return {"layout_chosen_by": self.layout_chosen_by, "files": files}

    @classmethod
    def from_json(cls, tree: dict[str, Any]) -> "Account":
        files = {}
        for role, file in tree["files"].items():
            columns = {column: Use(**use) for column, use in file["columns"].items()}
            files[role] = FileAccount(
                file["name"], file["rows"], file["left_out"], columns, file["guesses"], file["notes"]
            )
        return cls(tree["layout_chosen_by"], files)
