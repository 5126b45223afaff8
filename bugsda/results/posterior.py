"""The posterior: completed from the chains, and named as the tables name it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array, group_sum, log_sum_exp, softmax
from bugsda.draws import Draws, batches, draw_count, join_draws
from bugsda.model import Description, Model
from bugsda.model.effort import MANY_STRATA
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.seeds import Purpose, generator

BY_STRATUM = (Node.N_STRATUM, Node.PI, Node.ETA)
DRAW_AXES = ("chain", "draw")


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 1e-300))


def _log_gamma_draws(shape: Array, rng: np.random.Generator) -> Array:
    """Return the logs of Gamma(shape, 1) draws, which stay finite for a tiny shape."""
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


def _from_augmented(model: Description, theta: Draws, M: int) -> Draws:
    """Return the draws with pi. With free psi, the intercept is recovered from it."""
    abundance = model.abundance
    if abundance.free:
        slopes = theta.get(Node.BETA, np.zeros((draw_count(theta), 0)))
        theta[Node.BETA] = np.pad(slopes, ((0, 0), (1, 0)))
    log_size = abundance.log_lambda(theta)
    if abundance.dcm:
        log_size = log_size + _log(theta[Node.ETA])
    if abundance.free:
        theta[Node.BETA][:, 0] = np.log(theta[Node.PSI][:, 0] * M) - log_sum_exp(log_size)
    return theta | {Node.PI: abundance.by_stratum(softmax(log_size))}


def _draw_log_size(
    likelihood: Likelihood, theta: Draws, log_lambda: Array, M: int | None, rng: np.random.Generator
) -> Array:
    """Return a draw of the DCM's log(eta * lambda), (draws, strata). Any pools' sizes are taken out of `theta`."""
    log_gamma = _log_gamma_draws(theta[Node.A] + likelihood.model.study.caught, rng)
    if M is None:
        return log_gamma + log_lambda - np.log1p(np.exp(log_lambda) * likelihood.detected(theta))
    # JAGS gave each pool's total, which its strata share as a Dirichlet does.
    first, pool = likelihood.pools
    gamma = np.maximum(np.exp(log_gamma), 1e-300)
    pool_scale = theta.pop(Node.SIZE) / group_sum(gamma, pool, len(first))
    return _log(pool_scale)[:, pool] + np.log(gamma)


def _from_collapsed(likelihood: Likelihood, theta: Draws, M: int | None, rng: np.random.Generator) -> Draws:
    """Return the draws with pi, and with eta and N[s] drawn from their exact distributions given the parameters."""
    abundance = likelihood.model.abundance
    study = likelihood.model.study
    log_lambda = abundance.log_lambda(theta)
    if Node.ETA in theta:
        log_size = log_lambda + _log(theta[Node.ETA])
    elif abundance.dcm:
        log_size = _draw_log_size(likelihood, theta, log_lambda, M, rng)
        theta[Node.ETA] = np.exp(log_size - log_lambda)
    else:
        log_size = log_lambda
    missed = likelihood.draw_missed(theta, np.exp(log_size), M, rng)
    N = abundance.by_stratum(missed) + study.caught
    if study.S > MANY_STRATA and N.max() < 2**31:  # to save memory; posterior.nc stores a smaller study's as int64
        N = N.astype(np.int32)
    return theta | {Node.N_STRATUM: N, Node.PI: abundance.by_stratum(softmax(log_size))}


def complete_chain(likelihood: Likelihood, raw: Draws, M: int | None, seed: int, chain: int) -> Draws:
    """Return a chain's draws with the nodes that every posterior has, whichever form JAGS sampled."""
    model = likelihood.model
    rng = generator(seed, Purpose.ABUNDANCE, chain)
    theta = dict(raw)
    for block in model.parameters.constant_chances:
        chance = theta[block.node]
        theta[block.intercept_of] = _log(chance) - _log(1 - chance)  # JAGS can give exactly 0 or 1
    if M is not None and Node.N_STRATUM in theta:
        return likelihood.completed(_from_augmented(model, theta, M), rng)
    parts = [_from_collapsed(likelihood, batch, M, rng) for batch in batches(theta, len(model.abundance.X))]
    return likelihood.completed(join_draws(parts), rng)


def _elements(model: Model, theta: Draws, node: str) -> dict[str, Array]:
    """Return the draws of a node's elements by their names, or nothing if the model has no such node."""
    block = model.parameters.blocks.get(node)
    if block is None:
        return {}
    # The first is no parameter if it is the 0 that classes rise from, or the intercept whose place psi takes.
    skips_first = block.kind == "rising" or (node == Node.BETA and model.abundance.free)
    start = 1 if skips_first else 0
    return dict(zip(block.names[start:], theta[node].T[start:], strict=True))


def _regression_nodes(model: Model) -> list[str]:
    """Return the coefficients' nodes, then the random effects' SDs, and then the observation model's other spreads."""
    blocks = [model.parameters.blocks[node] for node in model.parameters.observation_nodes]
    coefficients = [block.node for block in blocks if not block.is_spread]
    sigmas = [Node.sigma(predictor) for predictor in [ABUNDANCE, *model.observation.groupings]]
    spreads = [block.node for block in blocks if block.is_spread]
    return [Node.BETA, *coefficients, *sigmas, *spreads]


