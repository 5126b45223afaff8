"""The model as JAGS gets it: BUGS code, data and initial values."""

from bugsda.bugs.plan import Plan, make_plan
from bugsda.bugs.program import Program

__all__ = ["Plan", "Program", "make_plan"]
