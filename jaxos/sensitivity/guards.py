"""Keeps JAX from taking, in silence, a derivative that the pathwise method gets wrong."""

import functools
import warnings
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.tracing.checked import CheckedProblem, leaf_names

_NO_SECOND_DERIVATIVE = (
    "jaxos.value and jaxos.terms have no second derivative: along paths it would miss how the "
    "stopping time moves, and come out as zero or nonsense. "
    "Use jaxos.optimum, or jaxos.greeks(key, problem, second=[...])."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def not_differentiable(refusal: str, x: Array) -> Array:
    """`x`, whose derivative is an error with the message `refusal`."""
    return x


@not_differentiable.defjvp
def _refuse_derivative(refusal: str, primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise TypeError(refusal)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one(refusal: str, x: Array) -> Array:
    """1, which JAX takes to depend on `x`, and which has no derivative."""
    return jnp.ones_like(x)


_one.defjvp(_refuse_derivative)


@jax.custom_jvp
def once_differentiable(x: Array) -> Array:
    """`x`, whose second derivative is an error."""
    return x


@once_differentiable.defjvp
def _first_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    return once_differentiable(x), tangent * _one(_NO_SECOND_DERIVATIVE, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def warning_if_differentiated(name: str, x: Array) -> Array:
    """`x`, whose derivative warns that it leaves out the jumps of a reward in `name`."""
    return x


@warning_if_differentiated.defjvp
def _warn(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(
        f"{name} reaches a comparison or a rounding, so the reward may jump with it, and this "
        "derivative leaves jumps out. jaxos.greeks includes them. If the reward is continuous, "
        "write it with jnp.maximum or jnp.clip.",
        RuntimeWarning,
        stacklevel=2,
    )
    (x,) = primals
    (tangent,) = tangents
    return x, tangent


def warning_of_jumps(problem: CheckedProblem) -> CheckedProblem:
    """`problem`, which warns when it is differentiated in a leaf that its reward may jump with."""
    leaves, structure = jax.tree.flatten(problem)
    names = leaf_names(problem.given)
    for index in problem.facts.jumps:
        leaf = leaves[index]
        if checks.is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            leaves[index] = warning_if_differentiated(names[index], leaf)
    return jax.tree.unflatten(structure, leaves)
