"""One date of the backward pass, for the fits of all folds at once.

It is the regression of `methods.least_squares`, whose moves are the gains of the martingales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray
from jaxos.methods.least_squares import Sums, onward_value, ridge_regression, sums
from jaxos.methods.linear_algebra import product
from jaxos.paths.basis import Basis
from jaxos.paths.folds import FOLDS, Folds

# With many martingales, each ratio gets only the first terms of the basis.
_MOST_HEDGE_TERMS = 320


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


def hedge_terms(basis: Basis, martingales: int) -> int:
    """How many terms of the basis each hedge ratio has."""
    return max(min(basis.terms, _MOST_HEDGE_TERMS // max(martingales, 1)), 1)


def regressors(basis: Basis, martingales: int) -> int:
    return basis.terms + martingales * hedge_terms(basis, martingales)


def fit(basis: Basis, blocks: Blocks, folds: Folds, floor: Float[np.ndarray, " fits"]) -> Fits:
    """Each fit, by ridge regression on its own folds."""
    of_blocks = _block_sums(basis, blocks)
    of_fits = [folds.for_each_fit(np.add, np.asarray(part, np.float64)) for part in of_blocks]
    if not all(np.isfinite(part).all() for part in of_fits):
        raise ValueError(
            "The regression overflowed: a few rewards or moves of a martingale are vastly larger "
            "than the rest. Look for wrong values in the paths."
        )
    gram, with_targets, squares = of_fits
    solutions = [
        ridge_regression(Sums(gram[k], with_targets[k, k], squares[k, k])) for k in range(FOLDS)
    ]
    means, coefficients = zip(*solutions, strict=True)
    return Fits(mean=np.array(means), coefficients=np.array(coefficients), floor=floor)


@jax.jit
def _block_sums(basis: Basis, blocks: Blocks) -> Sums:
    def of_block(block: Blocks) -> Sums:
        terms = jnp.where(block.is_taken[None], basis(block.inputs), 0)
        targets = jnp.where(block.is_taken[None], block.targets, 0)
        return sums(terms, hedge_terms(basis, len(block.moves)), block.moves, targets)

    return lax.map(of_block, blocks)


@jax.jit
def decide(basis: Basis, blocks: Blocks, fits: Fits, steps: int) -> Decided:
    """Apply every fit to every path."""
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
        going_on = onward_value(continuation, block.targets - hedge, steps)
        stops = block.rewards[None] > continuation
        judge = jnp.maximum(block.fold - 1, 0)
        return Decided(
            values=jnp.where(stops, block.rewards[None], going_on),
            stops=stops[judge],
            ratios=ratios[judge],
        )

    return lax.map(of_block, blocks)
