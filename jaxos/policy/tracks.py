"""The decisions of any rule on given states, date by date. The pictures are drawn from these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxos.aliases import AnyArray, KeyData, Tree
from jaxos.policy.journal import replayed
from jaxos.policy.rules import Rule
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem


class Track(NamedTuple):
    """What a rule does at every date, as if no stop ended a path.

    Attributes:
        actions: 1 for a stop, a right used or a move to a higher mode; -1 for a move to a lower
            one, or a stop by the other side; 0 for none of these; and NaN where the rule asked for
            a move that cannot be made.
        modes: The user's mode after each date's move or, for `multiple`, the rights used.
        reached: Whether no earlier decision had ended the path.
    """

    actions: Float[AnyArray, "paths dates"]
    modes: Int[AnyArray, "paths dates"]
    reached: Bool[AnyArray, "paths dates"]

    @property
    def events(self) -> Bool[np.ndarray, "paths dates"]:
        """Where the rule acts: at each move, or at the first stop, which ends the path."""
        return np.asarray(self.reached) & (np.nan_to_num(self.actions) != 0)


@jax.jit
def _follow(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held_mode: int | None
) -> tuple[Track, Float[Array, ""]]:
    """The track, and a number that is NaN after a fault."""
    (entry, reached, _), fault, _ = replayed(problem, rule, states, key, held_mode)
    return Track(jnp.sign(entry.action), entry.mode, reached), fault.sum()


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
