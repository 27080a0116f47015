"""The levels of a `Control`: the nodes of its grid, and how a value is read between them.

An axis of integers, or of very few floats, is a list of labels, and the entry must stay on it. Any
other is read between its nodes, by a parabola in each cell. It also gets *guards*: nodes at
doubling distances beyond each end. A grid that is too short is then only too coarse there, and
`Lattice.doubt` shows both.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray

LEAST_NODES = 4
"""To estimate a curvature and its error. A float with fewer is taken for a label."""

_MANTISSA_BITS = 23  # Of float32. `jnp.frexp` takes three times the operations.
_EXPONENT_OF_1 = 127
_NEAREST_GUARD = 2**-8  # As a share of the grid's span, however fine that is at its end.
_MOST_BUCKETS = 2**16
_ON_NODE = 1e-3  # A label is on a node if it is within this share of a cell.
_OF_JUMP = 2.0  # So that the doubt of a jump adds up to a third of it, over the cells around it.

_Numbers = Float[Array, "*batch"]
_Values = Float[Array, " levels *paths"]
"""For places with the batch `[blocks, lanes, actions, levels, ...]`, the paths are that without its
third and fourth axis. They may also be `()`, where one function serves all."""


class Place(NamedTuple):
    """Where some entries lie on one axis."""

    node: Int[Array, "*batch"]  # The one below, or a label's own.
    fraction: _Numbers | None  # Of the way to the next. It passes 0 or 1 beyond the last guard.
    is_off: Bool[Array, "*batch"] | bool  # Whether a label is none of those on the grid.


@dataclasses.dataclass(frozen=True)
class Axis:
    """One entry of the state that is on the grid."""

    name: str
    leaf: int  # Of the state,
    element: int  # and of that leaf, flattened.
    values: tuple[float, ...]  # The user's, rising.
    is_label: bool

    def _guards(self, cell: float) -> Float[np.ndarray, " guards"]:
        """Their distances from an end whose cell is so wide. They reach a whole span further."""
        if self.is_label:
            return np.zeros(0)
        span = self.values[-1] - self.values[0]
        unit = max(cell, _NEAREST_GUARD * span)
        count = math.ceil(math.log2(span / unit + 2)) - 1
        return unit * (2.0 ** np.arange(2, count + 2) - 2)

    @property
    def _beyond(self) -> tuple[Float[np.ndarray, " below"], Float[np.ndarray, " above"]]:
        cells = np.diff(self.values) if len(self.values) > 1 else [0]
        return self._guards(cells[0]), self._guards(cells[-1])

    @property
    def nodes(self) -> Float[np.ndarray, " nodes"]:
        """With the guards."""
        below, above = self._beyond
        return np.concatenate([self.values[0] - below[::-1], self.values, self.values[-1] + above])

    @property
    def inside(self) -> Int[np.ndarray, " nodes"]:
        """For each node, the nearest that is no guard."""
        first = len(self._beyond[0])
        return np.clip(np.arange(len(self.nodes)), first, first + len(self.values) - 1)

    def _among_values(self, entry: _Numbers) -> _Numbers:
        """In cells from the user's first node. It goes on straight beyond the ends."""
        if len(self.values) == 1:
            return entry - self.values[0]
        cells = np.diff(self.values)
        if np.allclose(cells, cells.mean(), rtol=1e-4, atol=0):
            return (entry - self.values[0]) * float(1 / cells.mean())
        # Even buckets say where to start. A bisection took ten times as long.
        span = self.values[-1] - self.values[0]
        buckets = min(math.ceil(span / cells.min()), _MOST_BUCKETS)
        edges = np.linspace(self.values[0], self.values[-1], buckets + 1)
        starts = np.searchsorted(self.values[1:-1], edges, side="right").astype(np.int32)
        bucket = jnp.clip((entry - self.values[0]) * (buckets / span), 0, buckets - 1)
        cell = _at(starts, bucket.astype(jnp.int32))
        for _ in range(np.diff(starts).max()):
            cell += entry >= _at(np.append(self.values[1:-1], np.inf), cell)
        return cell.astype(float) + (entry - _at(np.array(self.values), cell)) * _at(
            1 / cells, cell
        )

    def _among_guards(self, entry: _Numbers) -> _Numbers:
        """In cells beyond the user's nodes, and negative below them."""
        below, above = self._beyond
        is_below = entry < self.values[0]
        distance = jnp.maximum(jnp.maximum(self.values[0] - entry, entry - self.values[-1]), 0)
        # In these units the guards lie at 2, 4, 8 and so on, so a float's exponent counts them.
        scaled = 1 + distance * jnp.where(is_below, float(1 / below[0]), float(1 / above[0]))
        last_cell = jnp.where(is_below, 2.0 ** (len(below) - 1), 2.0 ** (len(above) - 1))
        within = lax.stop_gradient(jnp.minimum(scaled, last_cell)).astype(jnp.float32)
        exponent = lax.bitcast_convert_type(within, jnp.int32) >> _MANTISSA_BITS
        power = lax.bitcast_convert_type(exponent << _MANTISSA_BITS, jnp.float32)
        cells = (exponent - _EXPONENT_OF_1).astype(float) + (scaled / power - 1)
        return jnp.where(is_below, -cells, cells)

    def place(self, entry: Array) -> Place:
        entry = entry.astype(float)
        position = self._among_values(entry)
        within = jnp.clip(position, 0, len(self.values) - 1)
        if self.is_label:
            node = jnp.floor(within + 0.5)
            widest_cell = float(np.diff(self.values).max(initial=1))
            is_on = jnp.abs(position - node) <= min(_ON_NODE, 0.5 / widest_cell)
            return Place(node.astype(jnp.int32), fraction=None, is_off=~is_on)
        position = within + self._among_guards(entry)
        first = len(self._beyond[0])
        node = jnp.clip(jnp.floor(position), -first, len(self.nodes) - first - 2)
        return Place(node.astype(jnp.int32) + first, position - node, is_off=False)

    def bulges(self, values: Float[Array, " nodes *rest"]) -> tuple[Array, Array]:
        """Two estimates for the cell above each node, from the second differences at its ends.

        At the fraction `f` of a cell, a parabola lies `bulge * f * (1 - f)` above the line. The
        user's cells are judged by the user's nodes alone, as no path may ever go beyond them.
        """

        def column(numbers: np.ndarray) -> Array:
            return jnp.asarray(numbers, float).reshape(-1, *[1] * (values.ndim - 1))

        widths = np.diff(self.nodes)
        slopes = jnp.diff(values, axis=0) * column(1 / widths)
        bends = jnp.diff(slopes, axis=0) * column(1 / (widths[:-1] + widths[1:]))
        cells = np.minimum(np.arange(len(self.nodes)), len(widths) - 1)
        first, last = self.inside[[0, -1]]
        is_inside = (cells >= first) & (cells < last)
        lowest, highest = np.where(is_inside, [[first], [last]], [[0], [len(widths)]])
        left = np.clip(cells - 1, lowest, highest - 3)
        scale = column(-(widths[cells] ** 2))
        return bends[left] * scale, bends[left + 1] * scale


