"""The decision at date 0, which `continuous` sets aside while it extrapolates.

Where stopping at once is best, the value is that reward. It stays the same until the steps are
short enough for waiting to pay, so it would seem to have settled. The value of waiting does move
with the step, and its limit can be compared with the reward afterwards.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Date, Tree
from jaxos.kinds.checking import check_problem
from jaxos.problem.problem import Partial, Problem, StateFunction
from jaxos.tracing.checked import CheckedProblem


class FirstDate(NamedTuple):
    """What stopping at date 0 pays, times `sign`, so that the holder wants more."""

    sign: int
    reward: float  # Minus infinity if the holder may not stop.
    cancel: float  # Infinity if no other side may stop.

    def value(self, waiting: float, error: float = 0) -> float:
        """The value at date 0, from that of `waiting`. Both payments are moved by `error`."""
        moved = self.sign * error
        return self.sign * max(self.reward + moved, min(self.cancel + moved, self.sign * waiting))

    def may_be_best(self, interval: tuple[float, float]) -> bool:
        """Whether an `interval` for the value leaves open that either side stops at once."""
        least, most = sorted(self.sign * end for end in interval)
        return math.isfinite(most - least) and (self.reward >= least or self.cancel <= most)


def first_date(problem: CheckedProblem) -> FirstDate:
    """With several decisions there is no one move that waits, so nothing is set aside."""
    return FirstDate(problem.sign, *problem.decisions.first_offers())


def waiting_problem(problem: CheckedProblem) -> CheckedProblem:
    """`problem`, but that nobody may stop at date 0."""
    given = problem.given
    assert isinstance(given, Problem)
    waiting = dataclasses.replace(
        given,
        stop_at=[t for t in range(1, problem.steps + 1) if problem.allowed[t]],
        cancel=None if given.cancel is None else Partial(_cancel_after_date_0, given.cancel),
    )
    return check_problem(waiting).on(problem.platform)


def _cancel_after_date_0(
    cancel: StateFunction, state: Tree, t: Date, params: Tree
) -> Float[Array, ""]:
    return jnp.where(t > 0, cancel(state, t, params), jnp.inf)
