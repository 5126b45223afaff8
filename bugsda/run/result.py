"""A finished run, opened from its folder alone."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bugsda.activity import step
from bugsda.config import Config
from bugsda.config.schema import Total
from bugsda.data import Study, read_study
from bugsda.earlier.coding import Format1Encoder, is_coded_as_today
from bugsda.errors import InputError, Unreadable
from bugsda.files import write_file
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.review import Check, Finding
from bugsda.observation import build_model, covariates_of
from bugsda.results import tables, verdict
from bugsda.results.assessment import Assessment
from bugsda.results.posterior import Posterior
from bugsda.storage import formats
from bugsda.storage.folder import Folder, Record
from bugsda.storage.netcdf import opened_groups
from bugsda.storage.posterior_file import load_posterior


class Run:
    """The tables are worked out from the saved draws when first asked for."""

    def __init__(
        self, path: str | os.PathLike[str], model: Model | None = None, approximation: Approximation | None = None
    ) -> None:
        """A fit hands over the model and approximation that it already has."""
        self.path = Path(path)
        self.folder = Folder(self.path)
        self.record: Record = self.folder.record()
        self._approximation = approximation
        if model is not None:
            self.model = model

    @classmethod
    def of(cls, run: "Run | str | os.PathLike[str]") -> "Run":
        return run if isinstance(run, Run) else cls(run)

    def __repr__(self) -> str:
        return f"<bugsda run in {self.path}>"

    @property
    def name(self) -> str:
        return self.path.resolve().name

    @property
    def seed(self) -> int:
        return int(self.record["seed"])

    @property
    def M(self) -> int | None:
        return self.record["M"]  # type: ignore[no-any-return]

    @cached_property
    def config(self) -> Config:
        return self.folder.config()

    @cached_property
    @step("Reading the run")
    def model(self) -> Model:
        study = self.folder.study(self.config)
        if self.record["format_version"] > 1:
            return build_model(self.config, study)
        study = self._reviewed(study)
        model = build_model(self.config, study, Format1Encoder)
        if study.misread or is_coded_as_today(model):
            return model
        misread = (
            f"The bugsda that fitted {self.path} coded its formula otherwise than R does, and than this one would. "
            "The run keeps its numbers; fit it again before you use them."
        )
        return build_model(self.config, replace(study, misread=misread), Format1Encoder)

    def _reviewed(self, study: Study) -> Study:
        """A format 1 study, held against today's reading of its files."""
        covariates = covariates_of(self.config)
        try:
            today = read_study(self.config.data, covariates)
            if study.same_as(today, covariates):
                return replace(study, warnings=today.warnings, harmless=today.harmless, account=today.account)
            now = f"reads {today.size}" if today.size != study.size else "reads their strata or covariates differently"
        except Unreadable:
            raise
        except InputError as error:
            now = "refuses them: " + " ".join(str(error).split("\n  - ")[:2]).rstrip(".")
        return replace(
            study,
            misread=f"The data of {self.path} may have been misread. The bugsda that fitted it read {study.size}, and "
            f"this one {now}. The run keeps its numbers; fit it again before you use them.",
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.model.likelihood(self.record["quadrature"])

    @cached_property
    @step("Reading the draws")
    def draws(self) -> Posterior:
        if self.record["status"] == "sampling":
            raise InputError(
                f"{self.path} has not finished. Continue it with `bugsda fit {self.path / 'config.yaml'}`, "
                f"or join chains that ran as separate jobs with `bugsda merge {self.path}`."
            )
        return load_posterior(self.model, self.path / "posterior.nc")

    @property
    def posterior(self) -> Any:
        """The draws as an xarray Dataset."""
        with opened_groups(self.path / "posterior.nc") as tree:
            return tree["posterior"].to_dataset().load()

    @cached_property
    @step("Summarising the parameters")
    def summary(self) -> pd.DataFrame:
        return tables.parameter_table(self.draws)

    @cached_property
    @step("Summarising abundance")
    def abundance(self) -> pd.DataFrame:
        return tables.abundance_table(self.draws)

    def totals(self, by: str | list[str] | None = None, weight: str | None = None) -> pd.DataFrame:
        """N summed by stratum columns and the animals' categories, each stratum times its `weight` column."""
        total, strata = Total.model_validate({"by": by or [], "weight": weight}), self.model.study.strata
        self.model.observation.refuse_totals_by(total.by)
        for column in strata.find_all(total.by):
            strata.refuse_errors(column)
        return tables.totals_table(self.draws, self.likelihood, self.seed, [total])

    def _totals(self, totals: list[Total]) -> pd.DataFrame | None:
        return tables.totals_table(self.draws, self.likelihood, self.seed, totals) if totals else None

    @cached_property
    def configured_totals(self) -> pd.DataFrame | None:
        return self._totals(self.config.abundance.totals)

    @cached_property
    def categories(self) -> pd.DataFrame | None:
        """N by the animals' own categories, such as sex, if the model has any."""
        return self._totals(tables.category_totals(self.model))

    @property
    def detection(self) -> pd.DataFrame:
        """The chances of capture, of recapture and of being caught at all."""
        return self.assessment.review.tables["detection"]

    @property
    def periods(self) -> pd.DataFrame | None:
        """Abundance, recruits, survival and growth in each period, if the model is open."""
        return self.assessment.review.tables.get("periods")

    @cached_property
    def assessment(self) -> Assessment:
        return Assessment(self.draws, self.likelihood, self.M, self.seed, self._approximation)

    @property
    def strata_check(self) -> Check | None:
        return self.assessment.strata_check

    @property
    def frequency_check(self) -> Check | None:
        return self.assessment.review.frequency_check

    @property
    def judged(self) -> pd.DataFrame:
        """The rows that must have converged."""
        return verdict.judged_rows(self.summary, self.abundance, self.assessment.review.judged)

    @cached_property
    @step("Checking the sampling")
    def sampling_findings(self) -> list[Finding]:
        return self.assessment.sampling_findings(self.judged)

    @property
    @step("Checking the model's fit and its priors")
    def fit_findings(self) -> list[Finding]:
        return self.assessment.fit_findings

    @property
    def findings(self) -> list[Finding]:
        return self.sampling_findings + self.fit_findings

    @property
    def converged(self) -> bool:
        return self.sampling_findings[0].status == "yes"

    @property
    def reliable(self) -> bool:
        """Converged, with N bounded, M large enough and any quadrature accurate: what `--strict` asks."""
        return all(finding.status != "no" for finding in self.sampling_findings)

    @property
    def cautions(self) -> list[str]:
        """The verdict in run.json, in short, for the commands that build on a run."""
        failed = [finding["check"] for finding in self.record.get("findings", []) if finding["status"] == "no"]
        fault = None if self.record.get("reliable", True) else "did not converge or had too small an M"
        if failed:
            fault = f"failed the check{'s' * (len(failed) > 1)} {', '.join(failed)}"
        said = fault and f"{self.path} {fault}; see its warnings before using this."
        return list(filter(None, [said, self.model.study.misread]))

    @property
    def bayesian_p(self) -> float | None:
        return self.strata_check.p if self.strata_check else None

    @property
    def warnings(self) -> list[str]:
        found = [finding.text for finding in self.findings if finding.status == "no" and finding.check != "data"]
        if self.record.get("stopped_by") == "limit":
            found.append(f"mcmc.until was not met within {self.record['draws']:,} draws a chain. Raise its max_draws.")
        return self.model.warnings + [text for text in found if text not in self.model.warnings]

    @property
    def title(self) -> str:
        remarks = self.model.observation.wording.remark + ", simulated data" * self.config.data.simulated
        return f"{self.model.abundance.family.title} model{remarks}"

    @step("Writing the tables")
    def write_tables(self) -> None:
        table_1 = formats.as_table_1(self.summary)
        write_file(self.path / "summary.csv", formats.to_csv(self.summary))
        write_file(self.path / "summary.md", f"{self.title}\n\n{formats.to_markdown(table_1)}")
        write_file(self.path / "summary.tex", formats.to_latex(table_1, self.title))
        write_file(self.path / "abundance.csv", formats.to_csv(self.abundance))
        others = {"totals": self.configured_totals, "categories": self.categories, **self.assessment.review.tables}
        for name, table in others.items():
            if table is not None:
                write_file(self.path / f"{name}.csv", formats.to_csv(table))
