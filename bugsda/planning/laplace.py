"""A normal approximation to the posterior with no ceiling.

It picks M, disperses the initial values and sets the collapsed form's coordinates. It affects how fast
the chains mix, never what they converge to.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import Draws
from bugsda.errors import InputError
from bugsda.formulas.columns import level_marks, level_owner, level_sets
from bugsda.model import Description, Model
from bugsda.model.approximation import Approximation, Effects
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.parameters import Guess, to_coordinate

STEP = 0.02
MOST_HESSIANS = 80
MANY_DIRECTIONS = 12  # from which the differences in every pair cost far more than the gradient does
MOST_DRIFT = 0.1  # from where the Hessian was measured to the mode, in SDs or on a linear predictor's scale
LEAST_TRUSTED = 0.1  # the share of its length below which a step shows that its Hessian was out of date


def _positive(hessian: Array, floor: float) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(hessian)
    return np.maximum(np.abs(values), floor), vectors


def _inverse(hessian: Array) -> Array:
    scale = np.abs(np.diag(hessian)) ** -0.5
    values, vectors = _positive(hessian * scale * scale[:, None], 1e-13)
    return (vectors / values) @ vectors.T * scale * scale[:, None]


def _covariate_guesses(model: Description) -> dict[str, Guess]:
    individuals, guesses = model.individuals, {}
    if individuals.odds_terms:
        reach = np.abs(individuals.odds_design).max(axis=0)
        guesses[Node.SHARE_SLOPE] = Guess(0 * reach, 0.3 / reach)
    if individuals.continuous:
        reach, sd = np.abs(individuals.mean_design).max(axis=0), np.nanstd(individuals.x, axis=0)
        means = np.pad(np.nanmean(individuals.x, axis=0)[:, None], ((0, 0), (0, len(reach) - 1)))
        guesses |= {Node.X_MEAN: Guess(means.ravel(), np.outer(0.1 * sd, 1 / reach).ravel()), Node.X_SD: Guess(sd)}
    return guesses


@dataclass
class _Direction:
    """A move of a linear predictor, which each stratum feels through one row of Z."""

    predictor: str
    moved: Array  # its effects that move, or for abundance its cells
    columns: Array  # of x
    Z: Array  # (strata, columns)


def _directions(model: Description, predictor: str, start: int) -> list[_Direction]:
    """One for the whole predictor, unless it differs among a stratum's periods. Its columns begin at `start`."""
    groupings, S, T = model.parameters.predictors[predictor], model.study.S, model.abundance.periods
    owner = level_owner(groupings)
    if predictor == ABUNDANCE:
        Z = np.hstack([model.abundance.X, *level_marks(groupings)])
        return [
            _Direction(predictor, np.arange(S * T) % T == t, start + np.arange(Z.shape[1]), Z[t::T]) for t in range(T)
        ]
    if groupings and T == 1:  # its first grouping reaches every stratum once
        return [_Direction(predictor, owner == 0, start + np.arange(len(owner)), np.hstack(level_marks(groupings)))]
    found = []
    for term, grouping in enumerate(groupings):
        for level in level_sets(grouping.level.reshape(S, -1)):
            codes = np.unique(level[level >= 0])
            at = np.flatnonzero(owner == term)[codes]
            found.append(_Direction(predictor, np.isin(np.arange(len(owner)), at), start + at, level[:, None] == codes))
    return found


