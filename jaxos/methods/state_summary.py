"""What methods read of a state. The order of these numbers gives saved weights their meaning."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos.aliases import Date, Tree
from jaxos.problem.oracle import OracleStep
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.graphs import NO_LABELS, Flow, Labels
from jaxos.tracing.path import OnePath

_FEW_FEATURES = 12  # More features than this are taken for many like things, and are pooled.
_MOST_CHANNELS = 4
_PAIR = 2  # A leaf with more numbers than this counts as an array of like things.


class Layout(NamedTuple):
    """The shape of a summary."""

    size: int
    pooled: int  # How many of its numbers, from the first, describe many like things.
    channels: int  # How many numbers each such thing has, as a price and a variance.


def is_oracle(problem: CheckedProblem) -> bool:
    """Whether the state is a whole path, as from `from_paths`."""
    return isinstance(problem.given.step, OracleStep)


def present_shapes(problem: CheckedProblem) -> list[tuple[int, ...]]:
    """The shapes of `present_leaves`."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(problem.facts.state)]
    return [shape[1:] for shape in shapes] if is_oracle(problem) else shapes


def present_leaves(path: OnePath, state: Tree, t: Date) -> list[Array]:
    """The leaves of `state`. Where that is a whole path, their rows for date `t`."""
    leaves = jax.tree.leaves(state)
    return [leaf[t] for leaf in leaves] if isinstance(path.problem.step, OracleStep) else leaves


def _read_by_step(problem: CheckedProblem) -> Labels:
    """The places of the leaves that can reach the next state, or the chances of its noise."""
    recording = problem.facts.recording
    assert recording is not None
    step = recording.programs["step"].jaxpr
    first = len(recording.signature.shapes)  # The problem's own leaves come before the state's.
    places = [frozenset({i - first}) for i in range(len(step.invars))]
    return NO_LABELS.union(*Flow(step, places).results)


class Varying(NamedTuple):
    """The leaves of a state that the next date's value depends on, by their places among all.

    The others are told by the date, or are not read by the step, as an offer that is drawn afresh.
    """

    floats: tuple[int, ...]
    integers: tuple[int, ...]
    flags: tuple[int, ...]
    sizes: tuple[int, ...]  # Of every leaf.

    @staticmethod
    def of(problem: CheckedProblem) -> "Varying":
        leaves = jax.tree.leaves(problem.facts.state)
        varying = [i for i, varies in enumerate(problem.horizon.varying_leaves) if varies]
        if not problem.decisions.moves_state:  # With actions, a fit learns the date's own value.
            varying = sorted(_read_by_step(problem).intersection(varying)) or varying

        def of_type(dtype: type) -> tuple[int, ...]:
            return tuple(i for i in varying if jnp.issubdtype(leaves[i].dtype, dtype))

        return Varying(
            floats=of_type(jnp.floating),
            integers=of_type(jnp.integer),
            flags=of_type(np.bool_),
            sizes=tuple(map(math.prod, present_shapes(problem))),
        )

    def numbers(self, leaves: tuple[int, ...]) -> int:
        """How many numbers those `leaves` hold."""
        return sum(self.sizes[i] for i in leaves)

    def __str__(self) -> str:
        floats, integers, flags = map(self.numbers, (self.floats, self.integers, self.flags))
        return f"this state has {floats} floats, {integers} integers and {flags} flags that vary"


def _channels(arrays: list[tuple[int, ...]]) -> int:
    """How many numbers each of several like things has, if the shapes look like that. Else 1."""
    lengths = {max(shape) for shape in arrays}
    count = sum(math.prod(shape) // max(shape) for shape in arrays)
    return count if len(lengths) == 1 and count <= _MOST_CHANNELS else 1


def layout_of(problem: CheckedProblem) -> Layout:
    facts = problem.facts
    if problem.given.features is not None:
        pooled = facts.features if facts.features > _FEW_FEATURES else 0
        return Layout(facts.features, pooled, channels=1)
    shapes = present_shapes(problem)
    arrays = [shape for shape in shapes if math.prod(shape) > _PAIR]
    numbers = sum(map(math.prod, shapes))
    extremes = 2 * len(arrays)
    if is_oracle(problem):
        numbers += facts.state_size
        return Layout(numbers + extremes, pooled=numbers, channels=1)
    channels = _channels(arrays)
    if channels > 1:
        return Layout(numbers + extremes, pooled=sum(map(math.prod, arrays)), channels=channels)
    return Layout(numbers + extremes, pooled=numbers if arrays else 0, channels=1)


def _flat(leaf: Array) -> Float[Array, " size"]:
    return leaf.reshape(-1).astype(float)


def _longest_axis_last(leaf: Array) -> Array:
    return jnp.moveaxis(leaf, int(np.argmax(leaf.shape)), -1) if leaf.ndim > 1 else leaf


def summary(channels: int, path: OnePath, state: Tree, t: Date) -> Float[Array, " size"]:
    """The user's features. Without them, the whole state and the extremes of each array in it."""
    if path.problem.features is not None:
        return path.features(state, t)
    leaves = present_leaves(path, state, t)
    if channels > 1:
        arrays_first = sorted(leaves, key=lambda leaf: leaf.size <= _PAIR)
        leaves = [_longest_axis_last(leaf) for leaf in arrays_first]
    present = [_flat(leaf) for leaf in leaves]
    extremes = [jnp.stack([row.max(), row.min()]) for row in present if row.size > _PAIR]
    history = []
    if isinstance(path.problem.step, OracleStep):
        history = [_flat(leaf) for leaf in jax.tree.leaves(state)]
    return jnp.concatenate([jnp.zeros(0), *present, *history, *extremes])
