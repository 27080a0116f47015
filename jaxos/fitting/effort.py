"""An approximator's levels of effort, adapted to the device and to its memory."""

import jax.numpy as jnp

from jaxos import limits
from jaxos.fitting.approximator import Approximator, Effort
from jaxos.fitting.descent import ACCELERATOR_FEWER_UPDATES
from jaxos.fitting.registry import suitable_approximators
from jaxos.tracing.checked import CheckedProblem

LEAST_PATHS = 512
_MEMORY_SHARE = 0.6  # Of the memory, which the paths of a fit may take by default.
_ACCELERATOR_MORE_PATHS = 4  # A guess, which nobody has timed.
_COPIES_OF_TABLE = 8  # On the host and the device, by the peak memory of a fit.

_Plan = list[tuple[Approximator, Effort]]


def footprint(
    problem: CheckedProblem, approximator: Approximator, paths: int, devices: int = 1
) -> float:
    """The bytes that a fit holds on each device."""
    per_date = paths * problem.facts.state_size / devices + _COPIES_OF_TABLE * approximator.row_size
    per_path = approximator.held_in_regression + approximator.inputs + 4 * approximator.widest
    return ((problem.steps + 1) * per_date + paths * per_path) * jnp.result_type(float).itemsize


def _adapted(
    effort: Effort, problem: CheckedProblem, approximator: Approximator, memory: float
) -> Effort:
    if approximator.node_count:  # Its paths are its nodes.
        return effort
    if problem.for_accelerator:
        fewer = ACCELERATOR_FEWER_UPDATES if approximator.trains_by_descent else 1
        effort = effort._replace(
            paths=effort.paths * _ACCELERATOR_MORE_PATHS,
            updates=limits.ceil_div(effort.updates, fewer),
        )
    paths = effort.paths
    room = min(memory, limits.MEMORY) * _MEMORY_SHARE
    while paths > LEAST_PATHS and footprint(problem, approximator, paths) > room:
        paths //= 2
    return effort._replace(paths=paths)


def effort_at(
    level: int, problem: CheckedProblem, approximator: Approximator, memory: float
) -> Effort:
    """Level 0 is the least. Level 1 is the default of a fit that no pilot run will judge."""
    return _adapted(approximator.efforts(problem)[level], problem, approximator, memory)


def _attempts(
    approximator: Approximator, problem: CheckedProblem, memory: float, first: bool
) -> _Plan:
    return [
        (variant, _adapted(effort, problem, variant, memory))
        for variant, effort in approximator.attempts(problem, first)
        if not (variant.node_count and footprint(problem, variant, effort.paths) > memory)
    ]


def planned_fits(problem: CheckedProblem, memory: float) -> _Plan:
    """The fits that a search may try, in turn."""
    plan: _Plan = []
    second: _Plan = []
    for suitable in suitable_approximators(problem):
        if suitable.comes_second(problem):
            second += _attempts(suitable, problem, memory, first=True)
            continue
        # A grid can fail badly, and then even the least effort of the next kind may beat it.
        first = all(earlier.node_count for earlier, _ in plan)
        plan += _attempts(suitable, problem, memory, first)
    opening, _ = plan[0]
    place = sum(approximator == opening for approximator, _ in plan)
    return plan[:place] + second + plan[place:]
