"""The Bellman step that the kinds with a single stop share, with a last date or without.

value = max(reward, running + discount * E[value at the next state])
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Tree
from jaxos.kinds.kind import FittedDate, Kind
from jaxos.kinds.walk import Backup, Choice, Entry, Situation
from jaxos.tracing.dynamics import Dynamics


class Stopping(Kind):
    """A choice is whether to stop."""

    def continuation(self, date: FittedDate, state: Tree, reward: Array) -> Float[Array, "*batch"]:
        dynamics = date.dynamics
        onward = date.predict(state, reward).reshape(reward.shape)
        if self.problem.has_running_or_discount:
            # This is discount * (onward + centre) - centre, in an order that loses no digits.
            discounted = dynamics.discount * onward + (dynamics.discount - 1) * date.centre
            onward = dynamics.running(state, date.t, reward.shape) + discounted
        low, high = date.limits
        return jnp.clip(onward, low - date.centre, high - date.centre)

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        return self._stop_or(date.continuation(state, reward), date, reward)

    def _stop_or(self, onward: Float[Array, "*batch"], date: FittedDate, reward: Array) -> Backup:
        """The better of stopping and of `onward`, as far as the date leaves a choice."""
        now = reward - date.centre
        allowed = date.dynamics.allowed(date.t)
        last = self.is_last(date.t)
        value = jnp.where(last, now, jnp.where(allowed, jnp.maximum(now, onward), onward))
        worthwhile = (now >= onward) & (reward > date.floor)
        return Backup(value, choice=last | (allowed & worthwhile))

    def legal_choice(
        self, dynamics: Dynamics, wanted: Choice, now: Situation
    ) -> Bool[Array, "*batch"]:
        return (wanted & dynamics.allowed(now.t)) | self.is_last(now.t)

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        assert now.reward is not None
        payment = jnp.where(choice, now.reward, dynamics.running(now.state, now.t, choice.shape))
        return Entry(
            action=choice.astype(float),
            mode=jnp.zeros(choice.shape, jnp.int32),
            cash=dynamics.discount_factor(now.t) * payment,
        )
