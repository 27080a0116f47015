"""The rounding errors that can add up over the dates, in machine epsilons.

A rounding has mean 0 if the digits that it cuts off differ from path to path, and so moves no mean.
What is left are *sources* that can be wrong the same way each time: a rounded constant, a constant
that is added to a larger number, and the approximation behind a function such as `exp`. The error
from each is followed with its sign. So `mean + persistence * (x - mean)` loses most of the error of
`mean`, and forgets the old error of `x` as it forgets `x`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.tracing import primitives
from jaxos.tracing.graphs import primitives_in
from jaxos.tracing.jaxprs import interpret, is_jit

_EXACT = primitives.INCREASING | {"select_n", "neg", "abs"}
_SUMS = {"add", "sub"}
_PRODUCTS = {"mul", "div"}
_TOTALS = {"reduce_sum", "dot_general"}
_IN_PLACE = primitives.ELEMENTWISE | {"broadcast_in_dim", "reshape", "squeeze"}
_FOLLOWED = _EXACT | _TOTALS | _IN_PLACE | {"jit", "pjit", "iota"}
_MOST_EQUATIONS = 96  # The time to trace grows with their square.
_SPREAD = 4  # Digits differ from path to path once a number varies by this many epsilons.


class _Scalar:
    """The source of a single constant whose value is not known while tracing."""


_Source: TypeAlias = float | _Scalar | object
"""A constant's size, or a `_Scalar`. In any other, each entry and date may have its own sign."""


class _Tracked(NamedTuple):
    value: Array
    twin: Array  # The same number on another path.
    errors: dict[_Source, Array]


class Errors(NamedTuple):
    """Of one result."""

    signed: list[Array]  # From each constant, which is the same at every date.
    rest: Array  # A bound on all others.

    @property
    def total(self) -> Array:
        return sum(map(jnp.abs, self.signed), self.rest)


def _is_float(value: AnyArray) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _has_one_sign(source: _Source) -> bool:
    return isinstance(source, float | _Scalar)


def _given(value: Array, twin: Array, error: Array, source: _Source | None = None) -> _Tracked:
    errors = {object() if source is None else source: error.astype(value.dtype)}
    return _Tracked(value, twin, errors if _is_float(value) else {})


def _constant(value: AnyArray) -> _Tracked:
    """It is off by up to half its last place. Equal numbers are off alike: they are one source."""
    array = jnp.asarray(value)
    if not _is_float(array):
        return _Tracked(array, array, {})
    source: _Source = _Scalar() if value.ndim == 0 else object()
    if isinstance(value, np.ndarray) and value.ndim == 0:
        source = abs(float(value))
    return _given(array, array, jnp.spacing(array) / (2 * jnp.finfo(array.dtype).eps), source)


def _bias(name: str, operands: list[_Tracked], result: _Tracked) -> Array:
    """A bound on the mean rounding error of an elementwise operation."""
    size = jnp.abs(result.value)
    if name not in _SUMS | _PRODUCTS:
        return size
    spread = jnp.abs(result.value - result.twin)
    if name in _SUMS:  # It cuts off digits of the smaller term, and none unless it is larger.
        first, second = operands
        is_first = jnp.abs(first.value) < jnp.abs(second.value)
        smaller = jnp.where(is_first, first.value, second.value)
        spread = jnp.abs(smaller - jnp.where(is_first, first.twin, second.twin))
        size = jnp.where((size > jnp.abs(smaller)) & (smaller != 0), size, 0)
    least_spread = _SPREAD * jnp.finfo(size.dtype).eps * size
    return size / 2 * jnp.where(spread > least_spread, least_spread / spread, 1)


