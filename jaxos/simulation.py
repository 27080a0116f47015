"""`simulate`: sample paths, for a look at a problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks, limits
from jaxos.problem.problem import Problem, Tree
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.admitted import Admitted, admit
from jaxos.tracing.dynamics import Dynamics


class Simulation(NamedTuple):
    """Sample paths. Each leaf of `states` is `[paths, steps + 1, ...]`, and `rewards` is `[paths, steps + 1]`.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.iid_uniform(4), paths=2)
    """

    states: Tree
    rewards: Array


@functools.partial(jax.jit, static_argnames="paths")
def _simulated(problem: Admitted, key: streams.Words, paths: int) -> Simulation:
    dynamics = Dynamics(problem)
    states = dynamics.trajectories(streams.block_keys(key, jnp.arange(paths)), 1)
    dates = jnp.arange(problem.steps + 1, dtype=jnp.int32)
    rewards = problem.sign * jax.lax.map(lambda row: dynamics.reward(row[0], row[1], (paths, 1)), (states, dates))
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], -1, 0), Simulation(states, rewards))


@streams.key_first
def simulate(key: Any, problem: Problem, *, paths: int = 1000, memory: float = limits.MEMORY) -> Simulation:
    """The states and rewards of independent paths. It is pure, and can be traced.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.max_call(dim=5), paths=100)
    >>> states.shape, rewards.shape
    ((100, 10, 5), (100, 10))
    """
    admitted, paths = admit(problem), checks.integer("paths", paths)
    numbers = 2 * paths * (admitted.steps + 1) * (admitted.facts.state_size + 1)
    limits.check_memory("The simulation", numbers * jnp.result_type(float).itemsize, memory, "Use fewer paths or steps")
    run = functools.partial(_simulated, key=streams.derive(streams.words(key), "simulate"), paths=paths)
    result = run(admitted)
    if not checks.is_traced(result):
        later = jax.tree.map(lambda x: jax.device_get(x)[:, 1:], result.states)
        if not faults.all_finite((later, result.rewards)):
            faults.explain(admitted, run)
    return result
