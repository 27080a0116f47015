"""Keeps JAX from taking, in silence, a derivative that the pathwise method gets wrong."""

import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxos import checks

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


def nan_or_error(
    refused: Bool[Array, "*shape"], reason: Callable[[], str]
) -> Float[Array, "*shape"]:
    """0, to be added to a result. Where that is `refused`, it is an error, or NaN if traced."""
    if not checks.is_traced(refused) and refused.any():
        raise ValueError(reason())
    return jnp.where(refused, jnp.nan, 0.0)