def _without_signs(operand: _Tracked, keep_constants: bool) -> _Tracked:
    """With its sources merged into a new one, for an operation that picks or adds up entries."""
    kept = {s: e for s, e in operand.errors.items() if keep_constants and _has_one_sign(s)}
    if merged := [jnp.abs(error) for source, error in operand.errors.items() if source not in kept]:
        kept[object()] = functools.reduce(jnp.add, merged)
    return operand._replace(errors=kept)


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Tracked]) -> list[_Tracked]:
    if is_jit(equation):
        return interpret(equation.params["jaxpr"], operands, _constant, _apply)
    name = equation.primitive.name

    def function(*values: Array) -> list[Array]:
        return jax.tree.leaves(equation.primitive.bind(*values, **equation.params))

    values = [operand.value for operand in operands]
    twins = function(*(operand.twin for operand in operands))
    results = [_Tracked(*pair, {}) for pair in zip(function(*values), twins, strict=True)]
    places = [place for place, operand in enumerate(operands) if operand.errors]
    if not (places and _is_float(results[0].value)):
        return results

    if name not in _IN_PLACE:
        operands = [_without_signs(each, keep_constants=name not in _TOTALS) for each in operands]
    if name in _TOTALS:
        values = list(map(jnp.abs, values))

    def of_floats(*floats: Array) -> list[Array]:
        moved = dict(zip(places, floats, strict=True))
        return function(*(moved.get(place, value) for place, value in enumerate(values)))

    sizes, linear = jax.linearize(of_floats, *(values[place] for place in places))
    for source in dict.fromkeys(source for place in places for source in operands[place].errors):
        errors = [operands[i].errors.get(source, jnp.zeros_like(values[i])) for i in places]
        for result, error in zip(results, linear(*errors), strict=True):
            result.errors[source] = error
    is_same_type = name == "convert_element_type" and values[0].dtype == sizes[0].dtype
    if not (name in _EXACT or is_same_type):
        own = sizes[0] if name in _TOTALS else _bias(name, operands, results[0])
        results[0].errors[object()] = own
    return results


def _errors(closed: ClosedJaxpr, operands: Sequence[_Tracked]) -> list[Errors]:
    def split(result: _Tracked) -> Errors:
        signed = [error for source, error in result.errors.items() if _has_one_sign(source)]
        rest = [error for source, error in result.errors.items() if not _has_one_sign(source)]
        return Errors(signed, sum(map(jnp.abs, rest), jnp.zeros(result.value.shape)))

    return [split(result) for result in interpret(closed, operands, _constant, _apply)]


def can_follow(function: Callable[..., Tree], *shapes: Tree) -> bool:
    """Whether the errors of `function` can be followed: it is short, and has no loop or branch."""
    jaxpr = jax.make_jaxpr(function)(*shapes).jaxpr
    return len(jaxpr.eqns) <= _MOST_EQUATIONS and primitives_in(jaxpr) <= _FOLLOWED


def drift_after(
    step: Callable[[Tree, Tree, Date], Tree],
    moving: tuple[bool, ...],
    drift: list[Array],
    state: Tree,
    noise: Tree,
    t: Date,
) -> list[Array]:
    """The bias of each leaf of `step(state, noise, t)`, where that of `state` is `drift`.

    Only the leaves that are `moving` differ from path to path. The next state stands for another
    path's, and half the noise for another draw.
    """
    leaves = jax.tree.leaves(state)
    following = jax.tree.leaves(step(state, noise, t))
    twins = [pair[moves] for *pair, moves in zip(leaves, following, moving, strict=True)]
    operands = list(map(_given, leaves, twins, drift))
    for leaf in jax.tree.leaves((noise, t)):
        operands.append(_given(leaf, leaf / 2 if _is_float(leaf) else leaf, leaf / 2))
    return [errors.total for errors in _errors(jax.make_jaxpr(step)(state, noise, t), operands)]


def errors_of(
    payment: Callable[[Tree, Date], Array], drift: list[Array], state: Tree, t: Date
) -> Errors:
    """Those of `payment(state, t)`, where the leaves of `state` are off by `drift`."""
    leaves = jax.tree.leaves(state)
    operands = [*map(_given, leaves, leaves, drift), _Tracked(t, t, {})]
    (errors,) = _errors(jax.make_jaxpr(payment)(state, t), operands)
    return errors
