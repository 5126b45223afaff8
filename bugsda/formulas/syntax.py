"""A formula's terms, offsets and random effects, as R's operators expand them."""

import itertools
import re
from dataclasses import dataclass, field

from bugsda.errors import InputError
from bugsda.formulas.parser import Parser
from bugsda.formulas.tree import COMPARISONS, Expr, Scaling

MAX_TERMS = 300
_ONE = Expr("number", "1")

Term = tuple[Expr, ...]  # the variables of one interaction, such as sex:scale(weight)


@dataclass
class Formula:
    """The right-hand side of a regression."""

    key: str  # the config key, for messages
    text: str
    intercept: bool = True
    terms: list[Term] = field(default_factory=list)  # main effects first, as in R
    offsets: list[Expr] = field(default_factory=list)
    groups: list[tuple[str, ...]] = field(default_factory=list)  # the columns of each random intercept

    def variables(self) -> list[Expr]:
        """Return the variables of its terms, each once."""
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    def names(self) -> list[str]:
        """Return the columns that its terms and offsets name, each once."""
        return list(dict.fromkeys(name for expr in self.variables() + self.offsets for name in expr.names()))

    def all_names(self) -> list[str]:
        """Return the columns that its terms and offsets name, and then those of its random effects."""
        return [*self.names(), *(name for group in self.groups for name in group)]

    def with_scalings(self, scalings: dict[Expr, Scaling]) -> str:
        """Return its text with each scale() fixed, so that its coefficients mean the same on other data."""
        if not scalings:
            return self.text
        by_label = {str(call): scaling for call, scaling in scalings.items()}
        pieces = [] if self.intercept else ["0"]
        pieces += [":".join(variable.source(by_label) for variable in term) for term in self.terms]
        pieces += [f"offset({offset.source(by_label)})" for offset in self.offsets]
        pieces += [f"(1 | {':'.join(map(in_formula, group))})" for group in self.groups]
        return " + ".join(pieces)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key} '{self.text}': {message}")


def in_formula(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return Expr("name", name).source({})


def parse_formula(text: str, key: str) -> Formula:
    formula = Formula(key, text)
    tree = Parser(text, formula.error).parse()
    formula.terms = sorted(_terms(tree, formula, top=True), key=len)
    return formula


def _terms(node: Expr, formula: Formula, top: bool = False) -> list[Term]:
    """Return the terms that a node stands for.

    Only at the `top`, outside every interaction, may it set the formula's intercept, an offset or a random effect.
    """
    if node.kind == "(" and node.parts[0].kind in COMPARISONS:
        return [(node,)]
    if node.kind == "(":
        return _terms(node.parts[0], formula, top)
    if node.kind == "+":
        left, right = node.parts
        return _union(_terms(left, formula, top), _terms(right, formula, top))
    if node.kind in ("-", "negative"):
        return _difference(node, formula, top)
    if node.kind in ("*", ":", "/"):
        return _interaction(node, formula)
    if node.kind == "^":
        return _power(node, formula)
    if top and _set_apart(node, formula):
        return []
    if node.kind in ("name", "call") and not any(part.is_call("offset") for part in node.walk()):
        return [(node,)]
    raise _not_a_term(node, formula)


def _difference(node: Expr, formula: Formula, top: bool) -> list[Term]:
    """Return the terms of a - b, or of -b. Where b is 1, the formula loses its intercept."""
    kept = _terms(node.parts[0], formula, top) if node.kind == "-" else []
    removed = node.parts[-1]
    if top and removed == _ONE:
        formula.intercept = False
        return kept
    dropped = {frozenset(term) for term in _terms(removed, formula)}
    if not dropped <= {frozenset(term) for term in kept}:
        raise formula.error(f"'- {removed}' removes no term. For a difference, write I(a - b).")
    return [term for term in kept if frozenset(term) not in dropped]


def _interaction(node: Expr, formula: Formula) -> list[Term]:
    """Return the terms of a:b, of a * b, which is a + b + a:b, or of a / b, which is a + a:b."""
    if node.kind == "/" and any(part.kind == "number" for part in node.parts):
        raise _not_a_term(node, formula)
    left, right = (_terms(part, formula) for part in node.parts)
    if node.kind == ":":
        return _crossed(left, right, formula)
    if node.kind == "*":
        return _union(left, right, _crossed(left, right, formula))
    all_of_left = tuple(itertools.chain(*left))
    return _union(left, _crossed([all_of_left], right, formula))


def _power(node: Expr, formula: Formula) -> list[Term]:
    """Return the terms of (a + b + c)^n, which are the interactions of up to n of them."""
    base, exponent = node.parts
    if exponent.kind != "number" or not re.fullmatch(r"[1-9]\d*", exponent.word):
        raise _not_a_term(node, formula)
    base_terms = _terms(base, formula)
    if len(base_terms) < 2:  # R reads x^2 as x, which is never what was meant
        raise _not_a_term(node, formula)
    order = min(int(exponent.word), len(base_terms))
    terms = base_terms
    for _ in range(order - 1):
        terms = _crossed(base_terms, terms, formula)
    return terms


def _set_apart(node: Expr, formula: Formula) -> bool:
    """Give the formula this node if it is 0, 1, an offset or a random effect, and say whether it was."""
    if node.kind == "number" and node.word in ("0", "1"):
        formula.intercept = node.word == "1"
    elif node.is_call("offset"):
        formula.offsets.append(node.parts[0])
    elif node.kind == "|":
        formula.groups = list(dict.fromkeys(formula.groups + _groups(node, formula)))
    else:
        return False
    return True


def _groups(node: Expr, formula: Formula) -> list[tuple[str, ...]]:
    """Return the columns of each random intercept. (1 | site/plot) is (1 | site) + (1 | site:plot)."""
    effect, group = node.parts
    if effect != _ONE or any(part.kind not in ("name", ":", "/") for part in group.walk()):
        raise formula.error(f"({node}) is not supported. Random effects are intercepts: (1 | site), (1 | site:year).")
    innermost = tuple(group.names())
    if group.kind == "/":
        outer = Expr("|", parts=(effect, group.parts[0]))
        return [*_groups(outer, formula), innermost]
    return [innermost]


def _not_a_term(node: Expr, formula: Formula) -> InputError:
    hint = "Add it with +." if node.kind in ("|", "call") else f"For arithmetic, write I({node})."
    return formula.error(f"'{node}' cannot stand here as a term. {hint}")


def _union(*lists: list[Term]) -> list[Term]:
    """Return the terms of all the lists, each once. a:b and b:a are the same term."""
    terms: dict[frozenset[Expr], Term] = {}
    for term in itertools.chain(*lists):
        terms.setdefault(frozenset(term), term)
    return list(terms.values())


def _crossed(left: list[Term], right: list[Term], formula: Formula) -> list[Term]:
    """Return the interaction of each term on the left with each on the right."""
    terms = _union([tuple(dict.fromkeys(a + b)) for a, b in itertools.product(left, right)])
    if len(terms) > MAX_TERMS:
        raise formula.error(f"it expands to more than {MAX_TERMS} terms. Leave out some interactions.")
    return terms
