"""Keeps JAX from taking, in silence, a derivative that differentiating along paths gets wrong."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.tracing.checked import CheckedProblem, leaf_names


@jax.custom_jvp
def _one(x: Array) -> Array:
    return jnp.ones_like(x)


@_one.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "jaxos.value and jaxos.terms have no second derivative: along paths it would miss how the stopping time "
        "moves, and come out as zero or nonsense. Use jaxos.greeks(key, problem, second=[...])."
    )


@jax.custom_jvp
def once_differentiable(x: Array) -> Array:
    return x


once_differentiable.defjvp(
    lambda primals, tangents: (once_differentiable(*primals), tangents[0] * _one(*primals))
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warns(name: str, x: Array) -> Array:
    return x


@_warns.defjvp
def _warn(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(
        f"{name} reaches a comparison or a rounding, so the reward may jump with it, and this derivative leaves "
        "jumps out. jaxos.greeks includes them. If the reward is continuous, write it with jnp.maximum or jnp.clip.",
        RuntimeWarning,
        stacklevel=2,
    )
    return primals[0], tangents[0]


def warning_of_jumps(problem: CheckedProblem) -> CheckedProblem:
    """An admitted `problem` that warns when it is differentiated in a leaf that its reward may jump with."""
    (leaves, structure), names = jax.tree.flatten(problem), leaf_names(problem.given)
    for i in problem.facts.jumps:
        if checks.is_traced(leaves[i]) and jnp.issubdtype(leaves[i].dtype, jnp.floating):
            leaves[i] = _warns(names[i], leaves[i])
    return jax.tree.unflatten(structure, leaves)
