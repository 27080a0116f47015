"""A value for each state that can be reached, where the state is integers and flags.

This is dynamic programming, with the cells of each date's *box* for its nodes. Where the noise is a
`Choice`, the fit is the exact value function, and the bounds have no variance.

A box holds all that `reach.scouted_states` finds, if the table has the room. Otherwise it is cut
down around the plain paths, and a state outside takes the value of the nearest cell. It has no axis
for a number that earlier ones determine, as the losses where there are wins. An axis leaves out the
values that its number skips, as the odd ones of a walk at an even date.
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

from jaxos import checks, limits
from jaxos.aliases import Date, Key, Tree
from jaxos.methods import reach
from jaxos.methods.linear_algebra import look_up
from jaxos.methods.method import Method, Predict, Regression, Sizes, Unsuitable, found, having
from jaxos.methods.needs import BLOCK, Found, Needs, Nodes, Work
from jaxos.methods.state_summary import Varying
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import MAX_SAMPLES, POINTS, InnerSamples
from jaxos.tracing.path import OnePath

_MOST_NUMBERS = 24  # In the state.
_LARGEST_NUMBER = 2**24  # Float32 holds every integer up to this.
_MOST_VALUES = 24_000_000  # Over all dates and modes. A solve then stays within 2 GB.
_MOST_WORK = 1e11  # Of its first fit.
# Up to these, a table takes in all that the scouts find, and then more inner samples.
_FEW_VALUES = 2**21
_CHEAP_WORK = 1e9
# With no last date, a fit passes over the cells once for each date of this many mean lifetimes.
_LIFETIMES = 10
_USUAL_PASSES = 200  # For sizes that must not depend on the discount, which may be traced.
# A box's *width* is its size on each axis, as a multiple of what the plain paths span.
_LEAST_WIDTH = 1.1
_USUAL_WIDTH = 1.5
_WIDTHS = 2 ** np.linspace(3, -3, 121) ** 3
_DETERMINED = 0.01  # Integers that are no linear function of others leave a larger residual.

_Sample = Float[Array, "numbers paths"]  # The plain paths, and then the scouts.


class _Box(NamedTuple):
    """The cell at `place` holds the state `corner + edges @ place`."""

    corner: Float[Array, " numbers"]
    counts: Float[Array, " numbers"]  # Of the places on each axis.
    edges: Float[Array, "numbers numbers"]
    middle: Float[Array, ""]  # The index of a cell that is typical of the paths.

    def find(self, states: Float[Array, "numbers paths"]) -> Found:
        """The index of the nearest cell, and whether that holds the very state."""
        index = jnp.zeros(states.shape[1], jnp.int32)
        nearest = self.corner[:, None]
        for i, number in enumerate(states):
            place = jnp.round((number - self.corner[i]) / jnp.maximum(self.edges[i, i], 1))
            place = jnp.clip(jnp.nan_to_num(place), 0, jnp.maximum(self.counts[i] - 1, 0))
            index = index * self.counts[i].astype(jnp.int32) + place.astype(jnp.int32)
            nearest += self.edges[:, i, None] * place[None]
        return index, (jnp.round(nearest) == states).all(axis=0)

    def states(self, index: Int[Array, " paths"]) -> Float[Array, "numbers paths"]:
        """The inverse of `find`. Past the last cell it starts again."""
        states = self.corner[:, None]
        for i in reversed(range(len(self.counts))):
            index, place = jnp.divmod(index, jnp.maximum(self.counts[i].astype(jnp.int32), 1))
            states += self.edges[:, i, None] * place[None]
        return jnp.round(states)


def _as_functions(offsets: _Sample) -> Float[Array, "numbers numbers"]:
    """Each row of `offsets` as a combination of those that no earlier ones determine.

    This is Gram-Schmidt, on rows that have the identity beside them to record the steps.
    """
    count, paths = offsets.shape
    identity = jnp.eye(count)

    def remove_from_later(i: Int[Array, ""], rows: Array) -> Array:
        residual = rows[i, :paths]
        slopes = (rows[:, :paths] * residual[None]).sum(axis=1) / (residual**2).sum()
        applies = (jnp.abs(residual).max() > _DETERMINED) & (jnp.arange(count) > i)
        return rows - jnp.where(applies, slopes, 0)[:, None] * rows[i][None]

    rows = lax.fori_loop(0, count, remove_from_later, jnp.hstack([offsets, identity]))
    is_free = jnp.abs(rows[:, :paths]).max(axis=1, keepdims=True) > _DETERMINED
    return jnp.where(is_free, identity, identity - rows[:, paths:])


def _boxes(sample: _Sample, widths: Float[Array, " widths"]) -> _Box:
    """One for each of `widths`, along a first axis. Each has a typical state of `sample`."""
    plain = sample[:, : -reach.SCOUTS]
    distances = jnp.abs(plain - plain.mean(axis=1, keepdims=True)).sum(axis=0)
    typical = plain[:, distances.argmin()]
    offsets = sample - typical[:, None]
    functions = _as_functions(offsets)
    least_step = jnp.where(offsets == 0, _LARGEST_NUMBER, jnp.abs(offsets)).min(axis=1)
    steps = jnp.where((offsets % least_step[:, None] == 0).all(axis=1), least_step, 1)
    places = jnp.diag(functions)[:, None] * offsets / steps[:, None]
    both_ways = jnp.stack([-places, places])
    usual = both_ways[..., : -reach.SCOUTS].max(axis=2) + 0.5
    edges = functions * steps[None]

    def box(width: Float[Array, ""]) -> _Box:
        below, above = jnp.minimum(jnp.floor(width * usual), both_ways.max(axis=2))
        corner = typical - (edges * below[None]).sum(axis=1)
        made = _Box(corner, below + above + 1, edges, middle=jnp.zeros(()))
        return made._replace(middle=made.find(typical[:, None])[0][0].astype(float))

    return jax.vmap(box)(widths)


@functools.partial(jax.jit, static_argnames="leaves")
def _survey(problem: CheckedProblem, leaves: tuple[int, ...]) -> Float[Array, "4"]:
    """The cells of the least, the usual and the whole box, and the size of the largest number."""
    dynamics = Dynamics(problem)

    def at_one_date(states: list[Tree]) -> Float[Array, "4"]:
        plain, scouts = (reach.numbers(leaves, state, 2) for state in states)
        sample = jnp.concatenate([plain, scouts], axis=1).reshape(len(plain), -1)
        boxes = _boxes(sample, jnp.array([_LEAST_WIDTH, _USUAL_WIDTH, _WIDTHS[0]]))
        return jnp.append(boxes.counts.prod(axis=1), jnp.abs(plain).max())

    states = [reach.plain_states(dynamics), reach.scouted_states(leaves, dynamics)]
    return lax.map(at_one_date, states).max(axis=0)


def _rounded_up(cells: float) -> int:
    """To four binary digits, so that like problems share their compiled programs."""
    unit = max(BLOCK, 2 ** (math.ceil(cells).bit_length() - 4))
    return unit * math.ceil(cells / unit)


@dataclasses.dataclass(frozen=True, repr=False)
class Table(Method):
    """Dynamic programming over every state, for a state of integers and flags.

    Attributes:
        cells: The most states at one date. By default all that can be reached or, if those are
            many, half as far again as 2,048 paths reach.
        inner, bounds_inner: As in `Method`. A `Choice` of up to 64 outcomes is summed exactly.

    >>> jaxos.methods.Table(cells=4096)
    Table(cells=4096)
    """

    cells: int | None = None
    paths: int | None = found(None)
    leaves: tuple[int, ...] = found(())  # Of the state, which hold the numbers.
    usual_cells: tuple[int, ...] = found(())  # For its first fit and its last.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells is not None:
            object.__setattr__(self, "cells", checks.integer("cells", self.cells, 1, _MOST_VALUES))

    def for_problem(self, problem: CheckedProblem) -> Self:
        reach.check_any_state(self, problem)
        varying = Varying.of(problem)
        leaves = tuple(sorted(varying.integers + varying.flags))
        count = varying.numbers(leaves)
        if varying.floats or not 0 < count <= _MOST_NUMBERS:
            raise Unsuitable(
                self, f"it takes 1 to {_MOST_NUMBERS} integers or flags, and {varying}"
            )
        table = having(self, leaves=leaves, inputs=count, outputs=problem.decisions.outputs)
        return having(
            table, usual_cells=(self.cells,) if self.cells else Table._needed(table, problem)
        )

    def _needed(self, problem: CheckedProblem) -> tuple[int, ...]:
        known = reach.for_survey(problem)
        if known is None:
            raise Unsuitable(self, "its paths are traced or very long, so it must be given cells")
        with jax.core.eval_context():
            least, usual, whole, largest = np.asarray(_survey(known, self.leaves), float)
        if largest > _LARGEST_NUMBER:
            raise Unsuitable(self, f"its integers pass {_LARGEST_NUMBER:,}")
        per_cell = (problem.steps + 1) * math.prod(self.outputs)
        lanes = InnerSamples.of(known, rounds=None).lanes(known)
        passes = known.steps or _LIFETIMES * known.horizon.mean_dates
        work = lanes * passes * (known.facts.path_work + self.work.value)
        most = min(_MOST_VALUES / per_cell, _MOST_WORK / work)
        if not least <= most:
            needed, limit = (limits.magnitude(min(cells, 1e38)) for cells in (least, most))
            raise Unsuitable(self, f"a date needs {needed} cells, and there is room for {limit}")
        few = min(_FEW_VALUES / per_cell, _CHEAP_WORK / work)
        first = min(max(usual, few), whole, most)
        return _rounded_up(first), _rounded_up(min(4 * first, whole, most))

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        return list(reach.numbers(self.leaves, state, 0))

    # Its weights are one row: the fields of a `_Box` in turn, and then the values of each output.

    @property
    def _cells(self) -> int:
        return self.cells or self.usual_cells[0]

    @property
    def _box_size(self) -> int:
        return (self.inputs + 1) ** 2

    def initial(self, key: Key) -> Float[np.ndarray, " row_size"]:
        return np.zeros(self._box_size + math.prod(self.outputs) * self._cells)

    def _box(self, row: Float[Array, " row_size"]) -> _Box:
        rows = row[: self._box_size - 1].reshape(-1, self.inputs)
        return _Box(rows[0], rows[1], rows[2:], middle=row[self._box_size - 1])

    def _layout(self, sample: _Sample) -> Float[Array, " row_size"]:
        boxes = _boxes(sample, jnp.asarray(_WIDTHS, float))
        widest = (boxes.counts.prod(axis=1) <= self._cells).argmax()
        box = jnp.concatenate([field[widest].reshape(-1) for field in boxes])
        return jnp.pad(box, (0, math.prod(self.outputs) * self._cells))

    def _states(self, row: Float[Array, " row_size"], like: Tree, index: Array) -> Tree:
        return reach.with_numbers(like, self.leaves, self._box(row).states(index))

    def _middle(self, row: Float[Array, " row_size"]) -> Int[Array, ""]:
        return self._box(row).middle.astype(jnp.int32)

    def _find(self, row: Float[Array, " row_size"], inputs: Float[Array, "inputs paths"]) -> Found:
        return self._box(row).find(inputs)

    def function(self, row: Float[Array, " row_size"]) -> Predict:
        def predict(inputs: Float[Array, "inputs paths"]) -> Float[Array, "*outputs paths"]:
            values = row[self._box_size :].reshape(*self.outputs, self._cells)
            return look_up(values, jnp.clip(self._find(row, inputs)[0], 0, self._cells - 1))

        return predict

    def regress(self, row: Float[Array, " row_size"], data: Regression) -> Array:
        """A cell that cannot be reached may make no sense, and no other then reads it."""
        values = jnp.nan_to_num(data.targets, posinf=0, neginf=0)
        return jnp.concatenate([row[: self._box_size], values.reshape(-1)])

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        first, last = self.usual_cells[0], self.usual_cells[-1]
        if InnerSamples.of(problem, rounds=None).design is None:
            return [{"cells": first}, {"cells": last}]
        sample_work = (problem.steps or _USUAL_PASSES) * (problem.facts.path_work + self.work.value)
        affordable = 2 ** math.floor(math.log2(_CHEAP_WORK / (first * sample_work)))
        inner = int(np.clip(affordable, POINTS, MAX_SAMPLES))
        return [
            {"cells": first, "inner": inner},
            {"cells": first, "inner": min(4 * inner, MAX_SAMPLES)},
            {"cells": last, "inner": min(16 * inner, MAX_SAMPLES)},
        ]

    @property
    def work(self) -> Work:
        outputs = math.prod(self.outputs)
        return Work(value=10 * self.inputs + 20 * outputs, regression=outputs, widest=outputs)

    def needs(self, problem: CheckedProblem) -> Needs:
        scouts = functools.partial(reach.scouted_states, self.leaves)
        return Needs(
            nodes=Nodes(
                self._cells,
                self._layout,
                self._states,
                self._middle,
                scouts=scouts,
                find=self._find,
            )
        )
