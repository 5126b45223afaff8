"""The regression on the baseline, whose states are split by trap, and by whether the animal was caught there."""

import numpy as np

from bugsda.arrays import Array
from bugsda.config.schema import IndividualsConfig
from bugsda.data import Study, Table
from bugsda.formulas.columns import Value, complete_column
from bugsda.formulas.design import Encoder
from bugsda.formulas.strata import strata_frame
from bugsda.formulas.syntax import Expr, Formula
from bugsda.observation.histories.detection import BEHAVIOUR, STATES, Columns, Detection

HERE = "caught_here"


class TrapColumns(Columns):
    words = (*Columns.words, HERE)
    is_chance = False

    def __init__(self, study: Study, formula: Formula, config: IndividualsConfig, others: dict[str, Formula]) -> None:
        assert study.space is not None
        self.space = study.space
        self.by_occasion: dict[str, Table] = {}  # the traps' covariates that have a column for each occasion
        super().__init__(study, formula, config, others)
        self.of_traps = {name for name, source in self.source.items() if source == "traps"}
        for name in (name for group in formula.groups for name in group):
            if study.space.traps.find(name) and name != "stratum" and not study.strata.find(name):
                raise formula.error(f"random effects are by stratum or individual, and '{name}' describes the traps.")
        self.split = (len(STATES), 1 + (HERE in self.source), study.space.row.shape[1] if self.of_traps else 1)
        self.states = int(np.prod(self.split))

    def _source(self, name: str) -> str:
        is_a_column = name in self.words or any(table.find(name) for table in self.tables.values())
        if is_a_column or (table := self.space.by_occasion(name)) is None:
            return super()._source(name)
        self.by_occasion[name] = table
        return "traps"

    def __call__(self, name: str, as_factor: bool) -> Value:
        state, here, place = np.indices(self.split).reshape(3, 1, 1, -1, 1)
        if name in BEHAVIOUR or name == HERE:
            return 1.0 * here if name == HERE else np.array(BEHAVIOUR[name])[state]
        if name not in self.of_traps:
            return super().__call__(name, as_factor)
        traps, rows = self.space.traps, self.space.filled
        rows = rows[:1] if (rows == rows[0]).all() else rows
        if name not in self.by_occasion:
            return complete_column(traps, traps.need(name, ""), as_factor)[rows[:, place[0]]]
        occasion = np.arange(self.study.K).reshape(1, -1, 1, 1)
        return complete_column(self.by_occasion[name], name, as_factor)[rows[:, place[0]] * self.study.K + occasion]

    def prepare(self, encoder: Encoder) -> frozenset[Expr]:
        """The traps' covariates are scaled over the rows of their table, and over any occasions that they vary by."""
        for variable in self.formula.variables() + self.formula.offsets:
            names = variable.names()
            if names and set(names) <= self.of_traps - set(self.by_occasion):
                encoder.value(variable, strata_frame(encoder, self.space.traps))
            elif len(set(names)) == 1 and names[0] in self.by_occasion:
                encoder.value(variable, strata_frame(encoder, self.by_occasion[names[0]]))
        held = super().prepare(encoder)
        for term in self.formula.terms:
            local = [name for variable in term for name in variable.names() if name in (*self.of_traps, HERE)]
            if local and held & set(term):
                raise self.formula.error(f"'{local[0]}' cannot interact with a continuous covariate of the animals.")
        return held


def split_rows(detection: Detection, columns: TrapColumns) -> Array:
    """(strata, occasions, states, caught here, places), of which the last two have length 1 if they do not matter."""
    return detection.row.reshape(*detection.row.shape[:2], *columns.split)
