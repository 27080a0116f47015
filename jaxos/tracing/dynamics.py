"""A problem on batches of paths. Every array is shaped `[*one_path, *batch]`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched, StagedBatched, expand_to, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import DATE, OnePath


class Dynamics:
    """The batched functions of `problem`. Make it inside a traced function, and outside its loops."""

    def __init__(self, problem: CheckedProblem) -> None:
        self.problem, self.path = problem, OnePath(problem.given)
        self.steps = problem.steps
        self._allowed = problem.allowed
        self.dates = int(self._allowed.sum())
        self.always_allowed = bool(self._allowed.all())
        self.step = StagedBatched(self.path.step, self.path.state, self.path.noise, DATE)
        self._reward = Batched(self.path.reward, self.path.state, DATE)
        self._running = problem.given.running and Batched(self.path.running, self.path.state, DATE)
        self.chances = (
            Batched(self.path.chances, self.path.state) if problem.facts.conditional else None
        )
        self._score = (
            Batched(self.path.score, self.path.state, self.path.noise)
            if self.path.law.conditional
            else None
        )
        self.discount = self.path.discount() if problem.has_running_or_discount else 1.0
        self.moves = problem.moves

    def start(self, batch: tuple[int, ...]) -> Tree:
        return jax.tree.map(lambda leaf: stretch(leaf, leaf.shape + batch), self.path.init())

    def draw(self, words: Array) -> Tree:
        return self.problem.law.draw(words, self.path.params)

    def noise(self, keys: KeyData, t: Array, paths: int, stream: int = streams.PATHS) -> Tree:
        """Independent noise for date `t` of the batch `[blocks, paths]`."""
        return self.draw(streams.bits(keys, stream, t, self.problem.law.words, paths))

    def allowed(self, t: Array) -> Array:
        return jnp.asarray(True) if self.always_allowed else jnp.asarray(self._allowed)[t]

    def reward(self, state: Tree, t: Array, batch: tuple[int, ...]) -> Array:
        """The reward to maximise: of stopping, or with modes, of each move, as `[degree, modes, *batch]`.

        An infinity becomes NaN, which no maximum can hide, or 0 where it cannot be paid.
        """
        matters = self.allowed(t) if self.moves is None else self.moves.usable(t)
        reward = self.problem.sign * stretch(self._reward(state, t), matters.shape + batch).astype(
            float
        )
        return jnp.where(
            jnp.isfinite(reward), reward, jnp.where(expand_to(matters, reward.ndim), jnp.nan, 0)
        )

    def running(self, state: Tree, t: Array, batch: tuple[int, ...]) -> Any:
        """The reward for going on from date `t`."""
        if not self._running:
            return 0.0
        running = self.problem.sign * stretch(self._running(state, t), batch).astype(float)
        return jnp.where(jnp.isfinite(running), running, jnp.nan)

    def discount_factor(self, t: Array) -> Any:
        """What 1 at date `t` is worth at date 0."""
        return self.discount ** t.astype(float) if self.problem.has_running_or_discount else 1.0

    def survives(self, keys: KeyData, t: Array, paths: int) -> Array:
        """Which paths of the batch `[blocks, paths]` outlive a step, where the discount is read as the chance to."""
        ends = jnp.minimum((1 - self.discount) * 2.0**32, 2.0**32 - 256).astype(jnp.uint32)
        return streams.bits(keys, streams.LOTS, t, 1, paths)[0] >= ends

    def nan_unless_finite(self, state: Tree, batch: tuple[int, ...]) -> Array:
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

    def likelihood(self, noise: Tree, state: Tree = None) -> Any:
        """1 in value. Its derivative is the score of `noise`, for probabilities that depend on `params`."""
        likelihood = self.problem.law.likelihood(noise, self.path.params)
        return (
            likelihood
            if state is None or self._score is None
            else likelihood * self._score(state, noise)
        )

    @functools.cached_property
    def complete(self) -> Batched | None:
        """For an oracle, `(state, key, t) -> state` with the whole future drawn at once."""
        oracle, path = self.problem.given.step, self.path
        if not isinstance(oracle, OracleStep) or self.problem.has_running_or_discount:
            return None
        return Batched(
            lambda s, key, t: path.cast(oracle.complete(s, key, t, path.params)),
            path.state,
            path.noise,
            DATE,
        )

    def trajectories(self, keys: KeyData, paths: int, steps: int, move: Any = None) -> Tree:
        """The states at the dates up to `steps`, shaped `[steps + 1, *one_path, blocks, paths]`.

        `move(state, t)` takes the place of a plain step.
        """

        def advance(t: Array, states: Tree) -> Tree:
            t, state = jnp.asarray(t, jnp.int32), jax.tree.map(lambda x: x[t - 1], states)
            state = move(state, t) if move else self.step(state, self.noise(keys, t, paths), t)
            return jax.tree.map(
                lambda x, row: lax.dynamic_update_index_in_dim(x, row, t, 0), states, state
            )

        start = self.start((keys.shape[1], paths))
        return lax.fori_loop(
            1, steps + 1, advance, jax.tree.map(lambda x: lax.broadcast(x, (steps + 1,)), start)
        )


def shared(tree: Tree, rank: int) -> Tree:
    """Leaves `[..., blocks, n]` as `[..., blocks, 1, ..., 1, n]`, to extend a batch of `rank` axes by one."""
    return jax.tree.map(lambda x: lax.expand_dims(x, range(x.ndim - 1, x.ndim + rank - 2)), tree)


def select_paths(where: Array, these: Tree, those: Tree) -> Tree:
    """For each path, its part of `these` or of `those`."""
    return jax.tree.map(
        lambda a, b: jnp.where(lax.broadcast_to_rank(where, a.ndim), a, b), these, those
    )


def branch(tree: Tree) -> Tree:
    """`tree` with one more batch axis, shared."""
    return jax.tree.map(lambda leaf: expand_to(leaf, leaf.ndim + 1), tree)
