"""What to fit, and how hard. Sizes follow from the problem's shape and the kind of device alone."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxos import limits
from jaxos.fitting.network import Network
from jaxos.fitting.spline import Spline
from jaxos.fitting.value_function import Approximator, architecture, spline_for
from jaxos.problem.laws import NUMBER
from jaxos.problem.oracle import OracleStep
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS

HIDDEN, SHALLOW = (32, 32), (32,)
LEAST_PATHS = 512
# Factors for the paths and the updates, and the rounds. Each rung costs about three times the last. A network's first
# two share their compiled programs.
_LADDER = ((1, 1, 1), (1, 3, 4), (4, 9, 2), (4, 27, 8), (8, 81, 16))
_SPLINE_LADDER = ((1, 0, 1), (1, 0, 4), (4, 0, 16))
_BATCH, _WIDE_BATCH, _FEWER = (
    256,
    4096,
    4,
)  # An accelerator takes larger batches, and this many times fewer.
_SWEEPS, _SPLINE_SWEEPS = 16, 40  # Of policy iteration, with no last date.
_ROUGH_WORDS, _FEW_DATES = 4, 16  # One-step means are rough from this many random numbers on.


class Effort(NamedTuple):
    paths: int
    updates: int  # For each date.
    rounds: int  # Of one-step samples for each target.


def default_approximator(problem: CheckedProblem) -> Approximator:
    """For a fit that no pilot judges. An oracle's reward may depend on more than the present, which a spline sees."""
    spline = None if isinstance(problem.given.step, OracleStep) else spline_for(problem)
    return spline or architecture(problem, HIDDEN)


def _needs_little(problem: CheckedProblem, network: Network) -> bool:
    """Whether least squares on one layer of random units is likely to do. It needs no optimizer, and half the work.

    Where a few features sum up many things that each have their own noise, the error of the one-step means outweighs
    that of such a fit. It cannot follow a jump, and its error adds up over the dates.
    """
    facts, plain = problem.facts, problem.moves is None and 0 < problem.steps <= _FEW_DATES
    summed_up = facts.features > 0 and len(facts.roles) >= max(
        facts.features, facts.state_size, _ROUGH_WORDS
    )
    return plain and summed_up and not (network.pooled or facts.random_jumps)


def ladder(problem: CheckedProblem, memory: float) -> list[tuple[Approximator, Effort]]:
    """The fits that a search may try in turn."""
    spline, network = spline_for(problem), architecture(problem, HIDDEN)

    def fits(approximator: Approximator, rungs: range) -> list[tuple[Approximator, Effort]]:
        return [(approximator, effort_at(rung, problem, approximator, memory)) for rung in rungs]

    networks = fits(network, range(bool(spline), len(_LADDER)))
    if not spline:
        untrained = architecture(problem, SHALLOW), networks[0][1]._replace(updates=0)
        return [untrained, *networks] if _needs_little(problem, network) else networks
    splines = fits(spline, range(len(_SPLINE_LADDER)))
    return splines + networks if default_approximator(problem) == spline else splines[:1] + networks


def footprint(
    problem: CheckedProblem, approximator: Approximator, paths: int, devices: int = 1
) -> float:
    """The bytes that a fit holds on each device."""
    states = (problem.steps + 1) * (
        paths * problem.facts.state_size / devices + 3 * approximator.row_size
    )
    regression = paths * (2 * approximator.terms + approximator.inputs + 4 * approximator.widest)
    return (states + regression) * jnp.result_type(float).itemsize


def effort_at(
    rung: int, problem: CheckedProblem, approximator: Approximator, memory: float
) -> Effort:
    # Over many dates the value function moves little from one to the next, and the weights carry over.
    paths = 8192 if problem.steps <= 64 else 4096 if problem.steps <= 256 else 2048
    updates = int(min(max(1000 / max(problem.steps, 1) ** 0.5, 30), 300))
    more_paths, more_updates, rounds = (
        _SPLINE_LADDER if isinstance(approximator, Spline) else _LADDER
    )[rung]
    if isinstance(approximator, Spline):
        paths, wide = 1024 * 2 ** (len(approximator.flags) + 2 * problem.infinite_horizon), 1
    else:
        wide = 2 if approximator.pooled > 12 else 1
        if (
            approximator.channels > 1
        ):  # How the numbers of one thing act together takes many steps to learn.
            updates *= 6 // wide
    paths *= more_paths * wide * (4 if problem.for_accelerator else 1)
    while (
        paths > LEAST_PATHS
        and footprint(problem, approximator, paths) > min(memory, limits.MEMORY) * 0.6
    ):
        paths //= 2
    return Effort(
        paths,
        -(-updates * more_updates * wide // (_FEWER if problem.for_accelerator else 1)),
        rounds,
    )


def points_for(problem: CheckedProblem, approximator: Approximator) -> int:
    """The one-step samples in a round of the bounds. On one random number, a spline's means are exact with fewer."""
    return (
        POINTS // 2
        if isinstance(approximator, Spline) and problem.facts.roles == NUMBER
        else POINTS
    )


def batch_size(problem: CheckedProblem) -> int:
    return _WIDE_BATCH if problem.for_accelerator else _BATCH


def schedule(
    problem: CheckedProblem, approximator: Approximator, effort: Effort, fresh: bool
) -> np.ndarray:
    """The regressions of a fit in turn, as rows: the date, the date whose weights it starts from, and the updates."""
    if problem.infinite_horizon:
        return np.tile(
            [0, 0, effort.updates],
            (_SPLINE_SWEEPS if isinstance(approximator, Spline) else _SWEEPS, 1),
        )
    # The first dates to be fitted start from random weights, and lie near the reward's kinks: they get more.
    extra = (
        max(2 * effort.updates, 600 // (_FEWER if problem.for_accelerator else 1))
        if fresh and effort.updates
        else 0
    )
    rows = []
    for t in range(problem.steps - 1, -1, -1):
        updates = (
            int(effort.updates + extra / (problem.steps - t) ** 1.5) if t else 0
        )  # Date 0 has only one state.
        if (
            problem.for_accelerator
        ):  # Every loop has the same length there, so more updates take more turns.
            turns = max(math.floor(updates / max(effort.updates, 1) + 0.5), 1)
            rows += [(t, t + (fresh and not turn), effort.updates) for turn in range(turns)]
        else:
            rows.append((t, t + fresh, updates))
    return np.array(rows)
