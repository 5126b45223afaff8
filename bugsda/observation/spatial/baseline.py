"""The regression on the baseline, whose states are split by trap, and by whether the animal was caught there."""

import numpy as np

from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study, Table
from bugsda.formulas.columns import Value, complete_column
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import strata_frame
from bugsda.formulas.syntax import Formula
from bugsda.formulas.tree import Expr
from bugsda.observation.histories.detection import BEHAVIOUR, STATES, Columns

CAUGHT_HERE = "caught_here"


class TrapColumns(Columns):
    """The columns of `detection.formula`, with `caught_here` and those that describe the traps."""

    words = (*Columns.words, CAUGHT_HERE)
    is_chance = False

    def __init__(self, study: Study, formula: Formula, config: IndividualsConfig, others: dict[str, Formula]) -> None:
        assert study.space is not None
        self.space = study.space
        self.by_occasion: dict[str, Table] = {}  # the traps' covariates that have a column for each occasion
        super().__init__(study, formula, config, others)
        self.of_traps = {name for name, table in self.source.items() if table == "traps"}
        self._refuse_random_effects_of_traps()
        here_values = 2 if CAUGHT_HERE in self.source else 1
        traps = study.space.row.shape[1] if self.of_traps else 1
        self.state_shape = (len(STATES), here_values, traps)  # the three axes that the one axis of states stands for
        self.states = int(np.prod(self.state_shape))

    def _refuse_random_effects_of_traps(self) -> None:
        for name in (name for group in self.formula.groups for name in group):
            if self.space.traps.find(name) and name != "stratum" and not self.study.strata.find(name):
                raise self.formula.error(
                    f"random effects are by stratum or individual, and '{name}' describes the traps."
                )

    def _source(self, name: str) -> str:
        is_a_column = name in self.words or any(table.find(name) for table in self.tables.values())
        by_occasion = None if is_a_column else self.space.by_occasion(name)
        if by_occasion is None:
            return super()._source(name)
        self.by_occasion[name] = by_occasion
        return "traps"

    def __call__(self, name: str, as_factor: bool) -> Value:
        state, caught_here, trap = np.indices(self.state_shape).reshape(3, 1, 1, -1, 1)
        if name == CAUGHT_HERE:
            return caught_here.astype(float)
        if name in BEHAVIOUR:
            return np.array(BEHAVIOUR[name])[state]
        if name not in self.of_traps:
            return super().__call__(name, as_factor)

        rows = self.space.filled  # (strata, traps): of the table of traps
        if (rows == rows[0]).all():
            rows = rows[:1]
        row = rows[:, trap[0]]
        if name in self.by_occasion:
            occasion = np.arange(self.study.K).reshape(1, -1, 1, 1)
            return complete_column(self.by_occasion[name], name, as_factor)[row * self.study.K + occasion]
        traps = self.space.traps
        return complete_column(traps, traps.need(name, ""), as_factor)[row]

    def prepare(self, encoder: Encoder) -> frozenset[Expr]:
        """Scale the traps' covariates over the rows of their table, and over any occasions that they vary by."""
        for variable in self.formula.variables() + self.formula.offsets:
            names = variable.names()
            if names and set(names) <= self.of_traps - set(self.by_occasion):
                encoder.value(variable, strata_frame(encoder, self.space.traps))
            elif len(set(names)) == 1 and names[0] in self.by_occasion:
                encoder.value(variable, strata_frame(encoder, self.by_occasion[names[0]]))
        continuous = super().prepare(encoder)
        self._refuse_interactions_with(continuous)
        return continuous

    def _refuse_interactions_with(self, continuous: frozenset[Expr]) -> None:
        for interaction in self.formula.terms:
            names = [name for variable in interaction for name in variable.names()]
            by_trap = [name for name in names if name in self.of_traps or name == CAUGHT_HERE]
            if by_trap and continuous & set(interaction):
                raise self.formula.error(f"'{by_trap[0]}' cannot interact with a continuous covariate of the animals.")