@dataclass
class _Quadratic:
    """The gradient and negative Hessian of a log density."""

    gradient: Array
    hessian: Array

    def __add__(self, other: "_Quadratic") -> "_Quadratic":
        return _Quadratic(self.gradient + other.gradient, self.hessian + other.hessian)

    def turned(self, turn: Array) -> "_Quadratic":
        """The same, along the columns of `turn` in place of the first coordinates."""
        d = len(turn)
        gradient, hessian = self.gradient.copy(), self.hessian.copy()
        gradient[:d] = gradient[:d] @ turn
        hessian[:d] = turn.T @ hessian[:d]
        hessian[:, :d] = hessian[:, :d] @ turn
        return _Quadratic(gradient, hessian)

    def carried(self, step: Array, gradient: Array, prior: Array) -> "_Quadratic":
        """The BFGS update after a step to this gradient. It applies to the Hessian with the `prior`'s added."""
        expected = (self.hessian + prior) @ step
        found = self.gradient - gradient + prior @ step
        if not (expected @ step > 0 and found @ step > 0):
            return _Quadratic(gradient, self.hessian)
        change = np.outer(found, found) / (found @ step) - np.outer(expected, expected) / (expected @ step)
        return _Quadratic(gradient, self.hessian + change)

    def rescaled(self, diagonal: Array) -> "_Quadratic":
        """The same, with its rows and columns scaled towards this diagonal, where that is known and of like sign."""
        ratio = diagonal / np.diag(self.hessian)
        scale = np.sqrt(np.where(ratio > 0, np.clip(ratio, 0.1, 10), 1))
        return _Quadratic(self.gradient, self.hessian * scale * scale[:, None])


