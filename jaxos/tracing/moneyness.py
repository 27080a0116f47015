"""What a reward compares with a constant, such as `price - strike` in `max(price - strike, 0)`.

Out of the money such a reward is flat, and says nothing of how far off a payment is. The number
inside it does. For an option on a basket it is often nearly all that the value depends on.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.tracing.jaxprs import (
    Environment,
    as_function,
    environment_of,
    is_jit,
    read,
    shape_of,
    variables_among,
)
from jaxos.tracing.path import OnePath


def moneyness(path: OnePath, state: Tree, t: Date) -> Float[Array, ""]:
    """The last scalar that depends on the state and meets a floor or a cap in the reward, or 0."""
    closed = jax.make_jaxpr(path.reward)(state, t)
    leaves = jax.tree.leaves(state)
    found: list[AnyArray] = []
    varies = [True] * len(leaves) + [False]
    _follow(closed.jaxpr, environment_of(closed, [*leaves, t]), varies, found)
    last = jnp.asarray(found[-1] if found else 0, float)
    return jnp.where(jnp.isfinite(last), last, 0)


def _follow(
    jaxpr: Jaxpr, environment: Environment, varies: Sequence[bool], found: list[AnyArray]
) -> list[AnyArray]:
    """Evaluate `jaxpr`, whose inputs may vary with the state. Adds what is floored to `found`."""
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    value_of = functools.partial(read, environment=environment)
    for equation in jaxpr.eqns:
        variables = variables_among(equation.invars)
        moving = [variable for variable in variables if variable in varying]
        if moving:
            varying.update(equation.outvars)
        if len(moving) == 1 and _is_scalar_floor(equation):
            found.append(value_of(moving[0]))
        if is_jit(equation):
            called = equation.params["jaxpr"]
            inside = environment_of(called, [value_of(atom) for atom in equation.invars])
            flags = [any(atom is variable for variable in moving) for atom in equation.invars]
            results = _follow(called.jaxpr, inside, flags, found)
        else:
            results = [*as_function(jaxpr, equation)(*map(value_of, variables))]
        environment.update(zip(equation.outvars, results, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]


def _is_scalar_floor(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("max", "min") and shape_of(equation.outvars[0]) == ()
