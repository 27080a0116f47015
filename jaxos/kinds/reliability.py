"""Whether a sample can support an interval at all. Every kernel reports the same diagnostics."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import SCALAR, Batch, Statistic, Tree
from jaxos.kinds.certainty import is_certain
from jaxos.kinds.rounding import rounding_error, sensitivity_of_waiting
from jaxos.problem.laws import COUNT, OUTCOME
from jaxos.sampling.estimate import Estimate, Moments, assemble
from jaxos.tracing.checked import CheckedProblem

EVENTS = 25  # The blocks that must carry the variance before the normal approximation is trusted.
_SMALL_SAMPLE_SHARE = 0.1  # In a small sample, this share of the blocks is enough.
_BLIND_GROWTH = 16  # The factor by which a sample that has shown nothing grows.
_GROWTH_RESERVE = 3  # A sample with too few events grows to this many times the events needed.
# Rounding gets a warning once it can reach these shares of how far blocks of paths differ.
_COARSE_STATE = 0.01
_COARSE_REWARD = 0.1


class Diagnostics(NamedTuple):
    """Raw statistics of the paths. A martingale would hide a rare payoff or a heavy tail."""

    rewards: Statistic = SCALAR  # A path's mean reward over the dates.
    states: Statistic = SCALAR  # The sum of the numbers in its last state.


def state_checksum(state: Tree, batch: Batch) -> Float[Array, "*batch"]:
    """The sum of each path's state, which shows whether the states vary at all."""
    total = jnp.zeros(batch)
    for leaf in jax.tree.leaves(state):
        if leaf.size:
            total += leaf.astype(float).reshape(-1, *batch).sum(axis=0)
    # The sum may overflow where no part does.
    return lax.stop_gradient(jnp.nan_to_num(total, posinf=0, neginf=0))


def diagnostics_of(rewards: Float[Array, "*batch"], state: Tree) -> Diagnostics:
    """For paths with these mean `rewards`, which ended in `state`."""
    return Diagnostics(lax.stop_gradient(rewards), state_checksum(state, rewards.shape))


@dataclasses.dataclass(frozen=True)
class Doubt:
    """Why a sample cannot be trusted."""

    reason: str
    unseen: bool  # No variation was seen, so that nothing bounds the error.
    growth: float  # The factor by which the sample should grow to settle it.


def _varies(problem: CheckedProblem, moments: Moments) -> bool:
    """Whether blocks differ by more than rounding."""
    return bool(moments.deviation > problem.facts.rounding * np.abs(moments.mean))


def doubt(problem: CheckedProblem, diagnostics: Diagnostics) -> Doubt | None:
    """What is wrong with the sample behind `diagnostics`, if anything."""
    # With no last date, a path's lifetime is random even if nothing else is.
    if not (problem.facts.random or problem.horizon.stationary):
        return None
    rewards = diagnostics.rewards
    if not _varies(problem, rewards):
        may_jump = problem.facts.random_jumps or bool({COUNT, OUTCOME} & set(problem.facts.roles))
        paths_differ = may_jump or _varies(problem, diagnostics.states)
        if not paths_differ or is_certain(problem):
            return None
        reason = (
            "The reward can depend on the noise, yet was the same on every path, so the sample "
            "supports no interval. Either a rare payoff was never seen, or rounding hides the "
            "differences."
        )
        return Doubt(reason, unseen=True, growth=_BLIND_GROWTH)
    events = float(rewards.events)
    if events >= min(EVENTS, rewards.blocks * _SMALL_SAMPLE_SHARE):
        return None
    reason = (
        f"About {events:.0f} of {rewards.blocks:,} samples carry the variance of the reward. It is "
        "rare or heavy-tailed, so no interval can be relied on."
    )
    return Doubt(reason, unseen=False, growth=_GROWTH_RESERVE * EVENTS / events)


def _rounding_beside_spread(problem: CheckedProblem, diagnostics: Diagnostics) -> float:
    """How far rounding can move the value, if that is no small share of the rewards' spread."""
    rewards, states = diagnostics
    dates = problem.horizon.mean_dates
    state_error = dates * problem.facts.rounding * abs(states.mean)
    sensitivity = 0.0
    if state_error > _COARSE_STATE * states.deviation > 0:  # Only then is it worth a program.
        sensitivity = float(sensitivity_of_waiting(problem))
    error = rounding_error(problem, dates, rewards.mean, sensitivity)
    return error if error > _COARSE_REWARD * rewards.deviation > 0 else 0.0


def qualified(
    problem: CheckedProblem, diagnostics: Diagnostics, estimates: list[Estimate]
) -> list[Estimate]:
    """`estimates`, with any large rounding in their errors. A sample in doubt bounds nothing."""
    error = _rounding_beside_spread(problem, diagnostics)
    if error:
        warnings.warn(
            f"Rounding may move the value by up to {error:.2g}, which is added to the standard "
            "error. Switch on jax_enable_x64, or take large constants out of the state and reward.",
            RuntimeWarning,
            stacklevel=4,
        )
    if found := doubt(problem, diagnostics):
        warnings.warn(f"{found.reason} Use more paths.", RuntimeWarning, stacklevel=4)
        error = math.inf
    return [assemble(each.mean, each.stderr + error, each.dof) for each in estimates]
