"""The paper's own problem: one stop, by a last date."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.kinds.kind import Terminal
from jaxos.kinds.reward_process import Paths, RewardProcess, Seen
from jaxos.kinds.rounding import Sensitivity
from jaxos.kinds.stopping import Stopping
from jaxos.kinds.walk import Situation, Walk, WalkResult, with_score
from jaxos.tracing.checked import CheckedProblem

_RAREST_FLOOR = 500  # The least reward is a floor if more than one path in this many gets just it.


class _Progress(NamedTuple):
    """What the rule has done so far on each path."""

    stopped: Bool[Array, "*batch"]
    earned: Float[Array, "*batch"]
    rounding: Sensitivity
    peak: Float[Array, "*batch"] | None
    memory: Tree
    fault: Float[Array, "*batch"]


def _apply_rule(walk: Walk, progress: _Progress, paths: Paths, seen: Seen, t: Date) -> _Progress:
    situation = Situation(paths.state, t, seen.raw, seen.fitted_choice)
    stop, memory, fault = walk.decide(progress.memory, situation)
    payoff = with_score(paths.net(seen.reward), paths.weight, walk.baseline)
    discount = walk.dynamics.discount_factor(t)
    peak = progress.peak
    if peak is not None:
        peak = jnp.where(walk.dynamics.allowed(t), jnp.maximum(peak, seen.reward), peak)
    return _Progress(
        stopped=progress.stopped | stop,
        earned=jnp.where(stop & ~progress.stopped, payoff, progress.earned),
        rounding=progress.rounding.after(
            walk.sensitivities, paths.state, t, t, discount, progress.stopped
        ),
        peak=peak,
        memory=memory,
        fault=progress.fault + fault,
    )


class OneStop(Stopping):
    """The best plan in hindsight is the date with the largest Z - M."""

    expandable = True

    @staticmethod
    def suits(problem: CheckedProblem) -> bool:
        return True

    @property
    def first_stop_apart(self) -> bool:
        return bool(self.problem.allowed[0])

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree = None) -> WalkResult:
        batch = (keys.shape[1], lanes)
        start = _Progress(
            stopped=jnp.zeros(batch, bool),
            earned=jnp.zeros(batch),
            rounding=Sensitivity.none(batch),
            peak=jnp.full(batch, -jnp.inf, float) if walk.importance else None,
            memory=memory,
            fault=jnp.zeros(batch),
        )
        process = RewardProcess(
            walk.dynamics, walk.martingale, keys, walk.differentiable, walk.importance
        )
        walked = process.walk(lanes, functools.partial(_apply_rule, walk), start)
        progress = walked.notes
        earned = progress.earned + progress.fault
        return WalkResult(
            earned=earned,
            best=walked.paths.maxima[0],
            worst=earned,
            rounding_sensitivity=progress.rounding.total,
            diagnostics=walked.diagnostics,
            peak=progress.peak,
            shifted=walked.paths.shifted,
            memory=progress.memory,
        )

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal:
        """The floor is the least reward, if many paths get exactly that: 0 for an option."""
        least = rewards.min()
        is_floor = (rewards == least).sum(dtype=float) > len(rewards) // _RAREST_FLOOR + 1
        if self.problem.given.running is not None:
            is_floor = jnp.asarray(False)  # What has accrued differs from date to date.
        elif self.problem.has_running_or_discount:
            is_floor &= least == 0  # Only 0 is worth the same at every date.
        # Differences from one of the rewards lose no digits to a large constant.
        centre = rewards[0] + jnp.where(plain, rewards - rewards[0], 0).sum() / plain.sum()
        return Terminal(centre=centre, floor=jnp.where(is_floor, least, -jnp.inf))
