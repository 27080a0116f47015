"""The first and second derivatives of the optimal value, as custom rules for JAX.

By the envelope theorem, the first derivative is that of what the optimal rule earns with its
decisions held still. So nothing differentiates the fit or the martingale: the gradient is a
pathwise one, on plain paths of its own. In an input of which paths miss a part, it is a difference
of short solves.

The second derivative also needs the movement of the rule. Its product with a direction is a central
difference of that gradient, with common random numbers and a short refit on each side. The refits
give three values as well, whose second difference has far less noise than the gradients' has. It
replaces the part of the product that lies along the direction.

The value has a kink where the decision at date 0 changes, so every difference holds that still.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos import calls, checks
from jaxos.aliases import KeyData
from jaxos.kinds.reliability import EVENTS
from jaxos.sampling import streams
from jaxos.sensitivity.blind_spots import BlindSpots, Lookout, find_blind_spots
from jaxos.sensitivity.closures import Inputs, Vector, moving, pick, replaced
from jaxos.sensitivity.fixed_solve import Bound, Rule, Solved, mean_of
from jaxos.sensitivity.guards import nan_or_error, not_differentiable
from jaxos.sensitivity.refits import MOST_NUMBERS, slopes_by_refits
from jaxos.solver.duality import MOST_GAP
from jaxos.tracing.faults import all_finite, carry_nan

# The step of a second difference moves what the paths earn by this share of its deviation, and no
# input by more than this share of its size. On the put with 50 dates, that keeps both the bias and
# the noise of gamma and of the second derivative in vol near 1% or below.
_EARNINGS_SHARE = 0.1
_INPUT_SHARE = 0.05
_CERTAIN_INPUT_SHARE = 0.01  # Where all paths earn the same, as when the rule stops at once.
_NEARLY_ZERO = 0.005  # A smaller input says nothing of its scale, and is given a size of 1.
# The paths of a gradient must earn the optimum, to this many standard errors and this share of it.
_MOST_ERRORS = 5
_MOST_MISS = 0.005
_MOST_NOISE = 0.05  # If few paths carry their variance, its error must be below this share too.


@dataclasses.dataclass(frozen=True)
class Envelope:
    """The functions of the inputs that the derivatives are made from. It is static.

    Attributes:
        earnings: What a rule earns on each plain path of the block with a key.
        blocks, block: How many such blocks a gradient takes, and the paths in each.
        full_size: Whether those are as many as by default. Fewer are noisy by the user's wish.
        nearby: A short solve that starts from a rule.
    """

    earnings: Callable[[Inputs, KeyData, Rule], Float[Array, " paths"]]
    blocks: int
    block: int
    full_size: bool
    nearby: Callable[[Inputs, KeyData, Rule], Solved]
    lookout: Lookout


class Point(NamedTuple):
    """Where the derivatives are taken."""

    inputs: Inputs
    rule: Rule  # Fitted to those inputs.
    optimum: Bound  # Its error includes the gap.
    key: KeyData


def _dot(left: Vector, right: Vector) -> Float[Array, ""]:
    products = [jnp.sum(a * b).astype(float) for a, b in zip(left, right, strict=True)]
    return sum(products, jnp.zeros(()))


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
    varied = moving(tangent.inputs)
    # Where the optimum is NaN, so are its derivatives.
    one = carry_nan(jnp.ones(()), point.optimum.mean)
    slope = one * _dot(_gradient(envelope, varied, point), pick(tangent.inputs, varied))
    return zero_with_derivatives(envelope, point), slope


def _misses_optimum(optimum: Bound, powers: Float[Array, "3"], paths: float) -> Bool[Array, ""]:
    """Whether `paths` have not seen what makes the optimum, as when a payoff is rare or very late.

    `powers` are the means of the first, second and fourth power of their excess over it.
    """
    excess, squares, fourths = powers
    stderr = jnp.sqrt(squares / paths)
    size = jnp.abs(optimum.mean)
    is_off = jnp.abs(excess) > _MOST_ERRORS * (stderr + optimum.stderr) + _MOST_MISS * size
    rests_on_few = paths * squares**2 < EVENTS * fourths
    return is_off | (rests_on_few & (stderr > _MOST_NOISE * size))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pathwise_gradient(
    envelope: Envelope, varied: tuple[int, ...], point: Point
) -> tuple[Vector, Bool[Array, ""]]:
    """The gradient, and whether its paths miss the optimum.

    It sums one block's gradient after another, so reverse mode holds only one block's paths.
    """
    here = pick(point.inputs, varied)
    unit = jnp.abs(point.optimum.mean) + point.optimum.stderr  # It keeps fourth powers finite.
    unit = jnp.where(unit > 0, unit, 1)

    def earnings(vector: Vector, key: KeyData) -> tuple[Array, Float[Array, " paths"]]:
        earned = envelope.earnings(replaced(point.inputs, varied, vector), key, point.rule)
        return earned.mean(), earned

    def add_block(total: Vector, key: KeyData) -> tuple[Vector, Float[Array, "3"]]:
        (mean, earned), slopes = jax.value_and_grad(earnings, has_aux=True)(here, key)
        total = [carry_nan(a + b.astype(float), mean) for a, b in zip(total, slopes, strict=True)]
        excess = (earned - point.optimum.mean) / unit
        return total, jnp.stack([excess, excess**2, excess**4]).mean(axis=1)

    keys = streams.block_keys(streams.derive(point.key, "gradient"), jnp.arange(envelope.blocks)).T
    totals, powers = lax.scan(add_block, [jnp.zeros(part.shape) for part in here], keys)
    slopes = [
        (total / envelope.blocks).astype(x.dtype) for total, x in zip(totals, here, strict=True)
    ]
    optimum = Bound(*(part / unit for part in point.optimum))
    paths = float(envelope.blocks * envelope.block)
    return slopes, _misses_optimum(optimum, powers.mean(axis=0), paths)


def _checked_gradient(envelope: Envelope, varied: tuple[int, ...], point: Point) -> Vector:
    slopes, misses = _pathwise_gradient(envelope, varied, point)
    if not envelope.full_size:
        return slopes
    reason = (
        "The paths of the derivative do not earn the optimum, so they have not seen what makes it: "
        "a rare payoff or, with no last date, a very late one. Take a difference of two results of "
        "jaxos.solve, which uses importance sampling, or give more paths or a larger max_discount."
    )
    refusal = nan_or_error(misses, lambda: reason)
    return [part + refusal.astype(part.dtype) for part in slopes]


def _in_blind_spots(envelope: Envelope, spots: BlindSpots, point: Point) -> Vector:
    """The derivatives in the inputs of `spots`, for those that paths have missed a part of."""
    here = pick(point.inputs, spots.inputs)
    if sum(part.size for part in here) > MOST_NUMBERS:
        cause = f"optimum takes differences in at most {MOST_NUMBERS} numbers."
        slopes = [jnp.full_like(part, jnp.nan) for part in here]
    else:
        cause = "Differences do not settle either, as beside a barrier."
        ranges = tuple(envelope.lookout.ranges[index] for index in spots.inputs)
        slopes = slopes_by_refits(
            envelope.nearby, spots.inputs, ranges, spots.missed, point.inputs, point.key, point.rule
        )
    if not checks.is_traced(slopes) and not all_finite(slopes):
        way_out = "Use jaxos.greeks, whose differences have errors."
        raise ValueError(f"{spots.named(envelope.lookout)} {cause} {way_out}")
    return slopes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradient(envelope: Envelope, varied: tuple[int, ...], point: Point) -> Vector:
    slopes = dict(zip(varied, _checked_gradient(envelope, varied, point), strict=True))
    spots = find_blind_spots(envelope.lookout, varied, point.inputs, point.key)
    if spots.inputs:
        found = _in_blind_spots(envelope, spots, point)
        for index, missed, slope in zip(spots.inputs, spots.missed, found, strict=True):
            slopes[index] = jnp.where(missed, slope, slopes[index])
    for index in filter(envelope.lookout.is_fixed, varied):
        slopes[index] = jnp.full_like(slopes[index], jnp.nan)
    return list(slopes.values())


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
@calls.public  # JAX may call a rule after `optimum` has returned.
def _second_derivative(
    envelope: Envelope, varied: tuple[int, ...], primals: tuple[Point], tangents: tuple[Point]
) -> tuple[Vector, Vector]:
    (point,) = primals
    (tangent,) = tangents
    along = moving(tangent.inputs)
    both = tuple(sorted({*varied, *along}))
    direction = [
        jnp.asarray(tangent.inputs[index])
        if index in along
        else jnp.zeros_like(point.inputs[index])
        for index in both
    ]
    refusal = "jaxos.optimum has two derivatives, and no third."
    point = point._replace(inputs=[not_differentiable(refusal, part) for part in point.inputs])
    product = _symmetric_product(envelope, both, point, direction)
    spots = find_blind_spots(envelope.lookout, both, point.inputs, point.key)
    way_out = "For a second derivative, use jaxos.greeks."
    one = 1 + nan_or_error(spots.missed, lambda: f"{spots.named(envelope.lookout)} {way_out}").sum()
    product = [part * one.astype(part.dtype) for part in product]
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
    here = pick(point.inputs, varied)
    key = streams.derive(point.key, "step")

    def earnings(vector: Vector) -> Float[Array, " paths"]:
        return envelope.earnings(replaced(point.inputs, varied, vector), key, point.rule)

    earned, slopes = jax.jvp(earnings, (here,), (direction,))
    deviation = (earned - earned[0]).std()
    whole_size = _reach([_size(part) for part in here], direction)
    by_earnings = _EARNINGS_SHARE * deviation / jnp.sqrt((slopes**2).mean())
    step = jnp.minimum(by_earnings, _INPUT_SHARE * whole_size)
    step = jnp.where(deviation > 0, step, _CERTAIN_INPUT_SHARE * whole_size)
    ranges = [envelope.lookout.ranges[index] for index in varied]
    room = [
        jnp.minimum(part - ends.low, ends.high - part)
        for part, ends in zip(here, ranges, strict=True)
    ]
    return jnp.minimum(step, _reach(room, direction) / 2)


def _hessian_product(
    envelope: Envelope, varied: tuple[int, ...], point: Point, direction: Vector
) -> Vector:
    here = pick(point.inputs, varied)
    length = jnp.stack([jnp.abs(part).max(initial=0).astype(float) for part in direction]).max()
    unit = [part / jnp.where(length > 0, length, 1).astype(part.dtype) for part in direction]
    step = jnp.where(length > 0, _step_length(envelope, varied, point, unit), 1)
    key = streams.derive(point.key, "nearby")

    def inputs_at(offset: Float[Array, ""]) -> Inputs:
        moved = [x + (offset * step * v).astype(x.dtype) for x, v in zip(here, unit, strict=True)]
        return replaced(point.inputs, varied, moved)

    def solve_at(offset: Float[Array, ""]) -> Solved:
        return envelope.nearby(inputs_at(offset), key, point.rule)

    def gradient_at(side: tuple[Float[Array, ""], Rule]) -> Vector:
        offset, rule = side
        moved = point._replace(inputs=inputs_at(offset), rule=rule)
        return _pathwise_gradient(envelope, varied, moved)[0]

    offsets = jnp.array([-1.0, 0.0, 1.0])
    solutions = lax.map(solve_at, offsets)
    down, middle, up = solutions.blocks.earned
    curvature = mean_of((up - middle) - (middle - down)).mean / step**2
    curvature = jnp.where(solutions.gap_share[1] > MOST_GAP, jnp.nan, curvature)
    sides = jax.tree.map(lambda part: part[::2], (offsets, solutions.rule))
    product = [(ends[1] - ends[0]) / (2 * step) for ends in lax.map(gradient_at, sides)]
    # The correction falls on each input as it has a share in the direction, by its own size.
    shares = [v / _size(x) ** 2 for x, v in zip(here, unit, strict=True)]
    correction = (curvature - _dot(unit, product)) / jnp.where(length > 0, _dot(unit, shares), 1)
    return [
        (length * (part + correction * share)).astype(x.dtype)
        for part, share, x in zip(product, shares, here, strict=True)
    ]
