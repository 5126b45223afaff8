"""The kinds of observation model, and building the one that a config asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bugsda.config import Config
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import parse_formula
from bugsda.model import Model
from bugsda.model.individuals import column_of
from bugsda.model.observation import Observation
from bugsda.observation.closed import Closed
from bugsda.observation.open import Open
from bugsda.observation.spatial import Spatial
from bugsda.planning.laplace import approximate

MOST_SETTLINGS = 3


@dataclass(frozen=True)
class Kind:
    """An observation model, and how a config asks for it."""

    observation: type[Observation[Any]]
    is_asked_for: Callable[[Config], bool]


# The first that the config asks for is used.
KINDS = {
    "spatial": Kind(Spatial, lambda config: config.data.is_spatial),
    "open": Kind(Open, lambda config: config.open is not None),
    "closed": Kind(Closed, lambda _: True),
}


def kind_of(config: Config) -> type[Observation[Any]]:
    if config.open and config.data.is_spatial:
        raise InputError(
            "open: a model cannot be both spatial and open. Remove data.traps for survival and recruitment; or for "
            "density, remove the section `open` and add the period to data.stratum."
        )
    return next(kind.observation for kind in KINDS.values() if kind.is_asked_for(config))


def covariates_of(config: Config) -> dict[str, str]:
    """The columns that the model and the totals name, each with where."""
    totals = (name for total in config.abundance.totals for name in (*total.by, total.weight) if name)
    named = dict.fromkeys(totals, "totals")
    named |= dict.fromkeys(parse_formula(config.individuals.formula, "individuals.formula").names(), "stratum")
    named |= dict.fromkeys(
        [*map(column_of, config.individuals.covariates), *config.individuals.lognormal], "individual"
    )
    named |= kind_of(config).columns(config)
    return named | dict.fromkeys(parse_formula(config.abundance.formula, "abundance.formula").all_names(), "abundance")


def build_model(config: Config, study: Study, coding: type[Encoder] = Encoder) -> Model:
    return Model.of(kind_of(config), config, study, coding)


def with_settled(model: Model, settled: dict[str, float]) -> Model:
    if settled == model.config.settled:
        return model
    return replace(build_model(model.config.settling(settled), model.study), warnings=model.warnings)


def settled_model(model: Model, truth: Draws | None = None) -> Model:
    """With keys such as `buffer: auto` chosen. One choice may change the estimates that it rests on."""
    for _ in range(MOST_SETTLINGS):
        if not model.observation.is_unsettled(truth is not None):
            break
        settled = model.observation.settle(truth or approximate(model).sample(200))
        if settled == model.config.settled:
            break
        model = with_settled(model, settled)
    return model
