"""The closed model's review of a posterior."""

from dataclasses import dataclass
from functools import cached_property, partial

import pandas as pd

from bugsda.observation.closed.chances import chance_table
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.closed.simulator import draw_population
from bugsda.observation.histories.checks.replicates import Trapper
from bugsda.observation.histories.checks.review import HistoriesReview
from bugsda.observation.histories.population import Population


@dataclass
class ClosedReview(HistoriesReview):
    """The checks that any capture histories get, and the table of the chances of capture."""

    likelihood: ClosedLikelihood

    @property
    def trapper(self) -> Trapper:
        study = self.model.study
        return Trapper(
            trap=partial(draw_population, study, self.detection),
            observed=Population.of(study),
            width=self.detection.offset.size,
        )

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"detection": chance_table(self.likelihood, self.theta)}
