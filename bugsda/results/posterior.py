"""The posterior: completed from the chains, and named as the tables name it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product
from typing import Any

import numpy as np

from bugsda.arrays import Array, group_sum, log_sum_exp, softmax
from bugsda.draws import Draws, batches, draw_count, gather_draws
from bugsda.model import Description, Model
from bugsda.model.effort import MANY_STRATA
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.seeds import Purpose, generator

BY_STRATUM = (Node.N_STRATUM, Node.PI, Node.ETA)


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 1e-300))


def _log_gamma_draws(shape: Array, rng: np.random.Generator) -> Array:
    """Logs of Gamma(shape, 1) draws, which stay finite for a tiny shape."""
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


def _from_augmented(model: Description, theta: Draws, M: int) -> Draws:
    abundance = model.abundance
    if abundance.free:
        theta[Node.BETA] = np.pad(theta.get(Node.BETA, np.zeros((draw_count(theta), 0))), ((0, 0), (1, 0)))
    log_size = abundance.log_lambda(theta) + (_log(theta[Node.ETA]) if abundance.dcm else 0)
    if abundance.free:
        theta[Node.BETA][:, 0] = np.log(theta[Node.PSI][:, 0] * M) - log_sum_exp(log_size)
    return theta | {Node.PI: abundance.by_stratum(softmax(log_size))}


def _from_collapsed(likelihood: Likelihood, theta: Draws, M: int | None, rng: np.random.Generator) -> Draws:
    """Draw eta and N[s] from their exact distributions given the parameters."""
    model = likelihood.model
    log_size = log_lambda = model.abundance.log_lambda(theta)
    if Node.ETA in theta:
        log_size = log_lambda + _log(theta[Node.ETA])
    elif model.abundance.dcm:
        log_gamma = _log_gamma_draws(theta[Node.A] + model.study.caught, rng)
        if M is None:
            log_size = log_gamma + log_lambda - np.log1p(np.exp(log_lambda) * likelihood.detected(theta))
        else:  # JAGS gave each pool's total, which its strata share as a Dirichlet does
            first, pool = likelihood.pools
            gamma = np.maximum(np.exp(log_gamma), 1e-300)
            log_size = _log(theta.pop(Node.SIZE) / group_sum(gamma, pool, len(first)))[:, pool] + np.log(gamma)
        theta[Node.ETA] = np.exp(log_size - log_lambda)
    size = np.exp(log_size)
    N = model.abundance.by_stratum(likelihood.draw_missed(theta, size, M, rng)) + model.study.caught
    if model.study.S > MANY_STRATA and N.max() < 2**31:
        N = N.astype(np.int32)
    return theta | {Node.N_STRATUM: N, Node.PI: model.abundance.by_stratum(softmax(log_size))}


def complete_chain(likelihood: Likelihood, raw: Draws, M: int | None, seed: int, chain: int) -> Draws:
    """Every form's draws as the same nodes. With free psi, the intercept is recovered from it."""
    model, rng = likelihood.model, generator(seed, Purpose.ABUNDANCE, chain)
    for block in model.parameters.constant_chances:  # JAGS can give exactly 0 or 1
        raw = raw | {block.intercept_of: _log(raw[block.node]) - _log(1 - raw[block.node])}
    if M is not None and Node.N_STRATUM in raw:
        return likelihood.completed(_from_augmented(model, dict(raw), M), rng)
    parts = [_from_collapsed(likelihood, theta, M, rng) for theta in batches(raw, len(model.abundance.X))]
    return likelihood.completed(gather_draws(parts), rng)


def reported(model: Model, theta: Draws) -> dict[str, Array]:
    """The draws of each parameter in the tables, in the tables' order."""
    blocks, individuals = model.parameters.blocks, model.individuals

    def of(node: str, skip: int = 0) -> dict[str, Array]:
        return dict(zip(blocks[node].names[skip:], theta[node].T[skip:], strict=True)) if node in blocks else {}

    named, own = of(Node.BETA, model.abundance.free), [blocks[node] for node in model.parameters.observation_nodes]
    sigmas = map(Node.sigma, [ABUNDANCE, *model.observation.groupings])
    for node in [*(b.node for b in own if not b.is_spread), *sigmas, *(b.node for b in own if b.is_spread)]:
        named |= of(node, node in blocks and blocks[node].kind == "rising")
    named |= {name: np.exp(named[log]) for name, log in model.observation.exponentials.items()}
    if individuals.categorical or individuals.mean_terms:
        parts = [individuals.overall(part, part[Node.PI]) for part in batches(theta, individuals.mean_design.size)]
        share, means = map(np.concatenate, zip(*parts, strict=True))
        named |= {f"proportion[{level}]": share @ mark for level, mark in individuals.marks.items()}
        if individuals.odds_terms:
            named |= {
                f"proportion[{level}:baseline]": theta[Node.SHARE] @ mark for level, mark in individuals.marks.items()
            }
        named |= of(Node.SHARE_SLOPE)
        named |= {f"mean[{label}]": mean for label, mean in zip(individuals.x_labels, means.T, strict=True)}
    named |= of(Node.X_MEAN) | of(Node.X_SD) | of(Node.A)
    if model.parameters.prior_on_cv:
        named["cv"] = theta[Node.A][:, 0] ** -0.5
    if Node.PSI in theta:
        named["psi"] = theta[Node.PSI][:, 0]
    return named | ({"N": theta[Node.N_STRATUM].sum(axis=1)} if Node.N_STRATUM in theta else {})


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


@dataclass
class Posterior:
    model: Model
    theta: Draws  # the chains end to end
    chains: int

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.chains, -1, *values.shape[1:])

    @cached_property
    def parameters(self) -> dict[str, Array]:
        return reported(self.model, self.theta)

    def labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The axes and values of each variable that users see, and the labels along those axes."""
        model = self.model
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {"stratum": model.study.labels}
        families: dict[str, dict[str, Array]] = {}
        for name, values in self.parameters.items():
            family, _, label = name.partition("[")
            families.setdefault(family, {})[label[:-1]] = values
        for predictor, groupings in reversed(model.groupings.items()):
            levels = [(grouping, level) for grouping in groupings for level in grouping.levels]
            for (grouping, level), values in zip(levels, self.theta[Node.effects(predictor)].T, strict=True):
                families.setdefault(Node.effects(grouping.family or predictor), {})[f"{grouping.name}={level}"] = values
        for family, members in families.items():
            if list(members) == [""]:
                variables[family] = (("chain", "draw"), self.by_chain(members[""]))
            else:
                coords[f"{family}_term"] = list(members)
                values = self.by_chain(np.column_stack(list(members.values())))
                variables[family] = (("chain", "draw", f"{family}_term"), values)
        for name in (name for name in BY_STRATUM if name in self.theta):
            variables[name] = (("chain", "draw", "stratum"), self.by_chain(self.theta[name]))
        for name, (axes, values) in model.observation.labelled(self.theta).items():
            variables[name], coords = (("chain", "draw", *axes), self.by_chain(values)), coords | axes
        return variables, coords

    def columns(self) -> dict[str, Array]:
        """Return (chains, draws) of each element of those, named for R: beta[trt], N_stratum[A], N_period[A,2]."""
        variables, coords = self.labelled()
        columns = {}
        for name, (axes, values) in variables.items():
            if len(axes) == 2:
                columns[name] = values
            else:
                labels = map(",".join, product(*(_as_indices(coords[axis]) for axis in axes[2:])))
                flat = values.reshape(*values.shape[:2], -1)
                columns |= {f"{name}[{label}]": flat[..., at] for at, label in enumerate(labels)}
        return columns
