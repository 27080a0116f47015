"""Interval arithmetic on a traced function: bounds on its results for all inputs in given ranges.

A sample cannot tell a reward that is constant from one whose payoff is too rare to be seen. These
bounds can prove the first. They err on one side only: an operation that has no rule here may give
anything, unless each of its operands is a single value.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct, lax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Bool

from jaxos.aliases import Tree
from jaxos.tracing import primitives
from jaxos.tracing.jaxprs import (
    Atom,
    dtype_of,
    interpret,
    is_jit,
    is_key,
    results_of,
    shape_of,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interval:
    """The least and the largest that each entry of an array can be."""

    low: Array
    high: Array

    @staticmethod
    def exactly(value: Tree) -> "Interval":
        return Interval(jnp.asarray(value), jnp.asarray(value))

    @staticmethod
    def between(low: float, high: float, like: ShapeDtypeStruct) -> "Interval":
        return Interval(*(jnp.full(like.shape, end, like.dtype) for end in (low, high)))

    @staticmethod
    def anything(like: ShapeDtypeStruct) -> "Interval":
        if is_key(like):  # Keys have no order, and are never `is_point`.
            key = jnp.broadcast_to(jax.random.key(0, impl="threefry2x32"), like.shape)
            return Interval(key, key)
        if jnp.issubdtype(like.dtype, jnp.integer):
            ends = jnp.iinfo(like.dtype)
            return Interval.between(like.dtype.type(ends.min), like.dtype.type(ends.max), like)
        if like.dtype == jnp.bool_:
            return Interval.between(False, True, like)
        return Interval.between(-jnp.inf, jnp.inf, like)

    @property
    def is_point(self) -> Bool[Array, "..."]:
        """Whether each entry has only one possible value."""
        if is_key(self.low):
            return jnp.zeros(self.low.shape, bool)
        return self.low == self.high


def _is_interval(node: object) -> bool:
    return isinstance(node, Interval)


def _hull(values: Sequence[Array]) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _add(a: Interval, b: Interval) -> Interval:
    """An infinite end stands for "unbounded", so only a sure infinity decides `inf - inf`."""

    def end(x: Array, y: Array) -> Array:
        return jnp.where(
            a.is_point & jnp.isinf(x), x, jnp.where(b.is_point & jnp.isinf(y), y, x + y)
        )

    return Interval(end(a.low, b.low), end(a.high, b.high))


def _negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _multiply(a: Interval, b: Interval) -> Interval:
    corners = [(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return _hull([jnp.where((x == 0) | (y == 0), 0, x * y) for x, y in corners])


def _divide(a: Interval, b: Interval) -> Interval:
    quotient = _hull([x / y for x in (a.low, a.high) for y in (b.low, b.high)])
    may_be_zero = (b.low <= 0) & (b.high >= 0)
    return Interval(
        jnp.where(may_be_zero, -jnp.inf, quotient.low),
        jnp.where(may_be_zero, jnp.inf, quotient.high),
    )


def _absolute(a: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(a.low, -a.high), 0), jnp.maximum(-a.low, a.high))


def _power(a: Interval, y: int) -> Interval:
    base = a if y % 2 else _absolute(a)
    power = Interval(base.low ** abs(y), base.high ** abs(y))
    return power if y >= 0 else _divide(Interval.exactly(jnp.ones_like(a.low)), power)


def _not(a: Interval) -> Interval:
    return Interval(~a.high, ~a.low)


def _less(a: Interval, b: Interval) -> Interval:
    return Interval(a.high < b.low, a.low < b.high)


def _equal(a: Interval, b: Interval) -> Interval:
    surely = a.is_point & b.is_point & (a.low == b.low)
    return Interval(surely, (a.low <= b.high) & (b.low <= a.high))


def _select(which: Interval, *cases: Interval) -> Interval:
    """The hull of the cases that `which` may pick."""
    chosen = lax.select_n(
        jnp.maximum(which.low, jnp.zeros_like(which.low)), *(c.low for c in cases)
    )
    ends = []
    for index, case in enumerate(cases):
        possible = (which.low.astype(jnp.int32) <= index) & (index <= which.high.astype(jnp.int32))
        ends += [jnp.where(possible, case.low, chosen), jnp.where(possible, case.high, chosen)]
    return _hull(ends)


_Rule = Callable[..., Interval]
# Integers wrap around, so their arithmetic has no rule.
_FLOAT_RULES: dict[str, _Rule] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _negate(b)),
    "neg": _negate,
    "mul": _multiply,
    "div": _divide,
    "abs": _absolute,
    "square": functools.partial(_power, y=2),
}
_RULES: dict[str, _Rule] = {
    "not": _not,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _not(_less(b, a)),
    "ge": lambda a, b: _not(_less(a, b)),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "select_n": _select,
}


def _is_increasing(equation: JaxprEqn) -> bool:
    """Whether no result of `equation` falls when an operand grows."""
    name = equation.primitive.name
    given = dtype_of(equation.invars[0])
    if name == "convert_element_type":
        is_signed_integer = jnp.issubdtype(dtype_of(equation.outvars[0]), jnp.signedinteger)
        to_float = jnp.issubdtype(dtype_of(equation.outvars[0]), jnp.floating)
        return to_float or given == jnp.bool_ or (is_signed_integer and given == jnp.int32)
    if name in primitives.INCREASING_ON_BOOLS:
        return given == jnp.bool_
    if name in primitives.INCREASING_ON_FLOATS:
        return jnp.issubdtype(given, jnp.floating)
    return name in primitives.INCREASING


def _like(atom: Atom) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape_of(atom), dtype_of(atom))


def _or_anything(holds: Bool[Array, "..."], found: Interval, result: Atom) -> Interval:
    """`found` where it `holds` and is not NaN."""
    unknown = Interval.anything(_like(result))
    if is_key(found.low):
        return unknown
    holds &= ~(jnp.isnan(found.low) | jnp.isnan(found.high))
    return jax.tree.map(functools.partial(jnp.where, holds), found, unknown)


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    name = equation.primitive.name
    if equation.effects:  # Such as a print. It must not run on made-up values.
        return [Interval.anything(_like(result)) for result in equation.outvars]
    if is_jit(equation):
        return interpret(equation.params["jaxpr"], operands, Interval.exactly, _apply)
    always = jnp.asarray(True)
    if operands and not any(is_key(operand.low) for operand in operands):
        on_floats = jnp.issubdtype(operands[0].low.dtype, jnp.floating)
        rule = _RULES.get(name) or (_FLOAT_RULES.get(name) if on_floats else None)
        if name == "integer_pow" and on_floats:
            rule = functools.partial(_power, y=equation.params["y"])
        if name == "mul" and on_floats and equation.invars[0] is equation.invars[1]:
            rule = _FLOAT_RULES["square"]
            operands = operands[:1]
        if rule is not None:
            shape = shape_of(equation.outvars[0])
            aligned = jax.tree.map(lambda end: jnp.broadcast_to(end, shape), operands)
            return [_or_anything(always, rule(*aligned), equation.outvars[0])]

    lows = results_of(jaxpr, equation, [operand.low for operand in operands])
    highs = lows
    must_be_points = operands
    if operands and _is_increasing(equation):
        highs = results_of(jaxpr, equation, [operand.high for operand in operands])
        must_be_points = operands[1:] if name in primitives.INDEXED else []
    holds = functools.reduce(jnp.logical_and, (x.is_point.all() for x in must_be_points), always)
    results = zip(lows, highs, equation.outvars, strict=True)
    return [_or_anything(holds, Interval(low, high), result) for low, high, result in results]


def image(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Bounds on `function(*arguments)`. Each leaf, given or returned, is an `Interval`."""
    lows = jax.tree.map(lambda interval: interval.low, arguments, is_leaf=_is_interval)
    closed, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*lows)
    given = jax.tree.leaves(arguments, is_leaf=_is_interval)
    results = interpret(closed, given, Interval.exactly, _apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
