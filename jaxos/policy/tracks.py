"""The decisions of any rule on given states, date by date. The pictures are drawn from these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxos.aliases import AnyArray, Date, KeyData, Tree
from jaxos.kinds.game import Stops
from jaxos.kinds.modes import ILLEGAL
from jaxos.kinds.walk import Choice, Situation
from jaxos.policy.batched_rule import BatchedRule
from jaxos.policy.online import Decision
from jaxos.policy.rules import Rule
from jaxos.problem.moves import Moves
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class Track(NamedTuple):
    """What a rule does at every date, as if no stop ended a path.

    Attributes:
        actions: 1 for a stop, a right used or a move to a higher mode; -1 for a move to a lower
            one, or a stop by the other side; 0 for none of these; and NaN where the rule asked for
            a move that cannot be made.
        modes: The user's mode after each date's move or, for `multiple`, the rights used.
    """

    actions: Float[AnyArray, "paths dates"]
    modes: Int[AnyArray, "paths dates"]


class _Carry(NamedTuple):
    memory: Tree
    mode: Int[Array, "1 paths"]  # As an index.


class _Outcome(NamedTuple):
    """The outcome of one date's decision."""

    track: Track
    next_mode: Int[Array, "1 paths"]
    fault: Float[Array, "1 paths"]


def modes_per_right(moves: Moves) -> int:
    """A mode divided by this is what a picture shows: for `multiple`, the rights used."""
    return 1 if moves.rights is None else moves.rights.wait


def _stop_actions(choice: Choice) -> Float[Array, "1 paths"]:
    if isinstance(choice, Stops):
        return jnp.select([choice.holder, choice.other], [1.0, -1.0], 0.0)
    return choice.astype(float)


def _outcome(moves: Moves | None, mode: Int[Array, "1 paths"], decision: Decision) -> _Outcome:
    if moves is None:
        track = Track(actions=_stop_actions(decision.choice), modes=mode)
        return _Outcome(track=track, next_mode=mode, fault=decision.fault)
    illegal = decision.choice == ILLEGAL
    next_mode = jnp.asarray(moves.targets)[decision.choice, mode]
    shown = jnp.asarray(moves.labels // modes_per_right(moves))
    actions = jnp.where(illegal, jnp.nan, jnp.sign(shown[next_mode] - shown[mode]))
    return _Outcome(
        track=Track(actions=actions, modes=shown[next_mode]),
        next_mode=next_mode,
        fault=jnp.where(illegal, 0, decision.fault),
    )


@jax.jit
def _follow(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held_mode: int | None
) -> tuple[Track, Float[Array, ""]]:
    """The track, and a number that is NaN after a fault."""
    batched = BatchedRule(Dynamics(problem), rule)
    moves = problem.moves
    paths, dates = jax.tree.leaves(states)[0].shape[:2]
    # The paths become one block: `[dates, *one_path, 1, paths]`.
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1)[..., None, :], states)

    def visit(carry: _Carry, row: tuple[Tree, Date]) -> tuple[_Carry, _Outcome]:
        state, t = row
        now = Situation(state=state, t=t, reward=None, fitted_choice=None, mode=carry.mode)
        decision = batched.decide(carry.memory, now)
        outcome = _outcome(moves, carry.mode, decision)
        mode = outcome.next_mode if held_mode is None else carry.mode
        return _Carry(memory=decision.memory, mode=mode), outcome

    first_mode = held_mode
    if first_mode is None:
        first_mode = 0 if moves is None else moves.start
    start = _Carry(
        memory=batched.init(key[:, None], paths), mode=jnp.full((1, paths), first_mode, jnp.int32)
    )
    _, outcomes = jax.lax.scan(visit, start, (states, jnp.arange(dates, dtype=jnp.int32)))
    track = jax.tree.map(lambda by_date: by_date[:, 0].T, outcomes.track)
    return track, outcomes.fault.sum()


def tracked(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held_mode: int | None = None
) -> Track:
    """What `rule` does along `states`, which are shaped `[paths, dates, ...]`.

    With `held_mode`, each path is put back in the mode with that index before every decision.
    """

    def fault_of(rule: Rule) -> Float[Array, ""]:
        _, fault = _follow(problem, rule, states, key, held_mode)
        return fault

    track, fault = _follow(problem, rule, states, key, held_mode)
    if np.isnan(fault):
        faults.explain(rule, fault_of)
    return jax.device_get(track)
