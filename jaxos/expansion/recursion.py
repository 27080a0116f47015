"""The expansion of Chen and Goldberg (their Theorem 1), as one recursion over batches of paths.

    Z^1_t = Z_t - M_t        Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]        L_k = E[max_t Z^k_t]

Here `s` runs over every date that allows stopping, the past included, and the martingale `M` is 0 unless there
is a warm start. The optimum is L_1 + L_2 + ..., and every partial sum is an upper bound.

A batch starts as `[blocks, paths]`. Level k+1 appends an axis of conditioned paths and runs level k on it. Each
level has one bank of noise for a block, which all its paths and dates share. The bank is independent of the path
that it continues, so the partial sums stay upper bounds in expectation at any inner size.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.kinds.reliability import Diagnostics
from jaxos.sampling import streams
from jaxos.tracing.batched import stretch
from jaxos.tracing.dynamics import Dynamics, branch, shared
from jaxos.tracing.importance import ImportanceSampler, ShiftedPath


class Martingale(Protocol):
    """The martingale whose increments are `value` less its `expected` value, one date earlier."""

    @property
    def floor(self) -> Array: ...

    def value(self, state: Tree, t: Array, reward: Array) -> tuple[Array, Array]: ...

    def expected(self, keys: KeyData, state: Tree, t: Array, batch: tuple[int, ...]) -> Array: ...


class Paths(NamedTuple):
    """All that a batch of paths remembers. Parts that a problem has no use for are None."""

    state: Tree
    maxima: tuple[Array, ...]  # The running maxima of Z^1, Z^2, ...
    martingale: Any  # M so far.
    expected: Any  # The conditional mean of the value at the date that comes next.
    weight: Any  # 1, with the derivative of the likelihood of the noise so far.
    accrued: Any = None  # The running rewards so far, discounted.
    shifted: ShiftedPath | None = None


class Seen(NamedTuple):
    """What one date shows."""

    reward: Array  # All that a stop now has earned, as of date 0.
    deepest: Array  # Z^k for the deepest level that the paths carry, and -inf at a date that does not count.
    fitted_choice: Any  # Whether the warm start's own rule stops.
    raw: Array  # What the reward function gave.


class Recursion:
    """The levels of the expansion for the blocks with `keys`. `inner[k - 1]` conditioned paths estimate level k."""

    def __init__(
        self,
        dynamics: Dynamics,
        martingale: Martingale | None,
        keys: KeyData,
        inner: Sequence[int] = (),
        differentiable: bool = False,
        importance: ImportanceSampler | None = None,
    ) -> None:
        self._importance = importance
        self._dynamics, self._martingale, self._keys = dynamics, martingale, keys
        self._inner, self._differentiable = inner, differentiable
        # An oracle draws a whole future in one call. A warm start needs single steps, and so cannot use that.
        self._complete = dynamics.complete if martingale is None else None
        self._banks = [self._bank(level, size) for level, size in enumerate(inner, 1)]

    def _bank(self, level: int, size: int) -> Tree:
        """For each date, the noise `[*one_draw, blocks, size]` and all that a step computes from it alone."""
        dynamics = self._dynamics
        dates = jnp.arange(1, 2 if self._complete else dynamics.steps + 1, dtype=jnp.int32)
        noise = jax.vmap(lambda t: dynamics.noise(self._keys, t, size, streams.BANKS + level))(
            dates
        )
        return noise, None if self._complete else lax.map(
            lambda row: dynamics.step.ahead(*row), (noise, dates)
        )

    def start(self, count: int) -> Paths:
        """`count` paths for each block, before their visit to date 0."""
        batch = (self._keys.shape[1], count)
        zero = None if self._martingale is None else jnp.zeros(batch)
        maxima = (jnp.full(batch, -jnp.inf, float),) * (len(self._inner) + 1)
        weight = jnp.ones(batch) if self._differentiable else None
        accrued = jnp.zeros(batch) if self._dynamics.problem.has_running_or_discount else None
        shifted = self._importance.start(self._keys, count) if self._importance else None
        return Paths(self._dynamics.start(batch), maxima, zero, zero, weight, accrued, shifted)

    def anticipate(self, paths: Paths, t: Array) -> Paths:
        """Prepare for date `t`, from the state one date earlier."""
        dynamics, batch = self._dynamics, paths.maxima[0].shape
        if paths.accrued is not None:
            paid = dynamics.discount_factor(t - 1) * dynamics.running(paths.state, t - 1, batch)
            paths = paths._replace(accrued=paths.accrued + paid)
        if self._martingale is None:
            return paths
        return paths._replace(expected=self._martingale.expected(self._keys, paths.state, t, batch))

    def advance(
        self, paths: Paths, noise: Array, t: Array, ahead: list[Array] | None = None
    ) -> Paths:
        """Step to date `t`."""
        paths, step = self.anticipate(paths, t), self._dynamics.step
        state = step(paths.state, noise, t) if ahead is None else step.resume(paths.state, ahead, t)
        weight = (
            None
            if paths.weight is None
            else paths.weight * self._dynamics.likelihood(noise, paths.state)
        )
        return paths._replace(state=state, weight=weight)

    def visit(self, paths: Paths, t: Array) -> tuple[Paths, Seen]:
        """Z^1_t, Z^2_t, ... in turn, each entered in its running maximum."""
        dynamics, batch = self._dynamics, paths.maxima[0].shape
        raw = dynamics.reward(paths.state, t, batch)
        reward = raw if paths.accrued is None else paths.accrued + dynamics.discount_factor(t) * raw
        z, fitted_choice = reward, None
        if self._martingale is not None:
            value, fitted_choice = self._martingale.value(paths.state, t, raw)
            paths = paths._replace(
                martingale=paths.martingale
                + jnp.where(t > 0, dynamics.discount_factor(t) * (value - paths.expected), 0)
            )
            # If the last date pays at least `floor`, no earlier date that pays no more need count. Raising the last
            # reward to `floor` makes that so, and can only raise the bound.
            floor = self._martingale.floor
            z = jnp.where(
                t == dynamics.steps, jnp.maximum(z, floor), jnp.where(z <= floor, -jnp.inf, z)
            )
            z -= paths.martingale

        def climb(z: Array) -> tuple[tuple[Array, ...], Array]:
            maxima = [jnp.maximum(paths.maxima[0], z)]
            for running in paths.maxima[1:]:
                z -= self._expected_maximum(paths._replace(maxima=tuple(maxima)), t)
                maxima.append(jnp.maximum(running, z))
            return tuple(maxima), z

        if dynamics.always_allowed:
            maxima, z = climb(z)
        elif len(paths.maxima) == 1:
            maxima, z = climb(jnp.where(dynamics.allowed(t), z, -jnp.inf))
        else:
            maxima, z = lax.cond(
                dynamics.allowed(t), climb, lambda z: (paths.maxima, jnp.full_like(z, -jnp.inf)), z
            )
        return paths._replace(maxima=maxima), Seen(reward, z, fitted_choice, raw)

    def _expected_maximum(self, paths: Paths, t: Array) -> Array:
        """E[max_s Z^k_s | F_t] for paths that carry k maxima: continue each in many ways, and take the mean."""
        level, outer = len(paths.maxima), paths.maxima[0].shape
        bank, size = self._banks[level - 1], self._inner[level - 1]
        if paths.weight is not None:
            paths = paths._replace(weight=jnp.ones(outer))
        paths = jax.tree.map(lambda x: stretch(x, (*x.shape[:-1], size)), branch(paths))

        def drawn(index: Any) -> Tree:
            return jax.tree.map(
                lambda x: shared(x[jnp.minimum(index, len(x) - 1)], len(outer)), bank
            )

        if self._complete:
            paths = paths._replace(state=self._complete(paths.state, drawn(0)[0], t))

        # Each turn fetches the noise for the next. Fused into the step, the look-up would keep it from vectorising.
        def onward(s: Array, carry: tuple[Paths, Tree]) -> tuple[Paths, Tree]:
            paths, (noise, ahead) = carry
            return self.visit(paths if self._complete else self.advance(paths, noise, s, ahead), s)[
                0
            ], drawn(s)

        paths, _ = self._dates(t + 1, onward, (paths, drawn(t)))
        return weighted(paths.maxima[-1], paths.weight).mean(axis=-1)

    def _dates(self, first: Any, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
        """Run `body` from the date `first` to the last."""
        if not self._differentiable:
            return lax.fori_loop(jnp.int32(first), jnp.int32(self._dynamics.steps + 1), body, carry)

        # A loop with a traced bound has no reverse mode. The date is never batched, so this skips the same work.
        def maybe(carry: Tree, t: Array) -> tuple[Tree, None]:
            return lax.cond(t >= first, body, lambda _, carry: carry, t, carry), None

        return lax.scan(maybe, carry, jnp.arange(self._dynamics.steps + 1, dtype=jnp.int32))[0]

    def walk(
        self,
        count: int,
        observe: Callable[[Tree, Paths, Seen, Array], Tree] | None = None,
        notes: Tree = None,
    ) -> tuple[Paths, Tree, Diagnostics]:
        """Take `count` fresh paths of each block to the end. At each date, `observe` may update its `notes`.

        Returns the paths, the notes, and each path's witness.
        """
        dynamics, paths = self._dynamics, self.start(count)
        complete = (
            self._complete if observe is None else None
        )  # An observer must not see the future.
        if complete:
            zero = jnp.int32(0)
            paths = paths._replace(
                state=complete(paths.state, dynamics.noise(self._keys, zero, count), zero)
            )

        def arrive(paths: Paths, t: Array) -> Paths:
            if self._importance and paths.shifted:
                state, shifted = self._importance.step(self._keys, paths.state, paths.shifted, t)
                paths = self.anticipate(paths, t)._replace(state=state, shifted=shifted)
            elif not complete:
                paths = self.advance(paths, dynamics.noise(self._keys, t, count), t)
            nan_unless_finite = dynamics.nan_unless_finite(paths.state, paths.maxima[0].shape)
            return paths._replace(maxima=(paths.maxima[0] + nan_unless_finite, *paths.maxima[1:]))

        def date(t: Array, carry: tuple[Paths, Tree, Array]) -> tuple[Paths, Tree, Array]:
            paths, notes, rewards = carry
            paths, seen = self.visit(paths, t)
            weight = (
                self._importance.weight(paths.shifted, t)
                if self._importance and paths.shifted
                else 1
            )
            rewards += jnp.where(dynamics.allowed(t), weight * seen.reward, 0) * (
                1 / dynamics.dates
            )
            return paths, observe(notes, paths, seen, t) if observe else None, rewards

        zeros = jnp.zeros_like(paths.maxima[0])
        paths, notes, rewards = every_date(
            dynamics, lambda t, c: (arrive(c[0], t), *c[1:]), date, (paths, notes, zeros)
        )
        return (
            paths,
            notes,
            diagnostics_of(
                rewards + jnp.where(jnp.isnan(paths.maxima[0]), jnp.nan, 0), paths.state
            ),
        )


def every_date(
    dynamics: Dynamics, arrive: Callable[..., Tree], visit: Callable[..., Tree], carry: Tree
) -> Tree:
    """`visit(t, carry)` at each date, after `arrive(t, carry)` at all but date 0."""
    wide = (
        dynamics.problem.for_accelerator
    )  # A branch would make a GPU wait for the host at each date: date 0 gets its own code.

    def date(t: Array, carry: Tree) -> Tree:
        t = jnp.asarray(t, jnp.int32)
        return visit(
            t, arrive(t, carry) if wide else lax.cond(t > 0, arrive, lambda _, c: c, t, carry)
        )

    return lax.fori_loop(
        int(wide), dynamics.steps + 1, date, visit(jnp.int32(0), carry) if wide else carry
    )


def diagnostics_of(rewards: Array, state: Tree) -> Diagnostics:
    parts = [x.astype(float).reshape(-1, *rewards.shape) for x in jax.tree.leaves(state) if x.size]
    states = sum(
        (part.sum(axis=0) for part in parts), jnp.zeros_like(rewards)
    )  # It may overflow where no part does.
    return lax.stop_gradient(Diagnostics(rewards, jnp.nan_to_num(states, posinf=0, neginf=0)))


def weighted(samples: Array, weight: Array | None, baseline: Any = 0) -> Array:
    """`samples`, with the derivative that their likelihood adds. A `baseline` near their mean lowers its variance."""
    return (
        samples
        if weight is None
        else samples + (weight - 1) * lax.stop_gradient(samples - baseline)
    )


def visits(steps: int, inner: Sequence[int]) -> int:
    """How many dates one outer path visits, with all its conditioned paths."""
    # With r dates to go, one visit at the deepest level so far costs sum(counts[j] * comb(r, j)) steps.
    counts = [1]
    for size in inner:
        counts = [
            here + size * deeper for here, deeper in zip([*counts, 0], [0, *counts], strict=True)
        ]
    return sum(count * math.comb(steps + 1, j + 1) for j, count in enumerate(counts))
