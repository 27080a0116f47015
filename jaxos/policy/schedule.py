"""A rule's decisions and cash along given states, in the form that `simulate` reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from jaxos.aliases import KeyData, Tree
from jaxos.kinds.registry import kind_of
from jaxos.policy.journal import replayed
from jaxos.policy.rules import Rule
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class Schedule(NamedTuple):
    """The first three are as in `Simulation`. Cash is NaN on a path that strays or has a fault."""

    decisions: Shaped[Array, "paths dates"]
    cash: Float[Array, "paths dates"]
    total: Float[Array, " paths"]
    strayed: Bool[Array, " paths"]  # Whether the rule chose an illegal move.
    fault: Float[Array, " paths"]  # NaN or infinite after one.


def _paid_early(
    problem: CheckedProblem, states: Tree, goes_on: Bool[Array, "paths dates"]
) -> Float[Array, "paths dates"]:
    """Moves what is `paid` from the date of the stop to the dates on which it changes hands."""
    dynamics = Dynamics(problem)
    dates = jnp.arange(goes_on.shape[1], dtype=jnp.int32)
    along_a_path = jax.vmap(
        lambda state, t: dynamics.discount_factor(t) * dynamics.path.paid(state, t)
    )
    so_far = jax.vmap(along_a_path, in_axes=(0, None))(states, dates)
    return problem.sign * jnp.diff(jnp.where(goes_on, so_far, 0), axis=1, prepend=0)


@jax.jit
def schedule_of(problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData) -> Schedule:
    """`states` are shaped `[paths, dates, ...]`, and `key` is for the rule's memory."""
    (actions, decisions, cash), fault, diagnostics = replayed(problem, rule, states, key)
    if problem.moves is None:
        stops = actions != 0
        stops_so_far = stops.cumsum(axis=1)
        is_over = stops_so_far > stops
        dtype = jnp.int32 if kind_of(problem).two_sided else bool
        decisions = jnp.where(is_over, 0, actions).astype(dtype)
        cash = jnp.where(is_over, 0, cash)
        if problem.given.paid is not None:
            cash += _paid_early(problem, states, goes_on=stops_so_far == 0)

    strayed = jnp.isnan(actions).any(axis=1)
    fault += diagnostics.rewards + jnp.where(strayed, 0, cash.sum(axis=1))
    is_spoiled = strayed | ~jnp.isfinite(fault)
    # Adding 0 also turns a cost of -0 into 0.
    cash = problem.sign * cash + jnp.where(is_spoiled, jnp.nan, 0)[:, None]
    return Schedule(decisions, cash, total=cash.sum(axis=1), strayed=strayed, fault=fault)
