"""Noise whose law is always valid, with which `jaxos.tracing.faults` tells who is to blame."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Tree
from jaxos.problem.noise import MAX_RATE, Choice, Noise, NoiseLeaf, Poisson, count_arguments


def _nearest_chances(table: Float[Array, " outcomes"]) -> Float[Array, " outcomes"]:
    """Valid chances that give no impossible outcome a chance, unless all are impossible."""
    weights = jnp.where(jnp.isfinite(table) & (table > 0), table, 0)
    weights = jnp.where(weights.sum() > 0, weights, 1)
    return weights / weights.sum()


def _mended_choice(mend: Bool[Array, ""], probabilities: Tree) -> Choice:
    def of_params(*arguments: Tree) -> Float[Array, " outcomes"]:
        table = jnp.asarray(probabilities(*arguments), float)
        return jnp.where(mend, _nearest_chances(table), table)

    def of_state(state: Tree, params: Tree) -> Float[Array, " outcomes"]:
        return of_params(state, params)

    def of_action(state: Tree, action: Array, params: Tree) -> Float[Array, " outcomes"]:
        return of_params(state, action, params)

    # A `Choice` tells them apart by their signatures.
    by_arguments: dict[int | None, Callable[..., Array]] = {2: of_state, 3: of_action}
    return Choice(by_arguments.get(count_arguments(probabilities), of_params))


def _mended_rate(mend: Bool[Array, ""], rate: Tree, params: Tree) -> Float[Array, "..."]:
    given = jnp.asarray(rate(params), float)
    return jnp.where(mend, jnp.clip(jnp.nan_to_num(given), 0, MAX_RATE), given)


def mended(noise: Noise, mend: Bool[Array, ""]) -> Noise:
    """`noise`, with bad chances and rates replaced by good ones if the traced `mend` is true."""

    def mended_leaf(leaf: NoiseLeaf) -> NoiseLeaf:
        if isinstance(leaf, Choice) and callable(leaf.probabilities):
            return _mended_choice(mend, leaf.probabilities)
        if isinstance(leaf, Poisson) and callable(leaf.rate):
            return Poisson(functools.partial(_mended_rate, mend, leaf.rate), leaf.shape)
        return leaf

    return jax.tree.map(mended_leaf, noise)
