"""The augmented and joint forms: the paper's model, with the data padded to M rows."""

from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.noise import Noise, PrintedNoise, ScaledNoise, SparseNoise
from bugsda.bugs.priors import PRIORS, Centred, explained, stated
from bugsda.bugs.program import Program, heading, log_lambda
from bugsda.bugs.rows import Rows, RowsWithEntry
from bugsda.bugs.text import Member, Parts, lines, members
from bugsda.draws import Draws
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.code import PaddedText, Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.resources import render_template

AUGMENTED = Parts("bugs/augmented")
NODE_BYTES = 450.0  # JAGS's measured cost for a node
LINK_BYTES = 40.0  # and for a link between two


def padded_bytes(model: Model, likelihood: Likelihood, M: int) -> float:
    """Return about the memory that JAGS needs for one chain."""
    nodes, links = model.observation.padded(likelihood, M).size()
    links += (M - model.study.n) * RowCovariates(model.individuals, M).links(len(model.abundance.X))
    return NODE_BYTES * (5 * M + nodes) + LINK_BYTES * links


class Augmented:
    """The writer of a padded form's BUGS code, data and initial values."""

    def __init__(self, model: Model, likelihood: Likelihood, approximation: Approximation, M: int) -> None:
        self.model = model
        self.abundance = model.abundance
        self.likelihood = likelihood
        self.approximation = approximation
        self.M = M
        self.observed = model.observation.padded(likelihood, M)
        self.covariates = RowCovariates(model.individuals, M)
        rows = Rows if model.observation.knows_cells else RowsWithEntry
        self.rows = rows(model, M, self.observed.drawn_regimes)
        self.caught = likelihood.catches(approximation.mode).caught.round()  # (cells,)

    @property
    def _is_small(self) -> bool:
        """Whether the model is as small as the paper's panels, with their kinds of prior, and so written like them."""
        has_one_covariate = len(self.abundance.names) == 2 and not self.abundance.groupings
        return has_one_covariate and self.observed.is_constant and not self.model.parameters.prior_on_cv

    @cached_property
    def _noise(self) -> Noise | None:
        if not self.abundance.dcm:
            return None
        if not self.caught.all() and self.approximation.mode[Node.A][0, 0] < 1:
            return SparseNoise(self.abundance.free, self.caught)
        if self._is_small:
            return PrintedNoise(self.abundance.free, self.caught)
        return ScaledNoise(self.abundance.free, self.caught)

    @cached_property
    def _X(self) -> Array:
        """The design as JAGS gets it. Free psi drops the intercept; centring then cancels, and keeps exp() finite."""
        if not self.abundance.free:
            return self.abundance.X
        covariates = self.abundance.X[:, 1:]
        return covariates - np.average(covariates, axis=0, weights=self.caught + 0.5)

    @cached_property
    def _beta(self) -> list[Member]:
        return members(self.model.parameters.blocks[Node.BETA], skip=self.abundance.free)

    @cached_property
    def _centred(self) -> Centred | None:
        if self._is_small or self.abundance.free:
            return None
        level = self.abundance.level_direction
        return Centred(Node.BETA, self._beta, self._X, self.caught + 0.5, level, adds_log_a=self.abundance.dcm)

    # The code and its data

    def program(self) -> Program:
        observed = self.observed.text()
        code = self._panel(observed) if self._is_a_panel(observed) else self._code(observed)
        return Program.of(self.model, self.M, code, self._data(), [Node.PSI, Node.ETA, Node.G, Node.Z])

    def _is_a_panel(self, observed: PaddedText) -> bool:
        """Return whether the model is just the paper's Panel 1 or 2."""
        if observed.panel is None or not self._is_small or self.model.form.joint:
            return False
        if self.abundance.has_offset or isinstance(self._noise, SparseNoise):
            return False
        return self.model.config.abundance.psi == self.abundance.family.psi

    def _panel(self, observed: PaddedText) -> str:
        parameters = self.model.parameters
        priors = dict(observed.panel or {})
        if self.abundance.dcm:
            priors["a"] = parameters.blocks[Node.A].priors[0].bugs()
        if parameters.psi:
            priors["psi"] = parameters.psi.bugs()
        template = f"bugs/{self.abundance.family.panel}.bug.j2"
        return render_template(template, heading=heading(self.model), beta=self._beta, **priors)

    def _code(self, observed: PaddedText) -> str:
        cells = self.rows.cells
        size = "size" if self._noise else "lam"
        return AUGMENTED(
            "model",
            heading=heading(self.model),
            priors=explained(lines(observed.priors, self._priors())),
            noise=self._noise.text(cells) if self._noise else "",
            what_a_cell_is=self.rows.heading(),
            cells=cells,
            log_lambda=log_lambda(self.abundance, has_beta=bool(self._beta)),
            times_eta=AUGMENTED("times_eta") if self._noise else "",
            size=size,
            psi="" if self.abundance.free else AUGMENTED("constrained_psi", size=size),
            joint=AUGMENTED("joint", cells=cells) if self.model.form.joint else "",
            rows=self.rows.text(observed),
        )

    def _priors(self) -> str:
        """Return the priors of all but the observation model's parameters."""
        parameters = self.model.parameters
        priors = []
        for node, block in parameters.blocks.items():
            if node == Node.SHARE:
                priors.append(self.covariates.share_prior())
            elif node == Node.BETA:
                priors.append(self._centred.text() if self._centred else stated(self._beta))
            elif node not in parameters.observation_nodes:
                priors.append(stated(members(block)))
        if parameters.psi:
            priors.append(PRIORS("free_psi", prior=parameters.psi.bugs()))
        for predictor in self.model.groupings:
            priors.append(PRIORS("random_effects", predictor=predictor))
        return lines(*priors)

    def _data(self) -> Values:
        data = {
            "X": self._X,
            "offset": self.abundance.offset,
            "abundance_level": self.abundance.levels + 1,
            "applies": self.abundance.applies,
        }
        for part in (self.rows, self._noise, self._centred, self.covariates, self.observed):
            if part:
                data |= part.data()
        return data

    # The initial values

    def inits(self, w: Array, theta: Draws, rng: np.random.Generator) -> Values:
        """Return the initial values for the one draw in `theta`."""
        inits = self._parameter_inits(theta) | self.rows.inits(self.likelihood, theta, rng)
        g = inits[Node.G]
        cell_of_padding = g[self.model.study.n :].astype(int) - 1
        stratum = np.append(self.model.study.stratum, cell_of_padding // self.abundance.periods)
        inits |= self.covariates.inits(theta, stratum, rng)
        inits |= self.observed.inits(theta | {Node.G: g[None]}, rng)
        if self.rows.regime is not None:
            # JAGS leaves g as it is during warm-up. In a checkpoint it would then lie outside the row's regime.
            del inits[Node.G]
        return inits

    def _parameter_inits(self, theta: Draws) -> Values:
        inits: Values = {node: values[0] for node, values in theta.items()}
        inits[Node.PSI] = theta[Node.SIZE].sum() / self.M
        if self.abundance.free:
            inits[Node.BETA] = inits[Node.BETA][1:]
        if self._noise:
            inits |= self.noise_inits(self._noise, theta)
        if self.model.parameters.prior_on_cv:
            inits["cv"] = inits[Node.A] ** -0.5
        if self._centred:
            log_a = np.log(inits[Node.A][0]) if self.abundance.dcm else 0.0
            inits |= self._centred.inits(inits[Node.BETA], log_a)
        return inits

    def noise_inits(self, noise: Noise, theta: Draws) -> Values:
        """Return the initial values that give each cell the size that it has in `theta`."""
        log_lam = self.abundance.log_lambda(theta)[0]
        eta = theta[Node.SIZE][0] / np.exp(log_lam)
        if self.abundance.free:  # JAGS's lam has no intercept, and centred covariates
            beta = theta[Node.BETA][0]
            log_lam = log_lam - self.abundance.X @ beta + self._X @ beta[1:]
        return noise.inits(theta[Node.A][0, 0], eta, np.exp(log_lam))
