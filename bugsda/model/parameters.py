"""The model's parameters: their names, nodes and priors, and their coordinates.

The search for the mode and the collapsed form move in coordinates that may take any value. A block is a vector of
parameters that is one node, and its kind says how its values follow from its coordinates v:

    linear    the values are v
    bounded   each is mapped into its prior's support, by exp(v) or by ilogit(v)
    rising    the first is 0, and each later one is exp(v) above the one before
    shares    they are the softmax of (0, v), and their prior is Dirichlet(1, ..., 1)
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from bugsda.arrays import Array, expit, softmax, softplus
from bugsda.draws import Draws
from bugsda.formulas.columns import Grouping
from bugsda.model.abundance import Abundance
from bugsda.model.individuals import Individuals
from bugsda.model.nodes import Node
from bugsda.model.per_interval import PerInterval
from bugsda.model.priors import COEFFICIENT, PROBABILITY, SCALE, SHAPE, Prior, PriorBook

FLAT = Prior("normal", (0, 1e6), COEFFICIENT)


@dataclass
class Block:
    """A vector of parameters that is one node."""

    node: str
    kind: Literal["linear", "bounded", "rising", "shares"]
    names: list[str]
    priors: list[Prior]
    is_scalar: bool = False  # in BUGS
    is_spread: bool = False  # and so listed after the coefficients, with the random effects' SDs
    intercept_of: str = ""  # the coefficients whose intercept this is: as a constant chance, or as `rising` from it
    per_interval: PerInterval | None = None

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        if self.kind in ("rising", "shares"):
            return len(self.names) - 1
        return len(self.names)

    @property
    def as_sampled(self) -> "Block":
        """The block under the name of the BUGS node that has the priors."""
        return replace(self, node=f"{self.node}_per_interval") if self.per_interval else self

    def from_coordinates(self, v: Array) -> Array:
        """Return the values that the priors are for, (draws, elements), from its coordinates, (draws, size)."""
        if self.kind == "linear":
            return v
        if self.kind == "bounded":
            return np.column_stack([_from_coordinate(prior, own) for prior, own in zip(self.priors, v.T, strict=True)])
        zero_first = ((0, 0), (1, 0))
        if self.kind == "rising":
            return np.pad(np.cumsum(np.exp(v), axis=1), zero_first)
        return softmax(np.pad(v, zero_first))

    def per_unit(self, values: Array) -> Array:
        """Return the node's values from those that the priors are for. Both are (draws, elements)."""
        return self._raised(values, 1 / self.per_interval.interval) if self.per_interval else values

    def as_in_priors(self, values: Array) -> Array:
        """Return the values that the priors are for from the node's. Both are (draws, elements)."""
        return self._raised(values, self.per_interval.interval) if self.per_interval else values

    def _raised(self, values: Array, power: float) -> Array:
        """Return the values under which survival is raised to this power."""
        assert self.per_interval is not None
        if self.kind == "bounded":
            return np.maximum(values**power, 1e-300)
        return self.per_interval.coefficients(values, power)


@dataclass
class Guess:
    """Where the search for the mode starts, in one block."""

    values: Sequence[float] | Array
    steps: Array | float = 0.3  # small ones, in each coordinate


