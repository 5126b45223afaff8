"""`individuals.formula`: the regression of the individual covariates on the strata."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, distinct_rows
from bugsda.data import Study, Table
from bugsda.formulas.columns import logical_columns
from bugsda.formulas.design import Encoder, collinearity
from bugsda.formulas.strata import encode_strata
from bugsda.formulas.syntax import Formula, Term, parse_formula
from bugsda.formulas.tree import Expr


class Crossing(NamedTuple):
    """An effect of the strata on the covariates' means that differs by a category of the animals, as in trt * sex."""

    column: int  # of `Settings.Z`
    category: str


@dataclass
class Settings:
    """The design of `individuals.formula`. Strata that are alike in its columns are one setting."""

    encoder: Encoder  # of the terms that hold only columns of the strata
    names: list[str]  # of the columns, without the intercept
    Z: Array  # (settings, columns)
    of_stratum: Array  # (strata,): each one's setting
    crossed: list[Crossing]

    def __len__(self) -> int:
        return len(self.Z)

    def each_of(self, strata: Table) -> list["Settings"]:
        """Return the settings of each row of another table, taken as a study of one stratum."""
        _, design, _ = encode_strata(self.encoder, strata)
        return [replace(self, Z=row[None, 1:], of_stratum=np.zeros(1, int)) for row in design]


def read_settings(study: Study, text: str, categories: Collection[str]) -> Settings:
    """Return the settings of this formula. `categories` are the names of the animals' categorical covariates."""
    formula = parse_formula(text, "individuals.formula")
    _refuse_other_columns(study, formula, categories)
    of_strata = replace(formula, terms=[term for term in formula.terms if not _categories_in(term, categories)])
    crossed = []
    for term in formula.terms:
        crossed += _crossings(term, categories, of_strata, study.strata)

    encoder = Encoder(of_strata, logical_columns(formula.names(), study.strata))
    names, design, _ = encode_strata(encoder, study.strata)
    if reason := collinearity(names, design):
        raise formula.error(reason)
    settings = distinct_rows(design)
    return Settings(encoder, names[1:], Z=design[settings.first, 1:], of_stratum=settings.which, crossed=crossed)


def _refuse_other_columns(study: Study, formula: Formula, categories: Collection[str]) -> None:
    """Refuse all but an intercept, columns of the strata, and the animals' categories."""
    if formula.offsets or formula.groups or not formula.intercept:
        raise formula.error("it takes an intercept and columns of the strata, with no offset or random effect.")
    for name in formula.names():
        if name not in categories and study.animals.find(name) and not study.strata.find(name):
            raise formula.error(
                f"'{name}' varies within strata, and this formula takes columns of the strata. To let a category such "
                "as sex shift the means, name it in individuals.covariates."
            )


def _categories_in(term: Term, categories: Collection[str]) -> list[Expr]:
    """Return the variables of a term that use a category of the animals."""
    return [variable for variable in term if set(variable.names()) & set(categories)]


def _crossings(term: Term, categories: Collection[str], of_strata: Formula, strata: Table) -> list[Crossing]:
    """Return the columns of the strata that a term crosses with a category. `of_strata` has the strata's own terms."""
    variables = _categories_in(term, categories)
    if not variables:
        return []
    category = str(variables[0])
    if len(variables) > 1 or category not in categories:
        raise of_strata.error("a term can hold one category of the animals, by its name, as in trt * sex.")
    partner = set(term) - set(variables)
    if not partner:  # a category shifts the means whether or not the formula says so
        return []
    partners = [set(other) for other in of_strata.terms]
    if partner not in partners:
        raise of_strata.error(f"write * in place of the : before '{category}', as in trt * sex.")
    at = partners.index(partner)
    columns = range(_width(of_strata, at, strata), _width(of_strata, at + 1, strata))
    return [Crossing(column, category) for column in columns]


def _width(formula: Formula, terms: int, strata: Table) -> int:
    """Return how many columns the formula's first terms have, without the intercept. Later terms do not change them."""
    encoder = Encoder(replace(formula, terms=formula.terms[:terms]), logical_columns(formula.names(), strata))
    names, _, _ = encode_strata(encoder, strata)
    return len(names) - 1
