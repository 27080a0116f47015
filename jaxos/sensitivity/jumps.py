"""Finds out whether a payment jumps as some inputs move, which a pathwise derivative would miss.

A comparison need not make a jump: `where(x > 0, x, 0)` makes none. So this looks. With the noise of
a path held still, it moves the inputs along a line, and zooms in on the place where the payments
bend most. A kink shrinks with the zoom, and a jump does not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos import limits
from jaxos.aliases import Date, KeyData, Tree
from jaxos.problem.functions import functions_of
from jaxos.problem.mistakes import call_user
from jaxos.sampling import streams
from jaxos.sensitivity.closures import Vector
from jaxos.tracing.checked import CheckedProblem

_LEAST_SIZE = 0.1  # A smaller input, such as a rate of 0, says little of its scale.
_REACHES = np.array([0.5, -0.5, 0.1, -0.1, 0.02, -0.02])  # Of the lines, in sizes of the inputs.
_CELLS = 8  # In each zoom.
_ZOOMS = 4
_STEEPER = 8  # A cell with a jump changes by this many times more than both its neighbours.
# Rounding makes steps too. A jump must pass this share of how far paths differ, and this many of
# the payment's own roundings.
_LEAST_JUMP = 3e-4
_ROUNDINGS = 32
_BATCH = 96

_Payments = Float[Array, " dates"]


def size_of(part: Array) -> Array:
    """The scale on which each number of an input is moved."""
    return jnp.maximum(jnp.abs(part), _LEAST_SIZE)


def draws(problem: CheckedProblem, key: KeyData) -> Tree:
    """The noise that each step of one path gets.

    Outcomes and counts are settled here, as the likelihood ratio has the derivative of their law.
    """
    path = problem.path()

    def advance(state: Tree, t: Date) -> tuple[Tree, Tree]:
        words = streams.bits(key[:, None], streams.PATHS, t, path.law.words, 1)[:, 0, 0]
        noise = path.law.draw(words, path.params)
        return path.step(state, noise, t), path.law.resolve(noise, state, path.params)

    return lax.scan(advance, path.init(), jnp.arange(1, problem.steps + 1, dtype=jnp.int32))[1]


def payments(problem: CheckedProblem, noise: Tree) -> _Payments:
    """For each date of the path with `noise` from `draws`, a sum of all that can be paid then."""
    path = problem.path()
    names = [row.name for row in functions_of(problem.given) if row.pays]
    forbidding = [name for name in names if name in problem.given.FORBIDDING]

    def at_date(state: Tree, t: Date) -> Float[Array, ""]:
        each = {name: getattr(path, name)(state, t) for name in names}
        amounts = jnp.concatenate([jnp.ravel(amount).astype(float) for amount in each.values()])
        # Unequal weights keep the jumps of two payments from cancelling.
        weights = np.sqrt(np.arange(1, len(amounts) + 1))
        total = (jnp.where(jnp.isinf(amounts), 0, amounts) * weights).sum()
        # Where a stop comes to be forced or forbidden, the value jumps though no amount need.
        flags = [jnp.isinf(each[name]) for name in forbidding if each[name].ndim == 0]
        return total + sum(flags) * (1 + 2 * jnp.abs(total))

    def advance(state: Tree, step: tuple[Tree, Date]) -> tuple[Tree, Float[Array, ""]]:
        drawn, t = step
        state = path.cast(call_user("step", problem.given.step, state, drawn, t, path.params))
        return state, at_date(state, t)

    dates = jnp.arange(1, problem.steps + 1, dtype=jnp.int32)
    return lax.scan(advance, path.init(), (noise, dates))[1]


class _Cell(NamedTuple):
    """A piece of a line, and the payment that bends most in it."""

    start: Float[Array, "*paths"]
    width: Float[Array, "*paths"]
    payment: Float[Array, "*paths"]
    change: Float[Array, "*paths"]  # Of that payment, over the cell.
    change_beside: Float[Array, "*paths"]  # The larger over a neighbouring cell.


def _zoom(along: Callable[[Array], _Payments], outer: _Cell, _: None) -> tuple[_Cell, _Payments]:
    """The part of `outer` that is least like its neighbours, and the payments at `outer.start`."""
    width = outer.width / _CELLS
    edges = outer.start + width * jnp.arange(-1, _CELLS + 2)
    paid = jax.vmap(along)(edges)
    changes = jnp.diff(paid, axis=0)
    before, inside, after = changes[:-2], changes[1:-1], changes[2:]
    bends = jnp.nan_to_num(jnp.abs(inside - (before + after) / 2))  # A line may leave the domain.
    cell, date = jnp.unravel_index(bends.argmax(), bends.shape)
    inner = _Cell(
        start=edges[cell + 1],
        width=width,
        payment=paid[cell + 1, date],
        change=jnp.abs(inside[cell, date]),
        change_beside=jnp.maximum(jnp.abs(before[cell, date]), jnp.abs(after[cell, date])),
    )
    return inner, paid[1]


def _any_alone(places: Float[Array, " paths"]) -> Bool[Array, ""]:
    """Whether one of the `places` has no other in the same cell. NaN is no place."""
    ordered = jnp.sort(places)
    together = jnp.diff(ordered) <= 2 * _REACHES.max() / _CELLS**_ZOOMS
    return (jnp.isfinite(ordered) & ~jnp.pad(together, (0, 1)) & ~jnp.pad(together, (1, 0))).any()


def moves_a_jump(
    noise_of: Callable[[KeyData], Tree],
    payments_at: Callable[[Vector, Tree], _Payments],
    here: Vector,
    key: KeyData,
    paths: int,
) -> Bool[Array, ""]:
    """Whether, on any of about `paths`, a payment jumps as the inputs move from `here`.

    A jump that comes at the same inputs on many paths does not count. It is one of the value
    itself, as when the spot passes a barrier, and adds nothing to the derivative on either side.
    """
    rng = np.random.default_rng(0)  # Almost any direction crosses every jump.
    shares = [rng.choice([-1, 1], x.shape) * rng.uniform(0.5, 1, x.shape) for x in here]
    direction = [share * size_of(x) for x, share in zip(here, shares, strict=True)]

    def search(line: tuple[KeyData, Float[Array, ""]]) -> tuple[_Cell, _Payments]:
        key, reach = line
        noise = noise_of(key)

        def along(distance: Array) -> _Payments:
            pairs = zip(here, direction, strict=True)
            return payments_at([x + (distance * v).astype(x.dtype) for x, v in pairs], noise)

        zero = jnp.zeros(())
        whole = _Cell(start=zero, width=reach, payment=zero, change=zero, change_beside=zero)
        cell, at_starts = lax.scan(functools.partial(_zoom, along), whole, length=_ZOOMS)
        return cell, at_starts[0]

    count = limits.ceil_div(paths, _BATCH) * _BATCH
    keys = streams.block_keys(key, jnp.arange(count)).T
    reaches = jnp.asarray(np.resize(_REACHES, count), float)
    cells, paid_here = lax.map(search, (keys, reaches), batch_size=_BATCH)
    spread = jnp.nan_to_num(paid_here.std(axis=0)).mean()
    rounding = _ROUNDINGS * jnp.finfo(paid_here.dtype).eps * jnp.abs(cells.payment)
    least = jnp.maximum(_STEEPER * cells.change_beside, _LEAST_JUMP * spread + rounding)
    return _any_alone(jnp.where(cells.change > least, cells.start, jnp.nan))
