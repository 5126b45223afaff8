"""True parameter values for a simulation, given by the names that the tables use."""

import re
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array, softmax
from bugsda.data import Study, Table
from bugsda.draws import Draws
from bugsda.errors import InputError, Problems, suggestion
from bugsda.formulas.columns import level_owner
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.parameters import Block
from bugsda.model.priors import PROBABILITY

Truth = dict[str, float]

_LEAST_PLACEHOLDERS = 9  # animals
_FITTING_ROUNDS = 200  # of iterative proportional fitting
_COVARIATE_NODES = (Node.SHARE, Node.SHARE_SLOPE, Node.X_MEAN)


def with_placeholder_animals(design: Study, truth: Truth) -> Study:
    """Return the design with made-up animals that have the individual covariates which the truth names.

    Without captures, the truth is what declares those covariates, with their levels and scales.
    """
    levels = _declared_levels(truth)
    animals = max([_LEAST_PLACEHOLDERS, *map(len, levels.values())])
    columns: dict[str, Array] = {name: np.resize(own, animals) for name, own in levels.items()}
    columns |= _declared_measurements(truth, animals)
    if not columns:
        return design
    return design.with_animals(Table.of("the truth section", dict(columns)))


def _declared_levels(truth: Truth) -> dict[str, list[str]]:
    """Return the levels of each category that has a proportion in the truth."""
    levels: dict[str, list[str]] = {}
    for name in truth:
        match = re.fullmatch(r"proportion\[(?P<category>.+?)=(?P<level>.+?)(:baseline)?\]", name)
        if match and match["category"] != "class":  # the latent classes are no covariate
            levels.setdefault(match["category"], []).append(match["level"])
    return {category: list(dict.fromkeys(own)) for category, own in levels.items()}


def _declared_measurements(truth: Truth, animals: int) -> dict[str, Array]:
    """Return evenly spaced values, with the true mean and SD, for each covariate that has an SD in the truth."""
    spaced = np.arange(animals) - (animals - 1) / 2
    columns = {}
    for name, sd in truth.items():
        match = re.fullmatch(r"sd\[(?P<label>log\((?P<logged>.+)\)|.+)\]", name)
        if not match:
            continue
        label = match["label"]
        mean = truth.get(f"mean[{label}:baseline]", truth.get(f"mean[{label}]", 0.0))
        values = mean + sd * spaced / spaced.std(ddof=1)
        if match["logged"]:
            columns[match["logged"]] = np.exp(values)
        else:
            columns[label] = values
    return columns


def true_nodes(model: Model, truth: Truth, given: Truth) -> Draws:
    """Return one draw that holds the truth. The names in `given`, which are the user's own, must all be parameters."""
    theta = _TruthReader(model, truth, given).read()
    for block in model.parameters.rising:
        if (np.diff(theta[block.node]) <= 0).any():
            raise InputError(
                f"truth: classes are ordered by detection, so each {block.intercept_of}[class=k] must be above the "
                "last, and 0."
            )
    return model.parameters.with_intercepts(theta)


class _Margin(NamedTuple):
    """The shares that one category's levels must have in the whole population."""

    level: Array  # (combinations,): each one's level of that category
    shares: Array  # (levels,)


