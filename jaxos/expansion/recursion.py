"""The expansion of Chen and Goldberg (their Theorem 1), as one recursion over batches of paths.

    Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]        L_k = E[max_t Z^k_t]

Here `s` runs over every date that allows stopping, the past included. The optimum is
L_1 + L_2 + ..., and every partial sum is an upper bound. `reward_process` gives Z^1.

The recursion passes through the base class, and each turn has one level less:

    RewardProcess.visit -> _enter -> all_levels -> next_level -> _final_maxima -> visit
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.expansion.reward_process import Maxima, Paths, RewardProcess
from jaxos.kinds.walk import Martingale, with_score
from jaxos.sampling import streams
from jaxos.tracing.batched import stretch
from jaxos.tracing.dynamics import Dynamics, branch, shared

Level = Float[Array, "*batch"]
FinalMaxima = Callable[[Paths, Date], Float[Array, "*batch inner"]]
"""For paths at date `t` that carry k maxima: max_s Z^k_s on each of their conditioned futures."""


def next_level(z: Level, paths: Paths, t: Date, final_maxima: FinalMaxima) -> Level:
    """Z^{k+1}_t from `z` = Z^k_t, for `paths` that carry the running maxima of Z^1 to Z^k."""
    return z - final_maxima(paths, t).mean(axis=-1)


def all_levels(z: Level, paths: Paths, t: Date, final_maxima: FinalMaxima) -> tuple[Maxima, Level]:
    """From `z` = Z^1_t: each level's running maximum up to date `t`, and the deepest Z^k_t."""
    first, *deeper = paths.maxima
    maxima: Maxima = (jnp.maximum(first, z),)
    for maximum_so_far in deeper:
        z = next_level(z, paths._replace(maxima=maxima), t, final_maxima)
        maxima += (jnp.maximum(maximum_so_far, z),)
    return maxima, z


class _Bank(NamedTuple):
    """The noise of a level's conditioned paths, with leaves `[*one_draw, blocks, inner]`."""

    noise: Tree
    ahead: list[Array] | None  # What a step computes from the noise alone, done once for all paths.


class _Future(NamedTuple):
    """Conditioned paths on their way to the last date."""

    paths: Paths
    draws: _Bank  # For their next step.


def _draws_for(bank: _Bank, rank: int, t: Date | int) -> _Bank:
    """The row of `bank` for the step from date `t`, to be shared by a batch of `rank` axes."""

    def row_of(rows: Array) -> Array:
        # The last date has no step, so it gets the last row again, which it does not use.
        return shared(rows[jnp.minimum(t, len(rows) - 1)], rank)

    return jax.tree.map(row_of, bank)


def _copies(paths: Paths, count: int) -> Paths:
    """Each of `paths`, `count` times along a new last axis."""
    return jax.tree.map(lambda leaf: stretch(leaf, (*leaf.shape[:-1], count)), branch(paths))


