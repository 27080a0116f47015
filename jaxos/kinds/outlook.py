"""What each action of a `Control` is worth, one step ahead of a fitted value.

    option(state, action) = E[reward + discount * value(next state)]

The fit gives the value at every level for an exogenous state. A batch here has the four axes
`[blocks, lanes, actions, levels]`. For paths that each have one level, the last has the size 1.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.kinds.kind import FittedDate
from jaxos.kinds.walk import Backup
from jaxos.tracing.batched import Batched, expand_to, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.inner_samples import InnerSampler, InnerSamples
from jaxos.tracing.lattice import Place
from jaxos.tracing.path import DATE
from jaxos.tracing.turns import Turn, action_table

Options = Float[Array, "blocks lanes actions levels"]
"""-inf for an action that is not allowed, and NaN after a fault."""


def rule_samples(problem: CheckedProblem) -> InnerSamples:
    """Those on which the rule chooses. Where the noise decides a jump, such as a sale, many."""
    rounds = 16 if problem.facts.random_jumps else 2
    return InnerSamples.of(problem, rounds, smooth=True).for_fitting().with_static_rounds()


class Outlook:
    """For the problem of `dynamics`. Make it inside a traced function.

    Attributes:
        whole: The dynamics of its `Turn`s.
        inside: For each level, the nearest within the user's grid. The last level is that of
            `init`, so that the first step needs no interpolation.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        problem = dynamics.problem
        assert problem.split is not None
        self.split = problem.split
        self.lattice = problem.split.lattice
        self.whole = Dynamics(problem.whole)
        self.actions = action_table(problem.given)  # type: ignore[arg-type]
        self.inside = np.append(self.lattice.inside(), np.int32(self.lattice.size))
        self._horizon = problem.horizon
        self._first = self.whole.path.init().state
        self._allowed = Batched(self.whole.path.allowed, self.whole.path.state, DATE)

    def turns(self, state: Tree, batch: Batch, action: Array | None = None) -> Turn:
        """Every action, or each path's own, in states whose batch starts with `batch`."""

        def widened(leaf: Array, like: Array) -> Array:
            return expand_to(leaf, like.ndim + 4)

        if action is None:
            action = lax.broadcast(jnp.arange(len(self.actions), dtype=jnp.int32), batch)
        state = jax.tree.map(widened, state, self._first)
        return Turn(state, expand_to(action, 4), state)

    def at_every_level(self, exogenous: Tree, batch: Batch) -> Turn:
        """Every action at every level, beside `exogenous` states with the batch `batch`."""
        pairs = zip(self.lattice.entries(), self.split.entries_of(self._first, 0), strict=True)
        entries = [jnp.append(nodes, first).reshape(1, 1, 1, -1) for nodes, first in pairs]
        turn = self.turns(self.split.joined(self._first, exogenous, entries, 4), batch)
        if entries:
            return turn
        return turn._replace(
            action=stretch(turn.action, (*turn.action.shape[:3], len(self.inside)))
        )

    def batch_of(self, turn: Turn) -> Batch:
        entries = self.split.entries_of(turn.state, 4)
        return np.broadcast_shapes(turn.action.shape, *(entry.shape for entry in entries))

    def allowed(self, turn: Turn, t: Date) -> Bool[Array, "blocks lanes actions levels"]:
        return stretch(self._allowed(turn, t), self.batch_of(turn))

    def final(self, state: Tree, batch: Batch) -> Float[Array, "blocks lanes"]:
        path = self.whole.path
        final = Batched(path.final, path.state, DATE)(self.turns(state, batch), jnp.int32(0))
        return self.whole.problem.sign * final[:, :, 0, 0].astype(float)

    def places(self, reached: Turn) -> list[Place]:
        entries = self.split.entries_of(reached.state, reached.action.ndim)
        return [axis.place(entry) for axis, entry in zip(self.lattice.axes, entries, strict=True)]

    def offset(self, date: FittedDate) -> Float[Array, ""]:
        """A constant that `values` leave out, so that their differences keep their digits."""
        return jnp.where(self._horizon.is_last(date.t), 0, date.centre[-1])

    def values(self, date: FittedDate, reached: Turn) -> Float[Array, " levels *paths"]:
        """At every level, beside the exogenous part of `reached`. At a last date they are 0."""
        rank = reached.action.ndim
        paths = reached.action.shape[:2] + reached.action.shape[4:] if self.split.exogenous else ()
        count = math.prod(paths)

        def of_paths(leaf: Array) -> Array:
            """All actions and levels have the same, so the first of each will do."""
            if not paths:
                return leaf[None]
            one_path = leaf.shape[: leaf.ndim - rank]
            return leaf[(slice(None),) * (len(one_path) + 2) + (0, 0)].reshape(*one_path, count)

        state = lax.optimization_barrier(
            jax.tree.map(of_paths, self.split.exogenous_of(reached.state))
        )
        values = date.predict(state, jnp.zeros(count)) + (date.centre - date.centre[-1])[:, None]
        values = jnp.where(self._horizon.is_last(date.t), 0, values)
        return lax.optimization_barrier(values).reshape(-1, *paths)

    def ahead(self, date: FittedDate, amount: Array | float, places: Sequence[Place]) -> Array:
        """`amount`, but NaN where a label has left its grid. A last date has no grid."""
        is_off = functools.reduce(operator.or_, [place.is_off for place in places], False)
        return jnp.where(self._horizon.is_last(date.t), 0, jnp.where(is_off, jnp.nan, amount))

    def value(self, date: FittedDate, reached: Turn) -> Float[Array, "*batch"]:
        """The fitted value of each state of `reached`, less the `offset`."""
        places = self.places(reached)
        read = self.lattice.read(self.values(date, reached), places)
        return self.ahead(date, read, places)

    def options(
        self, sampler: InnerSampler, date: FittedDate, keys: KeyData, turn: Turn, t: Date
    ) -> Options:
        """Unbiased, for the step to date `t`, and less the discounted `offset` of that `date`."""

        def gain(reached: Turn, batch: Batch) -> Array:
            onward = self.whole.discount * self.value(date, reached)
            # A step gives all leaves the whole batch. What the samples share is better kept small.
            reached = reached._replace(before=branch(turn.state), action=branch(turn.action))
            return self.whole.reward(reached, t, batch) + onward

        mean = sampler.mean(gain, keys, turn, t, self.batch_of(turn))
        return jnp.where(self.allowed(turn, t - 1), mean, -jnp.inf)

    def rule(self, following: FittedDate, state: Tree, batch: Batch) -> Backup:
        """The best option of each state and its action, one date before `following`.

        Its inner samples are always the same, so it is a function of the state and the date.
        """
        t = jnp.int32(1) if self._horizon.stationary else following.t
        sampler = InnerSampler(self.whole, rule_samples(self.whole.problem))
        turn = self.turns(lax.stop_gradient(state), batch)
        options = self.options(sampler, following, jnp.zeros((2, 1), jnp.uint32), turn, t)
        options = lax.stop_gradient(options[..., 0])
        value = options.max(axis=-1) + self.whole.discount * self.offset(following)
        return Backup(value, options.argmax(axis=-1).astype(jnp.int32))

    def sound(self, rows: Array, best: Float[Array, "blocks lanes 1 levels"]) -> Array:
        """`rows` by level. A guard whose `best` is not finite takes that of the nearest node.

        A guard may be a state that the user's functions were never meant for.
        """
        return jnp.where(jnp.isfinite(best), rows, rows[..., self.inside])
