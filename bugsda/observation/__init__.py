"""The observation models, a folder for each. model/observation.py has the questions that they answer."""

from bugsda.observation.kinds import build_model, covariates_of, kind_of, settled_model, with_settled

__all__ = ["build_model", "covariates_of", "kind_of", "settled_model", "with_settled"]
