"""The estimators of the paper's appendix, traced. Unlike in the recursion, no two calls share any noise."""

import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import Tree
from jaxos.guarantee.counts import Sizes
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_NUMBERS = 2**17  # Held at once by calls that run side by side.


class Estimators:
    """B^k and the terms of A. A `history` holds a state for every date, of which those up to `t` count."""

    def __init__(self, problem: CheckedProblem, sizes: Sizes) -> None:
        self._dynamics, self._sizes = Dynamics(problem), sizes
        self._dates = np.flatnonzero(problem.allowed).astype(np.int32)
        self._path_size = (problem.steps + 1) * problem.facts.widest

    def blank(self) -> Tree:
        """The history at date 0."""
        return jax.tree.map(
            lambda x: lax.broadcast(x, (self._dynamics.steps + 1,)), self._dynamics.path.init()
        )

    def _oracle(self, key: Array, history: Tree, t: Array) -> Tree:
        """The paper's B: a whole path that agrees with `history` up to `t`."""
        dynamics, steps = self._dynamics, self._dynamics.steps
        state, dates = jax.tree.map(lambda x: x[t], history), jnp.arange(steps + 1, dtype=jnp.int32)
        count = dynamics.problem.law.words
        words = jax.vmap(lambda s: streams.bits(key[:, None], streams.PATHS, s, count, 1))(dates)
        noise = jax.vmap(dynamics.draw)(words[..., 0, 0])
        if dynamics.complete:
            return jax.tree.map(
                lambda x: lax.broadcast(x, (steps + 1,)),
                dynamics.complete(state, jax.tree.map(lambda x: x[0], noise), t),
            )

        def date(state: Tree, row: tuple[Array, Array, Tree]) -> tuple[Tree, Tree]:
            s, draw, known = row
            state = lax.cond(s > t, lambda: dynamics.path.step(state, draw, s), lambda: known)
            return state, state

        return lax.scan(date, state, (dates, noise, history))[1]

    def _each(
        self, function: Callable[[Array], Array], key: Array, count: int, calls: int
    ) -> Array:
        """`count` independent runs of `function(key)`, each of which makes `calls` calls of the oracle."""
        keys = streams.children(key, count).T
        most = max(_NUMBERS // (self._path_size * max(calls, 1)), 1)
        batches = math.ceil(count / most)
        width = math.ceil(
            count / batches
        )  # Equal batches need one copy of the program, where a remainder needs two.
        padded = keys[np.arange(batches * width) % count].reshape(batches, width, 2)
        return lax.map(jax.vmap(function), padded).reshape(-1)[:count]

    def _mean_maximum(
        self, k: int, key: Array, history: Tree, t: Array, epsilon: Fraction, eta: Fraction
    ) -> Array:
        """The mean over conditioned paths of the maximum of B^k along them."""
        paths, delta = self._sizes.mean(epsilon, eta)

        def maximum(key: Array) -> Array:
            keys = streams.children(key, len(self._dates) + 1).T
            path = self._oracle(keys[0], history, t)
            return lax.map(
                lambda call: self.level(k, call[0], path, call[1], epsilon, delta),
                (keys[1:], self._dates),
            ).max()

        return self._each(
            maximum, key, paths, 1 + self._sizes.level_calls(k, epsilon, delta)[-1]
        ).mean()

    def level(
        self, k: int, key: Array, history: Tree, t: Array, epsilon: Fraction, delta: Fraction
    ) -> Array:
        """B^k: Z^k_t to within `epsilon`, with probability `1 - delta`."""
        if k == 1:
            state = jax.tree.map(lambda x: x[t], history)
            return self._dynamics.reward(state, t, ()) + jnp.where(
                t > 0, self._dynamics.nan_unless_finite(state, ()), 0
            )

        def trial(key: Array) -> Array:
            own, onward = streams.children(key, 2).T
            now = self.level(k - 1, own, history, t, epsilon / 2, Fraction(1, 8))
            return now - self._mean_maximum(k - 1, onward, history, t, epsilon / 4, Fraction(1, 16))

        repeats = self._sizes.median(delta)
        return jnp.median(
            self._each(
                trial, key, repeats, self._sizes.level_calls(k, epsilon, delta)[-1] // repeats
            )
        )

    def term(self, k: int, key: Array, alpha: Fraction, beta: Fraction) -> Array:
        """L_k to within `alpha`, with probability `1 - beta`."""

        def trial(key: Array) -> Array:
            return self._mean_maximum(k, key, self.blank(), jnp.int32(0), alpha / 2, Fraction(1, 8))

        return jnp.median(self._each(trial, key, self._sizes.median(beta), _NUMBERS))