class _TruthReader:
    """Turns values by name into one draw of the nodes, and collects the mistakes for one message."""

    def __init__(self, model: Model, truth: Truth, given: Truth) -> None:
        self.model = model
        self.individuals = model.individuals
        self.blocks = model.parameters.blocks
        self.truth = dict(truth)
        self.given = given
        self.problems = Problems()
        self.cv_stands_for_a = Node.A in self.blocks and given.get("cv", 0) > 0 and "a" not in given

    def read(self) -> Draws:
        self._convert_other_scales()
        theta = {node: self._values(block)[None] for node, block in self.blocks.items() if node not in _COVARIATE_NODES}
        with np.errstate(all="ignore"):
            theta |= self._covariate_nodes(beta=theta[Node.BETA][0])
        valid = self._valid_names()
        for name in self.given:
            if name not in valid:
                self.problems.add(f"truth.{name} is not a parameter to set. {suggestion(name, valid, 'They are')}")
        self.problems.raise_any()
        return theta

    def _convert_other_scales(self) -> None:
        """Add the parameters that were given on another scale: a as the CV, or a log as its exponential."""
        if self.cv_stands_for_a:
            self.truth["a"] = self.given["cv"] ** -2
        for name, log_name in self.model.observation.exponentials.items():
            if name not in self.given:
                continue
            if self.given[name] > 0 and log_name not in self.given:
                self.truth[log_name] = float(np.log(self.given[name]))
            else:
                self.problems.add(f"truth takes either {log_name}, or a positive {name}.")

    def _valid_names(self) -> list[str]:
        valid = []
        for level in self.individuals.marks:
            valid.append(f"proportion[{level}]")
            if self.individuals.odds_terms:
                valid.append(f"proportion[{level}:baseline]")
        if self.cv_stands_for_a:
            valid.append("cv")
        valid += self.model.observation.exponentials
        valid += [f"mean[{label}]" for label in self.individuals.x_labels]
        for node, block in self.blocks.items():
            if node != Node.SHARE:
                valid += _names_to_set(block)
        return valid

    def _values(self, block: Block) -> Array:
        """Return a block's values, (elements,), with NaN for any that is missing."""
        names = _names_to_set(block)
        if block.kind == "shares":
            return self._shares(names)
        for name in names:
            self._check(name, block)
        values = [self.truth.get(name, np.nan) for name in names]
        return np.array([0.0, *values] if block.kind == "rising" else values)

    def _check(self, name: str, block: Block) -> None:
        if name not in self.truth:
            self._note_missing(name)
        elif block.kind == "bounded" and block.priors[0].kind == PROBABILITY:
            if not 0 < self.truth[name] < 1:
                self.problems.add(f"truth.{name} must be above 0 and below 1.")
        elif block.kind == "bounded" and not 0 < self.truth[name] < np.inf:
            self.problems.add(f"truth.{name} must be above 0.")

    def _note_missing(self, name: str) -> None:
        self.problems.add(f"truth has no value for {name}. Add it to the truth section, or use --from-run.")

    def _shares(self, names: list[str]) -> Array:
        """Return shares that add up to 1. One of them may be left out of the truth, and is then the remainder."""
        shares = np.array([self.truth.get(name, np.nan) for name in names])
        left_out = np.isnan(shares)
        if left_out.sum() == 1:
            shares[left_out] = 1 - np.nansum(shares)
        if not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-3):
            self.problems.add(f"truth needs positive values that add up to 1 for {', '.join(names)}.")
        return shares / shares.sum()

    def _covariate_nodes(self, beta: Array) -> Draws:
        """Return the categories' shares and the covariates' means. An effect on them that the truth leaves out is 0."""
        abundance = self.model.abundance
        weights = abundance.by_stratum(softmax((abundance.X @ beta + abundance.offset)[None]))  # (1, strata)
        theta = {}
        for node in (Node.SHARE_SLOPE, Node.X_MEAN):
            if node in self.blocks:
                theta[node] = np.array([[self.truth.get(name, 0.0) for name in self.blocks[node].names]])
        self._set_shares(theta, weights)
        self._set_means(theta, weights)
        return {node: values for node, values in theta.items() if node in self.blocks}

    def _set_shares(self, theta: Draws, weights: Array) -> None:
        """Set the combinations' shares at the baseline, so that each category has its true proportions."""
        individuals = self.individuals
        theta[Node.SHARE] = np.ones((1, len(individuals.combinations)))
        margins = []
        for name, factor in individuals.categorical.items():
            overall = [f"proportion[{name}={level}]" for level in factor.levels]
            baseline = overall
            if individuals.odds_terms:
                baseline = [f"proportion[{name}={level}:baseline]" for level in factor.levels]
            level = individuals.levels_in_combinations(name)
            if self._is_overall(overall, baseline):
                shares = self._shares(overall)
                margins.append(_Margin(level, shares))
            else:
                shares = self._shares(baseline)
            theta[Node.SHARE] *= shares[level]

        for _ in range(_FITTING_ROUNDS):
            for margin in margins:
                reached = np.bincount(margin.level, individuals.overall(theta, weights).shares[0])
                theta[Node.SHARE] *= (margin.shares / reached)[margin.level]
                theta[Node.SHARE] /= theta[Node.SHARE].sum()

    def _set_means(self, theta: Draws, weights: Array) -> None:
        """Move the baseline of each continuous covariate whose mean is given for the whole population."""
        individuals = self.individuals
        for k, label in enumerate(individuals.x_labels):
            at = k * (len(individuals.mean_terms) + 1)  # its baseline's place in the node
            overall = f"mean[{label}]"
            baseline = self.blocks[Node.X_MEAN].names[at]
            if overall not in self.truth and baseline not in self.truth:
                self._note_missing(overall)
            elif self._is_overall([overall], [baseline]):
                theta[Node.X_MEAN][0, at] += self.truth[overall] - individuals.overall(theta, weights).means[0, k]

    def _is_overall(self, overall: list[str], baseline: list[str]) -> bool:
        """Return whether the truth sets a covariate by its value in the whole population, and not at the baseline."""
        if overall == baseline:
            return False
        is_given_overall = any(name in self.given for name in overall)
        if is_given_overall and any(name in self.given for name in baseline):
            self.problems.add(
                f"truth has both {overall[0]} and {baseline[0]}, and each follows from the other. Keep one."
            )
        return is_given_overall or not any(name in self.truth for name in baseline)


def _names_to_set(block: Block) -> list[str]:
    """Return the names of a block's parameters, without the first of a rising block, which is always 0."""
    return block.names[1:] if block.kind == "rising" else block.names


def with_high_effects(model: Model, theta: Draws) -> Draws:
    """Return the draw with every random effect at 2 SDs, which is about the most that a simulation should allow for."""
    return theta | {Node.effects(predictor): 2 * _effect_sds(model, theta, predictor) for predictor in model.groupings}


def with_abundance(model: Model, theta: Draws, rng: np.random.Generator, most: float) -> Draws:
    """Return the draw with new random effects, the DCM's noise and N[s], or refuse more than `most` animals.

    Nature has no ceiling M.
    """
    theta = dict(theta)
    for predictor in model.groupings:
        theta[Node.effects(predictor)] = rng.normal(0, _effect_sds(model, theta, predictor))
    with np.errstate(over="ignore"):
        rate = np.exp(model.abundance.log_lambda(theta))
    if model.abundance.dcm:
        theta[Node.ETA] = rng.gamma(theta[Node.A], size=rate.shape)
    size = model.abundance.by_stratum(rate * theta.get(Node.ETA, 1))
    if not size.sum() < most:
        raise InputError(
            f"truth gives about {size.sum():.3g} animals; the limit is {most:,.0f}. beta is on the log scale."
        )
    above_zero = size + 1e-300
    return theta | {Node.N_STRATUM: rng.poisson(size), Node.PI: above_zero / above_zero.sum()}


def _effect_sds(model: Model, theta: Draws, predictor: str) -> Array:
    """Return the SD of each of a linear predictor's random effects, (draws, effects)."""
    return theta[Node.sigma(predictor)][:, level_owner(model.groupings[predictor])]
