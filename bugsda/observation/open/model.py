"""The open model: the Jolly-Seber model in its superpopulation form, with one or several occasions in a period.

`Open` answers the questions of `Observation`, in their order, and leaves the work to the other files of this folder.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.choices import FORMS
from bugsda.config import Config
from bugsda.data import Study
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.formulas.columns import level_owner
from bugsda.formulas.design import Encoder
from bugsda.formulas.syntax import Formula, parse_formula
from bugsda.model import Description
from bugsda.model.abundance import Abundance, build_abundance
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, PaddedPart
from bugsda.model.description import Regression
from bugsda.model.forecast import Forecast, Outlook
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.model.observation import Bound, Observation, OtherUnit
from bugsda.model.parameters import Block, Guess
from bugsda.model.priors import PriorBook
from bugsda.model.quadrature import Quadrature
from bugsda.model.recruitment import RECRUITMENT
from bugsda.model.review import Review
from bugsda.model.wording import Line, Wording
from bugsda.observation.histories import parameters
from bugsda.observation.histories.detection import DETECTION, DetectionNode, build_detection, detection_formula
from bugsda.observation.histories.quadrature import Hermite
from bugsda.observation.open import identify, simulator, time_unit, unit_check
from bugsda.observation.open.behaviour import OpenColumns
from bugsda.observation.open.bugs.collapsed import CollapsedLives
from bugsda.observation.open.bugs.padded import PaddedLives
from bugsda.observation.open.confounding import confounding
from bugsda.observation.open.covariates import WORDS, refuse_shadowed
from bugsda.observation.open.forecast import forecast
from bugsda.observation.open.likelihood import OpenLikelihood
from bugsda.observation.open.rates import PHI, SURVIVAL, animal_columns, build_survival, with_recruitment
from bugsda.observation.open.realised import Numbers
from bugsda.observation.open.review import OpenReview
from bugsda.observation.open.setup import Setup
from bugsda.observation.open.wording import entry_equations, open_wording

MANY_COORDINATES = 8  # as effects of the periods bring; with fewer, any sampler is quick
MANY_CELLS = 100
MOST_SLOW_DRAWS = 1000  # a quadrature's `most_draws`, where each draw is costly
GUESSED_SURVIVAL = 0.6  # over a typical interval, where the search for the mode starts


@dataclass
class Open(Observation[OpenLikelihood]):
    """Capture histories of animals that enter and leave each stratum between periods."""

    setup: Setup
    abundance: Abundance

    knows_cells = False
    can_forecast = True
    against_free_psi = "an open model, which has two intercepts"

    def __post_init__(self) -> None:
        self.individuals = self.setup.detection.individuals
        self.groupings = {DETECTION: self.setup.detection.groupings, SURVIVAL: self.setup.survival.groupings}

    @classmethod
    def columns(cls, config: Config) -> dict[str, str]:
        assert config.open is not None
        columns = OpenColumns.named(config)
        for key in (SURVIVAL, RECRUITMENT):
            columns |= {name: key for name in _formula(config, key).all_names() if name not in WORDS}
        return columns | {name: "period" for name in [*config.open.period, config.open.time] if name}

    @classmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        assert study.periods is not None
        _refuse_periods_in_abundance(config, study)
        first_period = build_abundance(config.abundance, study, Encoder)
        abundance = with_recruitment(first_period, study, _formula(config, RECRUITMENT))

        of_detection = detection_formula(config)
        of_survival = _formula(config, SURVIVAL)
        refuse_shadowed(study, of_detection)
        in_survival = dict.fromkeys(animal_columns(study, of_survival), of_survival)
        columns = OpenColumns(study, of_detection, config.individuals, in_survival)
        survival = build_survival(study, of_survival, columns.individuals)
        _refuse_collapsing_continuous(config, columns.individuals)
        detection = build_detection(columns, config.detection.classes, Encoder)
        return abundance, cls(Setup(study, study.periods, detection, survival), abundance)

    @classmethod
    def abundance_unit(cls, config: Config) -> str:
        return "animals in an open stratum"

    # 1. Its parameters and their priors

    def blocks(self, book: PriorBook) -> list[Block]:
        time_unit.set_defaults(book, self.setup, self.abundance.parts[RECRUITMENT])
        detection = parameters.detection_blocks(self.setup.detection, book)
        return [*detection, time_unit.survival_block(self.setup.survival, book)]

    @property
    def regressions(self) -> dict[str, Regression]:
        survival = self.setup.survival
        detection = self.setup.detection
        return {
            SURVIVAL: Regression(
                encoder=survival.encoder,
                names=survival.names,
                design=survival.design.view,
                multiplies="the odds of surviving one unit of time",
            ),
            DetectionNode.ALPHA: Regression(
                encoder=detection.encoder,
                names=detection.names,
                design=partial(identify.possible_designs, self.setup),
                multiplies="the odds of capture",
            ),
        }

    def first_guess(self) -> dict[str, Guess]:
        periods = self.setup.periods
        survival = self.setup.survival
        guesses = parameters.first_guess(self.setup.detection, periods.occasions.max() ** -0.5)
        phi = GUESSED_SURVIVAL ** (1 / np.median(periods.intervals))
        logit = np.log(phi / (1 - phi)) - survival.offset.ravel()
        coefficients = np.linalg.lstsq(survival.design, logit, rcond=None)[0]
        steps = 0.1 / np.abs(survival.design).max(axis=0)
        return guesses | {PHI: Guess([phi]), SURVIVAL: Guess(coefficients, steps)}

    def check_identified(self, book: PriorBook) -> list[str]:
        return identify.check_design(self.setup, self.abundance) + self.forewarnings

    @cached_property
    def confounded(self) -> str | None:
        """The warning, if the design cannot tell some parameters apart."""
        return confounding(self.setup, self.abundance)

    @property
    def forewarnings(self) -> list[str]:
        return [self.confounded] if self.confounded else []

    @cached_property
    def bound(self) -> Bound:
        return identify.bound_on_N(self.setup)

    def survival_chances(self, theta: Draws) -> dict[str, Array]:
        return unit_check.survival_chances(self.setup, theta)

    def in_typical_unit(self, approximation: Approximation) -> OtherUnit | None:
        """Return the model with survival per typical interval, under default priors, if its answers may differ."""
        if not unit_check.may_matter(self.setup, approximation):
            return None
        model = approximation.model
        other = replace(self, setup=unit_check.in_typical_unit(self.setup))
        defaults = unit_check.with_default_priors(self.setup, model.parameters)
        cause, cure = unit_check.cause_and_cure(self.setup, model)
        return OtherUnit(other, defaults, cause, cure)

    # 2. The chance of each record

    @cached_property
    def quadrature(self) -> Quadrature:
        quadrature = Hermite(self.setup.study, self.setup.detection)
        has_many_etas = self.abundance.dcm and len(self.abundance.X) > MANY_CELLS  # JAGS samples one for each cell
        repeats_integrals = quadrature.is_used and any(self.groupings.values())  # for each random effect's move
        if has_many_etas or repeats_integrals:
            quadrature.most_draws = MOST_SLOW_DRAWS
        return quadrature

    def likelihood(self, model: Description, rule: Rule) -> OpenLikelihood:
        return OpenLikelihood(model, rule, self.setup)

    # 3. Its BUGS text and data

    def padded(self, likelihood: OpenLikelihood, M: int) -> PaddedPart:
        return PaddedLives(likelihood, M)

    @property
    def can_collapse(self) -> bool:
        return not self.individuals.continuous

    def collapsed(self, likelihood: OpenLikelihood, approximation: Approximation) -> CollapsedPart:
        return CollapsedLives(likelihood, approximation)

    def is_near_normal(self, model: Description) -> bool:
        """Return whether the approximation to the posterior makes good proposals.

        Few animals will do, since the coordinates are then bent too; but no bend follows an SD, or the DCM's a.
        """
        effects = sum(len(level_owner(groupings)) for groupings in model.groupings.values())
        has_spread = bool(effects) or model.abundance.dcm
        if has_spread and not super().is_near_normal(model):
            return False
        return model.parameters.size + effects >= MANY_COORDINATES

    # 4. Simulation and forecasts

    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return simulator.simulated_tables(model, self.setup, theta, rng)

    @property
    def simulated_keys(self) -> dict[str, dict[str, Any]]:
        return {"data": {"deaths": simulator.LOST}, "open": simulator.period_config(self.setup.periods)}

    def forecast(self, model: Description, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Forecast:
        return forecast(model, self.setup, theta, asked, rng)

    # 5. Its checks, tables, figures and words

    def derived(self, theta: Draws) -> dict[str, Array]:
        alive = Numbers.of(self.setup, theta).summed(1, 2).alive  # over strata and combinations
        return {simulator.alive_name(t): draws for t, draws in enumerate(alive.T)}

    def labelled(self, theta: Draws) -> dict[str, tuple[dict[str, list[Any]], Array]]:
        numbers = Numbers.of(self.setup, theta).summed(2)  # over combinations
        strata = self.setup.study.labels
        periods = list(range(1, self.setup.T + 1))
        every: dict[str, list[Any]] = {"stratum": strata, "period": periods}
        later: dict[str, list[Any]] = {"stratum": strata, "later_period": periods[1:]}
        variables = {
            "N_period": (every, numbers.alive),
            "survivors": (later, numbers.survivors[..., :-1]),
            "recruits": (later, numbers.entered[..., 1:]),
        }
        if Node.ETA in theta:
            variables[Node.ETA] = (every, theta[Node.ETA].reshape(numbers.entered.shape))
        return variables

    def review(self, likelihood: OpenLikelihood, theta: Draws, chains: int, seed: int) -> Review:
        return OpenReview(
            likelihood.model,
            self.setup.detection,
            theta,
            seed,
            likelihood=likelihood,
            chains=chains,
            confounded=self.confounded,
        )

    def refuse_totals_by(self, columns: list[str]) -> None:
        if "period" in columns and not self.setup.study.strata.find("period"):
            raise InputError("The numbers by period are in periods.csv, and by abundance.totals in period_totals.csv.")

    def abundance_equations(self, model: Description, M: int | None) -> list[Line]:
        return entry_equations(self.abundance, M)

    @cached_property
    def wording(self) -> Wording:
        return open_wording(self.setup, self.abundance)


def _formula(config: Config, key: str) -> Formula:
    return parse_formula(getattr(config.open, key), f"open.{key}")


def _refuse_periods_in_abundance(config: Config, study: Study) -> None:
    for name in parse_formula(config.abundance.formula, "abundance.formula").all_names():
        if name in WORDS and not study.strata.find(name):
            raise InputError(
                f"abundance.formula is for the first period alone, so '{name}' has no meaning there. Put it in "
                "open.recruitment or open.survival."
            )


def _refuse_collapsing_continuous(config: Config, individuals: Individuals) -> None:
    if individuals.continuous and not FORMS[config.augmentation.form].padded:
        name = next(iter(individuals.continuous))
        raise InputError(
            "augmentation.form: an open model cannot be collapsed with the continuous individual covariate "
            f"'{name}'. Use form: augmented or joint, with M: auto; or cut it into classes."
        )