def _of_individuals(model: Model, theta: Draws) -> dict[str, Array]:
    """Return the draws of the categories' proportions and the covariates' means over all strata, and of the odds."""
    individuals = model.individuals
    parts = [individuals.overall(batch, batch[Node.PI]) for batch in batches(theta, individuals.mean_design.size)]
    shares, means = map(np.concatenate, zip(*parts, strict=True))
    named = {f"proportion[{level}]": shares @ mark for level, mark in individuals.marks.items()}
    if individuals.odds_terms:
        for level, mark in individuals.marks.items():
            named[f"proportion[{level}:baseline]"] = theta[Node.SHARE] @ mark
    named |= _elements(model, theta, Node.SHARE_SLOPE)
    return named | {f"mean[{label}]": mean for label, mean in zip(individuals.x_labels, means.T, strict=True)}


def reported(model: Model, theta: Draws) -> dict[str, Array]:
    """Return the draws of each parameter in the tables, in the tables' order."""
    named: dict[str, Array] = {}
    for node in _regression_nodes(model):
        named |= _elements(model, theta, node)
    for name, its_log in model.observation.exponentials.items():
        named[name] = np.exp(named[its_log])
    if model.individuals.categorical or model.individuals.mean_terms:
        named |= _of_individuals(model, theta)
    for node in (Node.X_MEAN, Node.X_SD, Node.A):
        named |= _elements(model, theta, node)
    if model.parameters.prior_on_cv:
        named["cv"] = theta[Node.A][:, 0] ** -0.5
    if Node.PSI in theta:
        named["psi"] = theta[Node.PSI][:, 0]
    if Node.N_STRATUM in theta:
        named["N"] = theta[Node.N_STRATUM].sum(axis=1)
    return named


def _as_indices(labels: Iterable[object]) -> list[str]:
    """Return the labels along one axis without commas, at which R would split them into several indices.

    A comma becomes a semicolon, or as many as keep the label apart from all the others.
    """
    texts = list(map(str, labels))
    taken = set(texts)
    indices = []
    for text in texts:
        index = text
        if "," in text:
            candidates = (text.replace(",", ";" * length) for length in count(1))
            index = next(candidate for candidate in candidates if candidate not in taken)
            taken.add(index)
        indices.append(index)
    return indices


class Variable(NamedTuple):
    """A variable as ArviZ has it."""

    axes: tuple[str, ...]  # the chain, the draw, and then any of its own
    values: Array


class Labelled(NamedTuple):
    """The variables that users see, and the labels along each of their own axes."""

    variables: dict[str, Any]  # each a Variable
    coords: dict[str, Any]


@dataclass
class Posterior:
    """A model with the completed draws of all its chains."""

    model: Model
    theta: Draws  # the chains end to end
    chains: int

    def by_chain(self, values: Array) -> Array:
        """Return (chains, draws, ...), from values with the chains end to end."""
        return values.reshape(self.chains, -1, *values.shape[1:])

    @cached_property
    def parameters(self) -> dict[str, Array]:
        """The draws of each parameter in the tables."""
        return reported(self.model, self.theta)

    def _families(self) -> dict[str, dict[str, Array]]:
        """Return the parameters and random effects by family and term, as beta and trt. A scalar's term is empty."""
        families: dict[str, dict[str, Array]] = {}
        for name, draws in self.parameters.items():
            family, _, term = name.partition("[")
            families.setdefault(family, {})[term.removesuffix("]")] = draws
        for predictor, groupings in reversed(self.model.groupings.items()):
            levels = [(grouping, level) for grouping in groupings for level in grouping.levels]
            for (grouping, level), draws in zip(levels, self.theta[Node.effects(predictor)].T, strict=True):
                family = Node.effects(grouping.family or predictor)
                families.setdefault(family, {})[f"{grouping.name}={level}"] = draws
        return families

    def _variable(self, values: Array, *own_axes: str) -> Variable:
        return Variable((*DRAW_AXES, *own_axes), self.by_chain(values))

    def labelled(self) -> Labelled:
        """Return each variable that users see, with its axes and their labels."""
        variables = {}
        coords: dict[str, Any] = {"stratum": self.model.study.labels}
        for family, terms in self._families().items():
            if list(terms) == [""]:
                variables[family] = self._variable(terms[""])
            else:
                axis = f"{family}_term"
                variables[family] = self._variable(np.column_stack(list(terms.values())), axis)
                coords[axis] = list(terms)
        for node in BY_STRATUM:
            if node in self.theta:
                variables[node] = self._variable(self.theta[node], "stratum")
        for name, (axes, values) in self.model.observation.labelled(self.theta).items():
            variables[name] = self._variable(values, *axes)
            coords |= axes
        return Labelled(variables, coords)

    def columns(self) -> dict[str, Array]:
        """Return (chains, draws) of each variable's elements, named for R: beta[trt], N_stratum[A], N_period[A,2]."""
        variables, coords = self.labelled()
        columns = {}
        for name, (axes, values) in variables.items():
            own_axes = axes[len(DRAW_AXES) :]
            if not own_axes:
                columns[name] = values
                continue
            elements = values.reshape(*values.shape[:2], -1)
            for at, indices in enumerate(product(*(_as_indices(coords[axis]) for axis in own_axes))):
                columns[f"{name}[{','.join(indices)}]"] = elements[..., at]
        return columns
