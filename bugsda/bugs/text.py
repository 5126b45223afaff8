"""Putting BUGS text together from the templates' named parts. Templates decide nothing; their callers do."""

import re
from dataclasses import dataclass

from bugsda.formulas.columns import Grouping
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block
from bugsda.model.priors import Prior
from bugsda.resources import render_block

_NOTHING = "\0"  # stands in an empty slot, so that its line can be found


@dataclass(frozen=True)
class Parts:
    """A template whose blocks are its parts. A slot that is filled with nothing takes its line away."""

    template: str

    def __call__(self, part: str, /, **slots: object) -> str:
        filled = {name: _NOTHING if value == "" else value for name, value in slots.items()}
        text = render_block(f"{self.template}.bug.j2", part, **filled)
        text = re.sub(f"(?m)^{_NOTHING}\n|{_NOTHING}", "", text)
        return re.sub(r"\n{3,}", "\n\n", text).strip("\n")


def lines(*texts: str) -> str:
    """Return the texts one below another. Like `paragraphs` and `plus`, this leaves out any that are empty."""
    return "\n".join(filter(None, texts))


def paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts))


def plus(*terms: str) -> str:
    return " + ".join(filter(None, terms))


def times(factor: float, term: str) -> str:
    """Return the BUGS for a multiple of a term, which is nothing if the factor is 0."""
    if factor == 0:
        return ""
    return term if factor == 1 else f"({factor:.12g}) * {term}"


def comment(text: str) -> str:
    """Return a user's name in harmless characters. Such names appear in comments only."""
    harmless = re.sub(r"[^\w .,:=()\[\]^*/+-]", "?", text, flags=re.ASCII)
    return harmless.replace("/*", "/ *")[:60]


@dataclass
class Member:
    """One element of a block of parameters, as a template writes it."""

    node: str  # such as beta[2]
    label: str  # such as beta[trt]
    prior: Prior

    @property
    def remark(self) -> str:
        """The comment that ends its line."""
        return f"  # {self.label}" if self.label != self.node else ""


def members(block: Block, skip: int = 0) -> list[Member]:
    """Return the elements of a linear or bounded block, as if it lacked the first `skip`."""
    found = []
    for j, (name, prior) in enumerate(zip(block.names[skip:], block.priors[skip:], strict=True), 1):
        node = block.node if block.is_scalar else f"{block.node}[{j}]"
        found.append(Member(node, comment(name), prior))
    return found


def random_effects(predictor: str, groupings: list[Grouping], row: str) -> list[str]:
    """Return the terms that these groupings add to a linear predictor."""
    return [f"{Node.effects(predictor)}[{predictor}_level[{row}, {g + 1}]]" for g in range(len(groupings))]
