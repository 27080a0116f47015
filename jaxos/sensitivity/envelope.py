"""The first and second derivatives of the optimal value, as custom rules for JAX.

By the envelope theorem, the first derivative is that of what the optimal rule earns with its
decisions held still. So nothing differentiates the fit or the martingale: the gradient is a
pathwise one, on plain paths of its own.

The second derivative also needs the movement of the rule. Its product with a direction is a central
difference of that gradient, with common random numbers and a short refit on each side. The refits
give three values as well, whose second difference has far less noise than the gradients' has. It
replaces the part of the product that lies along the direction.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxos import calls
from jaxos.aliases import AnyArray, KeyData
from jaxos.fitting.value_function import ValueTable
from jaxos.problem.ranges import Range
from jaxos.sampling import streams
from jaxos.sensitivity.guards import not_differentiable
from jaxos.tracing.faults import carry_nan

Inputs = list[AnyArray]
"""All that the optimum depends on: the leaves of the problem, then values that it closes over."""

Vector = list[Array]
"""An array for each of the inputs that are being differentiated."""

# The step of a second difference moves what the paths earn by this share of its deviation, and no
# input by more than this share of its size. On the put with 50 dates, that keeps both the bias and
# the noise of gamma and of the second derivative in vol near 1% or below.
_EARNINGS_SHARE = 0.1
_INPUT_SHARE = 0.05
_CERTAIN_INPUT_SHARE = 0.01  # Where all paths earn the same, as when the rule stops at once.
_NEARLY_ZERO = 0.005  # A smaller input says nothing of its scale, and is given a size of 1.


class Nearby(NamedTuple):
    """The solution at one point of a second difference."""

    values: ValueTable
    optimum: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Envelope:
    """The functions of the inputs that the derivatives are made from. It is static.

    Attributes:
        earnings: What the rule of some values earns on each plain path of the block with a key.
        blocks: How many such blocks a gradient takes.
        impossible: A sum of the chances and rates that are 0. No path shows their derivative.
        nearby: A short solve that starts from some values.
        ranges: Of each input.
    """

    earnings: Callable[[Inputs, ValueTable, KeyData], Float[Array, " paths"]]
    blocks: int
    impossible: Callable[[Inputs, ValueTable, KeyData], Float[Array, ""]]
    nearby: Callable[[Inputs, ValueTable, KeyData], Nearby]
    ranges: tuple[Range, ...]


class Point(NamedTuple):
    """Where the derivatives are taken."""

    inputs: Inputs
    values: ValueTable  # Fitted to those inputs.
    key: KeyData

    def pick(self, varied: Sequence[int]) -> Vector:
        return [jnp.asarray(self.inputs[index]) for index in varied]

    def inputs_with(self, varied: Sequence[int], vector: Vector) -> Inputs:
        new = dict(zip(varied, vector, strict=True))
        return [new.get(index, old) for index, old in enumerate(self.inputs)]


def _dot(left: Vector, right: Vector) -> Float[Array, ""]:
    products = [jnp.sum(a * b).astype(float) for a, b in zip(left, right, strict=True)]
    return sum(products, jnp.zeros(()))


def _moving(tangent: Point) -> tuple[int, ...]:
    """The indices of the inputs that JAX is differentiating in."""
    return tuple(
        index
        for index, part in enumerate(tangent.inputs)
        if not isinstance(part, SymbolicZero) and jax.typeof(part).dtype != jax.dtypes.float0
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def zero_with_derivatives(envelope: Envelope, point: Point) -> Float[Array, ""]:
    """0, with the derivatives of the optimum. It costs nothing unless it is differentiated."""
    return jnp.zeros(())


@functools.partial(zero_with_derivatives.defjvp, symbolic_zeros=True)
@calls.public  # JAX may call a rule after `optimum` has returned.
def _first_derivative(
    envelope: Envelope, primals: tuple[Point], tangents: tuple[Point]
) -> tuple[Array, Array]:
    (point,) = primals
    (tangent,) = tangents
    varied = _moving(tangent)
    slope = _dot(_gradient(envelope, varied, point), tangent.pick(varied))
    return zero_with_derivatives(envelope, point), slope


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pathwise_gradient(envelope: Envelope, varied: tuple[int, ...], point: Point) -> Vector:
    """It sums one block's gradient after another, so reverse mode holds only one block's paths."""
    here = point.pick(varied)
    key = streams.derive(point.key, "gradient")

    def mean_of(function: Callable[..., Array], vector: Vector, key: KeyData) -> Array:
        return function(point.inputs_with(varied, vector), point.values, key).mean()

    def add_block(total: Vector, key: KeyData) -> tuple[Vector, None]:
        earned, slopes = jax.value_and_grad(mean_of, 1)(envelope.earnings, here, key)
        return [
            carry_nan(a + b.astype(float), earned) for a, b in zip(total, slopes, strict=True)
        ], None

    keys = streams.block_keys(key, jnp.arange(envelope.blocks)).T
    totals, _ = lax.scan(add_block, [jnp.zeros(part.shape) for part in here], keys)
    missed = jax.grad(mean_of, 1)(envelope.impossible, here, key)
    return [
        jnp.where(unseen == 0, total / envelope.blocks, jnp.nan).astype(unseen.dtype)
        for total, unseen in zip(totals, missed, strict=True)
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradient(envelope: Envelope, varied: tuple[int, ...], point: Point) -> Vector:
    return _pathwise_gradient(envelope, varied, point)


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
@calls.public  # JAX may call a rule after `optimum` has returned.
def _second_derivative(
    envelope: Envelope, varied: tuple[int, ...], primals: tuple[Point], tangents: tuple[Point]
) -> tuple[Vector, Vector]:
    (point,) = primals
    (tangent,) = tangents
    moving = _moving(tangent)
    both = tuple(sorted({*varied, *moving}))
    direction = [
        jnp.asarray(tangent.inputs[index])
        if index in moving
        else jnp.zeros_like(point.inputs[index])
        for index in both
    ]
    refusal = "jaxos.optimum has two derivatives, and no third."
    point = point._replace(inputs=[not_differentiable(refusal, part) for part in point.inputs])
    product = _symmetric_product(envelope, both, point, direction)
    return _gradient(envelope, varied, point), [product[both.index(index)] for index in varied]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _symmetric_product(
    envelope: Envelope, varied: tuple[int, ...], point: Point, direction: Vector
) -> Vector:
    """`_hessian_product`, in a form that reverse mode can transpose.

    A difference is linear in its direction only in the limit, so JAX cannot see that it is. Of all
    its primitives, `custom_linear_solve` takes a symmetric linear map on trust, under `vmap` too.
    Its matrix serves only to differentiate that map, which is refused.
    """

    def product(_: Callable[[Vector], Vector], direction: Vector) -> Vector:
        return _hessian_product(envelope, varied, point, direction)

    return lax.custom_linear_solve(lambda vector: vector, direction, product, symmetric=True)


def _size(part: Array) -> Float[Array, ""]:
    largest = jnp.abs(part).max(initial=0).astype(float)
    return jnp.where(largest < _NEARLY_ZERO, 1, largest)


def _reach(room: Vector, direction: Vector) -> Float[Array, ""]:
    """The longest step along `direction` that moves no number by more than its `room`."""
    steps = [
        jnp.where(part == 0, jnp.inf, space / jnp.abs(part)).min(initial=jnp.inf)
        for space, part in zip(room, direction, strict=True)
    ]
    return jnp.stack(steps).min().astype(float)


def _step_length(
    envelope: Envelope, varied: tuple[int, ...], point: Point, direction: Vector
) -> Float[Array, ""]:
    """For a central difference along `direction`. It is 0 at the end of an input's range."""
    here = point.pick(varied)
    key = streams.derive(point.key, "step")

    def earnings(vector: Vector) -> Float[Array, " paths"]:
        return envelope.earnings(point.inputs_with(varied, vector), point.values, key)

    earned, slopes = jax.jvp(earnings, (here,), (direction,))
    deviation = (earned - earned[0]).std()
    whole_size = _reach([_size(part) for part in here], direction)
    by_earnings = _EARNINGS_SHARE * deviation / jnp.sqrt((slopes**2).mean())
    step = jnp.minimum(by_earnings, _INPUT_SHARE * whole_size)
    step = jnp.where(deviation > 0, step, _CERTAIN_INPUT_SHARE * whole_size)
    ranges = [envelope.ranges[index] for index in varied]
    room = [
        jnp.minimum(part - ends.low, ends.high - part)
        for part, ends in zip(here, ranges, strict=True)
    ]
    return jnp.minimum(step, _reach(room, direction) / 2)


