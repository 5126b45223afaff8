"""Bends in the collapsed form's coordinates, for the levels of a factor whose rates may lie near a limit.

A period's entry may be near 0, or its survival near 1. Its linear predictor then has a long tail, along which the rate
no longer changes. The likelihood is far nearer to normal in the rates than in their logs or logits, since one period's
recruits trade against its neighbours' animal for animal. So the normal approximation is applied to each rate, and a
softplus keeps that inside its limit.

Each coordinate depends only on itself and those before it, so the Jacobian is a product over the levels. The bends
affect how fast the chains mix, never what they converge to.
"""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, expit
from bugsda.model.approximation import Approximation
from bugsda.model.nodes import Node

LEAST_CURVE = 0.1  # the curvature times the predictor's SD; with less, a rate is nearly a straight line
SOFTNESS = 0.5  # how near to its limit a rate begins to level off, in its SDs given the earlier coordinates


def _levels(design: Array) -> dict[int, Array]:
    """Return the design's row for each level of its factors, under the last column that marks the level.

    The intercept marks the baseline. A level is left out unless the covariates in later columns are centred on it,
    since its row must not reach beyond its own column.
    """
    columns = np.arange(design.shape[1])
    is_indicator = np.isin(design, (0, 1)).all(axis=0)
    last_mark = np.where(is_indicator & (design == 1), columns, -1).max(axis=1)
    levels = {}
    for column in np.unique(last_mark[last_mark >= 0]):
        row = design[last_mark == column].mean(axis=0)
        later = columns > column
        if (np.abs(row[later]) <= 0.5 * design[:, later].std(axis=0)).all():
            levels[int(column)] = row * ~later
    return levels


def _predictors(approximation: Approximation) -> tuple[Array, Array]:
    """Return the predictor of the level that each coordinate marks, and the curvature of that level's rate.

    The predictors are the rows of (coordinates, coordinates). A coordinate that marks no level is its own predictor,
    and has no curvature.
    """
    model = approximation.model
    designs = {node: regression.design() for node, regression in model.observation_regressions.items()}
    designs[Node.BETA] = model.abundance.X
    rows = np.eye(len(approximation.root))
    curvature = np.zeros(len(rows))
    for node in designs.keys() & model.parameters.blocks.keys():
        order = np.argsort(model.parameters.positions[node])
        at = model.parameters.positions[node][order]
        for column, row in _levels(designs[node][:, order]).items():
            rows[at[column], at] = row
            curvature[at[column]] = 1 if node == Node.BETA else 1 - 2 * expit(row @ approximation.centre[at])
    return rows, curvature


def _inverse_softplus(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


@dataclass
class Bends:
    """The coordinates are v = centre + root w + turn lag, with two lags for each bent level.

    Take a level whose predictor the approximation would move from the mode by y, and whose rate has the curvature c:
    1 for a log, and 1 - 2 p for the logit of p. The rate's distance from its limit, over that at the mode, is then

        ratio = softness * softplus(shift + c y / softness),

    which is about 1 + c y until that nears 0. The predictor moves by log(ratio) / c, and the later coordinates
    respond as to a move of (ratio - 1) / c. The lags are these two less y.
    """

    coordinate: Array  # (levels,): the last that each depends on, rising
    row: Array  # (levels, coordinates): its predictor
    curvature: Array  # (levels,)
    softness: Array  # (levels,)
    turn: Array  # (coordinates, 2 * levels): each level's two lags in turn

    @classmethod
    def of(cls, approximation: Approximation) -> "Bends":
        root = approximation.root
        rows, curvature = _predictors(approximation)
        predictor_sd = np.linalg.norm(rows @ root, axis=1)
        bent = np.flatnonzero(np.abs(curvature) * predictor_sd > LEAST_CURVE)
        softness = SOFTNESS * np.abs(curvature * np.diag(root))
        alone = np.tril(np.linalg.inv(rows))  # each column moves one level and no other
        response = np.tril(root / np.diag(root) - alone, -1)  # how the approximation has the others follow it
        turn = np.stack([alone[:, bent], response[:, bent]], axis=-1).reshape(len(root), -1)
        return cls(coordinate=bent, row=rows[bent], curvature=curvature[bent], softness=softness[bent], turn=turn)

    def __len__(self) -> int:
        return len(self.coordinate)

    @property
    def shift(self) -> Array:
        """The shift that makes each level's ratio 1 at the mode."""
        return _inverse_softplus(1 / self.softness)

    def bent(self, w: Array, root: Array) -> Array:
        """Return the w that gives, with these bends, the point that this w gives without them."""
        moved = self.row @ root @ w
        ratio = np.exp(np.clip(self.curvature * moved, -200, 200))
        y = (_inverse_softplus(ratio / self.softness) - self.shift) * self.softness / self.curvature
        lags = np.column_stack([moved - y, (ratio - 1) / self.curvature - y])
        return w - np.linalg.solve(root, self.turn @ lags.ravel())
