"""A problem on batches of paths. Every array is shaped `[*one_path, *batch]`.

Rewards come out of here with the sign that makes every problem one of maximising.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.problem.functions import FUNCTIONS, functions_of
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched, StagedBatched, expand_to, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.fission import scan_in_batches
from jaxos.tracing.path import DATE

_DATES_DRAWN_AT_ONCE = 64  # On an accelerator. Their noise takes no more room than inner samples.


class Payment(NamedTuple):
    """What one of a problem's functions pays at some date."""

    allowed: Bool[Array, "*batch"]
    amount: Float[Array, "*batch"]  # It is 0 where it is not allowed, and NaN after a fault.


class Leeway(NamedTuple):
    """What a date and a state leave to a holder who stops once."""

    may_stop: Bool[Array, "..."]
    must_stop: Bool[Array, "..."]

    @property
    def mark(self) -> Float[Array, "..."]:
        """1 for a free choice. A payment times this varies when the choice does."""
        return (1 + self.may_stop.astype(float) + self.must_stop) / 2


class Dynamics:
    """The batched functions of `problem`. Make it inside a traced function, and outside its loops.

    Attributes:
        path: The same functions for one path.
        step: `step(state, noise, t)` is the state at date `t`.
        chances: `chances(state)` for a `Choice` that reads the state, and else None.
        discount: The factor for one step, unless it reads the state. See `discount_at`.
        usual_discount: One that gives paths their usual lifetime, for sizes alone.
        dates: How many dates allow stopping.
        always_allowed: Whether all do.
        payable: `payable(t)` is whether date `t` allows stopping or, with modes, each move.
    """

    def __init__(self, problem: CheckedProblem) -> None:
        path = problem.path()
        self.problem = problem
        self.path = path
        self.steps = problem.steps
        self._allowed = problem.allowed
        self.dates = int(self._allowed.sum())
        self.always_allowed = bool(self._allowed.all())

        self.step = StagedBatched(path.step, path.state, path.noise, DATE)
        self._functions = {
            row.name: Batched(getattr(path, row.name), path.state, DATE)
            for row in functions_of(problem.given)
            if row.pays
        }
        self.chances = Batched(path.chances, path.state) if problem.facts.conditional else None
        self._score = Batched(path.score, path.state, path.noise) if path.law.conditional else None
        self._has_law = None
        if path.law.can_be_invalid:
            self._has_law = Batched(lambda state: path.law.is_valid(path.params, state), path.state)
        self.discount = path.discount() if problem.has_running_or_discount else 1.0
        self.usual_discount = 1 - 1 / problem.lifetime if problem.lifetime else self.discount
        self._forbids_stops = problem.may_forbid and "running" in problem.given.FORBIDDING
        self.payable = problem.decisions.payable(self)

    def start(self, batch: Batch) -> Tree:
        """The state at date 0."""
        return jax.tree.map(lambda leaf: stretch(leaf, leaf.shape + batch), self.path.init())

    def draw(self, words: UInt32[Array, "words ..."]) -> Tree:
        """The noise that uniform `words` stand for."""
        return self.problem.law.draw(words, self.path.params)

    def noise(self, keys: KeyData, t: Date, paths: int, stream: int = streams.PATHS) -> Tree:
        """Independent noise for date `t` of the batch `[blocks, paths]`."""
        words = streams.bits(keys, stream, t, self.problem.law.words, paths)
        batch = words.shape[1:]
        # XLA does not vectorise a short last axis, so the numbers are drawn on one long one.
        noise = self.draw(words.reshape(len(words), math.prod(batch)))
        return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *batch), noise)

    def allowed(self, t: Date) -> Bool[Array, ""]:
        """Whether date `t` allows stopping."""
        if self.always_allowed:
            return jnp.asarray(True)
        return jnp.asarray(self._allowed)[t]

    def forbids_stop(self, state: Tree, t: Date, batch: Batch) -> Bool[Array, "..."]:
        """Where the reward of a single stop is -inf."""
        if not self._forbids_stops:
            return jnp.asarray(False)
        return ~self.payment("reward", state, t, batch).allowed

    def leeway(self, state: Tree, t: Date, batch: Batch) -> Leeway:
        """A `running` of -inf forces a stop on any date, and a `reward` of -inf forbids one."""
        if not self._forbids_stops:
            return Leeway(self.allowed(t), must_stop=jnp.asarray(False))
        must_stop = ~self.payment("running", state, t, batch).allowed
        may_stop = self.allowed(t) & ~self.forbids_stop(state, t, batch)
        return Leeway(may_stop | must_stop, must_stop)

    def reward(self, state: Tree, t: Date, batch: Batch) -> Float[Array, "..."]:
        """The reward for stopping or, with modes, for each move, as `[degree, modes, *batch]`.

        One that is not finite becomes NaN, which no maximum can hide, or 0 where it cannot be paid.
        """
        payable = self.payable(t)
        reward = self.problem.sign * self._given("reward", state, t, payable.shape + batch)
        if self._forbids_stops:
            payable = self.leeway(state, t, batch).may_stop | self.problem.horizon.is_due(t)
        return self.problem.decisions.screened(self, reward, expand_to(payable, reward.ndim))

    def _given(self, name: str, state: Tree, t: Date, shape: tuple[int, ...]) -> Array:
        """What a function gives, but NaN for a negative number where that is a fault."""
        if name not in self._functions:
            return jnp.full(shape, FUNCTIONS[name].absent, float)
        given = stretch(self._functions[name](state, t), shape).astype(float)
        if name in self.problem.given.never_negative:
            return jnp.where(given < 0, jnp.nan, given)
        return given

    def payment(self, name: str, state: Tree, t: Date, batch: Batch) -> Payment:
        """Of the function with `name`, which gives a scalar. With `cancel`, to the holder."""
        row = FUNCTIONS[name]
        given = self._given(name, state, t, batch)
        allowed = jnp.ones(batch, bool)
        if self._forbids_stops or row.never == row.absent:
            allowed = ~row.rules_out(given, self.problem.minimize)
        amount = jnp.where(jnp.isfinite(given), self.problem.sign * given, jnp.nan)
        return Payment(allowed, amount=jnp.where(allowed, amount, 0))

    def discount_at(self, state: Tree, t: Date, batch: Batch) -> Float[Array, "..."] | float:
        """The factor for the step from date `t`. It is NaN after a fault."""
        if not self.problem.given.state_discount:
            return self.discount
        return self.problem.sign * self.payment("state_discount", state, t, batch).amount

    def running(self, state: Tree, t: Date, batch: Batch) -> Float[Array, "*batch"]:
        """The reward for going on from date `t`."""
        return self.payment("running", state, t, batch).amount

    def cancel(self, state: Tree, t: Date, batch: Batch) -> Payment:
        """Whether the other side may stop at date `t`, and what the holder then gets."""
        return self.payment("cancel", state, t, batch)

    def side_payments(self, state: Tree, t: Date, batch: Batch) -> list[Payment]:
        """All that the problem can pay but for its reward."""
        return [self.payment(name, state, t, batch) for name in self._functions if name != "reward"]

    def side_total(self, state: Tree, t: Date, batch: Batch) -> Float[Array, "*batch"]:
        """The sum of the `side_payments`, in which a fault in any of them shows."""
        return sum((paid.amount for paid in self.side_payments(state, t, batch)), jnp.zeros(batch))

    def discount_factor(self, t: Date) -> Float[Array, ""] | float:
        """What 1 at date `t` is worth at date 0, leaving out a discount that reads the state."""
        if not self.problem.has_running_or_discount:
            return 1.0
        return self.discount ** t.astype(float)

    def nan_unless_finite(self, state: Tree, batch: Batch) -> Float[Array, "*batch"]:
        """0 for each path whose state is finite, and NaN for any other."""
        finite = jnp.ones(batch, bool)
        for leaf in jax.tree.leaves(state):
            one_path_axes = range(leaf.ndim - len(batch))
            finite &= jnp.isfinite(leaf).all(axis=one_path_axes)
        return jnp.where(finite, 0, jnp.nan)

    def with_law_fault(self, value: Array, before: Tree) -> Array:
        """`value`, but NaN for each path whose noise has no law at the state `before` its step.

        Bad chances or a bad rate still give an integer draw, and so a state that looks right. The
        first axes of `value` are the batch.
        """
        if self._has_law is None:
            return value
        return jnp.where(expand_to(self._has_law(before), value.ndim), value, jnp.nan)

    def step_fault(self, before: Tree, after: Tree, batch: Batch) -> Float[Array, "*batch"]:
        """0 for each path whose step from `before` to `after` had no fault, and else NaN."""
        return self.with_law_fault(self.nan_unless_finite(after, batch), before)

    def probabilities(self) -> Float[Array, " outcomes"]:
        """The chance of each outcome of `Choice` noise."""
        table = jnp.asarray(self.problem.law.table(self.path.params), float)
        return table / table.sum()

    def outcomes(self) -> Int[Array, " outcomes"]:
        """Each outcome of `Choice` noise.

        One that cannot happen may lead to nonsense, so the likeliest stands in for it.
        """
        table = self.probabilities()
        return jnp.where(table > 0, jnp.arange(len(table)), jnp.argmax(table)).astype(jnp.int32)

    def likelihood(self, noise: Tree, state: Tree = None) -> Float[ArrayLike, "*batch"]:
        """1 in value. Its derivative is the score of `noise`, whose law may depend on `params`.

        Give the `state` before the step to include a `Choice` that reads it.
        """
        likelihood = self.problem.law.likelihood(noise, self.path.params)
        if state is None or self._score is None:
            return likelihood
        return likelihood * self._score(state, noise)

    @functools.cached_property
    def complete(self) -> Batched | None:
        """For an oracle, `complete(state, key, t)` is the state with its whole future drawn."""
        oracle = self.problem.given.step
        path = self.path
        if not isinstance(oracle, OracleStep) or self.problem.has_running_or_discount:
            return None

        def complete(state: Tree, key: Array, t: Date) -> Tree:
            return path.cast(oracle.complete(state, key, t, path.params))

        return Batched(complete, path.state, path.noise, DATE)

    def trajectories(
        self,
        keys: KeyData,
        paths: int,
        steps: int,
        move: Callable[[Tree, Date], Tree] | None = None,
    ) -> Tree:
        """The states at the dates up to `steps`, shaped `[steps + 1, *one_path, blocks, paths]`.

        `move(state, t)` takes the place of a plain step.
        """

        def plain_step(state: Tree, t: Date) -> Tree:
            return self.step(state, self.noise(keys, t, paths), t)

        def fill_date(t: Date, history: Tree) -> Tree:
            t = jnp.asarray(t, jnp.int32)
            before = jax.tree.map(lambda rows: rows[t - 1], history)
            after = (move or plain_step)(before, t)
            return jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, t, 0), history, after
            )

        def next_row(state: Tree, t: Date) -> tuple[Tree, Tree]:
            after = (move or plain_step)(state, t)
            return after, after

        start = self.start((keys.shape[1], paths))
        if self.problem.for_accelerator and not self.problem.facts.calls_host:
            dates = jnp.arange(1, steps + 1, dtype=jnp.int32)
            _, later = scan_in_batches(next_row, start, dates, _DATES_DRAWN_AT_ONCE)
            return jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), start, later)
        history = jax.tree.map(lambda leaf: lax.broadcast(leaf, (steps + 1,)), start)
        return lax.fori_loop(1, steps + 1, fill_date, history)


def branch(tree: Tree) -> Tree:
    """`tree` with one more batch axis, of size 1, for the samples that branch from each path."""
    return jax.tree.map(lambda leaf: expand_to(leaf, leaf.ndim + 1), tree)


def shared(tree: Tree, rank: int) -> Tree:
    """Samples `[..., blocks, samples]` that all paths of a block share, to go with `branch`.

    The paths have a batch of `rank` axes, so the result is `[..., blocks, 1, ..., 1, samples]`.
    """

    def spread(leaf: Array) -> Array:
        samples_axis = leaf.ndim - 1
        return lax.expand_dims(leaf, range(samples_axis, samples_axis + rank - 1))

    return jax.tree.map(spread, tree)


def select_paths(where: Bool[Array, "*batch"], these: Tree, those: Tree) -> Tree:
    """For each path, its part of `these` if `where` holds, and else its part of `those`."""

    def select(this: Array, that: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(where, this.ndim), this, that)

    return jax.tree.map(select, these, those)