class Recursion(RewardProcess):
    """The levels for the blocks with `keys`. `inner[k - 1]` conditioned paths estimate level k.

    A batch starts as `[blocks, paths]`. Level k+1 appends an axis of conditioned paths, which carry
    only k maxima, and so `visit` runs level k on them. Each level has one bank of noise for a
    block, which all its paths and dates share. The bank is independent of the path that it
    continues, so the partial sums stay upper bounds in expectation at any inner size.

    A problem that is given by an oracle can draw a whole future in one call, `_draw_future`. Its
    conditioned paths then take no steps, and only visit the dates.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        martingale: Martingale | None,
        keys: KeyData,
        inner: Sequence[int] = (),
        differentiable: bool = False,
    ) -> None:
        super().__init__(dynamics, martingale, keys, differentiable)
        self.levels = len(inner) + 1
        self._inner = inner
        self._banks = [self._bank(level, size) for level, size in enumerate(inner, 1)]

    def _enter(self, paths: Paths, z: Array, t: Date) -> tuple[Maxima, Level]:
        """`visit` calls this with `z` = Z^1_t. A date that allows no stop changes no maximum."""
        if len(paths.maxima) == 1:  # The recursion ends here.
            return super()._enter(paths, z, t)

        def enter(z: Level) -> tuple[Maxima, Level]:
            return all_levels(z, paths, t, self._final_maxima)

        def skip(z: Level) -> tuple[Maxima, Level]:
            return paths.maxima, jnp.full_like(z, -jnp.inf)

        if self._dynamics.always_allowed:
            return enter(z)
        return lax.cond(self._dynamics.allowed(t), enter, skip, z)

    def _final_maxima(self, paths: Paths, t: Date) -> Float[Array, "*batch inner"]:
        """Continue each of `paths` from date `t` in many ways, to the last date."""
        level = len(paths.maxima)
        size = self._inner[level - 1]
        draws_for = functools.partial(_draws_for, self._banks[level - 1], len(paths.batch))
        if paths.weight is not None:  # Only the likelihood of the future counts in this mean.
            paths = paths._replace(weight=jnp.ones(paths.batch))
        paths = _copies(paths, size)
        if self._draw_future is not None:
            paths = paths._replace(state=self._draw_future(paths.state, draws_for(0).noise, t))

        def one_date(s: Date, future: _Future) -> _Future:
            paths = future.paths
            if self._draw_future is None:
                paths = self.advance(paths, future.draws.noise, s, future.draws.ahead)
            paths, _ = self.visit(paths, s)
            # The noise is fetched a date early. Fused into the step, that would not vectorise.
            return _Future(paths, draws_for(s))

        finished = self._from_date(t + 1, one_date, _Future(paths, draws_for(t))).paths
        # `with_score` keeps the values, and adds the likelihood-ratio term to their derivative.
        return with_score(finished.maxima[-1], finished.weight)

    def _bank(self, level: int, size: int) -> _Bank:
        """A row of draws for each step. An oracle draws a whole future from a single row."""
        dynamics = self._dynamics
        rows = dynamics.steps if self._draw_future is None else 1
        dates = jnp.arange(1, rows + 1, dtype=jnp.int32)
        stream = streams.BANKS + level
        noise = jax.vmap(lambda t: dynamics.noise(self._keys, t, size, stream))(dates)
        if self._draw_future is not None:
            return _Bank(noise, ahead=None)
        return _Bank(noise, lax.map(lambda row: dynamics.step.ahead(*row), (noise, dates)))

    def _from_date(
        self, first: Date, body: Callable[[Date, _Future], _Future], future: _Future
    ) -> _Future:
        """Run `body` from the date `first` to the last."""
        dates = self._dynamics.steps + 1
        if not self._differentiable:
            return lax.fori_loop(jnp.int32(first), jnp.int32(dates), body, future)

        # A loop with a traced bound has no reverse mode. The date is never batched, so a branch at
        # every date skips the same work.
        def unless_past(future: _Future, t: Date) -> tuple[_Future, None]:
            return lax.cond(t >= first, body, lambda _, same: same, t, future), None

        future, _ = lax.scan(unless_past, future, jnp.arange(dates, dtype=jnp.int32))
        return future


def visits(steps: int, inner: Sequence[int]) -> int:
    """How many dates one outer path visits, with all its conditioned paths."""
    # With r dates to go, one visit at the deepest level so far costs sum(counts[j] * comb(r, j)).
    # A level more adds `size` such visits at each later date. Summing comb(r, j) over the dates
    # gives comb(r, j + 1), so the added counts move up one place. The outer path's sum does too.
    counts = [1]
    for size in inner:
        pairs = zip([*counts, 0], [0, *counts], strict=True)
        counts = [own + size * moved_up for own, moved_up in pairs]
    return sum(count * math.comb(steps + 1, j + 1) for j, count in enumerate(counts))