class _Search:
    """Newton's method on x = (nonlinear coordinates, the observation model's effects, beta, abundance effects).

    All but the first enter through linear predictors, so differences are taken in only a few directions for each
    predictor. The effects' SDs are updated between steps, since the joint mode would put them at 0.

    Where the directions are many, most steps carry the Hessian on by BFGS. It is measured again at the mode.
    """

    def __init__(self, likelihood: Likelihood, first_guess: dict[str, Guess]) -> None:
        model = likelihood.model
        self.model, self.parameters = model, model.parameters
        self.likelihood, self.first_guess = likelihood, first_guess
        groupings = self.parameters.predictors
        self.owner = {predictor: level_owner(own) for predictor, own in groupings.items()}
        self.size = self.d = self.parameters.nonlinear_size
        self.directions, self.effects = [], {}
        for predictor in groupings:
            self.directions += _directions(model, predictor, self.size)
            self.beta = self.size + np.arange(len(model.abundance.names) * (predictor == ABUNDANCE))
            self.size += len(self.beta) + len(self.owner[predictor])
            self.effects[predictor] = np.arange(self.size - len(self.owner[predictor]), self.size)
        self.sigma = {predictor: np.full(len(own), 0.5) for predictor, own in model.groupings.items()}
        self.beta_prior = np.array([prior.centre_and_spread for prior in self.parameters.blocks[Node.BETA].priors]).T

    def start(self) -> tuple[Array, Array]:
        """A first point, and directions in the nonlinear coordinates that are each a small step."""
        model, at, blocks = self.model, self.parameters.positions, self.parameters.blocks
        x, scale = np.zeros(self.size), np.full(self.d, 0.3)
        guesses = self.first_guess | _covariate_guesses(model) | {Node.A: Guess([5.0])}
        for node, guess in guesses.items():
            if block := blocks.get(node):
                mapped = block.kind == "bounded"
                values = block.as_in_priors(np.array([guess.values], float))[0]
                x[at[node]] = list(map(to_coordinate, block.priors, values)) if mapped else values
                scale[at[node]] = guess.steps
        # A vague prior is centred away from 0 only to undo the unit of time, so the search is the same in any unit.
        origin = np.where([prior.is_vague for prior in blocks[Node.BETA].priors], self.beta_prior[0], 0)
        level = np.log(1.5 * model.study.n / np.exp(model.abundance.X @ origin + model.abundance.offset).sum())
        x[self.beta] = origin + level * model.abundance.level_direction
        return x, np.diag(scale)

    def resume(self, near: Approximation) -> tuple[Array, Array]:
        """As `start`, from the mode of the same model under other priors. It also takes that mode's SDs."""
        mode = near.mode
        x = np.zeros(self.size)
        x[: self.d] = near.centre[: self.d]
        x[self.beta] = near.centre[self.parameters.positions[Node.BETA]]
        for predictor in self.sigma:
            x[self.effects[predictor]] = mode[Node.effects(predictor)][0]
            self.sigma[predictor] = mode[Node.sigma(predictor)][0]
        return x, near.root[: self.d, : self.d]

    def coordinates(self, x: Array) -> Array:
        v = np.zeros((len(x), self.parameters.size))
        v[:, : self.d], v[:, self.parameters.positions[Node.BETA]] = x[:, : self.d], x[:, self.beta]
        for predictor, sigma in self.sigma.items():
            priors = self.parameters.blocks[Node.sigma(predictor)].priors
            v[:, self.parameters.positions[Node.sigma(predictor)]] = list(map(to_coordinate, priors, sigma))
        return v

    def terms(self, x: Array, added: Array) -> tuple[Array, Array, Draws]:
        """The strata's log likelihoods with `added` on the predictors, and the nonlinear part's log prior."""
        v = self.coordinates(x)
        theta = self.parameters.natural(v)
        theta |= {Node.effects(predictor): x[:, at] for predictor, at in self.effects.items()}
        log_lambda = self.model.abundance.log_lambda(theta)
        for along, direction in zip(added.T, self.directions, strict=True):
            moving = log_lambda if direction.predictor == ABUNDANCE else theta[Node.effects(direction.predictor)]
            moving[:, direction.moved] += along[:, None]
        strata = self.likelihood.by_stratum(theta, log_lambda)
        return strata, self.parameters.smooth_log_prior(v, theta), theta

    def residuals(self, x: Array, theta: Draws) -> Array:
        """Beta and the effects, standardised by their normal priors."""
        effects = [
            x[:, self.effects[predictor]] / sigma[self.owner[predictor]] for predictor, sigma in self.sigma.items()
        ]
        return np.hstack([(theta[Node.BETA] - self.beta_prior[0]) / self.beta_prior[1], *effects])

    def objective(self, x: Array) -> Array:
        strata, prior, theta = self.terms(x, np.zeros((len(x), len(self.directions))))
        total = strata.sum(axis=1) + prior - 0.5 * (self.residuals(x, theta) ** 2).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def _differences(self, x: Array, basis: Array, moves: Array) -> tuple[Array, Array]:
        """The slopes and bends along each of the moves, as (moves, strata + 1). The last column is the prior's."""
        moves = STEP * np.vstack([np.zeros(moves.shape[1]), moves, -moves])
        points = np.tile(x, (len(moves), 1))
        points[:, : self.d] += moves[:, : self.d] @ basis.T
        strata, prior, _ = self.terms(points, moves[:, self.d :])
        values = np.column_stack([strata, prior])
        up, down = np.split(values[1:] - values[0], 2)
        return (up - down) / (2 * STEP), -(up + down) / STEP**2

    def _gradient_of(self, slopes: Array) -> Array:
        gradient = np.zeros(self.size)
        gradient[: self.d] = slopes[: self.d].sum(axis=1)
        for t, direction in enumerate(self.directions, self.d):
            gradient[direction.columns] += slopes[t, :-1] @ direction.Z
        return gradient

    def along_axes(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """The gradient of `measured`, and its Hessian's diagonal, which is NaN for a column in several directions."""
        slopes, bend = self._differences(x, basis, np.eye(self.d + len(self.directions)))
        diagonal, directions = np.zeros((2, self.size))
        diagonal[: self.d] = bend[: self.d].sum(axis=1)
        for t, direction in enumerate(self.directions, self.d):
            diagonal[direction.columns] += bend[t, :-1] @ direction.Z**2
            directions[direction.columns] += direction.Z.any(axis=0)
        return self._gradient_of(slopes), np.where(directions > 1, np.nan, diagonal)

    def measured(self, x: Array, basis: Array, in_full: bool = True) -> _Quadratic:
        """The derivatives of `terms`, with the nonlinear part along the columns of `basis`.

        Unless it is `in_full`, the second derivatives between two of the predictors' directions are taken to be 0.
        """
        d, m = self.d, self.d + len(self.directions)
        i, j = np.triu_indices(m if in_full else d, 1, m)
        slopes, bend = self._differences(x, basis, np.vstack([np.eye(m), np.eye(m)[i] + np.eye(m)[j]]))
        second = np.zeros((m, m, bend.shape[1]))
        second[np.arange(m), np.arange(m)] = bend[:m]
        second[i, j] = second[j, i] = (bend[m:] - bend[i] - bend[j]) / 2
        hessian = np.zeros((self.size, self.size))
        hessian[:d, :d] = second[:d, :d].sum(axis=2)
        for t, one in enumerate(self.directions, d):
            hessian[:d, one.columns] += second[:d, t, :-1] @ one.Z
            for u, other in enumerate(self.directions, d):
                hessian[np.ix_(one.columns, other.columns)] += one.Z.T * second[t, u, :-1] @ other.Z
        hessian[d:, :d] = hessian[:d, d:].T
        return _Quadratic(self._gradient_of(slopes), hessian)

    def normal_priors(self, x: Array, basis: Array) -> _Quadratic:
        """The derivatives of the log priors of beta and the effects."""
        points = np.tile(x, (self.d + 1, 1))
        points[1:, : self.d] += STEP * basis.T
        residuals = self.residuals(points, self.parameters.natural(self.coordinates(points)))
        columns = np.concatenate([self.beta, *(self.effects[predictor] for predictor in self.sigma)])
        spreads = np.concatenate(
            [self.beta_prior[1], *(s[self.owner[predictor]] for predictor, s in self.sigma.items())]
        )
        along = np.zeros((self.size, len(columns)))
        along[: self.d] = (residuals[1:] - residuals[0]) / STEP
        along[columns, np.arange(len(columns))] = 1 / spreads
        return _Quadratic(-along @ residuals[0], along @ along.T)

    def next_sigma(self, x: Array, covariance: Array) -> dict[str, Array]:
        """The effects' SDs, from their sum of squares and how many of them the data have decided."""
        found = {}
        for predictor, old in self.sigma.items():
            at, owner = self.effects[predictor], self.owner[predictor]
            learnt = np.bincount(owner, 1 - np.diag(covariance)[at] / old[owner] ** 2)
            guess = np.sqrt((np.bincount(owner, x[at] ** 2) + old**2) / np.maximum(learnt + 0.5, 0.5))
            supports = np.array([prior.support for prior in self.parameters.blocks[Node.sigma(predictor)].priors])
            found[predictor] = np.clip(np.clip(guess, 0.02, 10), supports[:, 0], supports[:, 1])
        return found

    def _sigma_is_settled(self, x: Array, covariance: Array) -> bool:
        following = self.next_sigma(x, covariance)
        return all(np.abs(np.log(following[predictor] / old)).max() < 0.05 for predictor, old in self.sigma.items())

    def _best_length(self, x: Array, step: Array) -> float:
        """The share of the step that climbs highest. Short ones are tried only if no long one is a peak."""
        lengths = np.array([1, 0.5, 0.25, 0])
        heights = self.objective(x + lengths[:, None] * step)
        if np.argmax(heights) > 1 or np.isinf(heights.max()):
            lengths = np.append(0.5 ** np.arange(14), 0)
            heights = self.objective(x + lengths[:, None] * step)
        return float(lengths[np.argmax(heights)])

    def run(self, near: Approximation | None) -> tuple[Array, Array]:
        """The mode and the covariance."""
        x, basis = self.resume(near) if near else self.start()
        least_steps = 1 if near else 2  # that bring the basis to the posterior's scale
        d, m = self.d, self.d + len(self.directions)
        most_carried = m // 4 if m >= MANY_DIRECTIONS else 0  # so many gradients cost half of a Hessian
        carried = 0  # the steps since the Hessian was measured
        drift = np.inf if most_carried else 0.0  # how far they have gone since it was measured in full
        measurements = 1
        data = self.measured(x, basis, in_full=not most_carried)
        for attempt in count():
            prior = self.normal_priors(x, basis)
            whole = data + prior
            if not np.isfinite(whole.hessian).all():
                raise InputError(
                    "The likelihood cannot be evaluated near its peak. Put covariates on a moderate scale, "
                    "as with scale(x), and check that the priors allow what the data show."
                )
            covariance = _inverse(whole.hessian)
            step = covariance @ whole.gradient
            is_settled = (
                attempt >= least_steps and whole.gradient @ step < 0.01 and self._sigma_is_settled(x, covariance)
            )
            if (is_settled and drift < MOST_DRIFT) or measurements == MOST_HESSIANS:
                break
            move = np.concatenate([basis @ step[:d], step[d:]])
            length = self._best_length(x, move)
            x = x + length * move
            self.sigma = self.next_sigma(x, covariance)
            values, vectors = _positive(whole.hessian[:d, :d], 0.01)
            turn = vectors / np.sqrt(values)  # so that the basis stays near one SD in each direction
            if carried < most_carried and length >= LEAST_TRUSTED and not is_settled:
                gradient, diagonal = self.along_axes(x, basis)
                data = data.rescaled(diagonal).carried(length * step, gradient, prior.hessian).turned(turn)
                carried += 1
                drift += length * np.abs(step).max()
            else:
                data = self.measured(x, basis @ turn)
                carried = 0
                drift = 0.0
                measurements += 1
            basis = basis @ turn
        covariance[:d] = basis @ covariance[:d]
        covariance[:, :d] = covariance[:, :d] @ basis.T
        return x, covariance


def _cholesky(covariance: Array) -> Array:
    scale = np.sqrt(np.diag(covariance))
    return scale[:, None] * np.linalg.cholesky(covariance / scale / scale[:, None] + 1e-13 * np.eye(len(scale)))


def approximate(model: Model, near: Approximation | None = None) -> Approximation:
    """`near` is that of the same model under other priors, which shortens the search."""
    rough = model.likelihood(model.observation.quadrature.rough)
    return approximate_from(rough, model.observation.first_guess(), near)


def approximate_from(
    likelihood: Likelihood, first_guess: dict[str, Guess], near: Approximation | None = None
) -> Approximation:
    """Return the normal approximation at the mode, which is sought from this first guess."""
    model = likelihood.model
    search, parameters = _Search(likelihood, first_guess), model.parameters
    with np.errstate(all="ignore"):
        x, covariance = search.run(near)
    source = np.concatenate([np.arange(search.d), search.beta])
    target = np.concatenate([np.arange(search.d), parameters.positions[Node.BETA]])
    fixed = 0.3**2 * np.eye(parameters.size)
    fixed[np.ix_(target, target)] = covariance[np.ix_(source, source)]
    root = _cholesky(fixed)
    effects = {}
    for predictor, sigma in search.sigma.items():
        at, owner = search.effects[predictor], search.owner[predictor]
        shared = np.zeros((parameters.size, len(at)))
        shared[target] = covariance[np.ix_(source, at)]
        slope = np.linalg.solve(root, shared).T
        # The observation model's effects ignore the later coordinates, which spares JAGS its work when those move.
        slope = slope if predictor == ABUNDANCE else slope[:, : parameters.observation_size]
        left = np.maximum(np.diag(covariance)[at] - (slope**2).sum(axis=1), 1e-12)
        information = np.maximum(1 / left - sigma[owner] ** -2.0, 0)
        precision = information + sigma[owner] ** -2.0
        effects[predictor] = Effects(owner, information, precision * x[at], precision[:, None] * slope)
    return Approximation(model, search.coordinates(x[None])[0], root, effects)