def _hessian_product(
    envelope: Envelope, varied: tuple[int, ...], point: Point, direction: Vector
) -> Vector:
    here = point.pick(varied)
    length = jnp.stack([jnp.abs(part).max(initial=0).astype(float) for part in direction]).max()
    unit = [part / jnp.where(length > 0, length, 1).astype(part.dtype) for part in direction]
    step = jnp.where(length > 0, _step_length(envelope, varied, point, unit), 1)
    key = streams.derive(point.key, "nearby")

    def inputs_at(offset: Float[Array, ""]) -> Inputs:
        moved = [x + (offset * step * v).astype(x.dtype) for x, v in zip(here, unit, strict=True)]
        return point.inputs_with(varied, moved)

    def solve_at(offset: Float[Array, ""]) -> Nearby:
        return envelope.nearby(inputs_at(offset), point.values, key)

    def gradient_at(side: tuple[Float[Array, ""], ValueTable]) -> Vector:
        offset, values = side
        return _pathwise_gradient(envelope, varied, Point(inputs_at(offset), values, point.key))

    offsets = jnp.array([-1.0, 0.0, 1.0])
    solutions = lax.map(solve_at, offsets)
    down, middle, up = solutions.optimum
    curvature = ((up - middle) - (middle - down)) / step**2
    sides = jax.tree.map(lambda part: part[::2], (offsets, solutions.values))
    product = [(ends[1] - ends[0]) / (2 * step) for ends in lax.map(gradient_at, sides)]
    # The correction falls on each input as it has a share in the direction, by its own size.
    shares = [v / _size(x) ** 2 for x, v in zip(here, unit, strict=True)]
    correction = (curvature - _dot(unit, product)) / jnp.where(length > 0, _dot(unit, shares), 1)
    return [
        (length * (part + correction * share)).astype(x.dtype)
        for part, share, x in zip(product, shares, here, strict=True)
    ]
