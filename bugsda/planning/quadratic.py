"""The gradient and Hessian of a log density, and what the search for the mode does with them."""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array


def _positive_eigen(hessian: Array, floor: float) -> tuple[Array, Array]:
    """Return the eigenvalues, made positive and at least `floor`, and the eigenvectors."""
    values, vectors = np.linalg.eigh(hessian)
    return np.maximum(np.abs(values), floor), vectors


@dataclass
class Quadratic:
    """The gradient and negative Hessian of a log density."""

    gradient: Array  # (coordinates,)
    hessian: Array  # (coordinates, coordinates)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.gradient + other.gradient, self.hessian + other.hessian)

    def covariance(self) -> Array:
        """Return the inverse of the Hessian, which is first made positive definite."""
        scale = np.abs(np.diag(self.hessian)) ** -0.5
        values, vectors = _positive_eigen(self.hessian * scale * scale[:, None], floor=1e-13)
        return (vectors / values) @ vectors.T * scale * scale[:, None]

    def principal_axes(self, d: int) -> Array:
        """Return (d, d): columns that are each one SD along a principal axis of the first d coordinates."""
        values, vectors = _positive_eigen(self.hessian[:d, :d], floor=0.01)
        return vectors / np.sqrt(values)

    def turned(self, turn: Array) -> "Quadratic":
        """Return the derivatives along the columns of `turn`, in place of the first coordinates."""
        d = len(turn)
        gradient = self.gradient.copy()
        gradient[:d] = gradient[:d] @ turn
        hessian = self.hessian.copy()
        hessian[:d] = turn.T @ hessian[:d]
        hessian[:, :d] = hessian[:, :d] @ turn
        return Quadratic(gradient, hessian)

    def rescaled(self, diagonal: Array) -> "Quadratic":
        """Return it with the Hessian scaled towards this diagonal, where that is known and of like sign."""
        ratio = diagonal / np.diag(self.hessian)
        scale = np.sqrt(np.where(ratio > 0, np.clip(ratio, 0.1, 10), 1))
        return Quadratic(self.gradient, self.hessian * scale * scale[:, None])

    def updated_by_bfgs(self, step: Array, gradient: Array, prior_hessian: Array) -> "Quadratic":
        """Return the derivatives after a step to this gradient. BFGS applies to the Hessian with the prior's added."""
        expected = (self.hessian + prior_hessian) @ step
        found = self.gradient - gradient + prior_hessian @ step
        if not (expected @ step > 0 and found @ step > 0):
            return Quadratic(gradient, self.hessian)
        change = np.outer(found, found) / (found @ step) - np.outer(expected, expected) / (expected @ step)
        return Quadratic(gradient, self.hessian + change)
