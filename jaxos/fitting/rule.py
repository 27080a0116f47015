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

_OLDEST = 2**31 - 1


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
    def ask(self, state: Tree, t: Integers | None, mode: Integers | None = None) -> Answer:
        """What the fit says of `state` at date `t`. All three may have leading batch axes."""
        horizon = self.problem.horizon
        if t is None and not horizon.stationary:
            raise TypeError("Give the date t. Only a problem with no last date can leave it out.")
        mode = self.problem.decisions.mode_index(mode)
        t = _checked_dates(
            0 if t is None else t, _OLDEST if horizon.stationary else self.problem.steps
        )
        state = as_arrays("The state", state, self.problem.facts.state)
        host.forget_error()
        answer = _answer(self, state, t, mode)
        if checks.is_traced(answer):
            return answer
        answer = jax.device_get(answer)
        if np.isnan(answer.value).any():
            host.raise_recorded_error()
            raise ValueError(
                f"The state, its reward or its features hold NaN or infinity at date {t}."
            )
        if np.isinf(answer.value).any():
            raise ValueError(f"No plan can reach end from that mode at date {t}.")
        return jax.tree.map(lambda part: part.item() if part.ndim == 0 else part, answer)


def _checked_dates(t: Integers, last: int) -> Integers:
    if checks.is_traced(t):
        return t
    for date in (np.min(t), np.max(t)) if np.ndim(t) else (t,):
        checks.integer("t", date, 0, last)
    return np.asarray(t, np.int32)


def _at_one_date(
    function: ValueFunction, state: Tree, t: Date, mode: Int[Array, " paths"]
) -> Answer:
    """For states shaped `[*one_path, paths]`."""
    dynamics = function.dynamics
    kind = dynamics.problem.decisions
    reward = dynamics.reward(state, t, mode.shape)
    date = function.at(t)
    backup = date(state, reward)
    centre = kind.in_mode(jnp.broadcast_to(date.centre[..., None], backup.value.shape), mode)
    value = jnp.where(kind.reachable(dynamics, t, mode), kind.in_mode(backup.value, mode), -jnp.inf)
    value += jnp.where(t > 0, dynamics.nan_unless_finite(state, mode.shape), 0)
    continuation = kind.in_mode(date.continuation(state, reward), mode)
    sign = dynamics.problem.sign
    return Answer(
        value=sign * (value + centre),
        continuation=jnp.where(
            dynamics.problem.horizon.is_last(t), 0, sign * (continuation + centre)
        ),
        choice=kind.user_choice(kind.in_mode(backup.choice, mode), mode),
        cancels=kind.cancels(backup.choice),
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
    return jax.tree.map(lambda part: part.reshape(batch), answer)
