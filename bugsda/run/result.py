"""A finished run, opened from its folder alone."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bugsda.activity import step
from bugsda.config import Config
from bugsda.config.schema import Total
from bugsda.earlier import format1
from bugsda.earlier.records import UNNAMED_FAULT
from bugsda.errors import InputError
from bugsda.files import write_file
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.likelihood import Likelihood
from bugsda.model.review import Check, Finding
from bugsda.observation import build_model
from bugsda.results import tables, verdict
from bugsda.results.assessment import Assessment
from bugsda.results.posterior import Posterior
from bugsda.storage import formats
from bugsda.storage.folder import Folder
from bugsda.storage.netcdf import opened_groups
from bugsda.storage.posterior_file import load_posterior
from bugsda.storage.record import Record, is_marked_unreliable
from bugsda.text import plural


class Run:
    """A fitted model, with its draws, its tables and the verdict on them.

    `bugsda.fit` returns one, and `Run(path)` opens the folder of an earlier fit. Read `reliable` and `warnings` first,
    then `summary` for the parameters and `abundance` for the strata. Each table is worked out from the saved draws when
    it is first asked for.

    Attributes:
        path: This is the run folder.
        folder: This reads and writes the files in it.
        record: This is run.json as it was when the run was opened.
    """

    def __init__(
        self, path: str | os.PathLike[str], model: Model | None = None, approximation: Approximation | None = None
    ) -> None:
        """Open the run in this folder. A fit also hands over the model and the approximation that it already has."""
        self.path = Path(path)
        self.folder = Folder(self.path)
        self.record: Record = self.folder.record()
        self._approximation = approximation
        if model is not None:
            self.model = model

    @classmethod
    def of(cls, run: "RunOrPath") -> "Run":
        """Return the run itself, or open it if it is given by its folder."""
        return run if isinstance(run, Run) else cls(run)

    def __repr__(self) -> str:
        return f"<bugsda run in {self.path}>"

    # What was fitted

    @property
    def name(self) -> str:
        """Return the name of the run folder."""
        return self.path.resolve().name

    @property
    def title(self) -> str:
        """Return the words that head the tables, such as "Poisson model, simulated data"."""
        title = f"{self.model.abundance.family.title} model{self.model.observation.wording.remark}"
        return f"{title}, simulated data" if self.config.data.simulated else title

    @property
    def seed(self) -> int:
        """Return the seed that repeats the run, whether the config gave it or it was drawn."""
        return int(self.record["seed"])

    @property
    def M(self) -> int | None:
        """Return the ceiling on N under which the chains ran, or None if there was none."""
        M: int | None = self.record["M"]
        return M

    @cached_property
    def config(self) -> Config:
        """Return the config that the draws are from, with its defaults filled in."""
        return self.folder.config()

    @cached_property
    @step("Reading the run")
    def model(self) -> Model:
        """Return the model, with the study as it was read when the run began."""
        study = self.folder.study(self.config)
        if format1.wrote(self.record):
            return format1.model_of(self.config, study, self.path)
        return build_model(self.config, study)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Return the model's likelihood, with the quadrature rule that the fit chose."""
        return self.model.likelihood(self.record["quadrature"])

    # The draws

    @property
    def posterior(self) -> Any:
        """Return the draws as an xarray Dataset, by chain and draw. N[s] is `N_stratum`."""
        with opened_groups(self.path / "posterior.nc") as tree:
            return tree["posterior"].to_dataset().load()

    @cached_property
    @step("Reading the draws")
    def draws(self) -> Posterior:
        """Return the draws as bugsda works with them: arrays by node, with the chains end to end."""
        if self.record["status"] == "sampling":
            raise InputError(
                f"{self.path} has not finished. Continue it with `bugsda fit {self.path / 'config.yaml'}`, "
                f"or join chains that ran as separate jobs with `bugsda merge {self.path}`."
            )
        return load_posterior(self.model, self.path / "posterior.nc")

    # The tables

    @cached_property
    @step("Summarising the parameters")
    def summary(self) -> pd.DataFrame:
        """Return each parameter's mean, SD, quantiles and diagnostics, as in summary.csv."""
        return tables.parameter_table(self.draws)

    @cached_property
    @step("Summarising abundance")
    def abundance(self) -> pd.DataFrame:
        """Return each stratum's number caught and the posterior of its N, as in abundance.csv."""
        return tables.abundance_table(self.draws)

    def totals(self, by: str | list[str] | None = None, weight: str | None = None) -> pd.DataFrame:
        """Return N summed by stratum columns and the animals' categories, each stratum times its `weight` column."""
        total = Total.model_validate({"by": by or [], "weight": weight})
        self.model.observation.refuse_totals_by(total.by)
        strata = self.model.study.strata
        for column in strata.find_all(total.by):
            strata.refuse_errors(column)
        return tables.totals_table(self.draws, self.likelihood, self.seed, [total])

    @cached_property
    def configured_totals(self) -> pd.DataFrame | None:
        """Return the totals that abundance.totals asks for, or None if it asks for none."""
        return self._totals_if_any(self.config.abundance.totals)

    @cached_property
    def categories(self) -> pd.DataFrame | None:
        """Return N by the animals' own categories, such as sex, or None if the model has none."""
        return self._totals_if_any(tables.category_totals(self.model))

    def _totals_if_any(self, totals: list[Total]) -> pd.DataFrame | None:
        return tables.totals_table(self.draws, self.likelihood, self.seed, totals) if totals else None

    @property
    def detection(self) -> pd.DataFrame:
        """Return the chances of capture, of recapture and of being caught at all."""
        return self.assessment.review.tables["detection"]

    @property
    def periods(self) -> pd.DataFrame | None:
        """Return abundance, recruits, survival and growth in each period, or None if the model is not open."""
        return self.assessment.review.tables.get("periods")

    @step("Writing the tables")
    def write_tables(self) -> None:
        """Write every table into the run folder, and the summary as Markdown and LaTeX too."""
        table_1 = formats.as_table_1(self.summary)
        write_file(self.path / "summary.csv", formats.to_csv(self.summary))
        write_file(self.path / "summary.md", f"{self.title}\n\n{formats.to_markdown(table_1)}")
        write_file(self.path / "summary.tex", formats.to_latex(table_1, self.title))
        write_file(self.path / "abundance.csv", formats.to_csv(self.abundance))
        others = {"totals": self.configured_totals, "categories": self.categories, **self.assessment.review.tables}
        for name, table in others.items():
            if table is not None:
                write_file(self.path / f"{name}.csv", formats.to_csv(table))

    # The checks

    @cached_property
    def assessment(self) -> Assessment:
        """Return all the checks of the posterior, from which the findings are made."""
        return Assessment(self.draws, self.likelihood, self.M, self.seed, self._approximation)

    @property
    def strata_check(self) -> Check | None:
        """Return the posterior predictive check of the numbers caught in the strata, or None if none can be made."""
        return self.assessment.strata_check

    @property
    def bayesian_p(self) -> float | None:
        """Return the Bayesian p-value of `strata_check`, or None if there is no such check."""
        return self.strata_check.p if self.strata_check else None

    @property
    def frequency_check(self) -> Check | None:
        """Return the posterior predictive check of how often each animal was caught, or None if none can be made."""
        return self.assessment.review.frequency_check

    @property
    def judged(self) -> pd.DataFrame:
        """Return the rows of the tables that must have converged."""
        return verdict.judged_rows(self.summary, self.abundance, self.assessment.review.judged)

    # The verdict

    @cached_property
    @step("Checking the sampling")
    def sampling_findings(self) -> list[Finding]:
        """Return the findings on whether the numbers are this model's posterior. Convergence comes first."""
        return self.assessment.sampling_findings(self.judged)

    @property
    @step("Checking the model's fit and its priors")
    def fit_findings(self) -> list[Finding]:
        """Return the findings on whether the model suits the data, and the data outweigh the priors."""
        return self.assessment.fit_findings

    @property
    def findings(self) -> list[Finding]:
        """Return the finding of every check, with its status ("yes", "no" or "not tested") and its reasons."""
        return self.sampling_findings + self.fit_findings

    @property
    def converged(self) -> bool:
        """Return whether R-hat and the effective sample sizes meet their marks in every row of `judged`."""
        convergence = self.sampling_findings[0]
        return convergence.status == "yes"

    @property
    def reliable(self) -> bool:
        """Return what `--strict` asks: whether it converged, N is bounded well below M, and quadrature is accurate."""
        return all(finding.status != "no" for finding in self.sampling_findings)

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about the data and the model, and then those of the checks that failed."""
        failed = [finding.text for finding in self.findings if finding.status == "no" and finding.check != "data"]
        if self.record.get("stopped_by") == "limit":
            failed.append(f"mcmc.until was not met within {self.record['draws']:,} draws a chain. Raise its max_draws.")
        return self.model.warnings + [text for text in failed if text not in self.model.warnings]

    @property
    def cautions(self) -> list[str]:
        """Return the verdict that run.json holds, in short, for the commands that build on a run."""
        cautions = []
        if fault := self._recorded_fault():
            cautions.append(f"{self.path} {fault}; see its warnings before using this.")
        if self.model.study.misread:
            cautions.append(self.model.study.misread)
        return cautions

    def _recorded_fault(self) -> str | None:
        findings = self.record.get("findings", [])  # there are none until the tables have been written
        failed = [finding["check"] for finding in findings if finding["status"] == "no"]
        if failed:
            return f"failed the {plural(len(failed), 'check')} {', '.join(failed)}"
        return UNNAMED_FAULT if is_marked_unreliable(self.record) else None


RunOrPath: TypeAlias = Run | str | os.PathLike[str]
