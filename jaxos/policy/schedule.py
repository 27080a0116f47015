"""A rule's decisions and cash along given states, in the form that `simulate` reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from jaxos.aliases import KeyData, Tree
from jaxos.policy.journal import replayed
from jaxos.policy.rules import Rule
from jaxos.tracing.checked import CheckedProblem


class Schedule(NamedTuple):
    """The first three are as in `Simulation`. Cash is NaN on a path that strays or has a fault."""

    decisions: Shaped[Array, "paths dates"]
    cash: Float[Array, "paths dates"]
    total: Float[Array, " paths"]
    strayed: Bool[Array, " paths"]  # Whether the rule chose an illegal move.
    fault: Float[Array, " paths"]  # NaN or infinite after one.


@jax.jit
def schedule_of(problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData) -> Schedule:
    """`states` are shaped `[paths, dates, ...]`, and `key` is for the rule's memory."""
    (entry, reached, _), fault, diagnostics = replayed(problem, rule, states, key)
    cash = entry.cash
    decisions = problem.decisions.reported(entry._replace(action=reached * entry.action))
    strayed = jnp.isnan(entry.action).any(axis=1)
    fault += diagnostics.rewards + jnp.where(strayed, 0, cash.sum(axis=1))
    is_spoiled = strayed | ~jnp.isfinite(fault)
    # Adding 0 also turns a cost of -0 into 0.
    cash = problem.sign * cash + jnp.where(is_spoiled, jnp.nan, 0)[:, None]
    return Schedule(decisions, cash, total=cash.sum(axis=1), strayed=strayed, fault=fault)
