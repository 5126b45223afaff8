"""A config and a study, validated together into a model."""

from dataclasses import dataclass
from typing import Any

from bugsda.choices import FAMILIES, FORMS, Form
from bugsda.config import Config
from bugsda.config.schema import SpaceConfig
from bugsda.data import Study
from bugsda.errors import InputError
from bugsda.formulas.columns import Grouping
from bugsda.formulas.design import Encoder
from bugsda.model.abundance import Abundance
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Likelihood, Rule
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.observation import Observation, Regression
from bugsda.model.parameters import Parameters
from bugsda.model.priors import PriorBook


@dataclass
class Model:
    config: Config  # with psi and the priors filled in
    study: Study
    abundance: Abundance
    observation: Observation[Any]
    parameters: Parameters
    warnings: list[str]

    @classmethod
    def of(cls, kind: type[Observation[Any]], config: Config, study: Study, format1: bool = False) -> "Model":
        """A study without captures, as a simulation starts from, is not checked against the model.

        `format1` codes the formulas as run folders of that format did; see `Encoder`.
        """
        M, form, warnings = config.augmentation.M, config.augmentation.form, []
        if M == "none" and FORMS[form].padded:
            raise InputError(f"augmentation.M: none needs form: collapsed; the {form} form pads the data to M rows.")
        if isinstance(M, int) and study.n >= M:
            raise InputError(
                f"augmentation.M is {M}, but {study.n} animals were caught. M must be well above N, "
                "the caught and uncaught together. Raise it, or write M: auto."
            )
        psi = config.abundance.psi or FAMILIES[config.abundance.family].psi
        if config.open:
            if config.abundance.psi == "free":
                raise InputError("abundance.psi cannot be free in an open model, which has two intercepts. Remove it.")
            psi = "constrained"
        elif M == "none":
            if config.abundance.psi == "free":
                warnings.append("With M: none there is no psi to free; the intercept is estimated, with its prior.")
            psi = "constrained"
        config, book = config.changed(abundance={"psi": psi}), PriorBook(config.priors)
        abundance, observation = kind.build(config, study, format1)
        if config.individuals.formula != "1" and not observation.individuals:
            warnings.append(
                "individuals.formula does nothing, since the model has no individual covariate. "
                "Name one in detection.formula or individuals.covariates."
            )
        if not config.data.is_spatial and (config.data.mask or config.space != SpaceConfig()):
            warnings.append("The model is not spatial, since there is no data.traps. `space` and data.mask do nothing.")
        groupings = observation.groupings | {ABUNDANCE: abundance.groupings}
        parameters = Parameters(observation.blocks(book), observation.individuals, abundance, groupings, book)
        book.refuse_unused()
        if study.layout != "design":
            warnings += observation.check_identified(book)
        return cls(config.changed(priors=book.used), study, abundance, observation, parameters, study.doubts + warnings)

    @property
    def form(self) -> Form:
        return FORMS[self.config.augmentation.form]

    @property
    def could_be_collapsed(self) -> bool:
        """Whether that form is worth advising."""
        return self.form.padded and self.observation.can_collapse

    @property
    def has_ceiling(self) -> bool:
        return self.config.augmentation.M != "none"

    @property
    def individuals(self) -> Individuals:
        return self.observation.individuals

    @property
    def groupings(self) -> dict[str, list[Grouping]]:
        """The random effects of each linear predictor that has any, with those of abundance last."""
        return self.parameters.groupings

    @property
    def regressions(self) -> dict[str, Regression]:
        """By the name of their coefficients."""
        own = {
            name: Regression(
                part.encoder, part.names, part.X.view, f"expected {part.quantity if name == Node.BETA else name}"
            )
            for name, part in self.abundance.parts.items()
        }
        return own | self.observation.regressions

    @property
    def encoders(self) -> list[Encoder]:
        """Of all its formulas."""
        return [*(regression.encoder for regression in self.regressions.values()), self.individuals.settings.encoder]

    def likelihood(self, rule: Rule) -> Likelihood:
        return self.observation.likelihood(self, rule)
