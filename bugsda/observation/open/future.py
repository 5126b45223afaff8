"""The covariates of recruitment and survival in a period that is forecast. Periods count from 0."""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.data import Table
from bugsda.data.table import to_number
from bugsda.errors import InputError
from bugsda.formulas.columns import complete_column, level_name
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Formula
from bugsda.model import Description
from bugsda.model.forecast import Outlook
from bugsda.model.recruitment import RECRUITMENT
from bugsda.observation.open.covariates import FACTORS, as_text, occasion_columns, rows_by_period, with_periods
from bugsda.observation.open.rates import SURVIVAL
from bugsda.observation.open.setup import Setup


def check_future(model: Description, future: Table) -> None:
    """Refuse a faulty cell of the user's table of the periods ahead.

    Its cells go into other tables, so a fault must be found while its own file and line are known.
    """
    for rate in (RECRUITMENT, SURVIVAL):
        encoder = model.regressions[rate].encoder
        for name in encoder.formula.names():
            if column := future.find(name):
                future.refuse_errors(column)
                complete_column(future, column, as_factor=True)
                if name not in encoder.factors:
                    future.numbers(column)


class PeriodCovariates:
    """Makes the table of the strata in one period, which may be the study's own or lie ahead of it."""

    def __init__(self, model: Description, setup: Setup, asked: Outlook, intervals: Array) -> None:
        """`intervals` are the study's, followed by those ahead."""
        assert model.config.open is not None
        self.period_columns = set(model.config.open.period)  # the columns that name the periods in the files
        self.setup = setup
        self.asked = asked
        self.intervals = intervals
        self.strata = asked.strata or setup.study.strata
        self.borrowed: dict[str, None] = {}  # the columns that a period ahead has had from an earlier one, in order

    def for_effects(self, encoder: Encoder, period: int) -> Table:
        """Return the table that gives the groups of the random effects. What is unknown ahead is a new group."""
        T = self.setup.T
        cells = {}
        if period >= T:
            cells = dict.fromkeys(FACTORS, as_text(np.array([period + 1])))
        for name in self._occasion_columns(encoder.formula):
            known = self._known(name, encoder.formula, period)
            cells[name] = np.array([f"(period {period + 1})"], object) if known is None else known
        return self._table(period, like=min(period, T - 1), cells=cells)

    def for_design(self, encoder: Encoder, period: int, like: int, lag: int) -> Table:
        """Return the table that gives the formula's columns. What is unknown ahead is as in the study's period `like`.

        The formula was fitted to the periods from `lag` on, one for each interval.
        """
        formula = encoder.formula
        if like != period:
            self.borrowed |= dict.fromkeys(word for word in FACTORS if word in formula.names())
        cells = {}
        for name in self._occasion_columns(formula):
            if name in self.period_columns and name in encoder.factors:  # it stands for `period`
                cells[name] = self._fitted(name, formula, like)
                if like != period:
                    self.borrowed[name] = None
            else:
                known = self._known(name, formula, period)
                cells[name] = self._borrow(name, formula, like, lag) if known is None else known
        return self._table(period, like, cells)

    def _table(self, period: int, like: int, cells: dict[str, Array]) -> Table:
        """Return the strata with these further columns. The words are as in the period `like`, but for `elapsed`."""
        table = with_periods(self.strata, self.setup.periods, np.array([like]))
        cells = {"elapsed": as_text(self.intervals[:period].sum(keepdims=True))} | cells
        columns = {name: np.resize(own, len(table)) for name, own in cells.items()}
        return replace(table, columns=table.columns | columns)

    def _occasion_columns(self, formula: Formula) -> list[str]:
        """Return the formula's columns of the occasions table, apart from any that new strata bring themselves."""
        return [name for name in occasion_columns(self.setup.study, formula) if not self.strata.find(name)]

    def _known(self, name: str, formula: Formula, period: int) -> Array | None:
        """Return a column's cells in a period, from the study or from the user's table of the future, if it has any."""
        future = self.asked.future
        if period < self.setup.T:
            return self._fitted(name, formula, period)
        if future and (column := future.find(name)):
            return future.columns[column][[period - self.setup.T]]
        return None

    def _fitted(self, name: str, formula: Formula, period: int) -> Array:
        """Return a column of the occasions table in one of the study's periods, (strata,)."""
        study = self.setup.study
        assert study.occasions is not None
        column = study.occasions.columns[study.occasions.need(name, "")]
        cells = column[rows_by_period(study, name, formula, np.array([period]))[:, 0]]
        if self.asked.strata and len(set(map(level_name, cells))) > 1:
            raise InputError(f"{self.strata.name} needs a column '{name}', since that differs among the fitted strata.")
        return np.resize(cells, len(self.strata))

    def _borrow(self, name: str, formula: Formula, like: int, lag: int) -> Array:
        """Return a column's cells in the period `like`, for use in one ahead."""
        cells = self._fitted(name, formula, like)
        if name in formula.names() and name not in self.borrowed:
            self._refuse_trend(name, formula, lag)
            self.borrowed[name] = None
        return cells

    def _refuse_trend(self, name: str, formula: Formula, lag: int) -> None:
        cells = [self._fitted(name, formula, t + lag)[0] for t in range(self.setup.T - 1)]
        changes = np.diff([to_number(cell) for cell in cells])
        runs_one_way = (changes >= 0).all() or (changes <= 0).all()
        if np.count_nonzero(changes) > 1 and runs_one_way:
            raise InputError(
                f"'{name}' in {formula.key} runs one way through the study, so its earlier values are no guide to "
                "later ones. Give them with --future, in a file with a row for each period ahead."
            )
