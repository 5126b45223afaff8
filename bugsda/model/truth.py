"""True parameter values for a simulation, given by the names that the tables use."""

import re

import numpy as np

from bugsda.arrays import Array, softmax
from bugsda.data import Study, Table
from bugsda.draws import Draws
from bugsda.errors import InputError, Problems, suggestion
from bugsda.formulas.columns import level_owner
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.model.priors import PROBABILITY

Truth = dict[str, float]
_MISSING = "truth has no value for {}. Add it to the truth section, or use --from-run."


def with_placeholder_animals(design: Study, truth: Truth) -> Study:
    """Without captures, the truth is what declares the individual covariates: their levels and scales."""
    levels: dict[str, dict[str, None]] = {}
    for name in truth:
        if (match := re.fullmatch(r"proportion\[(.+?)=(.+?)(:baseline)?\]", name)) and match[1] != "class":
            levels.setdefault(match[1], {})[match[2]] = None
    count = max([9, *map(len, levels.values())])
    columns: dict[str, np.ndarray] = {name: np.resize(list(found), count) for name, found in levels.items()}
    spaced = np.arange(count) - (count - 1) / 2
    for name, sd in truth.items():
        if match := re.fullmatch(r"sd\[(log\((.+)\)|.+)\]", name):
            mean = truth.get(f"mean[{match[1]}:baseline]", truth.get(f"mean[{match[1]}]", 0.0))
            values = mean + sd * spaced / spaced.std(ddof=1)
            columns[match[2] or match[1]] = np.exp(values) if match[2] else values
    if not columns:
        return design
    return design.with_animals(Table.of("the truth section", dict(columns)))


def _shares(names: list[str], truth: Truth, problems: Problems) -> np.ndarray:
    """One of them may be left out, and is then the remainder."""
    shares = np.array([truth.get(name, np.nan) for name in names])
    shares[np.isnan(shares)] = 1 - np.nansum(shares) if np.isnan(shares).sum() == 1 else np.nan
    if not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-3):
        problems.add(f"truth needs positive values that add up to 1 for {', '.join(names)}.")
    return shares / shares.sum()


def _is_overall(overall: list[str], baseline: list[str], truth: Truth, given: Truth, problems: Problems) -> bool:
    """Whether the truth sets a covariate by its value in the whole population, and not at the baseline."""
    if overall == baseline:
        return False
    if given.keys() & overall and given.keys() & baseline:
        problems.add(f"truth has both {overall[0]} and {baseline[0]}, and each follows from the other. Keep one.")
    return bool(given.keys() & overall) or not truth.keys() & baseline


def _covariate_nodes(model: Model, truth: Truth, given: Truth, problems: Problems, size: Array) -> Draws:
    """The categories' shares and the covariates' means. An effect on them that the truth leaves out is 0."""
    individuals, blocks = model.individuals, model.parameters.blocks
    theta = {
        node: np.array([[truth.get(name, 0.0) for name in blocks[node].names]])
        for node in blocks.keys() & {Node.SHARE_SLOPE, Node.X_MEAN}
    }
    theta[Node.SHARE], wanted = np.ones((1, len(individuals.combinations))), []
    for (name, factor), codes in zip(individuals.categorical.items(), individuals.combinations.T, strict=True):
        overall = [f"proportion[{name}={level}]" for level in factor.levels]
        baseline = [key[:-1] + ":baseline]" for key in overall] if individuals.odds_terms else overall
        is_overall = _is_overall(overall, baseline, truth, given, problems)
        shares = _shares(overall if is_overall else baseline, truth, problems)
        theta[Node.SHARE] *= shares[codes]
        wanted += [(codes, shares)] * is_overall
    for codes, shares in wanted * 200:  # iterative proportional fitting
        theta[Node.SHARE] *= (shares / np.bincount(codes, individuals.overall(theta, size)[0][0]))[codes]
        theta[Node.SHARE] /= theta[Node.SHARE].sum()
    for k, label in enumerate(individuals.x_labels):
        at, name = k * (len(individuals.mean_terms) + 1), f"mean[{label}]"
        first = blocks[Node.X_MEAN].names[at]
        if not truth.keys() & {name, first}:
            problems.add(_MISSING.format(name))
        elif _is_overall([name], [first], truth, given, problems):
            theta[Node.X_MEAN][0, at] += truth[name] - individuals.overall(theta, size)[1][0, k]
    return {node: values[0] for node, values in theta.items() if node in blocks}


