"""`Law`: what the library asks of each kind of noise. `jaxos.problem.laws` has the kinds.

A law turns uniform 32-bit words into one draw, with the batch axes last. Independent words give
plain Monte Carlo, and evenly spread words give stratified samples.
"""

import abc
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, UInt32

from jaxos.aliases import AnyArray, Tree

Words: TypeAlias = UInt32[Array, " words *batch"]


class Law(abc.ABC):
    """The library's side of a kind of noise.

    A law must say which words it takes, and what it draws from them. The defaults of the other
    methods are those of a law that depends on neither `params` nor the state.
    """

    conditional = False
    """Whether it depends on the state."""

    can_be_invalid = False
    """Whether a user's function decides it, so that `is_valid` has to be asked."""

    @property
    @abc.abstractmethod
    def roles(self) -> str:
        """A letter for each word of one draw, which says what the word decides."""

    @property
    def words(self) -> int:
        """How many words one draw takes."""
        return len(self.roles)

    @abc.abstractmethod
    def draw(self, words: Words, params: Tree) -> Tree:
        """A draw for each path of the batch."""

    def tilted(self, words: Words, params: Tree, share: float) -> tuple[Tree, ArrayLike]:
        """A draw by importance sampling, and its likelihood ratio.

        Each count that is seldom above 0 is so with the chance `share`.
        """
        return self.draw(words, params), 1.0

    def resolve(self, noise: Tree, state: Tree, params: Tree) -> Tree:
        """What `step` gets for one path's draw, where that depends on its state."""
        return noise

    def shape(self, params: Tree) -> Tree:
        """The shape and dtype of one draw."""
        words = jax.ShapeDtypeStruct((self.words,), np.uint32)
        draw = jax.eval_shape(lambda words: self.draw(words, params), words)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), draw)

    def table(self, params: Tree) -> Float[AnyArray, " outcomes"] | None:
        """The chance of each outcome of its only `Choice`, or None where there is no such table."""
        return None

    def chances(self, state: Tree, params: Tree) -> Float[Array, " outcomes"] | None:
        """The chance of each outcome where it depends on the state, and else None."""
        return None

    def with_choice(self, noise: Tree, draw: Array) -> Tree:
        """`noise`, with `draw` in place of what its only `Choice` drew."""
        return draw

    def constants(self, params: Tree) -> Tree:
        """The numbers that decide the law. A checkpoint knows its problem by them."""
        return self.table(params)

    def check(self, params: Tree, state: Tree = None) -> None:  # noqa: B027
        """Refuse concrete `params` that give no law, at `state` if one is given."""

    def is_valid(self, params: Tree, state: Tree = None) -> Bool[Array, ""] | bool:
        """Whether `check` would pass. This can be traced.

        A draw is often an integer, which cannot be NaN. So a law that is not valid still gives
        draws that look right, and whoever steps a path must carry this answer to the result.
        """
        return True

    def likelihood(self, noise: Tree, params: Tree) -> ArrayLike:
        """1 in value. Its derivative is the score of `noise`, in the `params` of the law."""
        return 1.0

    def score(self, noise: Tree, state: Tree, params: Tree) -> ArrayLike:
        """As `likelihood`, for one path's draw where the law depends on its state."""
        return 1.0

    def edge(self, params: Tree, state: Tree = None, below: float = 0) -> Float[Array, " numbers"]:
        """The chances and rates that are at most `below`, with a constant 0 for the others.

        An outcome that is never drawn has no score. So where this has a derivative, `likelihood`
        and `score` miss a part of the value's. Chances that read the state count only at `state`.
        """
        return jnp.zeros(0)
