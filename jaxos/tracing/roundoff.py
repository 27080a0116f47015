"""A running error analysis of a traced function: how far rounding can move its result.

Each float carries a bound on its error, in machine epsilons. An operation passes on the errors of
its operands, times its slope in each, and adds the size of its result. So a difference of two large
numbers keeps the errors of both, however small it is. One rounding is only half an epsilon, and the
other half stands for the numbers that are written in place.

An operation with no rule here, such as a loop or a call to the host, passes no error on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxos.aliases import AnyArray, Tree
from jaxos.tracing import primitives
from jaxos.tracing.jaxprs import as_function, interpret, is_jit, variables_among

# These only pick among their operands, so they round nothing, and no slope is negative.
_PICKING = primitives.INCREASING | {"select_n"}
_DIFFERENTIABLE = _PICKING | primitives.ELEMENTWISE | primitives.ALONG_AXES | {"dot_general"}


class _Rounded(NamedTuple):
    value: Array
    error: Array | None  # None unless the value is a float.


def _rounded(value: AnyArray, times: Array | int = 1) -> _Rounded:
    """`value`, as if it had been rounded so many `times`."""
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return _Rounded(value, None)
    return _Rounded(value, (jnp.abs(value) * times).astype(value.dtype))


def _changes(
    function: Callable[..., list[Array]], values: list[Array], errors: dict[int, Array]
) -> list[Array]:
    """How each result moves, to first order, if the operands at some places move by `errors`."""

    def of_those(moved: dict[int, Array]) -> list[Array]:
        return function(*(moved.get(place, value) for place, value in enumerate(values)))

    _, changes = jax.jvp(of_those, ({place: values[place] for place in errors},), (errors,))
    return changes


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Rounded]) -> list[_Rounded]:
    name = equation.primitive.name
    if is_jit(equation):
        return _evaluate(equation.params["jaxpr"], operands)
    if name in ("custom_jvp_call", "custom_vjp_call"):  # Their own rules may raise, or be wrong.
        return _evaluate(equation.params["call_jaxpr"], operands)
    if name == "cond":
        index, *operands = operands
        branches = [functools.partial(_evaluate, each) for each in equation.params["branches"]]
        return lax.switch(index.value, branches, operands)

    of_atom = dict(zip(map(id, equation.invars), operands, strict=True))
    variables = [of_atom[id(variable)] for variable in variables_among(equation.invars)]
    values = [variable.value for variable in variables]
    function = as_function(jaxpr, equation)
    results = [_rounded(result, int(name not in _PICKING)) for result in function(*values)]
    errors = {place: each.error for place, each in enumerate(variables) if each.error is not None}
    if name not in _DIFFERENTIABLE or not errors or all(each.error is None for each in results):
        return results

    if name == "dot_general":  # The errors of its terms add up, whatever their signs.
        values = [jnp.abs(value) for value in values]
    groups = [errors] if name in _PICKING else [{place: errors[place]} for place in errors]
    for group in groups:
        results = [
            result if result.error is None else result._replace(error=result.error + jnp.abs(moved))
            for result, moved in zip(results, _changes(function, values, group), strict=True)
        ]
    return results


def _evaluate(closed: ClosedJaxpr, operands: Sequence[_Rounded]) -> list[_Rounded]:
    return interpret(closed, operands, _rounded, _apply)


def with_error(
    function: Callable[..., Array], arguments: Tree, roundings: Sequence[Array | int]
) -> tuple[Array, Array]:
    """`function(*arguments)`, which is one array of floats, and its error in machine epsilons.

    `roundings` says how often each leaf of the arguments has been rounded.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    operands = list(map(_rounded, jax.tree.leaves(arguments), roundings))
    ((value, error),) = _evaluate(closed, operands)
    assert error is not None
    return value, error
