"""The paper's reward process Z, along batches of paths, for a problem that stops once.

    Z_t = the running rewards before t + discount^t * reward_t        Z^1_t = Z_t - M_t

The martingale M is that of a value function, or 0 if there is none. This module holds all that goes
into Z^1 and that the paper has no need of: running rewards, the floor and likelihood ratios.
`jaxos.expansion.recursion` builds the deeper levels on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.kinds.reliability import Diagnostics, diagnostics_of
from jaxos.kinds.walk import Martingale, above_floor, every_date
from jaxos.tracing.dynamics import Dynamics

Maxima = tuple[Float[Array, "*batch"], ...]


class Paths(NamedTuple):
    """All that a batch of paths remembers. Parts that a problem has no use for are None."""

    state: Tree
    maxima: Maxima  # The running maxima of Z^1, Z^2, ...
    martingale: Float[Array, "*batch"] | None  # M so far.
    expected: Float[Array, "*batch"] | None  # The mean of the value at the date that comes next.
    weight: Float[Array, "*batch"] | None  # 1, with the derivative of the noise's likelihood.
    accrued: Float[Array, "*batch"] | None = None  # The running rewards so far, discounted.

    @property
    def batch(self) -> Batch:
        return self.maxima[0].shape

    def net(self, payoff: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """`payoff` less the martingale."""
        return payoff if self.martingale is None else payoff - self.martingale


class Seen(NamedTuple):
    """What one date shows."""

    reward: Float[Array, "*batch"]  # Z: all that a stop now has earned, as of date 0.
    deepest: Float[Array, "*batch"]  # The deepest Z^k, or -inf at a date that does not count.
    raw: Float[Array, "*batch"]  # What the reward function gave.


class _Walking(NamedTuple):
    paths: Paths
    mean_reward: Float[Array, "*batch"]  # Over the dates that allow stopping, as far as visited.


class RewardProcess:
    """Z^1 and its running maximum, for the blocks with `keys`."""

    levels = 1
    """How many running maxima a path carries."""

    def __init__(
        self,
        dynamics: Dynamics,
        martingale: Martingale | None,
        keys: KeyData,
        differentiable: bool = False,
    ) -> None:
        self._dynamics = dynamics
        self._martingale = martingale
        self._keys = keys
        self._differentiable = differentiable
        # An oracle draws a whole future in one call. A martingale needs single steps instead.
        self._draw_future = dynamics.complete if martingale is None else None

    def start(self, count: int) -> Paths:
        """`count` paths for each block, before their visit to date 0."""
        batch = (self._keys.shape[1], count)
        zero = None if self._martingale is None else jnp.zeros(batch)
        return Paths(
            state=self._dynamics.start(batch),
            maxima=(jnp.full(batch, -jnp.inf, float),) * self.levels,
            martingale=zero,
            expected=zero,
            weight=jnp.ones(batch) if self._differentiable else None,
            accrued=jnp.zeros(batch) if self._dynamics.problem.has_running_or_discount else None,
        )

    def anticipate(self, paths: Paths, t: Date) -> Paths:
        """Do all that date `t` needs of the state one date earlier."""
        dynamics = self._dynamics
        if paths.accrued is not None:
            running = dynamics.running(paths.state, t - 1, paths.batch)
            paid = dynamics.discount_factor(t - 1) * running
            paths = paths._replace(accrued=paths.accrued + paid)
        if self._martingale is None:
            return paths
        expected = self._martingale.expected(self._keys, paths.state, t, paths.batch)
        return paths._replace(expected=expected)

    def advance(
        self, paths: Paths, noise: Tree, t: Date, ahead: list[Array] | None = None
    ) -> Paths:
        """Step to date `t`. `ahead` is the step's work on the noise alone, if that is done."""
        paths = self.anticipate(paths, t)
        step = self._dynamics.step
        state = step(paths.state, noise, t) if ahead is None else step.resume(paths.state, ahead, t)
        if paths.weight is not None:
            likelihood = self._dynamics.likelihood(noise, paths.state)
            paths = paths._replace(weight=paths.weight * likelihood)
        return paths._replace(state=state)

    def visit(self, paths: Paths, t: Date) -> tuple[Paths, Seen]:
        """Enter date `t` in the martingale and in the running maxima."""
        raw = self._dynamics.reward(paths.state, t, paths.batch)
        reward = raw
        if paths.accrued is not None:
            reward = paths.accrued + self._dynamics.discount_factor(t) * raw
        z = reward
        if self._martingale is not None:
            assert paths.martingale is not None and paths.expected is not None
            value = self._martingale.value(paths.state, t, raw).value
            increment = self._dynamics.discount_factor(t) * (value - paths.expected)
            paths = paths._replace(martingale=paths.martingale + jnp.where(t > 0, increment, 0))
            z = paths.net(above_floor(reward, self._martingale.floor, t == self._dynamics.steps))
        maxima, deepest = self._enter(paths, z, t)
        return paths._replace(maxima=maxima), Seen(reward, deepest, raw)

    def _enter(self, paths: Paths, z: Array, t: Date) -> tuple[Maxima, Float[Array, "*batch"]]:
        """The running maxima once Z^1_t is `z`, and the deepest level at this date."""
        if not self._dynamics.always_allowed:
            z = jnp.where(self._dynamics.allowed(t), z, -jnp.inf)
        return (jnp.maximum(paths.maxima[0], z),), z

    def walk(self, count: int, together: int = 1) -> tuple[Paths, Diagnostics]:
        """Take `count` fresh paths of each block to the end, `together` dates in a batch."""
        paths = self.start(count)
        if self._draw_future is not None:
            first = jnp.int32(0)
            noise = self._dynamics.noise(self._keys, first, count)
            paths = paths._replace(state=self._draw_future(paths.state, noise, first))
        start = _Walking(paths, mean_reward=jnp.zeros(paths.batch))
        paths, mean_reward = every_date(
            self._dynamics, self._arrive, self._visit_and_add, start, together
        )
        fault = jnp.where(jnp.isnan(paths.maxima[0]), jnp.nan, 0)
        return paths, diagnostics_of(mean_reward + fault, paths.state)

    def _arrive(self, t: Date, walking: _Walking) -> _Walking:
        paths = walking.paths
        if self._draw_future is None:
            paths = self.advance(paths, self._dynamics.noise(self._keys, t, paths.batch[1]), t)
        first, *deeper = paths.maxima
        first += self._dynamics.step_fault(walking.paths.state, paths.state, paths.batch)
        return walking._replace(paths=paths._replace(maxima=(first, *deeper)))

    def _visit_and_add(self, t: Date, walking: _Walking) -> _Walking:
        paths, seen = self.visit(walking.paths, t)
        share = jnp.where(self._dynamics.allowed(t), seen.reward, 0) * (1 / self._dynamics.dates)
        return _Walking(paths, walking.mean_reward + share)
