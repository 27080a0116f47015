"""A `Control` as two ordinary processes.

The *whole* one has a `Turn` for its state. Its `step` and `reward` have the usual arguments, so it
is recorded, measured, batched and sampled like any other. The *exogenous* one is the part of the
state that no action moves and that the future depends on. It is all that a fit sees: the rest of
the state picks one of the fit's outputs, as a mode does.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxos.aliases import Batch, Date, Tree
from jaxos.problem.control import Control
from jaxos.problem.laws import Law, law_of
from jaxos.problem.mending import mended
from jaxos.problem.mistakes import call_user, check_like
from jaxos.problem.noise import Choice, NoiseLeaf, count_arguments
from jaxos.problem.switching import Switching
from jaxos.tracing.batched import expand_to
from jaxos.tracing.lattice import Lattice
from jaxos.tracing.path import AnyProblem, ModesPath, OnePath, call_for_scalar, real_arrays

_MIDDLE_WORD = 2**31  # It gives the median of any noise.


class Turn(NamedTuple):
    """A state, with the action that is taken in it. After a step, with what led to it."""

    before: Tree
    action: Int[Array, ""]  # Its index.
    state: Tree


def action_table(problem: Control) -> Shaped[Array, " actions *shape"]:
    return jnp.asarray(np.array(problem.actions))


def _law_reading(problem: Control, turn_of: Callable[[Tree], Turn], always_valid: bool) -> Law:
    """The law of the noise, for a process whose states `turn_of` turns into the user's."""

    def adapted(leaf: NoiseLeaf) -> NoiseLeaf:
        count = count_arguments(leaf.probabilities) if isinstance(leaf, Choice) else 0
        if count < 2:
            return leaf

        def chances(state: Tree, params: Tree) -> Tree:
            turn = turn_of(state)
            given = (turn.state, action_table(problem)[turn.action])[: count - 1]
            return leaf.probabilities(*given, params)  # type: ignore[union-attr, operator]

        return Choice(chances)

    noise = jax.tree.map(adapted, problem.noise)
    return law_of(mended(noise, jnp.asarray(True)) if always_valid else noise)


class WholePath(OnePath):
    """The functions of a `Control`, on a `Turn`. The action stays until it is replaced."""

    problem: Control

    def _law(self) -> Law:
        return _law_reading(self.problem, lambda turn: turn, always_valid=False)

    def _action(self, turn: Turn) -> Array:
        return action_table(self.problem)[turn.action]

    def _uncast_init(self) -> Turn:
        state = super()._uncast_init()
        return Turn(state, jnp.int32(0), state)

    def _uncast_step(self, turn: Turn, noise: Tree, t: Date) -> Turn:
        noise = self.law.resolve(noise, turn, self.params)
        arguments = (turn.state, self._action(turn), noise, t, self.params)
        stepped = real_arrays("step", call_user("step", self.problem.step, *arguments))
        check_like("step", stepped, self.state.state)
        return Turn(turn.state, turn.action, stepped)

    def allowed(self, turn: Turn, t: Date) -> Bool[Array, ""]:
        if self.problem.allowed is None:
            return jnp.asarray(True)
        arguments = (turn.state, self._action(turn), t, self.params)
        allowed = call_for_scalar("allowed", self.problem.allowed, *arguments)
        if allowed.dtype != bool:
            raise TypeError(f"allowed must return True or False, but returned {allowed.dtype}.")
        return allowed

    def final(self, turn: Turn, t: Date) -> Shaped[Array, ""]:
        if self.problem.final is None:
            return jnp.zeros(())
        return call_for_scalar("final", self.problem.final, turn.state, self.params)

    def reward(self, turn: Turn, t: Date) -> Float[Array, ""]:
        """For the action that led to date `t`, as of the date before. The last includes `final`."""
        arguments = (turn.before, self._action(turn), turn.state, t - 1, self.params)
        paid = call_for_scalar("reward", self.problem.reward, *arguments)
        if self.problem.final is not None:
            paid += jnp.where(t == self.problem.steps, self.discount() * self.final(turn, t), 0)
        return jnp.where(self.allowed(turn._replace(state=turn.before), t - 1), paid, 0)

    def features(self, turn: Turn, t: Date) -> Float[Array, " features"]:
        return super().features(turn.state, t)


def path_of(problem: AnyProblem) -> OnePath:
    """The functions of `problem`, as they are now."""
    if isinstance(problem, Control):
        return WholePath(problem)
    return ModesPath(problem) if isinstance(problem, Switching) else OnePath(problem)


