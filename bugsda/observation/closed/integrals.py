"""Capture histories reduced to the distinct sums and integrals that their likelihood needs.

A point is an individual's covariates, with any unknown ones set to a level or a quadrature node. A cell is a row of
the detection design at a point. A pattern is a history at a point: trials and hits in a few cells. An integral, which
alike animals share, is the weighted sum of its patterns. BUGS code and NumPy both work from these arrays.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, log_sum_exp, normal_nodes, softplus
from bugsda.draws import Draws
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode
from bugsda.observation.histories.quadrature import mixture_nodes
from bugsda.observation.histories.tallies import Tally


@dataclass
class Integrals:
    of_history: Array  # its integral
    pattern_integral: Array  # rising
    pattern_point: Array
    cell: Array  # (patterns, width)
    trials: Array
    hits: Array
    cell_row: Array
    cell_point: Array
    combination: Array  # of each point
    setting: Array
    x: Array  # (points, continuous covariates): the recorded value, else 0
    unknown: Array  # 1 where it is not recorded
    node: Array  # the standard normal node that stands in for it
    node_weight: Array  # of each point

    @property
    def size(self) -> int:
        return self.cell.size + len(self.cell_row)


def build_integrals(tallies: Tally, allowed: Array, x: Array, setting: Array, rule: Rule) -> Integrals:
    first, of_history = distinct_rows(tallies.row, tallies.trials, tallies.hits, allowed, x, setting)
    owner, combination = np.nonzero(allowed[first])
    unknown = np.isnan(x[first])
    pieces = []
    for gaps in np.unique(unknown, axis=0) if x.shape[1] else np.zeros((1, 0), bool):
        axes = [list(zip(*normal_nodes(rule["covariate"]), strict=True)) if gap else [(0.0, 1.0)] for gap in gaps]
        points = list(itertools.product(*axes))
        grid = np.array(points).reshape(len(points), len(gaps), 2)
        mine = np.flatnonzero((unknown[owner] == gaps).all(axis=1))
        grid = grid[np.tile(np.arange(len(grid)), len(mine))]
        pieces.append((np.repeat(mine, len(points)), grid[..., 0], grid[..., 1].prod(axis=1)))
    source, node, weight = (np.concatenate(part) for part in zip(*pieces, strict=True))
    order = np.argsort(source, kind="stable")
    node, weight, combination, owner = node[order], weight[order], combination[source[order]], owner[source[order]]
    point_first, point = distinct_rows(combination, x[first][owner], node, setting[first][owner])
    patterns = tallies[first[owner]]
    keys, cell = np.unique(patterns.row * len(point_first) + point[:, None], return_inverse=True)
    return Integrals(
        of_history,
        owner,
        point,
        cell.reshape(patterns.row.shape),
        patterns.trials,
        patterns.hits,
        keys // len(point_first),
        keys % len(point_first),
        combination[point_first],
        setting[first][owner[point_first]],
        np.nan_to_num(x[first][owner[point_first]]),
        1.0 * unknown[owner[point_first]],
        node[point_first],
        weight[point_first],
    )


def _points(integrals: Integrals, detection: Detection, theta: Draws) -> tuple[Array, Array]:
    """Each point's bases and log weight."""
    individuals = detection.individuals
    log_weight = np.log(individuals.shares(theta)[:, integrals.setting, integrals.combination])
    if not individuals.continuous:
        return np.ones((1, len(integrals.combination), 1)), log_weight
    mean, sd = (
        individuals.means(theta)[:, individuals.subgroup(integrals.setting, integrals.combination)],
        theta[Node.X_SD][:, None, :],
    )
    density = (1 - integrals.unknown) * (-0.5 * ((integrals.x - mean) / sd) ** 2 - np.log(sd))
    bases = detection.basis_values(integrals.x + integrals.unknown * (mean + sd * integrals.node))
    return bases, log_weight + np.log(integrals.node_weight) + density.sum(axis=-1)


def log_chance(integrals: Integrals, detection: Detection, theta: Draws, rule: Rule) -> Array:
    """(draws, integrals): the log chance of the history, together with the covariates that were recorded."""
    bases, log_weight = _points(integrals, detection, theta)
    slopes = detection.slopes(theta)[:, integrals.cell_row, integrals.combination[integrals.cell_point]]
    logit = (slopes * bases[:, integrals.cell_point]).sum(axis=-1)
    classes, nodes, weights = mixture_nodes(detection, rule)
    deviation, log_share = np.zeros((len(logit), len(nodes))), np.log(weights)[None, :]
    if detection.logit_normal:
        deviation += theta[DetectionNode.SIGMA_INDIVIDUAL] * nodes
    if detection.classes > 1:
        deviation += theta[DetectionNode.CLASS_SHIFT][:, classes]
        log_share = log_share + np.log(theta[DetectionNode.CLASS_SHARE][:, classes])
    miss = softplus(logit[:, :, None] + deviation[:, None, :])
    terms = integrals.hits.sum(axis=1)[:, None] * deviation[:, None, :] + log_share[:, None, :]
    for cell, trials in zip(integrals.cell.T, integrals.trials.T, strict=True):
        terms -= trials[:, None] * miss[:, cell]
    patterns = (
        log_sum_exp(terms)
        + (logit[:, integrals.cell] * integrals.hits).sum(axis=-1)
        + log_weight[:, integrals.pattern_point]
    )
    count = integrals.pattern_integral[-1] + 1
    if count == len(integrals.pattern_integral):
        return patterns
    top = np.maximum.reduceat(patterns, np.searchsorted(integrals.pattern_integral, np.arange(count)), axis=1)
    return (
        np.log(group_sum(np.exp(patterns - top[:, integrals.pattern_integral]), integrals.pattern_integral, count))
        + top
    )
