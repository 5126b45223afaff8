"""Individual covariates: reading them from the animals' table, and their distribution in the population."""

from bugsda.model.individuals.distribution import MAX_TILT, Individuals
from bugsda.model.individuals.reading import column_of, read_individuals

__all__ = ["MAX_TILT", "Individuals", "column_of", "read_individuals"]
