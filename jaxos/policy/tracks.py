"""The decisions of any rule on given states, date by date."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import KeyData, Tree
from jaxos.expansion.walks import Situation
from jaxos.policy.evaluation import BatchedRule
from jaxos.policy.rules import Rule
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class Track(NamedTuple):
    """Each is `[paths, dates]`."""

    acts: Any  # 1 for a stop, a right used or a move to a higher mode, -1 for a lower one, and NaN for no legal move.
    modes: Any  # After each date's move: the mode, or the rights used.


@jax.jit
def _decisions(
    problem: CheckedProblem, rule: Rule, states: Tree, held: Any, key: KeyData
) -> tuple[Track, Array]:
    batched, moves = BatchedRule(Dynamics(problem), rule), problem.moves
    states = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[..., None, :], states)
    (dates, *_, count) = jax.tree.leaves(states)[0].shape

    def date(carry: Tree, row: tuple[Tree, Array]) -> tuple[Tree, tuple[Track, Array]]:
        (memory, mode), (state, t) = carry, row
        choice, memory, health = batched.decide(memory, Situation(state, t, None, None, mode))
        if moves is None:
            return (memory, mode), (Track(choice[0].astype(float), mode[0]), health)
        following, shown = (
            jnp.asarray(moves.targets)[choice, mode],
            jnp.asarray(moves.labels // (moves.rights.wait if moves.rights else 1)),
        )
        acts = jnp.where(choice < 0, jnp.nan, jnp.sign(shown[following] - shown[mode]))
        return (memory, following if held is None else mode), (
            Track(acts[0], shown[following][0]),
            jnp.where(choice < 0, 0, health),
        )

    mode = jnp.broadcast_to(
        jnp.asarray((moves.start if moves else 0) if held is None else held, jnp.int32), (1, count)
    )
    track, health = jax.lax.scan(
        date,
        (batched.init(key[:, None], count), mode),
        (states, jnp.arange(dates, dtype=jnp.int32)),
    )[1]
    return Track(*(x.T for x in track)), health.sum()


def tracked(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held: Any = None
) -> Track:
    """For `states` shaped `[paths, dates, ...]`. With `held`, each path stays in the mode with that index."""
    run = functools.partial(_decisions, problem, states=states, held=held, key=key)
    track, health = run(rule)
    if np.isnan(health):
        faults.explain(rule, lambda rule: run(rule)[1])
    return jax.device_get(track)
