"""One description of the model, which feeds the BUGS templates, N[s], the fit checks and simulation."""

from bugsda.model.spec import Model, build_model, covariates_of, is_coded_as_today

__all__ = ["Model", "build_model", "covariates_of", "is_coded_as_today"]
