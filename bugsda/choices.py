"""The config's choices, each declared once. Observation models are in observation/kinds.py."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Family:
    """A distribution for abundance."""

    name: str
    label: str  # where there is little room
    title: str  # as in the paper's Table 1
    distribution: str  # of N[s], for a methods section
    has_eta: bool  # whether each lambda is multiplied by its own eta ~ gamma(a, 1)
    psi: str  # the default, and the choice of the paper's panel
    panel: str  # that panel's template


@dataclass(frozen=True)
class Form:
    """A way to write the model in BUGS. All have one posterior."""

    padded: bool  # whether the data are padded to M rows; otherwise the rows' g and z are summed out
    joint: bool  # whether g takes z's place, with one more cell for the rows that are not animals
    adapt: int  # the default run lengths
    burnin: int
    draws: int


@dataclass(frozen=True)
class Kernel:
    """How detection falls with the distance d from an animal's centre: exp(-(d / sigma)^power / power)."""

    name: str
    power: int
    formula: str
    spread: float  # the SD of the distance along one axis, in sigmas
    least_buffer: float  # in sigmas; under it, a fit is warned of
    buffer: float  # in sigmas, for `buffer: auto`


class AreaUnit(NamedTuple):
    """A unit of area, in which density is given."""

    label: str
    square_metres: float


FAMILIES = {
    "poisson": Family(
        name="Poisson",
        label="Poisson",
        title="Multinomial (Poisson)",
        distribution="Poisson",
        has_eta=False,
        psi="constrained",
        panel="panel1",
    ),
    "dcm": Family(
        name="Dirichlet compound multinomial",
        label="DCM",
        title="Dirichlet compound multinomial",
        distribution="negative binomial (the Dirichlet compound multinomial model)",
        has_eta=True,
        psi="free",
        panel="panel2",
    ),
}

# Collapsed draws are nearly independent, so they need less.
FORMS = {
    "augmented": Form(padded=True, joint=False, adapt=500, burnin=1000, draws=2000),
    "joint": Form(padded=True, joint=True, adapt=500, burnin=1000, draws=2000),
    "collapsed": Form(padded=False, joint=False, adapt=100, burnin=100, draws=2000),
}

KERNELS = {
    "halfnormal": Kernel("half-normal", 2, "exp(-d\u00b2 / (2 sigma\u00b2))", spread=1, least_buffer=3.5, buffer=4),
    "exponential": Kernel("exponential", 1, "exp(-d / sigma)", spread=3**0.5, least_buffer=7, buffer=8),
}

UNITS = {"ha": AreaUnit("ha", 1e4), "km2": AreaUnit("km\u00b2", 1e6), "100km2": AreaUnit("100 km\u00b2", 1e8)}

# The days in each of an open model's units of time.
DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}

# What `export` writes, with the file's default name if it is one file.
EXPORTS = {"coda": None, "csv": "draws.csv", "arviz": "draws.nc"}
