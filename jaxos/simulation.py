"""`simulate`: sample paths, for a look at a problem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos import checks, limits
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.kinds.checking import check_params, check_problem
from jaxos.problem.problem import Problem
from jaxos.problem.ranges import within_ranges
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class Simulation(NamedTuple):
    """Sample paths.

    Attributes:
        states: Each leaf is shaped `[paths, steps + 1, ...]`.
        rewards: What `reward` gives, with no `running` and no `discount`: `[paths, steps + 1]`.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.iid_uniform(4), paths=2)
    """

    states: Tree
    rewards: Float[Array, "paths dates"]


def _best_reward(dynamics: Dynamics, state: Tree, t: Date, paths: int) -> Float[Array, "paths 1"]:
    """The reward of stopping or, with several decisions, the most that any move pays."""
    reward = dynamics.reward(state, t, (paths, 1))
    if dynamics.moves is None:
        return reward
    usable = dynamics.payable(t)[..., None, None]
    return jnp.where(usable, reward, -jnp.inf).max(axis=(0, 1))


def _paths_first(leaf: Array) -> Array:
    """From the library's `[dates, ..., paths, 1]` to the user's `[paths, dates, ...]`."""
    return jnp.moveaxis(leaf[..., 0], -1, 0)


@functools.partial(jax.jit, static_argnames=("paths", "steps"))
def _simulated(problem: CheckedProblem, key: KeyData, paths: int, steps: int) -> Simulation:
    dynamics = Dynamics(problem)
    # Each path is a block of its own, so asking for more paths leaves the first ones as they were.
    keys = streams.block_keys(key, jnp.arange(paths))
    states = dynamics.trajectories(keys, 1, steps)

    def reward_at(row: tuple[Tree, Date]) -> Float[Array, "paths 1"]:
        state, t = row
        reward = _best_reward(dynamics, state, t, paths)
        # No step leaves the last date, so its chances need not be valid.
        return jnp.where(t < steps, dynamics.with_law_fault(reward, state), reward)

    dates = jnp.arange(steps + 1, dtype=jnp.int32)
    rewards = problem.sign * jax.lax.map(reward_at, (states, dates))
    return jax.tree.map(_paths_first, Simulation(states=states, rewards=rewards))


def _must_be_finite(simulation: Simulation) -> Simulation:
    """All but the state at date 0, where a running maximum may start at `-inf`."""
    later_states = jax.tree.map(lambda leaf: leaf[:, 1:], simulation.states)
    return simulation._replace(states=later_states)


def _checked_steps(problem: CheckedProblem, steps: int | None) -> int:
    last_date = problem.given.steps
    if steps is not None:
        return checks.integer("steps", steps, least=1, most=last_date or streams.MAX_DATES)
    if last_date is None:
        raise ValueError(
            "This problem has no last date, so give the number of dates to simulate, as steps=100."
        )
    return last_date


def _check_memory(problem: CheckedProblem, paths: int, steps: int, memory: float) -> None:
    numbers = paths * (steps + 1) * (problem.facts.state_size + 1)
    # The result is held twice while its axes are reordered.
    needed = 2 * numbers * jnp.result_type(float).itemsize
    limits.check_memory("The simulation", needed, memory, "Use fewer paths or steps")


def _nan_unless(is_valid: Array | bool, leaf: Array) -> Array:
    return jnp.where(is_valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


@streams.key_first
def simulate(
    key: Key,
    problem: Problem | Switching,
    *,
    paths: int = 1000,
    steps: int | None = None,
    memory: float = limits.MEMORY,
) -> Simulation:
    """The states and rewards of independent paths. It is pure, and can be traced.

    `steps` is the last date to simulate, which a problem with no last date needs. With several
    decisions, `rewards` is the most that any move pays.

    >>> problem = jaxos.models.max_call(dim=5)
    >>> states, rewards = jaxos.simulate(jax.random.key(0), problem, paths=100)
    >>> states.shape, rewards.shape
    ((100, 10, 5), (100, 10))
    """
    checked = check_problem(problem)
    check_params(checked.given)
    paths = checks.integer("paths", paths)
    steps = _checked_steps(checked, steps)
    _check_memory(checked, paths, steps, memory)

    own_key = streams.derive(streams.key_data(key), "simulate")
    run = functools.partial(_simulated, key=own_key, paths=paths, steps=steps)
    simulation = run(checked)
    if checks.is_traced(simulation):
        return jax.tree.map(
            functools.partial(_nan_unless, within_ranges(checked.given)), simulation
        )
    if not faults.all_finite(_must_be_finite(jax.device_get(simulation))):
        faults.explain(checked, lambda problem: _must_be_finite(run(problem)))
    return simulation
