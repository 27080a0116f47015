"""A cubic B-spline on a grid, for a state of two or three numbers.

A simulator can be started from any state, so this is dynamic programming and needs no regression:
the training states are the nodes, and the spline passes through their targets. It has no
optimizer's noise to add up over the dates. Flags and one small integer in the state, such as a
regime, are its *labels*. Each of their values gets a grid of its own.

A node may be a state that the process never reaches, where the user's functions need not be finite.
Such a node takes the target of a neighbour.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.fitting.approximator import (
    Approximator,
    Effort,
    Fitted,
    ImportanceTrigger,
    Predict,
    Regression,
)
from jaxos.fitting.descent import Descent
from jaxos.fitting.frame import Frame, frame_of, positions
from jaxos.fitting.linear_algebra import look_up
from jaxos.fitting.state_summary import is_oracle
from jaxos.kinds.registry import kind_of
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS, fewest_points
from jaxos.tracing.path import OnePath

# By the count of numbers. They were tuned on the problems of experiments/benchmarks/factors.py.
_NODES = {1: 128, 2: 64, 3: 28}  # On each axis.
_INTEGER_VALUES = {1: 8, 2: 4}  # An integer's values past this many share the last grid.
_MOST_GRIDS = {1: 32, 2: 4, 3: 2}
_FINER = 1.5  # The factor for the nodes in the last attempt.
# With no last date a grid is fitted by value iteration, whose work grows with the mean lifetime.
_LONGEST_LIFE = 300
_MOST_CONTROLS = 2**26  # Over all dates and modes. The table then takes 256 MB.
_CELL_CONTROLS = 4  # On each axis, this many control points shape a cell.
_OUTLIER = 1e8  # A target this many times the usual one would ring through the whole spline.


@functools.cache
def _interpolation(nodes: int) -> Float[np.ndarray, "nodes+2 nodes"]:
    """The matrix that turns values at the nodes into control points, with not-a-knot ends."""
    system = np.zeros((nodes + 2, nodes + 2))
    for node in range(nodes):
        system[node, node : node + 3] = np.array([1, 4, 1]) / 6
    fourth_difference = [1, -4, 6, -4, 1]
    system[-2, :5] = fourth_difference
    system[-1, -5:] = fourth_difference
    matrix = np.linalg.inv(system)[:, :nodes]
    return np.where(np.abs(matrix) > 1e-20, matrix, 0)  # Subnormal numbers are slow.


def _cubic_weights(s: Float[Array, " paths"]) -> list[Float[Array, " paths"]]:
    """Of the four control points that shape a cell, at the fraction `s` across it."""
    r = 1 - s
    return [r**3 / 6, 2 / 3 + s * s * (s / 2 - 1), 2 / 3 + r * r * (r / 2 - 1), s**3 / 6]


def _filled_along(targets: Array, axis: int) -> Array:
    """Each NaN replaced by the last number before it on `axis`, or else by the first after it.

    It looks back 1, 2, 4, ... places and then ahead, in one loop that is quick to compile.
    """
    size = targets.shape[axis]
    doubling = 2 ** np.arange((size - 1).bit_length())
    distances = np.concatenate([-doubling, doubling])
    sources = np.clip(np.arange(size)[None] + distances[:, None], 0, size - 1).astype(np.int32)

    def fill(targets: Array, source: Int[Array, " size"]) -> tuple[Array, None]:
        neighbours = jnp.take(targets, source, axis, mode="clip")
        return jnp.where(jnp.isnan(targets), neighbours, targets), None

    filled, _ = lax.scan(fill, targets, jnp.asarray(sources))
    return filled


def _first_points(problem: CheckedProblem) -> int:
    """The inner samples to start with.

    Once a mean is nearly exact, a run's length is set by what its paths might have missed, so cheap
    paths are best. With features, a grid is reached only if the target is tight, and then needs the
    usual number.
    """
    return fewest_points(problem) if problem.given.features is None else POINTS


class _Row(NamedTuple):
    frame: Frame
    least_labels: Float[Array, " labels"]
    most_labels: Float[Array, " labels"]
    controls: Float[Array, "*outputs controls"]


@dataclasses.dataclass(frozen=True)
class Grid(Approximator):
    """Its inputs are the numbers and then the labels. A row holds the fields of `_Row`, in turn."""

    leaves: tuple[int, ...]  # Of the state, which hold the numbers.
    dimension: int
    labels: tuple[int, ...]  # The leaves that are labels,
    label_sizes: tuple[int, ...]  # and how many values of each have a grid.
    nodes: int  # On each axis.
    outputs: tuple[int, ...] = ()

    name: ClassVar[str] = "grid"
    has_basis: ClassVar[bool] = False
    spherical_means: ClassVar[bool] = True
    refits_on_shifted_paths: ClassVar[bool] = True
    # Shifted paths need a program of their own, which a shorter run would not repay.
    importance_trigger: ClassVar[ImportanceTrigger] = ImportanceTrigger(kurtosis=8, work=1.5e11)

    @classmethod
    def for_problem(cls, problem: CheckedProblem) -> "Grid | None":
        kind = kind_of(problem)
        # A function on the host may raise an error at a node, where a traced one gives NaN.
        if is_oracle(problem) or "pure_callback" in problem.facts.operations:
            return None
        if kind.stationary and (checks.is_traced(problem) or kind.mean_dates > _LONGEST_LIFE):
            return None
        state = jax.tree.leaves(problem.facts.state)
        varying = [i for i, moving in enumerate(problem.facts.moving) if moving or kind.stationary]
        leaves = [i for i in varying if jnp.issubdtype(state[i].dtype, jnp.floating)]
        labels = [i for i in varying if i not in leaves]
        integers = [i for i in labels if state[i].dtype != np.bool_]
        dimension = sum(state[i].size for i in leaves)
        if dimension not in _NODES or any(state[i].size != 1 for i in labels):
            return None
        if problem.given.features is not None and dimension != 2:
            return None
        if (dimension == 1 and not integers) or (integers and dimension not in _INTEGER_VALUES):
            return None
        sizes = tuple(_INTEGER_VALUES[dimension] if i in integers else 2 for i in labels)
        grid = cls(tuple(leaves), dimension, tuple(labels), sizes, _NODES[dimension], kind.outputs)
        is_affordable = grid.grids <= _MOST_GRIDS[dimension] and grid.fits_in_memory(problem)
        return grid if is_affordable else None

    def comes_second(self, problem: CheckedProblem) -> bool:
        """Features ask for a fit that reads them, which also starts sooner."""
        return problem.given.features is not None

    def _finer(self) -> "Grid":
        return dataclasses.replace(self, nodes=int(self.nodes * _FINER))

    def fits_in_memory(self, problem: CheckedProblem) -> bool:
        return (problem.steps + 1) * self.row_size <= _MOST_CONTROLS

    @property
    def inputs(self) -> int:  # type: ignore[override]
        return self.dimension + len(self.labels)

    def observe(self, path: OnePath, state: Tree, t: Date) -> list[Float[Array, ""]]:
        leaves = jax.tree.leaves(state)
        read = [leaves[i].reshape(-1).astype(float) for i in (*self.leaves, *self.labels)]
        return [number for leaf in read for number in leaf]

    def input_rows(
        self, observed: list[Float[Array, "*batch"]], reward: Float[Array, "*batch"]
    ) -> Float[Array, "inputs paths"]:
        return jnp.stack([row.reshape(-1) for row in observed])

    # Its rows.

    @property
    def grids(self) -> int:
        return math.prod(self.label_sizes)

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return (*self.label_sizes, *[self.nodes] * self.dimension)

    @property
    def _header_size(self) -> int:
        return Frame.size(self.dimension) + 2 * len(self.labels)

    @property
    def row_size(self) -> int:
        controls = self.grids * (self.nodes + 2) ** self.dimension
        return self._header_size + math.prod(self.outputs) * controls

    def _unpack(self, row: Float[Array, " row_size"]) -> _Row:
        frame_size = Frame.size(self.dimension)
        least, most = row[frame_size : self._header_size].reshape(2, len(self.labels))
        return _Row(
            frame=Frame.unpack(row[:frame_size], self.dimension),
            least_labels=least,
            most_labels=most,
            controls=row[self._header_size :].reshape(*self.outputs, -1),
        )

    # Its nodes.

    @property
    def node_count(self) -> int:
        return math.prod(self._node_shape)

    def layout(self, sample: Float[Array, "inputs paths"]) -> Float[Array, " row_size"]:
        labels = sample[self.dimension :]
        frame = frame_of(sample[: self.dimension])
        header = jnp.concatenate([frame.pack(), labels.min(axis=1), labels.max(axis=1)])
        return jnp.pad(header, (0, self.row_size - self._header_size))

    def node_states(
        self, row: Float[Array, " row_size"], like: Tree, index: Int[Array, " paths"]
    ) -> Tree:
        parts = self._unpack(row)
        places = jnp.stack(jnp.unravel_index(index, self._node_shape)).astype(float)
        of_labels, on_axes = jnp.split(places, [len(self.labels)])
        numbers = parts.frame.numbers(on_axes / (self.nodes - 1))
        # A label past those that were seen might index the user's tables out of range.
        labels = jnp.minimum(parts.least_labels[:, None] + of_labels, parts.most_labels[:, None])
        rows = jnp.concatenate([numbers, labels])

        leaves, structure = jax.tree.flatten(like)
        states = [jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(index))) for leaf in leaves]
        for i in (*self.leaves, *self.labels):
            own, rows = jnp.split(rows, [leaves[i].size])
            states[i] = own.reshape(states[i].shape).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, states)

    # Its function.

    def function(self, row: Float[Array, " row_size"]) -> Predict:
        inverted = lax.optimization_barrier(self._unpack(row).frame.inverted().pack())
        return functools.partial(self._predict, row, inverted)

    def _predict(
        self,
        flat_row: Float[Array, " row_size"],
        inverted: Float[Array, " frame_size"],
        inputs: Float[Array, "inputs paths"],
    ) -> Float[Array, "*outputs paths"]:
        # Both are cut here, because a part cut outside the caller's loop would be a kernel.
        row = self._unpack(flat_row)
        frame = Frame.unpack(inverted, self.dimension)
        corner = jnp.zeros(inputs.shape[1], jnp.int32)  # The flat index of a cell's first control.
        for i, size in enumerate(self.label_sizes):
            label = (inputs[self.dimension + i] - row.least_labels[i]).astype(jnp.int32)
            corner = corner * size + jnp.clip(label, 0, size - 1)
        on_axes = positions(frame, inputs[: self.dimension]) * (self.nodes - 1)
        weights = []
        for in_cells in lax.optimization_barrier(on_axes):
            cell = jnp.clip(in_cells.astype(jnp.int32), 0, self.nodes - 2)
            corner = corner * (self.nodes + 2) + cell
            weights.append(_cubic_weights(in_cells - cell.astype(float)))
        # Where the sum has several uses, XLA would give each look-up a kernel of its own.
        return lax.optimization_barrier(self._weighted_controls(row.controls, corner, weights))

    def _weighted_controls(
        self, controls: Array, corner: Int[Array, " paths"], weights: list[list[Array]]
    ) -> Float[Array, "*outputs paths"]:
        """The sum over the control points from `corner`, on the axes that still have `weights`."""
        if not weights:
            return look_up(controls, corner)
        stride = (self.nodes + 2) ** (len(weights) - 1)
        starts = [control * stride for control in range(_CELL_CONTROLS)]
        kept = controls.shape[-1] - starts[-1]
        # The table is shifted, and not the index. On a CPU that made the look-ups twice as fast.
        terms = [
            lax.broadcast_to_rank(weight, controls.ndim)
            * self._weighted_controls(controls[..., start : start + kept], corner, weights[1:])
            for start, weight in zip(starts, weights[0], strict=True)
        ]
        return functools.reduce(jnp.add, terms)

    # One date's fit.

    def regress(
        self, data: Regression, start: Float[Array, " row_size"], descent: Descent | None
    ) -> Fitted:
        targets = self._usable(data.targets)
        middle = jnp.round(self._unpack(start).frame.middle * (self.nodes - 1)).astype(jnp.int32)
        centre = data.offset + targets[:, 0, *middle]
        controls = targets - lax.expand_dims(centre - data.offset, range(1, targets.ndim))
        matrix = jnp.asarray(_interpolation(self.nodes), float)
        for _ in range(self.dimension):  # Each product moves the axis that it has done to the end.
            controls = jnp.tensordot(controls, matrix, axes=(2, 1), precision="highest")
        return Fitted(jnp.concatenate([start[: self._header_size], controls.reshape(-1)]), centre)

    def _usable(self, targets: Float[Array, "outputs paths"]) -> Float[Array, "outputs grids ..."]:
        """The targets on their grids, with neighbours in place of those that make no sense."""
        sizes = jnp.where(jnp.isfinite(targets), jnp.abs(targets), 0)
        usual = jnp.exp(jnp.log(sizes + 1e-6 * sizes.mean() + 1e-30).mean())
        sensible = jnp.isfinite(targets) & (sizes <= _OUTLIER * usual)
        shape = (len(targets), self.grids, *[self.nodes] * self.dimension)
        targets = jnp.where(sensible, targets, jnp.nan).reshape(shape)
        return jnp.nan_to_num(functools.reduce(_filled_along, range(2, targets.ndim), targets))

    # Its cost and its levels of effort.

    @property
    def work(self) -> float:
        return 40 * self.dimension + 8 * _CELL_CONTROLS**self.dimension * math.prod(self.outputs)

    @property
    def regression_work(self) -> float:
        return (50 + self.nodes) * self.dimension * math.prod(self.outputs)

    @property
    def widest(self) -> int:
        return 4 * self.dimension + 4 * math.prod(self.outputs)

    def efforts(self, problem: CheckedProblem) -> list[Effort]:
        least = Effort(self.node_count, updates=0, rounds=1, points=_first_points(problem))
        return [least, Effort(self.node_count, updates=0, rounds=4)]

    def inner_points(self, problem: CheckedProblem) -> int:
        """With modes or no last date, the errors of a path's inner means add more to the gap."""
        is_one_stop = not self.outputs and not kind_of(problem).stationary
        return _first_points(problem) if is_one_stop else POINTS

    def attempts(self, problem: CheckedProblem, first: bool) -> list[tuple[Approximator, Effort]]:
        attempts = super().attempts(problem, first)
        finer = self._finer()
        if finer.fits_in_memory(problem):
            attempts.append((finer, finer.efforts(problem)[-1]))
        return attempts
