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
from bugsda.model.recruitment import OpenAbundance
from bugsda.resources import render_template


def _without_comments(code: str) -> str:
    return re.sub(r"#.*", "", code)


def among(names: Collection[str], values: Values) -> dict[str, Array]:
    """JAGS refuses data and initial values that it has no use for."""
    return {name: np.atleast_1d(np.asarray(value, float)) for name, value in values.items() if name in names}


@dataclass
class Program:
    code: str
    data: dict[str, Array]
    monitors: list[str]

    @classmethod
    def of(cls, model: Description, M: int | None, code: str, data: Values, monitors: list[str]) -> "Program":
        """Adds the data and monitors that every form has, and keeps those that the code mentions."""
        words = set(re.findall(r"[A-Za-z][\w.]*", _without_comments(code)))
        shared: Values = {"M": M, "n": model.study.n}
        if isinstance(model.abundance, OpenAbundance):
            shared |= {"T": model.abundance.periods, "applies": model.abundance.applies}
        for predictor, groupings in model.groupings.items():
            shared |= {
                f"{predictor}_term": level_owner(groupings) + 1,
                f"{predictor}_levels": len(level_owner(groupings)),
            }
        nodes = [*model.parameters.blocks, *map(Node.effects, model.groupings), *monitors]
        return cls(code.rstrip() + "\n", among(words, shared | data), [node for node in nodes if node in words])

    @cached_property
    def stochastic(self) -> set[str]:
        """The nodes that have a distribution, and so can take initial values."""
        return set(re.findall(r"(?m)^\s*([A-Za-z][\w.]*)(?:\[.*\])? ~", _without_comments(self.code)))


def heading(model: Description) -> str:
    config = model.config
    psi = f"psi {config.abundance.psi}" if model.has_ceiling else "no ceiling on N"
    slots = {"family": model.abundance.family.name, "form": config.augmentation.form, "psi": psi}
    return render_template("bugs/heading.bug.j2", **slots).rstrip()


def log_lambda(abundance: Abundance, has_beta: bool = True) -> str:
    effects = random_effects(ABUNDANCE, abundance.groupings, "s")
    if abundance.periods > 1:
        effects = [f"applies[s, {g}] * {effect}" for g, effect in enumerate(effects, 1)]
    return plus("inprod(X[s, ], beta[])" if has_beta else "0", "offset[s]" * abundance.has_offset, *effects)


def log_a_shift(model: Description, j: int) -> str:
    """Coefficient j's part of log(a), which the DCM's mean abundance holds besides X beta."""
    times = model.abundance.level_direction[j] * model.abundance.dcm
    return "" if not times else "log(a)" if times == 1 else f"({times:.12g}) * log(a)"


def padded(values: Array, M: int, fill: float) -> Array:
    return np.concatenate([values, np.full((M - len(values), *values.shape[1:]), fill, float)])
