"""Refuses a `Control` in which some plan comes to a state that it cannot go on from.

It follows every plan along a few paths, so a level that none can reach may have no allowed action,
or lead off the grid, as the oldest age of a machine does. The bounds find what is too rare for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, Tree
from jaxos.kinds.action_walk import arrivals
from jaxos.kinds.outlook import Outlook
from jaxos.sampling import quantiles, streams
from jaxos.tracing import faults
from jaxos.tracing.batched import expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_MOST_PATHS = 16
_DATES_IF_NO_LAST = 256
_MOST_STEPS = 2**22  # Of a level with an action. Past this many, there are fewer paths or dates.
_LEAST_DATES = 16


class _Findings(NamedTuple):
    """For each date, a pair of an action and a level by its flat index, or -1 for none."""

    stuck: Int[Array, " dates"]
    off: Int[Array, "dates axes"]
    fault: Float[Array, " dates"]  # NaN after one.
    first: list[Array]  # The entries of `init`.
    starts_off: list[Bool[Array, ""]]


@jax.jit
def _explore(problem: CheckedProblem) -> _Findings:
    dynamics = Dynamics(problem)
    outlook = Outlook(dynamics)
    whole, split = outlook.whole, outlook.split
    levels = len(outlook.inside)
    pairs = len(outlook.actions) * levels
    dates = min(problem.steps or _DATES_IF_NO_LAST, max(_MOST_STEPS // pairs, _LEAST_DATES))
    paths = int(np.clip(_MOST_STEPS // (pairs * dates), 1, _MOST_PATHS))
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(paths))
    is_guard = (outlook.inside != np.arange(levels)).reshape(1, 1, 1, -1)

    def any_pair(found: Array) -> Int[Array, ""]:
        return jnp.where(found, jnp.arange(pairs).reshape(1, 1, -1, levels), -1).max()

    def one_date(carry: tuple[Tree, Array], t: Date) -> tuple[Tree, Tree]:
        exogenous, is_reached = carry
        turn = outlook.at_every_level(exogenous, (paths, 1))
        batch = outlook.batch_of(turn)
        noise = whole.noise(keys, t, 1)
        reached = whole.step(turn, noise, t)
        places = outlook.places(reached)
        allowed = outlook.allowed(turn, t - 1)
        is_reached = jnp.moveaxis(is_reached, 0, -1)[:, :, None] & ~is_guard
        taken = is_reached & allowed
        stuck = any_pair(is_reached & ~allowed.any(axis=2, keepdims=True))
        off = [any_pair(taken & place.is_off & ~problem.horizon.is_last(t)) for place in places]
        fault = whole.reward(reached, t, batch) + whole.step_fault(turn, reached.state, batch)
        fault = jnp.where(taken & jnp.isnan(fault), jnp.nan, 0).sum()

        lots = quantiles.unit(streams.bits(keys, streams.ROUNDING, t, len(places), 1))
        nearest = split.lattice.rounded(places, expand_to(lots, 5))
        is_reached = arrivals(taken.astype(float), nearest, levels) > 0
        carry = (dynamics.step(exogenous, noise, t), is_reached)
        return carry, (stuck, jnp.array(off, int), fault)

    start = (dynamics.start((paths, 1)), jnp.zeros((levels, paths, 1), bool).at[-1].set(True))
    _, (stuck, off, fault) = lax.scan(one_date, start, jnp.arange(1, dates + 1, dtype=jnp.int32))
    first = split.entries_of(whole.path.init().state, 0)
    places = outlook.places(whole.path.init())
    return _Findings(stuck, off, fault, first, [jnp.asarray(place.is_off) for place in places])


def check_reach(problem: CheckedProblem) -> None:
    assert problem.split is not None
    lattice = problem.split.lattice
    found = jax.device_get(_explore(problem))
    for axis, entry, is_off in zip(lattice.axes, found.first, found.starts_off, strict=True):
        low, high = np.array([axis.values[0], axis.values[-1]], entry.dtype)
        if is_off or not low <= entry <= high:
            raise ValueError(f"init has {axis.name} = {entry:g}, which is not on its grid.")

    def described(pair: int, date: int) -> tuple[Tree, str]:
        action, level = divmod(pair, lattice.size + 1)
        entries = zip(lattice.axes, lattice.entries(), found.first, strict=True)
        held = [f"{axis.name} = {np.append(at, first)[level]:g}" for axis, at, first in entries]
        when = "" if problem.horizon.stationary else f" at date {date}"
        state = f"a state with {', '.join(held)}" if held else "a state"
        return problem.given.actions[action], state + when  # type: ignore[union-attr, index]

    for date, (stuck, off, fault) in enumerate(zip(*found[:3], strict=True)):
        if np.isnan(fault):
            faults.explain(problem, lambda masked: _explore(masked).fault[: date + 1])  # noqa: B023
        if stuck >= 0:
            raise ValueError(
                f"allowed leaves no action in {described(stuck, date)[1]}, which a plan can reach. "
                "Allow at least one action in every such state."
            )
        for axis, pair in zip(lattice.axes, off, strict=True):
            if pair >= 0:
                action, state = described(pair, date)
                raise ValueError(
                    f"The action {action} in {state} takes {axis.name} off its grid. Give grid "
                    f"more values, keep {axis.name} within them in step, or forbid that action."
                )
