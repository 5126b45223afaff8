"""A config and a study, validated together into a model."""

from dataclasses import dataclass
from typing import Any

from bugsda.choices import FAMILIES, FORMS
from bugsda.config import Config
from bugsda.config.schema import SpaceConfig
from bugsda.data import Study
from bugsda.errors import InputError
from bugsda.formulas.design import Encoder
from bugsda.model.abundance import Abundance
from bugsda.model.description import Description, Regression
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.observation import Observation
from bugsda.model.parameters import Parameters
from bugsda.model.priors import PriorBook


@dataclass
class Model(Description):
    """A model's description, with the observation model that works out its chances."""

    observation: Observation[Any]

    @classmethod
    def of(cls, kind: type[Observation[Any]], config: Config, study: Study, coding: type[Encoder] = Encoder) -> "Model":
        """Build the model, or refuse it. `coding` turns the formulas into design matrices.

        A study without captures, as a simulation starts from, is not checked against the model.
        """
        _check_M(config, study)
        asked = config
        config = config.changed(abundance={"psi": _psi(kind, config)})
        abundance, observation = kind.build(config, study, coding)
        warnings = _idle_keys(asked, observation)

        book = PriorBook(config.priors)
        groupings = observation.groupings | {ABUNDANCE: abundance.groupings}
        parameters = Parameters(observation.blocks(book), observation.individuals, abundance, groupings, book)
        book.refuse_unused()
        if study.layout != "design":
            warnings += observation.check_identified(book)

        return cls(
            config=config.changed(priors=book.used),
            study=study,
            abundance=abundance,
            individuals=observation.individuals,
            regressions=_regressions_of(abundance) | observation.regressions,
            parameters=parameters,
            warnings=study.doubts + warnings,
            observation=observation,
        )

    def rebuilt(self, config: Config) -> "Model":
        return Model.of(type(self.observation), config, self.study)

    @property
    def could_be_collapsed(self) -> bool:
        """Whether the collapsed form is worth advising."""
        return self.form.padded and self.observation.can_collapse

    def likelihood(self, rule: Rule) -> Likelihood:
        return self.observation.likelihood(self, rule)


def _check_M(config: Config, study: Study) -> None:
    M = config.augmentation.M
    form = config.augmentation.form
    if M == "none" and FORMS[form].padded:
        raise InputError(f"augmentation.M: none needs form: collapsed; the {form} form pads the data to M rows.")
    if isinstance(M, int) and study.n >= M:
        raise InputError(
            f"augmentation.M is {M}, but {study.n} animals were caught. M must be well above N, "
            "the caught and uncaught together. Raise it, or write M: auto."
        )


def _psi(kind: type[Observation[Any]], config: Config) -> str:
    """Return "free" if psi takes the intercept's place, and "constrained" if it follows from abundance."""
    if kind.against_free_psi and config.abundance.psi == "free":
        raise InputError(f"abundance.psi cannot be free in {kind.against_free_psi}. Remove it.")
    if kind.against_free_psi or config.augmentation.M == "none":
        return "constrained"
    return config.abundance.psi or FAMILIES[config.abundance.family].psi


def _idle_keys(config: Config, observation: Observation[Any]) -> list[str]:
    """Return a warning for each key of the config that does nothing in this model."""
    warnings = []
    if config.augmentation.M == "none" and config.abundance.psi == "free":
        warnings.append("With M: none there is no psi to free; the intercept is estimated, with its prior.")
    if config.individuals.formula != "1" and not observation.individuals:
        warnings.append(
            "individuals.formula does nothing, since the model has no individual covariate. "
            "Name one in detection.formula or individuals.covariates."
        )
    if not observation.uses_space and (config.data.mask or config.space != SpaceConfig()):
        warnings.append("The model is not spatial, since there is no data.traps. `space` and data.mask do nothing.")
    return warnings


def _regressions_of(abundance: Abundance) -> dict[str, Regression]:
    regressions = {}
    for name, part in abundance.parts.items():
        quantity = part.quantity if name == Node.BETA else name
        regressions[name] = Regression(part.encoder, part.names, part.X.view, f"expected {quantity}")
    return regressions