def true_nodes(model: Model, truth: Truth, given: Truth) -> Draws:
    """One draw that holds the truth. Names in `given`, the user's own, must all be parameters."""
    individuals, problems, theta = model.individuals, Problems(), {}
    valid = [
        f"proportion[{level}{end}]"
        for level in individuals.marks
        for end in ["", ":baseline"][: 1 + bool(individuals.odds_terms)]
    ]
    if Node.A in model.parameters.blocks and given.get("cv", 0) > 0 and "a" not in given:
        truth, valid = truth | {"a": given["cv"] ** -2}, [*valid, "cv"]
    for name, log in model.observation.exponentials.items():
        if name in given and (log in given or not given[name] > 0):
            problems.add(f"truth takes either {log}, or a positive {name}.")
        elif name in given:
            truth = truth | {log: float(np.log(given[name]))}
        valid.append(name)
    valid += [f"mean[{label}]" for label in individuals.x_labels]
    for node, block in model.parameters.blocks.items():
        names = block.names[block.kind == "rising" :]
        valid += names * (node != Node.SHARE)
        if node in (Node.SHARE, Node.SHARE_SLOPE, Node.X_MEAN):
            continue
        if block.kind == "shares":
            theta[node] = _shares(names, truth, problems)
            continue
        is_chance = block.priors[0].kind == PROBABILITY
        for name in names:
            if name not in truth:
                problems.add(_MISSING.format(name))
            elif block.kind == "bounded" and not 0 < truth[name] < (1 if is_chance else np.inf):
                problems.add(f"truth.{name} must be above 0{' and below 1' * is_chance}.")
        theta[node] = np.array([0.0] * (block.kind == "rising") + [truth.get(name, np.nan) for name in names])
    with np.errstate(all="ignore"):
        abundance = model.abundance
        size = abundance.by_stratum(softmax((abundance.X @ theta[Node.BETA] + abundance.offset)[None]))
        theta |= _covariate_nodes(model, truth, given, problems, size)
    for name in (name for name in given if name not in valid):
        problems.add(f"truth.{name} is not a parameter to set. {suggestion(name, valid, 'They are')}")
    problems.raise_any()
    for block in model.parameters.rising:
        if (np.diff(theta[block.node]) <= 0).any():
            raise InputError(
                f"truth: classes are ordered by detection, so each {block.intercept_of}[class=k] must be above the "
                "last, and 0."
            )
    return model.parameters.with_intercepts({node: values[None, :] for node, values in theta.items()})


def with_high_effects(model: Model, theta: Draws) -> Draws:
    """With every random effect at 2 SDs, which is about the most that a simulation should allow for."""
    highs = {Node.effects(p): 2 * theta[Node.sigma(p)][:, level_owner(own)] for p, own in model.groupings.items()}
    return theta | highs


def with_abundance(model: Model, theta: Draws, rng: np.random.Generator, most: float) -> Draws:
    """Draw the random effects, the DCM's noise and N[s]. Nature has no ceiling M."""
    theta = dict(theta)
    for predictor, groupings in model.groupings.items():
        theta[Node.effects(predictor)] = rng.normal(0, theta[Node.sigma(predictor)][:, level_owner(groupings)])
    with np.errstate(over="ignore"):
        size = np.exp(model.abundance.log_lambda(theta))
    if model.abundance.dcm:
        theta[Node.ETA] = rng.gamma(theta[Node.A], size=size.shape)
    size = model.abundance.by_stratum(size * theta.get(Node.ETA, 1))
    if not size.sum() < most:
        raise InputError(
            f"truth gives about {size.sum():.3g} animals; the limit is {most:,.0f}. beta is on the log scale."
        )
    return theta | {Node.N_STRATUM: rng.poisson(size), Node.PI: (size + 1e-300) / (size + 1e-300).sum()}
