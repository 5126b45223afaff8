"""Users' text, put in order and made fit to show."""

import re


def natural_key(name: str) -> tuple[list[tuple[int, str]], str]:
    """Return a key for sorting that puts plot2 before plot10."""
    pieces = re.split(r"(\d{1,15})", name)  # every other piece is a number
    return [(int(piece), piece) if at % 2 else (-1, piece.casefold()) for at, piece in enumerate(pieces)], name


def printable(text: str) -> str:
    """Return the text with a space in the place of each control character."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def short(text: str, most: int = 28) -> str:
    """Return printable text of at most `most` characters, which ends in an ellipsis if it was cut."""
    return printable(text if len(text) <= most else text[: most - 1] + "\u2026")


def plural(count: float, one: str, many: str | None = None) -> str:
    """Return the word for one if the count is 1. Otherwise return that for many, which by default adds an s."""
    if count == 1:
        return one
    return f"{one}s" if many is None else many


def counted(count: int, one: str, many: str | None = None) -> str:
    """Return the count with its noun, as in "1 trap" or "1,200 traps"."""
    return f"{count:,} {plural(count, one, many)}"
