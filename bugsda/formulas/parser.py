"""From a formula's text to its tree.

The formula libraries for Python evaluate their terms as Python. Here a formula is only ever a tree.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from bugsda.errors import InputError, suggestion
from bugsda.formulas.tree import COMPARISONS, Expr

MAX_TOKENS = 400
FUNCTIONS: dict[str, tuple[str, ...]] = {  # with the arguments that may follow the first
    "factor": ("ref",),
    "relevel": ("ref",),
    "scale": ("center", "scale"),
    **dict.fromkeys(("log", "log10", "sqrt", "exp", "I", "offset"), ()),
}
# How tightly each operator binds.
_BINDING = {"|": 1, **dict.fromkeys(COMPARISONS, 2), "+": 3, "-": 3, "*": 4, "/": 4, ":": 5, "^": 7}
_BINDING_OF_NEGATIVE = 6  # so that -x^2 is -(x^2)
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][+-]?[0-9]{1,2})? )
      | (?P<name>   [^\W\d][\w.]* | `[^`]+` )
      | (?P<text>   "[^"]*" | '[^']*' )
      | (?P<symbol> [=!<>]= | [-+*/:^|(),=<>] )
    )""",
    re.VERBOSE,
)


class _Token(NamedTuple):
    """One word or sign of a formula."""

    kind: str  # number, name, text or symbol
    word: str


class Parser:
    """Reads one formula from left to right, by precedence climbing. `error` makes the error for a message."""

    def __init__(self, text: str, error: Callable[[str], InputError]) -> None:
        self.error = error
        self.tokens = self._split(text)  # those that are still to be read

    def parse(self) -> Expr:
        tree = self._expression()
        self._expect("")
        return tree

    def _split(self, text: str) -> list[_Token]:
        tokens = []
        rest = text.strip().removeprefix("~").rstrip()
        while rest:
            match = _TOKEN.match(rest)
            if not match:
                hint = "Leave out the left-hand side." if "~" in rest else "Put an unusual column name in `backticks`."
                raise self.error(f"'{rest.strip()[0]}' has no meaning in a formula. {hint}")
            kind = str(match.lastgroup)
            tokens.append(_Token(kind, match[kind]))
            rest = rest[match.end() :]
        if len(tokens) > MAX_TOKENS:
            raise self.error(f"it is longer than {MAX_TOKENS} words and signs. Shorten it.")
        return tokens

    def _peek(self, ahead: int = 0) -> str:
        """Return a word that is still to be read, or "" past the end."""
        return self.tokens[ahead].word if len(self.tokens) > ahead else ""

    def _expect(self, symbol: str) -> None:
        """Read this symbol, which is "" for the end."""
        if self._peek() != symbol:
            found = f"'{self._peek()}'" if self.tokens else "the end"
            raise self.error(f"found {found} where '{symbol or '+'}' should be.")
        del self.tokens[:1]

    def _expression(self, tighter_than: int = 0) -> Expr:
        """Read operands for as long as the operators between them bind tightly enough."""
        left = self._operand()
        while _BINDING.get(self._peek(), 0) > tighter_than:
            operator = self.tokens.pop(0).word
            binding = _BINDING[operator]
            if operator == "^":  # which groups from the right: a^b^c is a^(b^c)
                binding -= 1
            right = self._expression(tighter_than=binding)
            left = Expr(operator, parts=(left, right))
        return left

    def _operand(self) -> Expr:
        if not self.tokens:
            raise self.error("it ends where a term should follow. Write 1 for no covariates.")
        kind, word = self.tokens.pop(0)
        if word == "(":
            inner = self._expression()
            self._expect(")")
            return Expr("(", parts=(inner,))
        if word == "-":
            return Expr("negative", parts=(self._expression(tighter_than=_BINDING_OF_NEGATIVE),))
        if kind == "symbol":
            raise self.error(f"found '{word}' where a term should be.")
        if kind == "name" and self._peek() == "(":
            return self._call(word.removeprefix("as."))
        if word in ("TRUE", "FALSE"):
            return Expr("logical", word)
        is_quoted = word[0] in "`'\""
        return Expr(kind, word[1:-1] if is_quoted else word)

    def _call(self, function: str) -> Expr:
        if function not in FUNCTIONS:
            raise self.error(f"{function}() is not known. {suggestion(function, FUNCTIONS, 'There are')}")
        self._expect("(")
        argument = self._expression(tighter_than=_BINDING["|"])
        options = self._options(function)
        self._expect(")")
        return Expr("call", function, (argument,), tuple(options.items()))

    def _options(self, function: str) -> dict[str, str]:
        """Read the arguments after a call's first. As in R, those without a name take the names that are left."""
        named: dict[str, str] = {}
        unnamed = []
        while self._peek() == ",":
            self._expect(",")
            if self._peek(1) == "=":
                name = self.tokens.pop(0).word
                self._expect("=")
                named[name] = str(self._operand())
            else:
                unnamed.append(str(self._operand()))
        known = FUNCTIONS[function]
        names_left = [name for name in known if name not in named]
        if not set(named) <= set(known) or len(unnamed) > len(names_left):
            allowed = " and ".join(f"{name}=" for name in known) or "one argument"
            raise self.error(f"{function}() takes only {allowed}.")
        return named | dict(zip(names_left, unnamed, strict=False))
