"""A cubic B-spline on a grid, for a state of two or three numbers.

A simulator can be started from any state, so this is dynamic programming and needs no regression:
the training states are the nodes, and the spline passes through their targets. It has no
optimizer's noise to add up over the dates. Flags and integers in the state, such as a regime or a
count of days, are its *labels*. Each of their values gets a grid of its own.

A node may be a state that the process never reaches, where the user's functions need not be finite.
Such a node takes the target of a neighbour.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date, Key, Tree
from jaxos.methods import reach
from jaxos.methods.frame import Frame, frame_of, positions
from jaxos.methods.linear_algebra import look_up
from jaxos.methods.method import Method, Predict, Regression, Sizes, Unsuitable, found, having
from jaxos.methods.needs import Needs, Nodes, Work
from jaxos.methods.state_summary import Varying
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS, fewest_points
from jaxos.tracing.path import OnePath

# By the count of numbers. They were tuned on the problems of experiments/benchmarks/factors.py.
_NODES = {1: 128, 2: 64, 3: 28}  # On each axis.
_MOST_GRIDS = {1: 512, 2: 16, 3: 2}
_GUESSED_VALUES = {1: 8, 2: 4, 3: 4}  # Of an integer whose paths cannot be surveyed.
_FINER = 1.5  # The factor for the nodes in the last attempt.
_LEAST_NODES = 5  # The ends of the spline rest on this many.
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


def _label_sizes(
    problem: CheckedProblem, varying: Varying, labels: tuple[int, ...]
) -> tuple[int, ...]:
    """How many values each number in `labels` takes. Any past those share the last grid."""
    is_flag = [i in varying.flags for i in labels for _ in range(varying.sizes[i])]
    counts = _GUESSED_VALUES[varying.numbers(varying.floats)]
    if varying.integers and (known := reach.for_survey(problem)):
        with jax.core.eval_context():
            counts = np.maximum(reach.counts_of_values(known, labels), 2)
    return tuple(map(int, np.where(is_flag, 2, counts)))


class _Row(NamedTuple):
    frame: Frame
    least_labels: Float[Array, " labels"]
    most_labels: Float[Array, " labels"]
    controls: Float[Array, "*outputs controls"]


@dataclasses.dataclass(frozen=True, repr=False)
class Grid(Method):
    """Dynamic programming on a grid, for a state of up to three floats, with flags and counters.

    Attributes:
        nodes: On each axis. By default 128, 64 or 28 for one, two or three floats, and then more.
        inner, bounds_inner: As in `Method`.

    >>> jaxos.methods.Grid(nodes=96)
    Grid(nodes=96)
    """

    nodes: int | None = None
    paths: int | None = found(None)
    leaves: tuple[int, ...] = found(())  # Of the state, which hold the numbers.
    dimension: int = found(0)
    labels: tuple[int, ...] = found(())  # The leaves that are labels,
    label_sizes: tuple[int, ...] = found(())  # and how many values of each have a grid.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None:
            object.__setattr__(self, "nodes", checks.integer("nodes", self.nodes, _LEAST_NODES))

    def for_problem(self, problem: CheckedProblem) -> Self:
        reach.check_any_state(self, problem)
        varying = Varying.of(problem)
        dimension = varying.numbers(varying.floats)
        labels = tuple(sorted(varying.integers + varying.flags))
        most = _MOST_GRIDS.get(dimension, 0)
        if 2 ** varying.numbers(labels) > most:
            raise Unsuitable(self, f"it takes one to three floats and few labels, and {varying}")
        sizes = _label_sizes(problem, varying, labels)
        if math.prod(sizes) > most:
            wanted = " x ".join(map(str, sizes))
            raise Unsuitable(self, f"its labels take {wanted} values, and there is room for {most}")
        grid = having(
            self,
            leaves=varying.floats,
            dimension=dimension,
            labels=labels,
            label_sizes=sizes,
            inputs=dimension + len(sizes),
            outputs=problem.decisions.outputs,
        )
        if not Grid._fits_in_memory(grid, problem, self.nodes or _NODES[dimension]):
            raise Unsuitable(self, f"its dates would need over {_MOST_CONTROLS:,} numbers in all")
        return grid

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        """The numbers, and then the labels."""
        leaves = jax.tree.leaves(state)
        read = [leaves[i].reshape(-1).astype(float) for i in (*self.leaves, *self.labels)]
        return [number for leaf in read for number in leaf]

    # Its weights are one row, with the fields of `_Row` in turn.

    @property
    def _side(self) -> int:
        return self.nodes or _NODES[self.dimension]

    @property
    def _grids(self) -> int:
        return math.prod(self.label_sizes)

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return (*self.label_sizes, *[self._side] * self.dimension)

    @property
    def _header_size(self) -> int:
        return Frame.size(self.dimension) + 2 * len(self.label_sizes)

    def _controls(self, nodes: int) -> int:
        return math.prod(self.outputs) * self._grids * (nodes + 2) ** self.dimension

    def _fits_in_memory(self, problem: CheckedProblem, nodes: int) -> bool:
        return (problem.steps + 1) * self._controls(nodes) <= _MOST_CONTROLS

    def initial(self, key: Key) -> Float[np.ndarray, " row_size"]:
        return np.zeros(self._header_size + self._controls(self._side))

    def _unpack(self, row: Float[Array, " row_size"]) -> _Row:
        frame_size = Frame.size(self.dimension)
        least, most = row[frame_size : self._header_size].reshape(2, len(self.label_sizes))
        return _Row(
            frame=Frame.unpack(row[:frame_size], self.dimension),
            least_labels=least,
            most_labels=most,
            controls=row[self._header_size :].reshape(*self.outputs, -1),
        )

    # Its nodes.

    def _layout(self, sample: Float[Array, "inputs paths"]) -> Float[Array, " row_size"]:
        labels = sample[self.dimension :]
        frame = frame_of(sample[: self.dimension])
        header = jnp.concatenate([frame.pack(), labels.min(axis=1), labels.max(axis=1)])
        return jnp.pad(header, (0, self._controls(self._side)))

    def _node_states(
        self, row: Float[Array, " row_size"], like: Tree, index: Int[Array, " paths"]
    ) -> Tree:
        parts = self._unpack(row)
        places = jnp.stack(jnp.unravel_index(index, self._node_shape)).astype(float)
        of_labels, on_axes = jnp.split(places, [len(self.label_sizes)])
        numbers = parts.frame.numbers(on_axes / (self._side - 1))
        # A label past those that were seen might index the user's tables out of range.
        labels = jnp.minimum(parts.least_labels[:, None] + of_labels, parts.most_labels[:, None])
        rows = jnp.concatenate([numbers, labels])
        return reach.with_numbers(like, (*self.leaves, *self.labels), rows)

    def _middle_node(self, row: Float[Array, " row_size"]) -> Int[Array, ""]:
        place = jnp.round(self._unpack(row).frame.middle * (self._side - 1)).astype(jnp.int32)
        return jnp.ravel_multi_index(tuple(place), [self._side] * self.dimension, mode="clip")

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
        on_axes = positions(frame, inputs[: self.dimension]) * (self._side - 1)
        weights = []
        for in_cells in lax.optimization_barrier(on_axes):
            cell = jnp.clip(in_cells.astype(jnp.int32), 0, self._side - 2)
            corner = corner * (self._side + 2) + cell
            weights.append(_cubic_weights(in_cells - cell.astype(float)))
        # Where the sum has several uses, XLA would give each look-up a kernel of its own.
        return lax.optimization_barrier(self._weighted_controls(row.controls, corner, weights))

    def _weighted_controls(
        self, controls: Array, corner: Int[Array, " paths"], weights: list[list[Array]]
    ) -> Float[Array, "*outputs paths"]:
        """The sum over the control points from `corner`, on the axes that still have `weights`."""
        if not weights:
            return look_up(controls, corner)
        stride = (self._side + 2) ** (len(weights) - 1)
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

    def regress(self, row: Float[Array, " row_size"], data: Regression) -> Array:
        controls = self._usable(data.targets)
        matrix = jnp.asarray(_interpolation(self._side), float)
        for _ in range(self.dimension):  # Each product moves the axis that it has done to the end.
            controls = jnp.tensordot(controls, matrix, axes=(2, 1), precision="highest")
        return jnp.concatenate([row[: self._header_size], controls.reshape(-1)])

    def _usable(self, targets: Float[Array, "outputs paths"]) -> Float[Array, "outputs grids ..."]:
        """The targets on their grids, with neighbours in place of those that make no sense."""
        sizes = jnp.where(jnp.isfinite(targets), jnp.abs(targets), 0)
        usual = jnp.exp(jnp.log(sizes + 1e-6 * sizes.mean() + 1e-30).mean())
        sensible = jnp.isfinite(targets) & (sizes <= _OUTLIER * usual)
        shape = (len(targets), self._grids, *[self._side] * self.dimension)
        targets = jnp.where(sensible, targets, jnp.nan).reshape(shape)
        return jnp.nan_to_num(functools.reduce(_filled_along, range(2, targets.ndim), targets))

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        usual = _NODES[self.dimension]
        finer = int(usual * _FINER)
        return [
            {"nodes": usual, "inner": _first_points(problem)},
            {"nodes": usual, "inner": 128},
            {"nodes": finer if self._fits_in_memory(problem, finer) else usual, "inner": 128},
        ]

    @property
    def work(self) -> Work:
        outputs = math.prod(self.outputs)
        return Work(
            value=40 * self.dimension + 8 * _CELL_CONTROLS**self.dimension * outputs,
            regression=(50 + self._side) * self.dimension * outputs,
            widest=4 * self.dimension + 4 * outputs,
        )

    def needs(self, problem: CheckedProblem) -> Needs:
        """With modes or no last date, the errors of a path's inner means add more to the gap."""
        is_one_stop = not self.outputs and problem.horizon.dates_per_row == 1
        count = math.prod(self._node_shape)
        return Needs(
            nodes=Nodes(count, self._layout, self._node_states, self._middle_node),
            smooth=True,
            points=_first_points(problem) if is_one_stop else POINTS,
        )
