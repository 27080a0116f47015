"""One step as a function of uniform 32-bit words, whatever its noise is.

Whoever chooses the words can stratify them, make them antithetic or shift them, and need not know
whether they end as a `Normal`, a `Choice` or a draw from a key.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxos.aliases import Date, Tree
from jaxos.problem.laws import COUNT, NUMBER
from jaxos.tracing import draws
from jaxos.tracing.batched import Batched
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, shared
from jaxos.tracing.path import DATE

# With half the samples given to jumps, the others left twice the noise on Merton's put.
_MOST_WITH_RARE_COUNT = 1 / 8


def numbers(problem: CheckedProblem) -> Bool[np.ndarray, " words"]:
    """Which words of a step stand for real numbers. Only those can be shifted or reflected."""
    return np.array([role == NUMBER for role in problem.facts.roles])


class Weighted(NamedTuple):
    """A batch of states, and the weight that each has in a mean."""

    state: Tree
    weight: Float[Array, "*batch"]


def _rare_share(counts: int) -> float:
    """The chance to give each of `counts` rare counts: a power of two."""
    return 2.0 ** math.floor(math.log2(_MOST_WITH_RARE_COUNT / counts))


class Source:
    """Steps on the words that `facts.roles` lists. Make it in a traced function, outside its loops.

    With `oversample_rare`, a Poisson count that is seldom above 0 often is, and is weighted down.
    """

    def __init__(self, dynamics: Dynamics, oversample_rare: bool = False) -> None:
        facts = dynamics.problem.facts
        counts = facts.roles.count(COUNT)
        self._dynamics = dynamics
        self._rare_share = _rare_share(counts) if oversample_rare and counts else 0
        # The first words replace what the step would draw from keys. The rest make its noise.
        self._supplied_words = len(facts.draws.words)
        self._supplied_step = self._batched_supplied_step() if self._supplied_words else None

    def _batched_supplied_step(self) -> Batched:
        path = self._dynamics.path
        found = self._dynamics.problem.facts.draws
        step = functools.partial(draws.supplied, path.step, found, self._rare_share)
        words = jax.ShapeDtypeStruct((self._supplied_words,), np.uint32)
        return Batched(step, words, path.state, path.noise, DATE)

    def step(
        self, state: Tree, words: UInt32[Array, "words blocks samples"], t: Date, rank: int = 1
    ) -> Weighted:
        """The states at date `t`. Their batch has `rank` axes, and then one for the samples."""
        dynamics = self._dynamics
        law = dynamics.problem.law
        noise, weight = law.tilted(self._noise_words(words), dynamics.path.params, self._rare_share)
        weight = weight * dynamics.likelihood(noise)
        weight = shared(jnp.broadcast_to(weight, words.shape[1:]), rank)
        if self._supplied_step is None:
            return Weighted(dynamics.step(state, shared(noise, rank), t), weight)
        supplied = shared(words[: self._supplied_words], rank)
        reached, weight_of_draws = self._supplied_step(supplied, state, shared(noise, rank), t)
        return Weighted(reached, weight * weight_of_draws)

    def _noise_words(
        self, words: UInt32[Array, "words blocks samples"]
    ) -> UInt32[Array, "noise_words _ _"]:
        if len(words) > self._supplied_words:
            return words[self._supplied_words :]
        # Every draw is supplied, so any key will do.
        return jnp.zeros((self._dynamics.problem.law.words, 1, 1), np.uint32)
