"""Longstaff and Schwartz's regression of each path's own cash flow, with a hedge.

It explains what a path goes on to earn as `continuation(x) + sum of ratio_j(x) * move_j`, where the
moves have mean 0 given `x`. Both parts are linear in a basis. The second is the hedge: it takes
noise out of the regression, and is the martingale of the bounds. So nothing needs inner samples.

`LeastSquares` hedges in the noise of the step, and `solve_paths` in the martingales that its user
declares. The functions here serve both.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxos import checks
from jaxos.aliases import AnyArray, Date, Key, Tree
from jaxos.methods import state_summary
from jaxos.methods.linear_algebra import linear_combination, product, solve_positive
from jaxos.methods.method import (
    Method,
    Predict,
    Regression,
    Sizes,
    Unsuitable,
    found,
    having,
    inputs_of,
)
from jaxos.methods.needs import OWN_STEP, Needs, Work
from jaxos.methods.network import row_of_ones, smooth_ramp
from jaxos.methods.scaling import units
from jaxos.problem.mistakes import call_user, real_array
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.moneyness import moneyness
from jaxos.tracing.path import OnePath

# Penalties for each path. Below the first, the rounding of float32 sums would decide the fit.
_RIDGES = np.logspace(-5, 2, 22)
# Generalised cross-validation overfits on small samples unless it counts parameters a little more.
_COST_OF_A_PARAMETER = 1.4
# Targets forget the paths' own future at this rate over the whole horizon. On the 5-asset max call,
# targets that remembered all of it gave a rule that earned a little less.
_FORGETTING = 4

_Terms = Float[Array, "terms paths"]
_Moves = Float[Array, "moves paths"]
_Inputs = Float[Array, "inputs paths"]


class Sums(NamedTuple):
    """All that a regression needs of its paths, for one row of targets or for several."""

    gram: Float[AnyArray, "regressors regressors"]
    with_targets: Float[AnyArray, "*fits regressors"]
    squares: Float[AnyArray, "*fits"]


def sums(
    terms: _Terms,
    hedged: int,
    moves: Float[AnyArray, "moves paths"],
    targets: Float[Array, "fits paths"],
) -> Sums:
    """The regressors are the `terms`, and then each move times the first `hedged` of them."""
    of_hedge = (terms[None, :hedged] * moves[:, None]).reshape(-1, terms.shape[1])
    rows = jnp.concatenate([terms, of_hedge, targets])
    moments = product(rows, rows.T)  # One product is sooner than three.
    size = len(rows) - len(targets)
    return Sums(moments[:size, :size], moments[size:, :size], moments.diagonal()[size:])


def ridge_regression(found: Sums) -> tuple[Float[AnyArray, ""], Float[AnyArray, " regressors"]]:
    """The targets' mean, and the coefficients that explain the rest. It takes NumPy's arrays too.

    Generalised cross-validation sets the ridge. The first regressor is the constant 1, so its sums
    give the count and the mean.
    """
    gram, with_targets, squares = found
    xp = gram.__array_namespace__()
    count = gram[0, 0]
    mean = with_targets[0] / count
    variation = squares - count * mean**2
    eigenvalues, directions = xp.linalg.eigh(gram)
    eigenvalues = xp.maximum(eigenvalues, 0)[None]
    projections = (directions * (with_targets - mean * gram[0])[:, None]).sum(axis=0)[None]

    penalties = count * xp.asarray(_RIDGES[:, None], dtype=gram.dtype)
    solutions = projections / (eigenvalues + penalties)
    residual = variation - (solutions**2 * (eigenvalues + 2 * penalties)).sum(axis=1)
    parameters = (eigenvalues / (eigenvalues + penalties)).sum(axis=1)
    spare = count - _COST_OF_A_PARAMETER * parameters
    scores = xp.where(spare > 0, residual / xp.where(spare > 0, spare, 1) ** 2, xp.inf)
    best = xp.where(spare[-1] > 0, solutions[scores.argmin()], 0)
    return mean, (directions * best[None]).sum(axis=1)


def onward_value(fitted: Array, hedged_cash: AnyArray, steps: int) -> Array:
    """The next target of a path that goes on. Its own cash is unbiased, but noisy."""
    memory = jnp.maximum(1 - _FORGETTING / steps, 0)
    return memory * hedged_cash + (1 - memory) * fitted


# These give saved weights their meaning.
_FARTHEST = 16  # In deviations. A far outlier must not get a huge hedge.
_KNOTS = np.array([0.0, 1.0, -1.0, 0.5, 1.75])  # In deviations.
_FEW_INPUTS = 16  # More get fewer random ramps, which then seldom point the right way.
_RAMPS_FOR_FEW = 24
_RAMPS_FOR_MANY = 8
_HEDGE_REGRESSORS = 32

_MOST_INPUTS = 256
_MOST_MOVES = 256  # To fit a hedge in more would add more noise than it took away.
_INDEX_RIDGE = 1e-3


class _Weights(NamedTuple):
    centre: Float[Array, " inputs"]
    gain: Float[Array, " inputs"]
    slopes: Float[Array, " inputs"]  # The index: the best linear forecast, with a deviation of 1.
    continuation: Float[Array, " terms"]
    ratios: Float[Array, "moves hedged"]


@dataclasses.dataclass(frozen=True, repr=False)
class LeastSquares(Method):
    """Longstaff-Schwartz with a hedge in the noise, for one stop and a last date.

    It takes no inner samples, so it is the cheapest fit where a step is dear. Its rule is nearly as
    good as a network's, and its dual bound is looser.

    Attributes:
        basis: `basis(state, t, params)` gives one path's terms as a 1-D array. A constant and the
            reward are added. By default they are the features or the state, ramps and products.
        bounds_inner: With 1, the bounds follow only each path's own step, less the hedge. More are
            inner samples, which tighten the dual bound.
        paths: As in `Method`.

    >>> jaxos.methods.LeastSquares(paths=4096)
    LeastSquares(paths=4096)
    """

    basis: Callable[[Tree, Date, Tree], ArrayLike] | None = None
    inner: int | None = found(OWN_STEP)
    moves: int = found(0)  # The random numbers of a step that the hedge is in.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.basis is not None:
            checks.function("basis", self.basis, "state, t, params")

    def for_problem(self, problem: CheckedProblem) -> Self:
        if not problem.decisions.optional_stops.any():
            raise Unsuitable(self, "it has several decisions, two sides or no last date")
        inputs = inputs_of(self, problem)
        if inputs > _MOST_INPUTS:
            reason = f"it would have {inputs} inputs, and takes {_MOST_INPUTS}"
            raise Unsuitable(self, f"{reason}: give a shorter basis")
        words = problem.law.words
        return having(self, inputs=inputs, moves=words if words <= _MOST_MOVES else 0)

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        if self.basis is not None:
            terms = real_array("basis", call_user("basis", self.basis, state, t, path.params))
            if terms.ndim > 1:
                raise ValueError(f"basis must give a 1-D array, but gave shape {terms.shape}.")
            return [terms.reshape(-1).astype(float), reward]
        summary = state_summary.summary(1, path, state, t)
        if path.problem.features is None:
            return [summary, moneyness(path, state, t), reward]
        return [summary, reward]

    @property
    def _ramps(self) -> int:
        return _RAMPS_FOR_FEW if self.inputs <= _FEW_INPUTS else _RAMPS_FOR_MANY

    @property
    def _terms(self) -> int:
        if self.basis is not None:
            return self.inputs + 2
        return 2 * self.inputs + 1 + len(_KNOTS) + self._ramps

    @property
    def _hedged(self) -> int:
        return int(np.clip(_HEDGE_REGRESSORS // max(self.moves, 1), 2, self._terms))

    def initial(self, key: Key) -> _Weights:
        of_inputs = np.zeros(self.inputs)
        ratios = np.zeros((self.moves, self._hedged))
        blank = (of_inputs, of_inputs, of_inputs, np.zeros(self._terms), ratios)
        return _Weights._make(blank)

    def _terms_at(self, weights: _Weights, inputs: _Inputs) -> _Terms:
        """The terms that matter most come first, as the hedge has only those."""
        x = _standardised(weights, inputs)
        index = linear_combination(weights.slopes, x)[None]
        others, reward = x[:-1], x[-1:]
        leading = [row_of_ones(x), index, reward]
        if self.basis is not None:
            return jnp.concatenate([*leading, others])
        bent = smooth_ramp(index - jnp.asarray(_KNOTS[:, None], x.dtype))
        rng = np.random.default_rng(0)
        of_x = rng.normal(size=(self._ramps, self.inputs)) / self.inputs
        of_x[:, -1] = rng.normal(size=self._ramps)
        slopes, shifts = rng.normal(size=(2, self._ramps, 1)).astype(x.dtype)
        mixed = smooth_ramp(product(jnp.asarray(of_x, x.dtype), x) + slopes * index + shifts)
        return jnp.concatenate([*leading, bent, mixed, others, others * index])

    def function(self, weights: _Weights) -> Predict:
        return lambda x: linear_combination(weights.continuation, self._terms_at(weights, x))

    def _hedge(self, weights: _Weights, inputs: _Inputs, moves: _Moves) -> Float[Array, " paths"]:
        ratios = product(weights.ratios, self._terms_at(weights, inputs)[: self._hedged])
        return (ratios * moves[: self.moves]).sum(axis=0)

    def regress(self, weights: _Weights, data: Regression) -> _Weights:
        assert data.moves is not None
        measured = units(data.inputs)
        of_targets = units(data.targets)
        targets = data.targets * of_targets.gain[:, None]
        weights = weights._replace(centre=measured.centre, gain=measured.gain)
        weights = weights._replace(slopes=_index(_standardised(weights, data.inputs), targets))

        terms = self._terms_at(weights, data.inputs)
        moves = data.moves[: self.moves]
        gram, (with_targets,), (squares,) = sums(terms, self._hedged, moves, targets)
        mean, coefficients = ridge_regression(Sums(gram, with_targets, squares))
        coefficients = jnp.asarray(coefficients).at[0].add(mean) * of_targets.deviation
        continuation, ratios = jnp.split(coefficients, [self._terms])
        ratios = ratios.reshape(weights.ratios.shape)
        return weights._replace(continuation=continuation, ratios=ratios)

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        return [
            {"paths": 4096, "bounds_inner": OWN_STEP},
            {"paths": 16384, "bounds_inner": 32},
            {"paths": 65536, "bounds_inner": 32},
        ]

    @property
    def work(self) -> Work:
        regressors = self._terms + self.moves * self._hedged
        value = 4 * self._terms + 6 * self.inputs + self._ramps * self.inputs / 3
        return Work(value, regressors**2 / 6, widest=self._terms, held=2 * regressors)

    def needs(self, problem: CheckedProblem) -> Needs:
        return Needs(hedge=self._hedge)


def _standardised(weights: _Weights, inputs: _Inputs) -> _Inputs:
    return ((inputs - weights.centre[:, None]) * weights.gain[:, None]).clip(-_FARTHEST, _FARTHEST)


def _index(x: _Inputs, targets: Float[Array, "1 paths"]) -> Float[Array, " inputs"]:
    """Of many inputs, the value often bends along this one mix of them."""
    inputs, paths = x.shape
    gram, with_targets, _ = (jnp.divide(part, paths) for part in sums(x, 0, x[:0], targets))
    slopes = solve_positive(gram + _INDEX_RIDGE * jnp.eye(inputs), with_targets.T)
    variance = (slopes * product(gram, slopes)).sum()
    return slopes[:, 0] * jnp.where(variance > 0, lax.rsqrt(variance), 0)
