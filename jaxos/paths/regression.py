"""One date of the backward pass, for the fits of all folds at once.

A fit explains the next date's value as `continuation(x) + sum of ratio_j(x) * move_j`, where
`move_j` is the gain of martingale j. Both parts are linear in the basis. The second is the hedge:
it takes noise out of the regression, and out of both bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray
from jaxos.methods.linear_algebra import product
from jaxos.paths.basis import Basis
from jaxos.paths.folds import FOLDS, Folds

# With many martingales, each ratio gets only the first terms of the basis.
_MOST_HEDGE_TERMS = 320
# Penalties for each path. Below the first, the rounding of float32 sums would decide the fit.
_RIDGES = np.logspace(-5, 2, 22)
# Generalised cross-validation overfits on small samples unless it counts parameters a little more.
_COST_OF_A_PARAMETER = 1.4


class Blocks(NamedTuple):
    """One date of the paths, in standard units. In a program, it is one block without that axis."""

    inputs: Float[AnyArray, "blocks inputs size"]
    moves: Float[AnyArray, "blocks martingales size"]
    rewards: Float[AnyArray, "blocks size"]  # -inf on a date that allows no stop.
    targets: Float[AnyArray, "blocks fits size"]  # The next date's value under each fit.
    is_taken: Bool[AnyArray, "blocks size"]
    fold: Int[AnyArray, " blocks"]


class Fits(NamedTuple):
    mean: Float[AnyArray, " fits"]  # Of the targets. The coefficients explain the rest.
    coefficients: Float[AnyArray, "fits regressors"]  # The continuation's, then each ratio's.
    floor: Float[AnyArray, " fits"]  # Going on earned at least this, so a stop must beat it.


class Decided(NamedTuple):
    values: Float[Array, "blocks fits size"]  # The targets of the date before.
    stops: Bool[Array, "blocks size"]  # By the fit that judges the block, as the ratios are.
    ratios: Float[Array, "blocks martingales size"]


class _Sums(NamedTuple):
    gram: Float[AnyArray, "blocks regressors regressors"]
    with_targets: Float[AnyArray, "blocks fits regressors"]
    squares: Float[AnyArray, "blocks fits"]


def hedge_terms(basis: Basis, martingales: int) -> int:
    """How many terms of the basis each hedge ratio has."""
    return max(min(basis.terms, _MOST_HEDGE_TERMS // max(martingales, 1)), 1)


def regressors(basis: Basis, martingales: int) -> int:
    return basis.terms + martingales * hedge_terms(basis, martingales)


def fit(basis: Basis, blocks: Blocks, folds: Folds, floor: Float[np.ndarray, " fits"]) -> Fits:
    """Each fit, by ridge regression on its own folds."""
    of_blocks = _block_sums(basis, blocks)
    sums = [folds.for_each_fit(np.add, np.asarray(part, np.float64)) for part in of_blocks]
    if not all(np.isfinite(part).all() for part in sums):
        raise ValueError(
            "The regression overflowed: a few rewards or moves of a martingale are vastly larger "
            "than the rest. Look for wrong values in the paths."
        )
    gram, with_targets, squares = sums
    solutions = [
        _ridge_regression(gram[k], with_targets[k, k], squares[k, k]) for k in range(FOLDS)
    ]
    means, coefficients = zip(*solutions, strict=True)
    return Fits(mean=np.array(means), coefficients=np.array(coefficients), floor=floor)


@jax.jit
def _block_sums(basis: Basis, blocks: Blocks) -> _Sums:
    def of_block(block: Blocks) -> _Sums:
        terms = basis(block.inputs)
        hedged = terms[None, : hedge_terms(basis, len(block.moves))] * block.moves[:, None]
        rows = jnp.concatenate([terms, hedged.reshape(-1, terms.shape[1])])
        rows = jnp.where(block.is_taken[None], rows, 0)
        targets = jnp.where(block.is_taken[None], block.targets, 0)
        return _Sums(
            gram=product(rows, rows.T),
            with_targets=product(targets, rows.T),
            squares=jnp.square(targets).sum(axis=1),
        )

    return lax.map(of_block, blocks)


def _ridge_regression(
    gram: Float[np.ndarray, "regressors regressors"],
    with_targets: Float[np.ndarray, " regressors"],
    squares: float,
) -> tuple[float, Float[np.ndarray, " regressors"]]:
    """The targets' mean, and the coefficients that explain the rest.

    Generalised cross-validation sets the ridge. The first regressor is the constant 1, so its sums
    give the count and the mean.
    """
    count = gram[0, 0]
    mean = with_targets[0] / count
    variation = squares - count * mean**2
    eigenvalues, directions = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, 0)
    projections = directions.T @ (with_targets - mean * gram[0])

    penalties = count * _RIDGES[:, None]
    solutions = projections / (eigenvalues + penalties)
    residual = variation - (solutions**2 * (eigenvalues + 2 * penalties)).sum(axis=1)
    parameters = (eigenvalues / (eigenvalues + penalties)).sum(axis=1)
    spare = count - _COST_OF_A_PARAMETER * parameters
    is_supported = spare > 0
    if not is_supported.any():
        return mean, np.zeros(len(gram))
    scores = residual[is_supported] / spare[is_supported] ** 2
    return mean, directions @ solutions[is_supported][scores.argmin()]


@jax.jit
def decide(basis: Basis, blocks: Blocks, fits: Fits, memory: float) -> Decided:
    """Apply every fit to every path.

    Where a path goes on, its value is a blend of what it goes on to earn, less the hedge, and of
    the fitted continuation. `memory` is the weight of the former, which is unbiased but noisy.
    """
    martingales = blocks.moves.shape[1]
    per_ratio = hedge_terms(basis, martingales)
    of_continuation, of_ratios = jnp.split(fits.coefficients, [basis.terms], axis=1)
    of_ratios = of_ratios.reshape(FOLDS * martingales, per_ratio)

    def of_block(block: Blocks) -> Decided:
        terms = basis(block.inputs)
        fitted = fits.mean[:, None] + product(of_continuation, terms)
        continuation = jnp.maximum(fitted, fits.floor[:, None])
        ratios = product(of_ratios, terms[:per_ratio]).reshape(FOLDS, *block.moves.shape)
        hedge = (ratios * block.moves[None]).sum(axis=1)
        going_on = memory * (block.targets - hedge) + (1 - memory) * continuation
        stops = block.rewards[None] > continuation
        judge = jnp.maximum(block.fold - 1, 0)
        return Decided(
            values=jnp.where(stops, block.rewards[None], going_on),
            stops=stops[judge],
            ratios=ratios[judge],
        )

    return lax.map(of_block, blocks)
