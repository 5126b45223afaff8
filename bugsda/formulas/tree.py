"""A formula, or any part of one, as a tree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

COMPARISONS = ("==", "!=", "<=", ">=", "<", ">")


class Scaling(NamedTuple):
    """The constants of a scale(), which subtracts the centre and divides by the scale."""

    centre: float
    scale: float


@dataclass(frozen=True)
class Expr:
    """A node of the tree, with all that is under it."""

    kind: str  # name, number, logical, text, call, negative, ( or an operator
    word: str = ""  # a leaf's own text, or the function that is called
    parts: tuple["Expr", ...] = ()  # the operands, or a call's first argument
    options: tuple[tuple[str, str], ...] = ()  # the names and values of a call's other arguments

    def walk(self) -> Iterator["Expr"]:
        """Yield this node, and then every node under it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self) -> list[str]:
        """Return the columns that it names, each once."""
        return list(dict.fromkeys(node.word for node in self.walk() if node.kind == "name"))

    def with_parts(self, changes: dict["Expr", "Expr"]) -> "Expr":
        """Return the tree with each node that is a key of `changes` replaced by its value."""
        if self in changes:
            return changes[self]
        return replace(self, parts=tuple(part.with_parts(changes) for part in self.parts))

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.word in functions

    def __str__(self) -> str:
        """Return its label in parameter names: `block` for factor(block), `scale(x)` for scale(x, ...)."""
        if self.is_call("factor", "relevel"):
            return str(self.parts[0])
        if self.kind in ("call", "("):
            return f"{self.word}({self.parts[0]})"
        if self.kind == "negative":
            return f"-{self.parts[0]}"
        return self.kind.join(map(str, self.parts)) if self.parts else self.word

    def source(self, scalings: dict[str, Scaling]) -> str:
        """Return it as a formula's text. Each scale() whose label is in `scalings` has its constants written out."""
        parts = [part.source(scalings) for part in self.parts]
        if self.is_call("scale") and str(self) in scalings:
            centre, scale = scalings[str(self)]
            return f"scale({parts[0]}, center={centre!r}, scale={scale!r})"
        if self.kind in ("call", "("):
            return f"{self.word}({', '.join(parts + self._written_options())})"
        if self.kind == "negative":
            return f"-{parts[0]}"
        if self.kind == "name" and (not self.word.isidentifier() or self.word in ("TRUE", "FALSE")):
            return f"`{self.word}`"
        if self.kind == "text":
            return _quoted(self.word)
        return self.kind.join(parts) if parts else self.word

    def _written_options(self) -> list[str]:
        """Return each option as name=value. Those of scale() are numbers, and the others are levels."""
        if self.word == "scale":
            return [f"{name}={number}" for name, number in self.options]
        return [f"{name}={_quoted(level)}" for name, level in self.options]


def _quoted(text: str) -> str:
    return f"'{text}'" if '"' in text else f'"{text}"'
