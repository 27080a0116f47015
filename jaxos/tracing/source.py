"""One step as a function of uniform words, which the library is free to stratify, mirror, widen or steer."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import Tree
from jaxos.problem.laws import COUNT
from jaxos.tracing import draws
from jaxos.tracing.batched import Batched
from jaxos.tracing.dynamics import Dynamics, shared
from jaxos.tracing.path import DATE


class Source:
    """The words are those of `facts.roles`: what the step draws from keys, then the noise's own.

    With `tilt`, rare counts are drawn often and weighted down. Make it inside a traced function, outside its loops.
    """

    def __init__(self, dynamics: Dynamics, tilt: bool = False) -> None:
        facts, path = dynamics.problem.facts, dynamics.path
        self._dynamics, self._found = dynamics, len(facts.draws.words)
        self._share = (
            2.0 ** -(facts.roles.count(COUNT) * 2 - 1).bit_length()
            if tilt and COUNT in facts.roles
            else 0
        )
        if self._found:
            step = functools.partial(draws.supplied, path.step, facts.draws, self._share)
            words = jax.ShapeDtypeStruct((self._found,), np.uint32)
            self._supplied = Batched(step, words, path.state, path.noise, DATE)

    def step(self, state: Tree, words: Array, t: Array, rank: int = 1) -> tuple[Tree, Any]:
        """The next state and its weight. `words` are `[roles, blocks, n]`, and `rank` batch axes come before `n`."""
        dynamics, law = self._dynamics, self._dynamics.problem.law
        own = (
            words[self._found :]
            if len(words) > self._found
            else jnp.zeros((law.words, 1, 1), np.uint32)
        )
        noise, weight = law.tilted(own, dynamics.path.params, self._share)
        weight = shared(
            jnp.broadcast_to(weight * dynamics.likelihood(noise), words.shape[1:]), rank
        )
        if not self._found:
            return dynamics.step(state, shared(noise, rank), t), weight
        reached, more = self._supplied(
            shared(words[: self._found], rank), state, shared(noise, rank), t
        )
        return reached, weight * more