def _at(table: AnyArray, index: Array) -> Array:
    return jnp.take(jnp.asarray(table).reshape(-1), index, mode="clip")


def _disagreement(one: Array, other: Array) -> Array:
    """From 0, where two estimates are equal, to 1 where they do not share a sign."""
    sizes = jnp.abs(one) + jnp.abs(other)
    return jnp.abs(one - other) / jnp.where(sizes > 0, sizes, 1)


def _limited(one: Array, other: Array) -> Array:
    """Van Leer's mean of two estimates, which is 0 beside a kink or a jump."""
    return (one + other) / 2 * (1 - _disagreement(one, other) ** 2)


def _doubt(one: Array, other: Array) -> Array:
    """How far the true bulge may lie above the `_limited` one.

    Where values are smooth it is of the fourth order in the width of a cell. Over the cells around
    a concave kink it adds up to the most that can be missed. Opposite signs show a jump.
    """
    larger = jnp.maximum(one, other)
    of_jump = jnp.maximum(jnp.minimum(larger, -jnp.minimum(one, other)), 0)
    return _disagreement(one, other) * (larger - _limited(one, other)) + _OF_JUMP * of_jump


@dataclasses.dataclass(frozen=True)
class Lattice:
    """All combinations of the nodes of `axes`, numbered with the last axis running fastest."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lookups(self) -> int:
        """How many numbers one reading looks up."""
        floats = sum(not axis.is_label for axis in self.axes)
        return int(2**floats * (1 + floats / 2))

    @property
    def _strides(self) -> list[int]:
        return [math.prod(self.shape[index + 1 :]) for index in range(len(self.axes))]

    def entries(self) -> list[Float[np.ndarray, " levels"]]:
        """For each axis, its entry at every level."""
        nodes = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return [each.ravel() for each in nodes]

    def inside(self) -> Int[np.ndarray, " levels"]:
        """For each level, the nearest that has no guard among its nodes."""
        levels = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        return levels[np.ix_(*(axis.inside for axis in self.axes))].ravel()

    def _level(self, nodes: Sequence[Array]) -> Int[Array, "*batch"]:
        pairs = zip(nodes, self._strides, strict=True)
        return sum((node * stride for node, stride in pairs), jnp.int32(0))

    def _linear(self, values: _Values, places: Sequence[Place]) -> _Numbers:
        paths = math.prod(values.shape[1:])
        lowest = self._level([place.node for place in places]) * paths
        if paths > 1:
            lowest += lax.expand_dims(jnp.arange(paths).reshape(values.shape[1:]), (2, 3))
        between = [
            (stride, place.fraction)
            for stride, place in zip(self._strides, places, strict=True)
            if place.fraction is not None
        ]
        offsets = itertools.product(*[(0, stride) for stride, _ in between])
        corners = [_at(values, lowest + sum(offset) * paths) for offset in offsets]
        for _, fraction in reversed(between):
            pairs = zip(corners[::2], corners[1::2], strict=True)
            corners = [low + fraction * (high - low) for low, high in pairs]
        return corners[0]

    def rounded(
        self, places: Sequence[Place], lots: Float[Array, " axes *batch"]
    ) -> Int[Array, "*batch"]:
        """A level beside each of `places`. If the `lots` are uniform, its mean is that place."""
        nodes = []
        for place, lot in zip(places, lots, strict=True):
            is_up = False if place.fraction is None else lot < place.fraction
            nodes.append(place.node + jnp.asarray(is_up, jnp.int32))
        return self._level(nodes)

    def _in_cells(
        self, measure: Callable[[Array, Array], Array], values: Array, places: Sequence[Place]
    ) -> Iterator[tuple[_Numbers, _Numbers]]:
        """For each axis of floats, `f (1 - f)` and the `measure` of the cell of each place."""
        on_axes = values[: self.size].reshape(*self.shape, *values.shape[1:])
        for index, (axis, place) in enumerate(zip(self.axes, places, strict=True)):
            if place.fraction is None:
                continue
            table = jnp.moveaxis(measure(*axis.bulges(jnp.moveaxis(on_axes, index, 0))), 0, index)
            table = lax.optimization_barrier(table.reshape(self.size, *values.shape[1:]))
            in_cell = [*places[:index], place._replace(fraction=None), *places[index + 1 :]]
            yield place.fraction * (1 - place.fraction), self._linear(table, in_cell)

    def read(self, values: _Values, places: Sequence[Place]) -> _Numbers:
        """At `places`, the function with these `values`. It is straight beyond the last guard."""
        bulges = self._in_cells(_limited, values, places)
        curved = sum(jnp.maximum(share, 0) * bulge for share, bulge in bulges)
        return self._linear(values, places) + curved

    def doubt(self, values: _Values, places: Sequence[Place]) -> _Numbers | float:
        """An estimate from above of the error of `read`."""
        doubts = self._in_cells(_doubt, values, places)
        return sum(jnp.abs(share * doubt) for share, doubt in doubts)
