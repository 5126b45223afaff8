"""The failures that a user sees as a message, each with its exit code."""

import difflib
import json
import re
from collections.abc import Iterable

MOST_PROBLEMS_SHOWN = 15


class BugsdaError(Exception):
    """A failure that is no bug, so that a command ends with its message and not with a traceback."""

    exit_code = 1


class InputError(BugsdaError):
    """A mistake in a config, a data file or an argument."""

    exit_code = 2


class Unreadable(BugsdaError):
    """A file could not be read. That says nothing of what it holds, so this is never taken for damage."""

    def __init__(self, path: object, reason: object) -> None:
        super().__init__(path, reason)

    def __str__(self) -> str:
        path, reason = self.args
        return f"{path} cannot be read: {reason}. Nothing was discarded; run the same command again once it can be."


class UnreadableInput(Unreadable, InputError):
    """A config or a data file could not be read."""


class Stopped(BugsdaError):
    """Sampling stopped at a checkpoint; the same job carries on from there."""

    exit_code = 75


class Problems:
    """Collects mistakes, so that one message lists them together."""

    def __init__(self) -> None:
        self.shown: list[str] = []
        self.total = 0

    def add(self, message: str) -> None:
        if message in self.shown:  # as when one line of a file stands for several occasions
            return
        self.total += 1
        if len(self.shown) < MOST_PROBLEMS_SHOWN:
            self.shown.append(message)

    def raise_any(self) -> None:
        if self.total == 1:
            raise InputError(self.shown[0])
        if self.total:
            lines = [f"{self.total} problems:", *(f"  - {message}" for message in self.shown)]
            if self.total > len(self.shown):
                lines.append(f"  ... and {self.total - len(self.shown)} more")
            raise InputError("\n".join(lines))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return the names with commas between them. Those past the first `most` are only counted."""
    items = [str(name) for name in names]
    shown = ", ".join(items[:most])
    if len(items) > most:
        return f"{shown} and {len(items) - most} more"
    return shown


def as_yaml(value: str | list[str]) -> str:
    """Return a name or a list of them, as a user can type it into the config."""
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    plain = re.fullmatch(r"\w([\w .()-]*[\w)])?", value) and value.casefold() != "null"
    return value if plain else json.dumps(value, ensure_ascii=False)


def suggestion(word: str, choices: Iterable[str], what: str = "The choices are") -> str:
    """Return a sentence that offers the nearest choice, or failing that all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    if near:
        return f"Did you mean '{by_folded[near[0]]}'?"
    return f"{what}: {listing(by_folded.values(), 20)}."