class Parameters:
    """The blocks in sampling order: the observation model's, covariates, the DCM's shape, the SDs, and beta last."""

    def __init__(
        self,
        observation: list[Block],
        individuals: Individuals,
        abundance: Abundance,
        groupings: dict[str, list[Grouping]],
        book: PriorBook,
    ) -> None:
        self.observation_nodes = [block.node for block in observation]
        self.observation_size = sum(block.size for block in observation)
        self.predictors = groupings  # every linear predictor, with its random effects if any
        self.groupings = {predictor: own for predictor, own in groupings.items() if own}

        nonlinear = observation + _share_blocks(individuals, book) + _continuous_blocks(individuals, book)
        if abundance.dcm:
            nonlinear.append(block_of(book, Node.A, SHAPE, ["a"]))
        sds = [_sd_block(predictor, own, book) for predictor, own in self.groupings.items()]
        beta = _beta_block(abundance, book)
        self.blocks = {block.node: block for block in [*nonlinear, *sds, beta]}
        self.nonlinear_size = sum(block.size for block in nonlinear)  # the coordinates before the SDs and beta

        self.psi = book.get("psi", PROBABILITY) if abundance.free else None
        self.direction = abundance.level_direction  # the change in beta that adds 1 to every log(lambda)
        self.flat_shares = False  # whether the categories' log odds have a flat prior; see `relaxed`

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(block.size for block in self.blocks.values())

    @cached_property
    def positions(self) -> dict[str, Array]:
        """The places of each block's coordinates. The intercept comes last, so it alone moves the total abundance."""
        positions = {}
        start = 0
        for node, block in self.blocks.items():
            positions[node] = np.arange(start, start + block.size)
            start += block.size
        positions[Node.BETA] = np.roll(positions[Node.BETA], 1)
        return positions

    @property
    def prior_on_cv(self) -> bool:
        """Whether the DCM's a has its prior stated for the noise's coefficient of variation."""
        return Node.A in self.blocks and self.blocks[Node.A].priors[0].on_cv

    @property
    def constant_chances(self) -> list[Block]:
        """The chances that stand in for a regression on the logit scale, such as the paper's p."""
        return [block for block in self.blocks.values() if block.intercept_of and block.kind == "bounded"]

    @property
    def rising(self) -> list[Block]:
        """The blocks that rise from an intercept, as the latent classes do."""
        return [block for block in self.blocks.values() if block.kind == "rising"]

    def with_blocks(self, blocks: list[Block]) -> "Parameters":
        """Return a copy in which these take the places of the blocks with their nodes."""
        other = copy.copy(self)
        other.blocks = self.blocks | {block.node: block for block in blocks}
        return other

    def relaxed(self, names: set[str]) -> "Parameters":
        """Return a copy in which these coefficients have flat priors. `proportion` stands for the shares' log odds."""

        def flattened(block: Block) -> Block:
            priors = [FLAT if name in names else prior for name, prior in zip(block.names, block.priors, strict=True)]
            return replace(block, priors=priors)

        other = self.with_blocks([flattened(block) for block in self.blocks.values() if block.kind == "linear"])
        other.flat_shares = "proportion" in names
        return other

    def with_intercepts(self, theta: Draws) -> Draws:
        """Return the draws with each constant chance also as the intercept that it stands in for."""
        chances = {block.intercept_of: theta[block.node] for block in self.constant_chances}
        return theta | {node: np.log(p) - np.log1p(-p) for node, p in chances.items()}

    def natural(self, v: Array) -> Draws:
        """Return the parameters at the coordinates v, (draws, size). Under the DCM, those of beta hold log(a) too."""
        theta = {
            node: block.per_unit(block.from_coordinates(v[:, self.positions[node]]))
            for node, block in self.blocks.items()
        }
        theta = self.with_intercepts(theta)
        if Node.A in theta:
            theta[Node.BETA] = theta[Node.BETA] - np.log(theta[Node.A]) * self.direction
        return theta

    def smooth_log_prior(self, v: Array, theta: Draws) -> Array:
        """Return the log prior of the nonlinear coordinates, (draws,), where theta is `natural(v)`.

        It has the Jacobians, and takes each coefficient's prior to be normal.
        """
        total = np.zeros(len(v))
        for node, block in self.blocks.items():
            if self.positions[node].min() < self.nonlinear_size:
                for term in self._log_prior_terms(block, v[:, self.positions[node]], theta):
                    total += term
        return total

    def _log_prior_terms(self, block: Block, v: Array, theta: Draws) -> list[Array]:
        """Return what one block adds to the log prior, each (draws,), where v is its own coordinates."""
        values = block.from_coordinates(v) if block.per_interval else theta[block.node]
        if block.kind == "linear":
            centres, spreads = np.array([prior.centre_and_spread for prior in block.priors]).T
            return [-0.5 * (((values - centres) / spreads) ** 2).sum(axis=1)]
        if block.kind == "bounded":
            return [_bounded_log_prior(prior, values[:, j], v[:, j]) for j, prior in enumerate(block.priors)]
        if block.kind == "rising":
            return [self._rising_log_prior(block, v, values, theta)]
        if block.node == Node.SHARE and self.flat_shares:
            return []
        return [np.log(values).sum(axis=1)]

    def _rising_log_prior(self, block: Block, v: Array, values: Array, theta: Draws) -> Array:
        """Return the log prior under which the intercept plus each later value has the block's prior, (draws,)."""
        centre, spread = block.priors[0].centre_and_spread
        if self.blocks[block.intercept_of].priors[0] == FLAT:  # their level is free, and the gaps keep their prior
            gaps = (values - values.mean(axis=1, keepdims=True)) / spread
            return v.sum(axis=1) - 0.5 * (gaps**2).sum(axis=1)
        levels = theta[block.intercept_of][:, :1] + values[:, 1:]
        return (v - 0.5 * ((levels - centre) / spread) ** 2).sum(axis=1)


