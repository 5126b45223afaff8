"""The model's parameters: their names, nodes and priors, and a map from unconstrained coordinates."""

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
from bugsda.model.priors import COEFFICIENT, PROBABILITY, SCALE, SHAPE, Prior, PriorBook

FLAT = Prior("normal", (0, 1e6), COEFFICIENT)


def _logit_of_power(logit: Array, power: float) -> Array:
    """logit(ilogit(logit) ^ power), which is kept below where the chance would round to 1."""
    log_chance = -softplus(-logit) * power
    return log_chance - np.log(np.maximum(-np.expm1(log_chance), 1e-16))


@dataclass
class PerInterval:
    """Says that a block's priors and coordinates are for survival over an interval, and its node for one unit of time.

    A regression for the interval and one for the unit cannot agree everywhere. These agree on the `anchors`, which are
    rows of the design. That is on all of them, if the formula has a coefficient for each.
    """

    interval: float
    anchors: Array  # (anchors, coefficients). A coefficient whose own prior is per unit has a column of zeros

    @property
    def from_anchors(self) -> Array:
        """(coefficients, anchors): what gives the coefficients from the anchors' logits."""
        return np.linalg.pinv(self.anchors)

    @property
    def is_per_unit(self) -> Array:
        """(coefficients,): those that are left as they are."""
        return np.asarray(~self.anchors.any(axis=0))

    def coefficients(self, values: Array, power: float) -> Array:
        """(draws, coefficients): those that raise survival to this power."""
        logits = _logit_of_power(values @ self.anchors.T, power)
        return np.where(self.is_per_unit, values, logits @ self.from_anchors.T)


@dataclass
class Block:
    """A vector node. `linear` elements are their own coordinates, `bounded` ones are mapped into their
    prior's support, `rising` ones start at 0 and increase, and `shares` are Dirichlet(1, ..., 1)."""

    node: str
    kind: Literal["linear", "bounded", "rising", "shares"]
    names: list[str]
    priors: list[Prior]
    is_scalar: bool = False  # in BUGS
    is_spread: bool = False  # and so listed after the coefficients, with the random effects' SDs
    intercept_of: str = ""  # the coefficients whose intercept this is: as a constant chance, or as `rising` from it
    per_interval: PerInterval | None = None

    @property
    def as_sampled(self) -> "Block":
        """The block under the name of the BUGS node that has the priors."""
        return replace(self, node=f"{self.node}_per_interval") if self.per_interval else self

    def per_unit(self, values: Array) -> Array:
        """(draws, elements): the node's values, from those that the priors are for."""
        return self._raised(values, 1 / self.per_interval.interval) if self.per_interval else values

    def as_in_priors(self, values: Array) -> Array:
        """(draws, elements): the values that the priors are for, from the node's."""
        return self._raised(values, self.per_interval.interval) if self.per_interval else values

    def _raised(self, values: Array, power: float) -> Array:
        assert self.per_interval is not None
        if self.kind == "bounded":
            return np.maximum(values**power, 1e-300)
        return self.per_interval.coefficients(values, power)

    @property
    def size(self) -> int:
        return len(self.names) - (self.kind in ("rising", "shares"))


@dataclass
class Guess:
    values: Sequence[float] | Array
    steps: Array | float = 0.3  # small ones, in each coordinate


def block_of(book: PriorBook, node: str, kind: str, names: list[str], defaults: list[str] | None = None) -> Block:
    priors = [book.get(name, kind, defaults[at] if defaults else None) for at, name in enumerate(names)]
    return Block(node, "linear" if kind == COEFFICIENT else "bounded", names, priors, is_scalar=names == [node])


