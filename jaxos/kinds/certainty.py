"""Proves that a problem pays the same on every path, so that a sample with no variance is right."""

import functools

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct, lax
from jaxtyping import Array, Bool

from jaxos.aliases import Date, Tree
from jaxos.problem.functions import PAYMENTS
from jaxos.problem.noise import Choice, Poisson, Uniform
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.intervals import Interval, image
from jaxos.tracing.path import OnePath

# With no last date, the ranges of the state are widened until a step changes them no more. Each of
# its numbers can change twice, and may make another do so.
_WIDENINGS = 16


def _noise_range(noise: object, like: ShapeDtypeStruct) -> Interval:
    is_float = jnp.issubdtype(like.dtype, jnp.floating)
    if isinstance(noise, Uniform) or (isinstance(noise, Choice) and is_float):
        return Interval.between(0, 1, like)  # A `Choice` that reads the state draws a uniform.
    if isinstance(noise, Choice) and not callable(noise.probabilities):
        return Interval.between(0, len(noise.probabilities) - 1, like)
    if isinstance(noise, Choice | Poisson):
        return Interval.between(0, jnp.iinfo(like.dtype).max, like)
    return Interval.anything(like)


def _stepped(path: OnePath, state: Tree, t: Date) -> Tree:
    """The ranges of the state at date `t`, from those one date earlier."""
    noise = jax.tree.map(_noise_range, path.problem.noise, path.noise)
    return image(path.step, state, noise, Interval.exactly(t))


def _pays_one_amount(dynamics: Dynamics, state: Tree, t: Date) -> Bool[Array, ""]:
    """Whether each payment of date `t` is the same for all states in the ranges `state`."""
    path = dynamics.path
    date = Interval.exactly(t)
    reward = image(path.reward, state, date).is_point | ~dynamics.payable(t)
    others = [image(getattr(path, name), state, date) for name in PAYMENTS if name != "reward"]
    return reward.all() & jnp.stack([amount.is_point for amount in others]).all()


def _up_to_last_date(dynamics: Dynamics, state: Tree) -> Bool[Array, ""]:
    def one_date(state: Tree, t: Date) -> tuple[Tree, Bool[Array, ""]]:
        return _stepped(dynamics.path, state, t + 1), _pays_one_amount(dynamics, state, t)

    _, certain = lax.scan(one_date, state, jnp.arange(dynamics.steps + 1, dtype=jnp.int32))
    return certain.all()


def _widened(old: Interval, new: Interval) -> Interval:
    """`old`, with each end that `new` passes moved out as far as it can go."""
    limit = Interval.anything(ShapeDtypeStruct(old.low.shape, old.low.dtype))
    return Interval(
        low=jnp.where(new.low < old.low, limit.low, old.low),
        high=jnp.where(new.high > old.high, limit.high, old.high),
    )


def _at_every_age(dynamics: Dynamics, state: Tree) -> Bool[Array, ""]:
    """The payments must not change with the age either, as a path's lifetime is random."""
    any_date = jnp.int32(1)

    def widen(state: Tree) -> Tree:
        following = _stepped(dynamics.path, state, any_date)
        return jax.tree.map(_widened, state, following, is_leaf=lambda x: isinstance(x, Interval))

    state = lax.fori_loop(0, _WIDENINGS, lambda _, state: widen(state), state)
    unchanged = jax.tree.leaves(jax.tree.map(jnp.array_equal, state, widen(state)))
    holds_for_ever = functools.reduce(jnp.logical_and, unchanged, jnp.asarray(True))
    return holds_for_ever & _pays_one_amount(dynamics, state, any_date)


@jax.jit
def is_certain(problem: CheckedProblem) -> Bool[Array, ""]:
    """True only if no noise can change what any plan is paid. False if that cannot be shown."""
    if problem.decisions.moves_state:
        return jnp.asarray(False)
    dynamics = Dynamics(problem)
    state = jax.tree.map(Interval.exactly, dynamics.path.init())
    prove = _at_every_age if problem.horizon.stationary else _up_to_last_date
    return prove(dynamics, state)
