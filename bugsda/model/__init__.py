"""A model: abundance, priors, individual covariates, and what it asks of an observation model."""

from bugsda.model.description import Description
from bugsda.model.model import Model

__all__ = ["Description", "Model"]
