"""The estimators of the paper's appendix, as traced functions of one path.

They stand apart from `expansion.recursion` on purpose. The paper's proofs need independent calls
and medians, so here no two calls share any noise.

A history holds a state for every date, along its first axis. Only those up to the date `t` count.
"""

from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxos.aliases import Date, KeyData, Tree
from jaxos.guarantee.counts import LEVEL_MEAN_FAILS, LOWER_LEVEL_FAILS, TERM_MEAN_FAILS, Sizes
from jaxos.limits import ceil_div
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

NUMBERS_AT_ONCE = 2**17  # The most that calls which run side by side may hold between them.

Scalar = Float[Array, ""]


def split(key: KeyData, count: int) -> UInt32[Array, "count 2"]:
    """`count` independent keys, along the first axis."""
    return streams.children(key, count).T


def with_state(history: Tree, t: int | Date, state: Tree) -> Tree:
    """`history` with `state` at date `t`."""
    return jax.tree.map(lambda states, new: states.at[t].set(new), history, state)


def _state_at(history: Tree, t: Date) -> Tree:
    return jax.tree.map(lambda states: states[t], history)


class Estimators:
    """Algorithm B^k, and the terms of algorithm A. Make it inside a traced function."""

    def __init__(self, problem: CheckedProblem, sizes: Sizes) -> None:
        self._dynamics = Dynamics(problem)
        # This is traced on first use, which must come before the loops that share it.
        self._draw_future = self._dynamics.complete
        self._sizes = sizes
        self._stopping_dates = np.flatnonzero(problem.allowed).astype(np.int32)
        self._numbers_in_a_path = (problem.steps + 1) * problem.facts.widest

    def first_history(self) -> Tree:
        """The history at date 0."""
        return self._at_every_date(self._dynamics.path.init())

    def level(
        self, k: int, key: KeyData, history: Tree, t: Date, epsilon: Fraction, delta: Fraction
    ) -> Scalar:
        """B^k: Z^k_t to within `epsilon`, with probability `1 - delta`.

        It is a median of trials of Z^{k-1}_t - E[max_s Z^{k-1}_s | F_t].
        """
        if k == 1:
            return self._reward(history, t)

        def trial(key: KeyData) -> Scalar:
            own_key, mean_key = split(key, 2)
            below = self.level(k - 1, own_key, history, t, epsilon / 2, LOWER_LEVEL_FAILS)
            mean = self._mean_maximum(k - 1, mean_key, history, t, epsilon / 4, LEVEL_MEAN_FAILS)
            return below - mean

        trials = self._sizes.median(delta)
        calls_each = self._sizes.level_calls(k, epsilon, delta) // trials
        return jnp.median(self._independent_runs(trial, key, trials, calls_each))

    def term(self, k: int, key: KeyData, alpha: Fraction, beta: Fraction) -> Scalar:
        """L_k = E[max_t Z^k_t] to within `alpha`, with probability `1 - beta`."""

        def trial(key: KeyData) -> Scalar:
            history = self.first_history()
            return self._mean_maximum(k, key, history, jnp.int32(0), alpha / 2, TERM_MEAN_FAILS)

        # A trial is large, so say that it fills the memory: they then run one at a time.
        trials = self._independent_runs(trial, key, self._sizes.median(beta), NUMBERS_AT_ONCE)
        return jnp.median(trials)

    def _reward(self, history: Tree, t: Date) -> Scalar:
        """Z^1_t, or NaN if the step to date `t` had a fault."""
        state = _state_at(history, t)
        reward = self._dynamics.reward(state, t, ())
        fault = self._dynamics.step_fault(_state_at(history, t - 1), state, ())
        return reward + jnp.where(t > 0, fault, 0)

    def _mean_maximum(
        self, k: int, key: KeyData, history: Tree, t: Date, epsilon: Fraction, eta: Fraction
    ) -> Scalar:
        """The mean, over paths that continue `history`, of the maximum of B^k along them."""
        size = self._sizes.mean(epsilon, eta)

        def maximum(key: KeyData) -> Scalar:
            keys = split(key, len(self._stopping_dates) + 1)
            path = self._oracle(keys[0], history, t)

            def level_at(key_and_date: tuple[KeyData, Date]) -> Scalar:
                key, date = key_and_date
                return self.level(k, key, path, date, epsilon, size.delta)

            return lax.map(level_at, (keys[1:], self._stopping_dates)).max()

        calls_each = 1 + self._sizes.level_calls(k, epsilon, size.delta)
        return self._independent_runs(maximum, key, size.paths, calls_each).mean()

    def _oracle(self, key: KeyData, history: Tree, t: Date) -> Tree:
        """The paper's B: a whole path that agrees with `history` up to `t`."""
        dynamics = self._dynamics
        present = _state_at(history, t)
        dates = jnp.arange(dynamics.steps + 1, dtype=jnp.int32)
        words = dynamics.problem.law.words
        bits = jax.vmap(lambda s: streams.bits(key[:, None], streams.PATHS, s, words, 1))(dates)
        noise = jax.vmap(dynamics.draw)(bits[..., 0, 0])  # One block of one path.

        if self._draw_future:  # The user's own oracle draws the whole future as one state.
            first_draw = jax.tree.map(lambda draws: draws[0], noise)
            return self._at_every_date(self._draw_future(present, first_draw, t))

        def advance(state: Tree, row: tuple[Date, Tree, Tree]) -> tuple[Tree, Tree]:
            s, draw, known = row
            state = lax.cond(s > t, lambda: dynamics.path.step(state, draw, s), lambda: known)
            return state, state

        _, path = lax.scan(advance, present, (dates, noise, history))
        return path

    def _at_every_date(self, state: Tree) -> Tree:
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self._dynamics.steps + 1,)), state)

    def _independent_runs(
        self, run: Callable[[KeyData], Scalar], key: KeyData, count: int, calls_each: int
    ) -> Float[Array, " count"]:
        """`count` runs with their own keys, as many side by side as the memory allows."""
        keys = split(key, count)
        numbers_each = self._numbers_in_a_path * max(calls_each, 1)
        batches = ceil_div(count, max(NUMBERS_AT_ONCE // numbers_each, 1))
        # Equal batches need one copy of the program, where a remainder would need a second.
        width = ceil_div(count, batches)
        padded = keys[np.arange(batches * width) % count].reshape(batches, width, 2)
        return lax.map(jax.vmap(run), padded).reshape(-1)[:count]
