"""The augmented and joint forms: the data padded to M rows, and initial values for the padding."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.leaps import Leaps, leaps_pay
from bugsda.bugs.priors import PRIORS, Centred, stated
from bugsda.bugs.program import Program, heading, log_a_shift, log_lambda, padded
from bugsda.bugs.text import Member, Parts, lines, members
from bugsda.draws import Draws
from bugsda.model import Model
from bugsda.model.approximation import Approximation
from bugsda.model.code import PaddedText, Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.resources import render_template

AUGMENTED = Parts("bugs/augmented")
NODE_BYTES, LINK_BYTES = 450.0, 40.0  # JAGS's measured cost for a node, and for a link between two


def padded_bytes(model: Model, likelihood: Likelihood, M: int) -> float:
    """For one chain."""
    study = model.study
    nodes, links = model.observation.padded(likelihood, M).size()
    links += (M - study.n) * RowCovariates(model.individuals, M).links(len(model.abundance.X))
    return NODE_BYTES * (5 * M + nodes) + LINK_BYTES * links


class Augmented:
    def __init__(self, model: Model, likelihood: Likelihood, approximation: Approximation, M: int) -> None:
        self.likelihood, self.approximation, self.M = likelihood, approximation, M
        self.model = model
        self.observed = model.observation.padded(likelihood, M)
        self.covariates = RowCovariates(model.individuals, M)
        self.cells, self.periods = len(model.abundance.X), model.abundance.periods
        self.caught = likelihood.catches(approximation.mode)[0].round()  # in each cell

    @property
    def _is_untuned(self) -> bool:
        """Whether it has one covariate and the paper's kind of priors, and so is sampled as the paper samples it."""
        model = self.model
        plain = self.observed.is_constant and not model.abundance.groupings and not model.parameters.prior_on_cv
        return plain and len(model.abundance.names) == 2

    @property
    def _is_sparse(self) -> bool:
        """Whether a is small enough for the eta of an empty stratum to need coordinates of its own."""
        model = self.model
        return model.abundance.dcm and not self.caught.all() and self.approximation.mode[Node.A][0, 0] < 1

    @cached_property
    def _X(self) -> Array:
        """As JAGS gets it. Free psi drops the intercept; centring then cancels, and keeps exp() finite."""
        abundance, weights = self.model.abundance, self.caught + 0.5
        X = abundance.X
        return X[:, 1:] - np.average(X[:, 1:], axis=0, weights=weights) if abundance.free else X

    @cached_property
    def _beta(self) -> list[Member]:
        return members(self.model.parameters.blocks[Node.BETA], skip=self.model.abundance.free)

    @cached_property
    def _centred(self) -> Centred | None:
        model = self.model
        log_a = [] if model.abundance.free else [log_a_shift(model, j) for j in range(len(self._beta))]
        return None if self._is_untuned else Centred(Node.BETA, self._beta, self._X, self.caught + 0.5, log_a)

    @cached_property
    def _leaps(self) -> Leaps | None:
        suits = self.observed.differs_by_stratum_alone and not self._is_untuned and not self._is_sparse
        return Leaps(self.approximation) if suits and leaps_pay(self.likelihood, self.approximation, self.M) else None

    def _beta_priors(self) -> str:
        if not self._centred:
            return stated(self._beta)
        if not self._leaps:
            return self._centred.text()
        return lines("" if self.model.abundance.free else self._centred.text(first_only=True), self._leaps.text())

    def _priors(self) -> str:
        parameters = self.model.parameters
        return lines(
            *(
                self.covariates.share_prior() if node == Node.SHARE else stated(members(block))
                for node, block in parameters.blocks.items()
                if node not in (*parameters.observation_nodes, Node.BETA)
            ),
            self._beta_priors(),
            PRIORS("free_psi", prior=parameters.psi.bugs()) if parameters.psi else "",
            *(PRIORS("random_effects", predictor=predictor) for predictor in self.model.groupings),
        )

    def _eta(self) -> tuple[str, str]:
        """The DCM's text before the loop over strata, and within it."""
        free = self.model.abundance.free
        if self._is_sparse:
            slots = {"rate": "stretch" if free else 1, "stretched": "stretch * " * free}
            return AUGMENTED("sparse_eta", stretch=AUGMENTED("stretch") * free, **slots), ""
        if self._leaps:
            return "", self._leaps.eta()
        if self._is_untuned:
            return AUGMENTED("printed_rate", level="psi" if free else "the intercept"), AUGMENTED("printed_eta")
        return "", AUGMENTED("scaled_eta")

    def _panel(self, observed: PaddedText) -> str | None:
        """The paper's Panel 1 or 2, if the model is just that."""
        model, blocks = self.model, self.model.parameters.blocks
        family = model.abundance.family
        differs = model.form.joint or model.abundance.has_offset or self._is_sparse
        if observed.panel is None or not self._is_untuned or differs or model.config.abundance.psi != family.psi:
            return None
        priors = {"a": blocks[Node.A].priors[0] if family.has_eta else None, "psi": model.parameters.psi}
        slots = observed.panel | {name: prior.bugs() for name, prior in priors.items() if prior}
        return render_template(f"bugs/{family.panel}.bug.j2", heading=heading(model), beta=self._beta, **slots)

    def _code(self, observed: PaddedText) -> str:
        model, abundance, joint = self.model, self.model.abundance, self.model.form.joint
        size = "size" if abundance.dcm else "lam"
        before_strata, eta = self._eta() if abundance.dcm else ("", "")
        S, is_open = "G" if self.periods > 1 else "S", self.periods > 1
        rows = AUGMENTED(
            "rows_in_cells" if is_open else "caught_and_padding" if observed.caught else "all_rows_alike",
            membership=AUGMENTED("joint_membership" if joint else "membership", S=S),
            counts=AUGMENTED("joint_counts" if joint else "counts"),
            **vars(observed),
        )
        return AUGMENTED(
            "model",
            heading=heading(model),
            priors=lines(observed.priors, self._priors()),
            cells=AUGMENTED("cells" if is_open else "strata"),
            S=S,
            before_strata=before_strata,
            log_lambda=log_lambda(abundance, bool(self._beta)),
            noise=lines(eta, AUGMENTED("size") * abundance.dcm),
            size=size,
            cell=AUGMENTED("joint_cell") * joint,
            psi=AUGMENTED("constrained_psi", size=size) * (not abundance.free),
            last_cell=AUGMENTED("joint_last_cell", S=S) * joint,
            rows=rows,
        )

    def _data(self) -> Values:
        abundance, study, joint = self.model.abundance, self.model.study, self.model.form.joint
        data = {
            "S": study.S,
            "X": self._X,
            "offset": abundance.offset,
            "abundance_level": abundance.levels + 1,
            "real": study.n,
        }
        if self.periods > 1:  # the last period_of is for the joint form's rows that are not animals
            data |= {"G": self.cells, "period_of": np.arange(self.cells + 1) % self.periods + 1}
            data |= {"stratum": study.stratum + 1, "caught": study.caught}
        else:
            data |= {
                Node.G: padded(study.stratum + 1, self.M, np.nan),
                "caught": padded(study.caught, study.S + joint, 0),
            }
        for name, strata in (("occupied", np.flatnonzero(self.caught)), ("empty", np.flatnonzero(self.caught == 0))):
            data |= {name: strata + 1, f"{name}_strata": len(strata)}
        if not joint:
            data[Node.Z] = padded(np.ones(study.n), self.M, np.nan)
        data |= (self._centred.data() if self._centred else {}) | (self._leaps.data() if self._leaps else {})
        return data | self.covariates.data() | self.observed.data()

    def program(self) -> Program:
        observed, monitors = self.observed.text(), [Node.PSI, Node.ETA, Node.G, Node.Z]
        return Program.of(self.model, self.M, self._panel(observed) or self._code(observed), self._data(), monitors)

    def _eta_inits(self, theta: Draws) -> Values:
        """In each of the terms that JAGS may sample it in."""
        abundance, empty = self.model.abundance, self.caught == 0
        size, a, beta = theta[Node.SIZE][0], theta[Node.A][0], theta[Node.BETA][0]
        eta = size / np.exp(abundance.log_lambda(theta)[0])
        uniform = np.minimum(eta[empty], 0.5) ** np.minimum(a, 1)
        with np.errstate(all="ignore"):  # with free psi, JAGS's lambda has no intercept
            occupied = (size * np.exp(self._X @ beta[abundance.free :] - abundance.X @ beta))[~empty]
        sparse = {"empty_uniform": uniform, "empty_gamma": eta[empty] / uniform ** (1 / a), "occupied_size": occupied}
        return {Node.ETA: eta, "noise": eta / a, "stretch": 1, "cv": a**-0.5} | sparse

    def _padding_inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """A draw given the parameters, so that z, g and psi agree from the first step."""
        study, size, M = self.model.study, theta[Node.SIZE], self.M
        real = np.repeat(np.arange(self.cells), self.likelihood.draw_missed(theta, size, M, rng)[0])
        unset = np.full(study.n, np.nan)
        if self.model.form.joint:
            return {Node.G: padded(np.append(unset, real + 1), M, self.cells + 1)}
        spare = rng.choice(self.cells, M - study.n - len(real), p=size[0] / size.sum())
        return {
            Node.G: np.concatenate([unset, real + 1, spare + 1]),
            Node.Z: padded(np.append(unset, np.ones(len(real))), M, 0),
        }

    def inits(self, w: Array, theta: Draws, stochastic: Collection[str], rng: np.random.Generator) -> Values:
        abundance, study = self.model.abundance, self.model.study
        inits: Values = {node: values[0] for node, values in theta.items()}
        inits |= {Node.BETA: inits[Node.BETA][abundance.free :], Node.PSI: theta[Node.SIZE].sum() / self.M}
        if abundance.dcm:
            inits |= self._eta_inits(theta)
        if self._centred:
            log_a = np.log(inits[Node.A]) if abundance.dcm and not abundance.free else None
            inits |= self._centred.inits(inits[Node.BETA], 0.0 if log_a is None else abundance.level_direction * log_a)
        if "leap" in stochastic:
            inits |= Leaps(self.approximation).inits(theta) | {"beta_c": inits["beta_c"][:1]}
        inits |= self._padding_inits(theta, rng)
        stratum = np.append(study.stratum, (inits[Node.G][study.n :].astype(int) - 1) // self.periods)
        rows = {Node.G: inits[Node.G][None]}
        return inits | self.covariates.inits(theta, stratum, rng) | self.observed.inits(theta | rows, rng)
