"""How hard to fit. Sizes follow from the problem's shape alone, so that a key decides the result."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxos import limits
from jaxos.tracing.admitted import Admitted
from jaxos.warm_start.network import Network

HIDDEN = (32, 32)
LEAST_PATHS = 512
# Each rung costs about three times the last. The first two share their compiled programs.
_LADDER = ((1, 1, 1), (1, 3, 4), (4, 9, 2), (4, 27, 8), (8, 81, 16))
RUNGS = len(_LADDER)


class Effort(NamedTuple):
    paths: int
    updates: int  # For each date.
    rounds: int  # Of one-step samples for each target.


def footprint(problem: Admitted, network: Network, paths: int, devices: int = 1) -> float:
    """The bytes that a fit holds on each device."""
    states = (problem.steps + 1) * (paths * problem.facts.state_size / devices + 3 * network.size)
    regression = paths * (2 * network.terms + network.inputs + 4 * network.widest)
    return (states + regression) * jnp.result_type(float).itemsize


def effort_at(rung: int, problem: Admitted, network: Network, memory: float) -> Effort:
    # Over many dates the value function moves little from one to the next, and the weights carry over.
    paths = 8192 if problem.steps <= 64 else 4096 if problem.steps <= 256 else 2048
    updates = int(min(max(1000 / problem.steps**0.5, 30), 300))
    more_paths, more_updates, rounds = _LADDER[rung]
    wide = 2 if network.pooled > 12 else 1
    paths *= more_paths * wide
    while paths > LEAST_PATHS and footprint(problem, network, paths) > min(memory, limits.MEMORY) * 0.6:
        paths //= 2
    return Effort(paths, updates * more_updates * wide, rounds)