@dataclasses.dataclass(frozen=True)
class Split:
    """How the state of a `Control` falls apart. A leaf that is in neither part is never read again.

    Attributes:
        exogenous: The leaves that no action moves.
        lattice: The entries that actions move.
        work: The operations of a step and its reward that differ between levels and actions.
    """

    exogenous: tuple[int, ...]
    lattice: Lattice
    work: float

    def exogenous_of(self, state: Tree) -> tuple[Array, ...]:
        """With no such leaf it is one constant flag, so that a batch still has a shape."""
        leaves = jax.tree.leaves(state)
        return tuple(leaves[index] for index in self.exogenous) or (jnp.asarray(False),)

    def entries_of(self, state: Tree, rank: int) -> list[Array]:
        """That of each axis, for states whose batch has `rank` axes."""
        leaves = jax.tree.leaves(state)
        read = [(leaves[axis.leaf], axis.element) for axis in self.lattice.axes]
        return [leaf.reshape(-1, *leaf.shape[leaf.ndim - rank :])[at] for leaf, at in read]

    def joined(self, first: Tree, exogenous: Tree, entries: list[Array], rank: int) -> Tree:
        """The states with these parts, and otherwise as the one state `first`."""
        leaves, structure = jax.tree.flatten(first)
        joined = list(leaves)
        for index, leaf in zip(self.exogenous, exogenous, strict=False):
            joined[index] = leaf
        pairs = list(zip(self.lattice.axes, entries, strict=False))
        for index in {axis.leaf for axis, _ in pairs}:
            rows = jnp.stack([entry for axis, entry in pairs if axis.leaf == index])
            joined[index] = rows.reshape(leaves[index].shape + rows.shape[1:])
        return structure.unflatten(  # type: ignore[attr-defined]
            expand_to(leaf.astype(like.dtype), like.ndim + rank)
            for leaf, like in zip(joined, leaves, strict=True)
        )


class ExogenousPath(OnePath):
    """The part of `whole` that no action moves."""

    def __init__(self, whole: OnePath, split: Split) -> None:
        self._whole = whole
        self._split = split
        self.problem = whole.problem
        self.params = whole.params
        self.noise = whole.noise
        self.state = jax.eval_shape(split.exogenous_of, whole.state.state)
        # It takes the first action at the first level, which no plan need ever do.
        self.law = _law_reading(whole.problem, self._turn, always_valid=True)  # type: ignore[arg-type]

    def _turn(self, state: Tree, entries: list[Array] | None = None) -> Turn:
        first = self._whole.init()
        return first._replace(state=self._split.joined(first.state, state, entries or [], 0))

    def init(self) -> Tree:
        return self._split.exogenous_of(self._whole.init().state)

    def step(self, state: Tree, noise: Tree, t: Date) -> Tree:
        return self._split.exogenous_of(self._whole.step(self._turn(state), noise, t).state)

    def discount(self) -> Float[Array, ""]:
        return self._whole.discount()

    def features(self, state: Tree, t: Date) -> Float[Array, " features"]:
        return self._whole.features(self._turn(state), t)

    def reward(self, state: Tree, t: Date) -> Float[Array, ""]:
        """A sample of what is at stake, for the checks that look at a process alone.

        It is the best that an action pays on the median noise, at the first level or at a corner.
        """
        words = jnp.full(self.law.words, _MIDDLE_WORD, jnp.uint32)
        noise = self.law.draw(words, self.params)
        sign = -1 if self.problem.minimize else 1

        def paid(turn: Turn, action: Int[Array, ""]) -> Float[Array, ""]:
            reached = self._whole.step(turn._replace(action=action), noise, t + 1)
            amount = sign * self._whole.reward(reached, t + 1).astype(float)
            return jnp.where(jnp.isfinite(amount), amount, 0)

        axes = self._split.lattice.axes
        first = self._split.entries_of(self._whole.init().state, 0)
        levels = [
            jnp.array([entry, axis.values[0], axis.values[-1]], float)
            for axis, entry in zip(axes, first, strict=True)
        ]
        actions = jnp.arange(len(action_table(self.problem)), dtype=jnp.int32)  # type: ignore[arg-type]

        def best(entries: list[Array]) -> Float[Array, ""]:
            return jax.vmap(functools.partial(paid, self._turn(state, entries)))(actions).max()

        return sign * jax.vmap(best, axis_size=3)(levels).max()

    def batched(self, name: str, state: Tree, batch: Batch) -> tuple[Tree, Batch]:
        """Users give whole states."""
        of_users = copy.copy(self._whole)
        of_users.state = self._whole.state.state
        return of_users.batched(name, state, batch)
