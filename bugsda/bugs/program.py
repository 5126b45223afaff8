"""A BUGS program, and what every form puts into it."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.text import plus, random_effects
from bugsda.formulas.columns import level_owner
from bugsda.model import Description
from bugsda.model.abundance import Abundance
from bugsda.model.code import Values
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.resources import render_template


def _without_comments(code: str) -> str:
    return re.sub(r"#.*", "", code)


def _among(names: Collection[str], values: Values) -> dict[str, Array]:
    """Return the values with these names, as arrays. JAGS refuses any that it has no use for."""
    return {name: np.atleast_1d(np.asarray(value, float)) for name, value in values.items() if name in names}


@dataclass
class Program:
    """What JAGS is given: BUGS code, its data, and the nodes whose draws are kept."""

    code: str
    data: dict[str, Array]
    monitors: list[str]

    @classmethod
    def of(cls, model: Description, M: int | None, code: str, data: Values, monitors: list[str]) -> "Program":
        """Add the data and monitors that every form has, and keep those that the code mentions."""
        common: Values = {"M": M, "n": model.study.n}
        for predictor, groupings in model.groupings.items():
            grouping_of_level = level_owner(groupings)
            common[f"{predictor}_term"] = grouping_of_level + 1
            common[f"{predictor}_levels"] = len(grouping_of_level)
        nodes = [*model.parameters.blocks, *map(Node.effects, model.groupings), *monitors]
        mentioned = set(re.findall(r"[A-Za-z][\w.]*", _without_comments(code)))
        return cls(
            code=code.rstrip() + "\n",
            data=_among(mentioned, common | data),
            monitors=[node for node in nodes if node in mentioned],
        )

    @cached_property
    def stochastic(self) -> set[str]:
        """The nodes that have a distribution, and so can take initial values."""
        return set(re.findall(r"(?m)^\s*([A-Za-z][\w.]*)(?:\[.*\])? ~", _without_comments(self.code)))

    def usable(self, inits: Values) -> dict[str, Array]:
        """Return those of the initial values that this program can take."""
        of_stochastic = _among(self.stochastic, inits)
        return {name: values for name, values in of_stochastic.items() if not np.isnan(values).all()}


def heading(model: Description) -> str:
    """Return the comment that opens the code."""
    psi = f"psi {model.config.abundance.psi}" if model.has_ceiling else "no ceiling on N"
    form = model.config.augmentation.form
    return render_template("bugs/heading.bug.j2", family=model.abundance.family.name, form=form, psi=psi).rstrip()


def log_lambda(abundance: Abundance, has_beta: bool = True) -> str:
    """Return the BUGS for the linear predictor of cell s."""
    terms = ["inprod(X[s, ], beta[])" if has_beta else "0"]
    if abundance.has_offset:
        terms.append("offset[s]")
    for g, effect in enumerate(random_effects(ABUNDANCE, abundance.groupings, "s"), 1):
        terms.append(effect if abundance.applies is None else f"applies[s, {g}] * {effect}")
    return plus(*terms)


def padded(values: Array, M: int, fill: float) -> Array:
    """Return the values with rows of `fill` after them, to make M rows."""
    padding = np.full((M - len(values), *values.shape[1:]), fill, float)
    return np.concatenate([values, padding])
