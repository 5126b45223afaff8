"""The open model's answers to the questions of `Observation`."""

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
from bugsda.observation.open import identify, simulator, time_unit
from bugsda.observation.open.behaviour import OpenColumns
from bugsda.observation.open.bugs.collapsed import CollapsedLives
from bugsda.observation.open.bugs.padded import PaddedLives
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


def _formula(config: Config, key: str) -> Formula:
    return parse_formula(getattr(config.open, key), f"open.{key}")


@dataclass
class Open(Observation[OpenLikelihood]):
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
        named = OpenColumns.named(config)
        for key in (SURVIVAL, RECRUITMENT):
            named |= {name: key for name in _formula(config, key).all_names() if name not in WORDS}
        return named | dict.fromkeys(filter(None, [*config.open.period, config.open.time]), "period")

    @classmethod
    def build(cls, config: Config, study: Study, coding: type[Encoder]) -> tuple[Abundance, Self]:
        assert study.periods is not None
        for name in parse_formula(config.abundance.formula, "abundance.formula").all_names():
            if name in WORDS and not study.strata.find(name):
                raise InputError(
                    f"abundance.formula is for the first period alone, so '{name}' has no meaning there. Put it in "
                    "open.recruitment or open.survival."
                )
        abundance = with_recruitment(
            build_abundance(config.abundance, study, Encoder), study, _formula(config, RECRUITMENT)
        )
        formula, of_survival = detection_formula(config), _formula(config, SURVIVAL)
        refuse_shadowed(study, formula)
        columns = OpenColumns(
            study, formula, config.individuals, dict.fromkeys(animal_columns(study, of_survival), of_survival)
        )
        survival = build_survival(study, of_survival, columns.individuals)
        if (continuous := list(columns.individuals.continuous)) and not FORMS[config.augmentation.form].padded:
            raise InputError(
                f"augmentation.form: an open model cannot be collapsed with the continuous individual covariate "
                f"'{continuous[0]}'. Use form: augmented or joint, with M: auto; or cut it into classes."
            )
        setup = Setup(study, study.periods, build_detection(columns, config.detection.classes, Encoder), survival)
        return abundance, cls(setup, abundance)

    @classmethod
    def abundance_unit(cls, config: Config) -> str:
        return "animals in an open stratum"

    def blocks(self, book: PriorBook) -> list[Block]:
        time_unit.set_defaults(book, self.setup, self.abundance.parts[RECRUITMENT])
        detection = parameters.detection_blocks(self.setup.detection, book)
        return [*detection, time_unit.survival_block(self.setup.survival, book)]

    def survival_chances(self, theta: Draws) -> dict[str, Array]:
        """The draws of the chance of surviving a typical interval, in each group and period that has its own."""
        setup = self.setup
        chances = np.exp(setup.survival.log_chance(theta) * np.median(setup.periods.intervals))
        return {time_unit.chance_name(setup, *at): chances[:, *at] for at in np.ndindex(chances.shape[1:])}

    def in_typical_unit(self, approximation: Approximation) -> OtherUnit | None:
        """The model with survival per typical interval, under the default priors, if that may give other answers."""
        model, setup = approximation.model, self.setup
        if not time_unit.may_matter(setup, approximation):
            return None
        periods = replace(setup.periods, intervals=setup.periods.intervals / time_unit.typical_interval(setup.periods))
        other = replace(self, setup=replace(setup, periods=periods))
        defaults = model.parameters.with_blocks(time_unit.default_blocks(setup, model.parameters))
        return OtherUnit(other, defaults, *time_unit.cause_and_cure(setup, model))

    @property
    def regressions(self) -> dict[str, Regression]:
        survival, detection = self.setup.survival, self.setup.detection
        designs = partial(survival.W.reshape, -1, len(survival.names)), partial(identify.possible_designs, self.setup)
        return {
            SURVIVAL: Regression(
                survival.encoder, survival.names, designs[0], "the odds of surviving one unit of time"
            ),
            DetectionNode.ALPHA: Regression(detection.encoder, detection.names, designs[1], "the odds of capture"),
        }

    def first_guess(self) -> dict[str, Guess]:
        survival, phi = self.setup.survival, 0.6 ** (1 / np.median(self.setup.periods.intervals))
        level = np.log(phi / (1 - phi)) - survival.offset.ravel()
        coefficients = np.linalg.lstsq(survival.W.reshape(len(level), -1), level, rcond=None)[0]
        own = {PHI: Guess([phi]), SURVIVAL: Guess(coefficients, 0.1 / np.abs(survival.W).max(axis=(0, 1)))}
        return parameters.first_guess(self.setup.detection, self.setup.periods.occasions.max() ** -0.5) | own

    def check_identified(self, book: PriorBook) -> list[str]:
        return identify.check_design(self.setup, self.abundance) + self.forewarnings

    @cached_property
    def forewarnings(self) -> list[str]:
        return list(filter(None, [identify.confounding(self.setup, self.abundance)]))

    @cached_property
    def bound(self) -> Bound:
        return identify.bound_on_N(self.setup)

    @cached_property
    def quadrature(self) -> Quadrature:
        quadrature = Hermite(self.setup.study, self.setup.detection)
        if self.abundance.dcm and len(self.abundance.X) > MANY_CELLS:  # JAGS samples an eta for each
            quadrature.most_draws = 1000
        if quadrature.is_used and any(self.groupings.values()):  # each effect's move takes the integrals again
            quadrature.most_draws = 1000
        return quadrature

    def likelihood(self, model: Description, rule: Rule) -> OpenLikelihood:
        return OpenLikelihood(model, rule, self.setup)

    def padded(self, likelihood: OpenLikelihood, M: int) -> PaddedPart:
        return PaddedLives(likelihood, M)

    @property
    def can_collapse(self) -> bool:
        return not self.individuals.continuous

    def collapsed(self, likelihood: OpenLikelihood, approximation: Approximation) -> CollapsedPart:
        return CollapsedLives(likelihood, approximation)

    def is_near_normal(self, model: Description) -> bool:
        """Few animals will do, since the coordinates are then bent too; but no bend follows an SD, or the DCM's a."""
        effects = sum(len(level_owner(groupings)) for groupings in model.groupings.values())
        has_spread = bool(effects) or model.abundance.dcm
        if has_spread and not super().is_near_normal(model):
            return False
        return model.parameters.size + effects >= MANY_COORDINATES

    def simulate(self, model: Description, theta: Draws, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return simulator.simulated_tables(model, self.setup, theta, rng)

    @property
    def simulated_keys(self) -> dict[str, dict[str, Any]]:
        return {"data": {"deaths": simulator.LOST}, "open": simulator.period_config(self.setup.periods)}

    def forecast(self, model: Description, theta: Draws, asked: Outlook, rng: np.random.Generator) -> Forecast:
        return forecast(model, self.setup, theta, asked, rng)

    def derived(self, theta: Draws) -> dict[str, Array]:
        alive = Numbers.of(self.setup, theta).summed(1, 2).alive
        return {simulator.alive_name(t): draws for t, draws in enumerate(alive.T)}

    def labelled(self, theta: Draws) -> dict[str, tuple[dict[str, list[Any]], Array]]:
        numbers, labels, T = Numbers.of(self.setup, theta).summed(2), self.setup.study.labels, self.setup.T
        every: dict[str, list[Any]] = {"stratum": labels, "period": list(range(1, T + 1))}
        later: dict[str, list[Any]] = {"stratum": labels, "later_period": list(range(2, T + 1))}
        found = {
            "N_period": (every, numbers.alive),
            "survivors": (later, numbers.survivors[..., :-1]),
            "recruits": (later, numbers.entered[..., 1:]),
        }
        return found | (
            {Node.ETA: (every, theta[Node.ETA].reshape(numbers.entered.shape))} if Node.ETA in theta else {}
        )

    def review(self, likelihood: OpenLikelihood, theta: Draws, chains: int, seed: int) -> Review:
        confounded = next(iter(self.forewarnings), None)
        return OpenReview(likelihood.model, self.setup.detection, theta, seed, likelihood, chains, confounded)

    def refuse_totals_by(self, columns: list[str]) -> None:
        if "period" in columns and not self.setup.study.strata.find("period"):
            raise InputError("The numbers by period are in periods.csv, and by abundance.totals in period_totals.csv.")

    def abundance_equations(self, model: Description, M: int | None) -> list[Line]:
        return entry_equations(self.abundance, M)

    @cached_property
    def wording(self) -> Wording:
        return open_wording(self.setup, self.abundance)