def _covariate_blocks(individuals: Individuals, book: PriorBook) -> list[Block]:
    blocks = []
    if individuals.categorical:
        blocks.append(Block(Node.SHARE, "shares", [str(c + 1) for c in range(len(individuals.combinations))], []))
    if individuals.odds_terms:
        blocks.append(
            block_of(book, Node.SHARE_SLOPE, COEFFICIENT, [f"log_odds[{term}]" for term in individuals.odds_terms])
        )
    if individuals.continuous:
        means, mean_priors, sd_priors = [], [], []
        for label, values in zip(individuals.x_labels, individuals.continuous.values(), strict=True):
            # Wide on the covariate's own scale, whatever its units.
            centre, wide = f"{np.nanmean(values):.6g}", f"{10 * np.nanstd(values):.2g}"
            means += [f"mean[{label}:baseline]" if individuals.mean_terms else f"mean[{label}]"]
            means += [f"mean[{label}:{term}]" for term in individuals.mean_terms]
            mean_priors += [f"normal({centre}, {wide})", *[f"normal(0, {wide})"] * len(individuals.mean_terms)]
            sd_priors.append(f"uniform(0, {wide})")
        blocks.append(block_of(book, Node.X_MEAN, COEFFICIENT, means, mean_priors))
        blocks.append(block_of(book, Node.X_SD, SCALE, [f"sd[{label}]" for label in individuals.x_labels], sd_priors))
    return blocks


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
        self.predictors = groupings  # each with its random effects, if any
        self.groupings = {predictor: own for predictor, own in groupings.items() if own}
        blocks = observation + _covariate_blocks(individuals, book)
        if abundance.dcm:
            blocks.append(block_of(book, Node.A, SHAPE, ["a"]))
        self.nonlinear_size = sum(block.size for block in blocks)
        for predictor, own in self.groupings.items():
            names = [f"{Node.sigma(grouping.family or predictor)}[{grouping.name}]" for grouping in own]
            blocks.append(block_of(book, Node.sigma(predictor), SCALE, names))
        names = [f"{family}[{name}]" for family, part in abundance.parts.items() for name in part.names]
        beta = block_of(book, Node.BETA, COEFFICIENT, names[abundance.free :])
        if abundance.free:  # a stand-in that only guides the search for the mode
            beta = Block(Node.BETA, "linear", names, [FLAT, *beta.priors])
        self.blocks = {block.node: block for block in [*blocks, beta]}
        self.psi = book.get("psi", PROBABILITY) if abundance.free else None
        self.flat_shares = False
        self.direction = abundance.level_direction

    def with_blocks(self, blocks: list[Block]) -> "Parameters":
        """A copy in which these take the places of the blocks with their nodes."""
        other = copy.copy(self)
        other.blocks = self.blocks | {block.node: block for block in blocks}
        return other

    def relaxed(self, names: set[str]) -> "Parameters":
        """A copy in which these coefficients have flat priors. `proportion` stands for the shares' log odds."""
        other = self.with_blocks(
            [
                replace(b, priors=[FLAT if name in names else p for name, p in zip(b.names, b.priors, strict=True)])
                for b in self.blocks.values()
                if b.kind == "linear"
            ]
        )
        other.flat_shares = "proportion" in names
        return other

    @cached_property
    def positions(self) -> dict[str, Array]:
        """Each block's coordinates. The intercept comes last, so it alone moves the total abundance."""
        ends = np.cumsum([block.size for block in self.blocks.values()])
        places = {b.node: np.arange(end - b.size, end) for b, end in zip(self.blocks.values(), ends, strict=True)}
        return places | {Node.BETA: np.roll(places[Node.BETA], 1)}

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks.values())

    @property
    def prior_on_cv(self) -> bool:
        return Node.A in self.blocks and self.blocks[Node.A].priors[0].on_cv

    @property
    def constant_chances(self) -> list[Block]:
        """Such as the paper's p, which stands in for a regression on the logit scale."""
        return [block for block in self.blocks.values() if block.intercept_of and block.kind == "bounded"]

    @property
    def rising(self) -> list[Block]:
        return [block for block in self.blocks.values() if block.kind == "rising"]

    def with_intercepts(self, theta: Draws) -> Draws:
        """With each constant chance also as the intercept that it stands in for."""
        chances = {block.intercept_of: theta[block.node] for block in self.constant_chances}
        return theta | {node: np.log(p) - np.log1p(-p) for node, p in chances.items()}

    def natural(self, v: Array) -> Draws:
        """Parameters from (draws, size) coordinates. Under the DCM, beta's coordinates hold log(a) too."""
        theta = {
            node: block.per_unit(_from_coordinates(block, v[:, self.positions[node]]))
            for node, block in self.blocks.items()
        }
        theta = self.with_intercepts(theta)
        if Node.A in theta:
            theta[Node.BETA] = theta[Node.BETA] - np.log(theta[Node.A]) * self.direction
        return theta

    def smooth_log_prior(self, v: Array, theta: Draws) -> Array:
        """Of the nonlinear coordinates, with Jacobians, and with each coefficient's prior made normal."""
        total = np.zeros(len(v))
        for node, block in self.blocks.items():
            own = v[:, self.positions[node]]
            values = _from_coordinates(block, own) if block.per_interval else theta[node]
            if self.positions[node].min() >= self.nonlinear_size:
                continue
            if block.kind == "shares":
                total += 0 if node == Node.SHARE and self.flat_shares else np.log(values).sum(axis=1)
            elif (
                block.kind == "rising" and self.blocks[block.intercept_of].priors[0] == FLAT
            ):  # the gaps keep their prior
                gaps = (values - values.mean(axis=1, keepdims=True)) / block.priors[0].centre_and_spread[1]
                total += own.sum(axis=1) - 0.5 * (gaps**2).sum(axis=1)
            elif block.kind == "rising":
                centre, spread = block.priors[0].centre_and_spread
                total += (own - 0.5 * ((theta[block.intercept_of][:, :1] + values[:, 1:] - centre) / spread) ** 2).sum(
                    axis=1
                )
            elif block.kind == "linear":
                centres, spreads = np.array([prior.centre_and_spread for prior in block.priors]).T
                total -= 0.5 * (((values - centres) / spreads) ** 2).sum(axis=1)
            else:
                for j, prior in enumerate(block.priors):
                    capped = np.isfinite(prior.support[1])
                    total += prior.log_kernel(values[:, j]) + own[:, j] - 2 * capped * softplus(own[:, j])
        return total


def to_coordinate(prior: Prior, value: float) -> float:
    """The coordinate of a bounded parameter, moved inside its support if need be."""
    low, high = prior.support
    if np.isinf(high):
        return float(np.log(max(value - low, 1e-3)))
    share = np.clip((value - low) / (high - low), 1e-5, 0.95)
    return float(np.log(share / (1 - share)))


def _from_coordinates(block: Block, v: Array) -> Array:
    if block.kind == "linear":
        return v
    if block.kind == "bounded":
        supports = [prior.support for prior in block.priors]
        spans = [np.exp(u) if np.isinf(hi) else (hi - lo) * expit(u) for u, (lo, hi) in zip(v.T, supports, strict=True)]
        return np.column_stack(spans) + [low for low, _ in supports]
    if block.kind == "rising":
        return np.pad(np.cumsum(np.exp(v), axis=1), ((0, 0), (1, 0)))
    return softmax(np.pad(v, ((0, 0), (1, 0))))
