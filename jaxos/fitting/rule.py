"""What a fit says of the states that a user gives it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos import calls, checks
from jaxos.aliases import AnyArray, Date, Tree
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds.walk import Choice
from jaxos.problem import host
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.path import as_arrays

Integers = Int[AnyArray, "..."] | int
"""Dates or modes from a user: one, or an array with the batch axes first."""


class Answer(NamedTuple):
    """In the problem's own sign. For one state on the host, each is a Python scalar."""

    value: Float[AnyArray, "..."]
    continuation: Float[AnyArray, "..."]
    choice: Choice  # As a user's policy gives it: whether to stop, or the next mode.
    cancels: Bool[AnyArray, "..."] | None  # Whether the other side stops, if there is one.


class FittedRule(NamedTuple):
    """What a `Fit` or its policy holds, as the library sees it."""

    problem: CheckedProblem
    values: ValueTable

    @calls.public
    def ask(
        self, state: Tree, t: Integers | None, mode: Integers | None = None, to_act: bool = False
    ) -> Answer:
        """What the fit says of `state` at date `t`. All three may have leading batch axes."""
        decisions = self.problem.decisions
        # An action needs a date after it.
        t = self.problem.horizon.checked_dates(t, following=to_act and decisions.moves_state)
        mode = decisions.mode_index(mode)
        state = as_arrays("The state", state, self.problem.given_state)
        host.forget_error()
        answer = _answer(self, state, t, mode)
        if checks.is_traced(answer):
            return answer
        answer = jax.device_get(answer)
        if np.isnan(answer.value).any():
            host.raise_recorded_error()
            raise ValueError(f"{self.problem.decisions.reply.no_value} at date {t}.")
        if np.isinf(answer.value).any():
            raise ValueError(f"{self.problem.decisions.reply.no_plan} at date {t}.")
        return jax.tree.map(lambda part: part.item() if part.ndim == 0 else part, answer)


def _at_one_date(
    function: ValueFunction, state: Tree, t: Date, mode: Int[Array, " paths"]
) -> Answer:
    """For states shaped `[*one_path, paths]`."""
    dynamics = function.dynamics
    kind = dynamics.problem.decisions
    value, continuation, choice = kind.verdict(function.at(t), state, mode.shape, mode)
    value += jnp.where(t > 0, dynamics.nan_unless_finite(state, mode.shape), 0)
    sign = dynamics.problem.sign
    return Answer(
        sign * value, sign * continuation, kind.user_choice(choice, mode), kind.cancels(choice)
    )


def _of_one_path(function: ValueFunction, state: Tree, t: Date, mode: Int[Array, ""]) -> Answer:
    return _at_one_date(function, branch(state), t, mode[None])


@jax.jit
def _answer(rule: FittedRule, state: Tree, t: Int[Array, "..."], mode: Int[Array, "..."]) -> Answer:
    dynamics = Dynamics(rule.problem)
    function = ValueFunction(dynamics, rule.values)
    leading_axes = jnp.broadcast_shapes(t.shape, mode.shape)
    state, batch = dynamics.path.batched("The state", state, leading_axes)
    t = t.astype(jnp.int32)
    mode = jnp.broadcast_to(mode, batch).reshape(-1)
    if t.ndim == 0:
        answer = _at_one_date(function, state, t, mode)
    else:  # Each path reads the weights of its own date.
        each = jax.vmap(functools.partial(_of_one_path, function), in_axes=(-1, 0, 0))
        answer = each(state, jnp.broadcast_to(t, batch).reshape(-1), mode)
    # An action may be an array, whose axes come last.
    return jax.tree.map(lambda part: part.reshape(batch + part.shape[1 + (t.ndim > 0) :]), answer)
