"""`simulate`: sample paths, for a look at a problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.kinds.checking import check_problem
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class Simulation(NamedTuple):
    """Sample paths. Each leaf of `states` is `[paths, steps + 1, ...]`, and `rewards` is `[paths, steps + 1]`.

    The rewards are what `reward` gives, with no `running` and no `discount`.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.iid_uniform(4), paths=2)
    """

    states: Tree
    rewards: Array


@functools.partial(jax.jit, static_argnames=("paths", "steps"))
def _simulated(problem: CheckedProblem, key: KeyData, paths: int, steps: int) -> Simulation:
    dynamics = Dynamics(problem)
    states = dynamics.trajectories(streams.block_keys(key, jnp.arange(paths)), 1, steps)
    dates = jnp.arange(steps + 1, dtype=jnp.int32)

    def paid(row: tuple[Tree, Array]) -> Array:
        reward = dynamics.reward(*row, (paths, 1))
        if dynamics.moves is None:
            return reward
        return jnp.where(dynamics.moves.usable(row[1])[..., None, None], reward, -jnp.inf).max(
            axis=(0, 1)
        )

    rewards = problem.sign * jax.lax.map(paid, (states, dates))
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], -1, 0), Simulation(states, rewards))


def _drawn(sample: Simulation) -> Tree:
    """All that must be finite."""
    return jax.tree.map(lambda x: x[:, 1:], sample.states), sample.rewards


@streams.key_first
def simulate(
    key: Any,
    problem: Problem | Switching,
    *,
    paths: int = 1000,
    steps: int | None = None,
    memory: float = limits.MEMORY,
) -> Simulation:
    """The states and rewards of independent paths. It is pure, and can be traced.

    `steps` is the last date to simulate, which a problem with no last date needs. With several decisions, `rewards` is
    the most that any move pays.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.max_call(dim=5), paths=100)
    >>> states.shape, rewards.shape
    ((100, 10, 5), (100, 10))
    """
    checked, paths = check_problem(problem), checks.integer("paths", paths)
    if steps is None and checked.infinite_horizon:
        raise ValueError(
            "This problem has no last date, so give the number of dates to simulate, as steps=100."
        )
    steps = (
        checked.steps
        if steps is None
        else checks.integer("steps", steps, 1, checked.steps or streams.MAX_DATES)
    )
    numbers = 2 * paths * (steps + 1) * (checked.facts.state_size + 1)
    limits.check_memory(
        "The simulation",
        numbers * jnp.result_type(float).itemsize,
        memory,
        "Use fewer paths or steps",
    )
    run = functools.partial(
        _simulated, key=streams.derive(streams.key_data(key), "simulate"), paths=paths, steps=steps
    )
    result = run(checked)
    if not checks.is_traced(result) and not faults.all_finite(_drawn(jax.device_get(result))):
        faults.explain(checked, lambda problem: _drawn(run(problem)))
    return result