# Making the blocks


def block_of(book: PriorBook, node: str, kind: str, names: list[str], defaults: list[str] | None = None) -> Block:
    """Return a block of parameters of one kind, such as COEFFICIENT. `defaults` has a prior for each name."""
    priors = [book.get(name, kind, defaults[at] if defaults else None) for at, name in enumerate(names)]
    return Block(node, "linear" if kind == COEFFICIENT else "bounded", names, priors, is_scalar=names == [node])


def _share_blocks(individuals: Individuals, book: PriorBook) -> list[Block]:
    """Return the shares of the combinations of categories, and the strata's effects on their log odds."""
    blocks = []
    if individuals.categorical:
        numbers = [str(combination + 1) for combination in range(len(individuals.combinations))]
        blocks.append(Block(Node.SHARE, "shares", numbers, priors=[]))
    if individuals.odds_terms:
        names = [f"log_odds[{term}]" for term in individuals.odds_terms]
        blocks.append(block_of(book, Node.SHARE_SLOPE, COEFFICIENT, names))
    return blocks


def _continuous_blocks(individuals: Individuals, book: PriorBook) -> list[Block]:
    """Return the continuous covariates' means and SDs. Their default priors are wide on each covariate's own scale."""
    if not individuals.continuous:
        return []
    means = []
    mean_defaults = []
    sd_defaults = []
    for label, values in zip(individuals.x_labels, individuals.continuous.values(), strict=True):
        wide = f"{10 * np.nanstd(values):.2g}"
        means.append(f"mean[{label}:baseline]" if individuals.mean_terms else f"mean[{label}]")
        mean_defaults.append(f"normal({np.nanmean(values):.6g}, {wide})")
        for term in individuals.mean_terms:
            means.append(f"mean[{label}:{term}]")
            mean_defaults.append(f"normal(0, {wide})")
        sd_defaults.append(f"uniform(0, {wide})")
    sds = [f"sd[{label}]" for label in individuals.x_labels]
    return [
        block_of(book, Node.X_MEAN, COEFFICIENT, means, mean_defaults),
        block_of(book, Node.X_SD, SCALE, sds, sd_defaults),
    ]


def _sd_block(predictor: str, groupings: list[Grouping], book: PriorBook) -> Block:
    """Return the SDs of a linear predictor's random effects."""
    names = [f"{Node.sigma(grouping.family or predictor)}[{grouping.name}]" for grouping in groupings]
    return block_of(book, Node.sigma(predictor), SCALE, names)


def _beta_block(abundance: Abundance, book: PriorBook) -> Block:
    """Return the coefficients of abundance."""
    names = [f"{family}[{name}]" for family, part in abundance.parts.items() for name in part.names]
    if not abundance.free:
        return block_of(book, Node.BETA, COEFFICIENT, names)
    # Free psi takes the intercept's place. The intercept is then a stand-in that only guides the search for the mode.
    slopes = block_of(book, Node.BETA, COEFFICIENT, names[1:])
    return Block(Node.BETA, "linear", names, [FLAT, *slopes.priors])


# The coordinate of a bounded parameter


def to_coordinate(prior: Prior, value: float) -> float:
    """Return the coordinate of a value, which is first moved inside the prior's support if need be."""
    low, high = prior.support
    if np.isinf(high):
        return float(np.log(max(value - low, 1e-3)))
    share = np.clip((value - low) / (high - low), 1e-5, 0.95)
    return float(np.log(share / (1 - share)))


def _from_coordinate(prior: Prior, v: Array) -> Array:
    low, high = prior.support
    if np.isinf(high):
        return low + np.exp(v)
    return low + (high - low) * expit(v)


def _bounded_log_prior(prior: Prior, value: Array, v: Array) -> Array:
    """Return the log prior of the coordinate v: that of its value, with the Jacobian."""
    _, high = prior.support
    if np.isinf(high):
        return prior.log_kernel(value) + v
    return prior.log_kernel(value) + v - 2 * softplus(v)
