"""The objective's derivatives, by finite differences.

Differences are taken along a few axes: the d columns of a basis for the nonlinear coordinates, and then the directions
of the linear predictors. Each stratum's are kept apart, so that the chain rule gives those of every coefficient and
random effect.
"""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array
from bugsda.planning.objective import Objective
from bugsda.planning.quadratic import Quadratic

STEP = 0.02


def count_axes(objective: Objective) -> int:
    return objective.d + len(objective.directions)


@dataclass
class Derivatives:
    """The objective about one point. What it returns has the nonlinear part along the columns of `basis`."""

    objective: Objective
    x: Array  # (size,)
    basis: Array  # (d, d)

    def _differences(self, moves: Array) -> tuple[Array, Array]:
        """Return the slopes and the negative second derivatives along each of (moves, axes).

        Both are (moves, strata + 1), and the last column is the prior's.
        """
        d = self.objective.d
        moves = STEP * np.vstack([np.zeros(moves.shape[1]), moves, -moves])
        points = np.tile(self.x, (len(moves), 1))
        points[:, :d] += moves[:, :d] @ self.basis.T
        terms = self.objective.terms(points, added=moves[:, d:])
        values = np.column_stack([terms.strata, terms.log_prior])
        up, down = np.split(values[1:] - values[0], 2)
        return (up - down) / (2 * STEP), -(up + down) / STEP**2

    def _gradient(self, slopes: Array) -> Array:
        """Return (size,), from the slopes along the axes."""
        d = self.objective.d
        gradient = np.zeros(self.objective.size)
        gradient[:d] = slopes[:d].sum(axis=1)
        for axis, direction in enumerate(self.objective.directions, d):
            gradient[direction.columns] += slopes[axis, :-1] @ direction.Z
        return gradient

    def _hessian(self, second: Array) -> Array:
        """Return (size, size), from the negative second derivatives (axes, axes, strata + 1)."""
        d = self.objective.d
        directions = self.objective.directions
        hessian = np.zeros((self.objective.size, self.objective.size))
        hessian[:d, :d] = second[:d, :d].sum(axis=2)
        for i, one in enumerate(directions, d):
            hessian[:d, one.columns] += second[:d, i, :-1] @ one.Z
            for j, other in enumerate(directions, d):
                hessian[np.ix_(one.columns, other.columns)] += one.Z.T * second[i, j, :-1] @ other.Z
        hessian[d:, :d] = hessian[:d, d:].T
        return hessian

    def of_terms(self, in_full: bool = True) -> Quadratic:
        """Return the derivatives of the objective's `terms`.

        Unless they are `in_full`, the second derivatives between two of the predictors' directions are taken to be 0.
        """
        axes = count_axes(self.objective)
        i, j = np.triu_indices(axes if in_full else self.objective.d, 1, axes)
        singly = np.eye(axes)
        slopes, curvature = self._differences(np.vstack([singly, singly[i] + singly[j]]))
        second = np.zeros((axes, axes, curvature.shape[1]))
        second[np.diag_indices(axes)] = curvature[:axes]
        second[i, j] = second[j, i] = (curvature[axes:] - curvature[i] - curvature[j]) / 2
        return Quadratic(self._gradient(slopes), self._hessian(second))

    def gradient_and_diagonal(self) -> tuple[Array, Array]:
        """Return the gradient of the objective's `terms`, and the diagonal of their negative Hessian.

        The diagonal is NaN for an element of x that is in several directions.
        """
        d = self.objective.d
        slopes, curvature = self._differences(np.eye(count_axes(self.objective)))
        diagonal = np.zeros(self.objective.size)
        diagonal[:d] = curvature[:d].sum(axis=1)
        times_moved = np.zeros(self.objective.size)
        for axis, direction in enumerate(self.objective.directions, d):
            diagonal[direction.columns] += curvature[axis, :-1] @ direction.Z**2
            times_moved[direction.columns] += direction.Z.any(axis=0)
        return self._gradient(slopes), np.where(times_moved > 1, np.nan, diagonal)

    def of_normal_priors(self) -> Quadratic:
        """Return the derivatives of the log priors of beta and the random effects."""
        objective = self.objective
        d = objective.d
        points = np.tile(self.x, (d + 1, 1))
        points[1:, :d] += STEP * self.basis.T
        theta = objective.parameters.natural(objective.coordinates(points))
        residuals = objective.residuals(points, theta)

        columns = np.concatenate([objective.beta, *(objective.effects[predictor] for predictor in objective.sigma)])
        spreads = np.concatenate([objective.beta_spread, *map(objective.prior_sd, objective.sigma)])
        slopes = np.zeros((objective.size, len(columns)))  # of each residual
        slopes[:d] = (residuals[1:] - residuals[0]) / STEP
        slopes[columns, np.arange(len(columns))] = 1 / spreads
        return Quadratic(-slopes @ residuals[0], slopes @ slopes.T)
