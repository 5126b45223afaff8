"""Spatial capture-recapture: each animal has an activity centre, and is caught more often in traps near it.

model.py is what the rest of the package sees, and setup.py has the parts that all else works from. The likelihood is
in likelihood.py, factors.py, given_centre.py and integrals.py, to be read in that order, and quadrature.py chooses
its grid. pooling.py, records.py, symmetry.py, trap_sums.py and thinning.py find what need be worked out only once, or
not at all. bugs/ writes the same model for JAGS.
"""

from bugsda.observation.spatial.model import Spatial

__all__ = ["Spatial"]
