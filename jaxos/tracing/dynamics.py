"""A problem on batches of paths. Every array is shaped `[*one_path, *batch]`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxos.problem.oracle import OracleStep
from jaxos.problem.problem import Tree
from jaxos.sampling import streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.lanes import Lanes, StagedLanes, expand_to, stretch
from jaxos.tracing.path import DATE, OnePath


class Dynamics:
    """The batched functions of `problem`. Make it inside a traced function, and outside its loops."""

    def __init__(self, problem: Admitted) -> None:
        self.problem, self.path = problem, OnePath(problem.given)
        self.steps = problem.steps
        self._allowed = problem.allowed
        self.dates = int(self._allowed.sum())
        self.always_allowed = bool(self._allowed.all())
        self.step = StagedLanes(self.path.step, self.path.state, self.path.noise, DATE)
        self._reward = Lanes(self.path.reward, self.path.state, DATE)

    def start(self, batch: tuple[int, ...]) -> Tree:
        return jax.tree.map(lambda leaf: stretch(leaf, leaf.shape + batch), self.path.init())

    def draw(self, words: Array) -> Array:
        return self.problem.law.draw(words, self.path.params)

    def noise(self, keys: streams.Words, t: Array, paths: int, stream: int = streams.PATHS) -> Array:
        """Independent noise for date `t` of the batch `[blocks, paths]`."""
        return self.draw(streams.bits(keys, stream, t, self.problem.law.words, paths))

    def allowed(self, t: Array) -> Array:
        return jnp.asarray(True) if self.always_allowed else jnp.asarray(self._allowed)[t]

    def reward(self, state: Tree, t: Array, batch: tuple[int, ...]) -> Array:
        """The reward to maximise. An infinity becomes NaN, which no maximum can hide, or 0 where it cannot be paid."""
        reward = self.problem.sign * stretch(self._reward(state, t), batch).astype(float)
        return jnp.where(jnp.isfinite(reward), reward, jnp.where(self.allowed(t), jnp.nan, 0))

    def taint(self, state: Tree, batch: tuple[int, ...]) -> Array:
        """0 for each path whose state is finite, and NaN for any other."""
        finite = jnp.ones(batch, bool)
        for leaf in jax.tree.leaves(state):
            finite &= jnp.isfinite(leaf).all(axis=range(leaf.ndim - len(batch)))
        return jnp.where(finite, 0, jnp.nan)

    def probabilities(self) -> Array:
        """Of each outcome of `Choice` noise."""
        table = jnp.asarray(self.problem.law.table(self.path.params), float)
        return table / table.sum()

    def outcomes(self) -> Array:
        """Each outcome of `Choice` noise. One that cannot happen may lead to nonsense, so the likeliest stands in."""
        table = self.probabilities()
        return jnp.where(table > 0, jnp.arange(len(table)), jnp.argmax(table)).astype(jnp.int32)

    def likelihood(self, noise: Array) -> Any:
        """1 in value. Its derivative is the score of `noise`, for probabilities that depend on `params`."""
        return self.problem.law.likelihood(noise, self.path.params)

    @functools.cached_property
    def complete(self) -> Lanes | None:
        """For an oracle, `(state, key, t) -> state` with the whole future drawn at once."""
        oracle, path = self.problem.given.step, self.path
        if not isinstance(oracle, OracleStep):
            return None
        return Lanes(lambda s, key, t: path.cast(oracle.complete(s, key, t, path.params)), path.state, path.noise, DATE)

    def trajectories(self, keys: streams.Words, paths: int) -> Tree:
        """The states at every date, shaped `[steps + 1, *one_path, blocks, paths]`."""

        def advance(t: Array, states: Tree) -> Tree:
            t = jnp.asarray(t, jnp.int32)
            state = self.step(jax.tree.map(lambda x: x[t - 1], states), self.noise(keys, t, paths), t)
            return jax.tree.map(lambda x, row: lax.dynamic_update_index_in_dim(x, row, t, 0), states, state)

        start = self.start((keys.shape[1], paths))
        return lax.fori_loop(
            1, self.steps + 1, advance, jax.tree.map(lambda x: lax.broadcast(x, (self.steps + 1,)), start)
        )


def shared(x: Array, rank: int) -> Array:
    """`[..., blocks, n]` as `[..., blocks, 1, ..., 1, n]`, to extend a batch of `rank` axes by one."""
    return lax.expand_dims(x, range(x.ndim - 1, x.ndim + rank - 2))


def branch(tree: Tree) -> Tree:
    """`tree` with one more batch axis, shared."""
    return jax.tree.map(lambda leaf: expand_to(leaf, leaf.ndim + 1), tree)
