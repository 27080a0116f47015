"""The small network that gives one date's continuation value, on inputs shaped `[inputs, paths]`.

Beside its dense layers it has pools: root sums of squares, over many inputs, of each one's excess over a learned
threshold. A pool acts as a soft maximum or minimum with its own weight for each input. Dense layers are slow to
learn such a thing, and it is what decides a problem about the best or the worst of many. Where each of the
many has several numbers, such as a price and a variance, a pool weighs those together.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
from jax import Array, lax

# Each pool starts as (slope, threshold), in standard deviations. The last two look at the lowest inputs.
_POOLS = np.array(
    [(1, -0.5), (1, 0.5), (1, 1.2), (1, 1.9), (1, 2.7), (1, 3.6), (-1, 0.0), (-1, 1.2)]
)
_MANY = 8
_KNEE = 0.1  # How far the activation is rounded off from a ramp. Values near the last date have sharp bends.


def product(a: Array, b: Array) -> Array:
    return lax.dot(a, b, precision="highest")


def combined(weights: Array, rows: Array) -> Array:
    """`product`. For one vector of `weights`, XLA joins this form to the kernel that makes `rows`."""
    return product(weights, rows) if weights.ndim > 1 else (weights[:, None] * rows).sum(axis=0)


def solved(factor: Array, right: Array) -> Array:
    """The solution of a linear system, from the Cholesky `factor` of its matrix."""
    for transposed in (False, True):
        right = lax.linalg.triangular_solve(
            factor, right, left_side=True, lower=True, transpose_a=transposed
        )
    return right


@dataclasses.dataclass(frozen=True)
class Network:
    """An architecture. Its weights are one flat vector, so that an optimizer's update is a few operations.

    A row is the weights, the centre and the gain of each input, and the scale of each output.
    """

    inputs: int
    pooled: int  # How many of the inputs, from the first, feed the pools.
    hidden: tuple[int, ...]
    outputs: tuple[int, ...] = ()  # Or one for each mode.
    channels: int = (
        1  # The pooled inputs are this many arrays of one length, whose entries belong together.
    )

    @property
    def _pools(self) -> int:
        return len(_POOLS) * self.channels if self.pooled else 0

    @property
    def _entering(self) -> int:
        """The inputs, the pools, and a constant. That constant gives every layer its bias."""
        return self.inputs + self._pools + 1

    @property
    def terms(self) -> int:
        """The rows of `basis`. The last weights are their coefficients."""
        return self.hidden[-1] + self._entering

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        # Each pool has a slope and a shift for each input, and one more pair that is added to them all.
        pools = (
            [(self.channels + 1, self.pooled // self.channels + 1, self._pools, 1)]
            if self.pooled
            else []
        )
        return [
            *pools,
            *((n, m) for m, n in itertools.pairwise((self._entering, *self.hidden))),
            (*self.outputs, self.terms),
        ]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self._shapes))

    @property
    def row_size(self) -> int:
        return self.size + 2 * self.inputs + math.prod(self.outputs)

    @property
    def work(self) -> float:
        dense = sum(
            m * n / 3 + 8 * n for m, n in itertools.pairwise((self._entering, *self.hidden))
        )
        return (
            dense
            + sum(self.outputs) * self.terms / 3
            + 6 * self.inputs
            + (4 + self.channels) * len(_POOLS) * self.pooled
        )

    @property
    def widest(self) -> int:
        return max(self._entering, *self.hidden, *self.outputs, self.pooled * len(_POOLS) // 4)

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        parts = [np.zeros(shape) for shape in self._shapes]
        if self.pooled:
            parts[0][:-1, -1, :, 0] = np.kron(np.eye(self.channels), _POOLS[:, 0])
            parts[0][-1, -1, :, 0] = np.tile(-_POOLS[:, 1], self.channels)
        for layer, matrix in enumerate(parts[bool(self.pooled) : -1]):
            # Among many inputs, random weights are noise that training must undo.
            live = matrix[:, self.pooled if layer == 0 and self.pooled > _MANY else 0 :]
            live[:] = rng.normal(size=live.shape) * math.sqrt(2 / live.shape[1])
            if layer == 0:
                live[:, -1] = rng.normal(size=len(live))
        return np.concatenate([part.ravel() for part in parts])

    def unpack(self, weights: Array) -> list[Array]:
        flat = lax.split(weights, [math.prod(shape) for shape in self._shapes])
        parts = [x.reshape(shape) for x, shape in zip(flat, self._shapes, strict=True)]
        return [parts[0][:, :-1] + parts[0][:, -1:], *parts[1:]] if self.pooled else parts

    def terms_at(self, parts: list[Array], x: Array) -> Array:
        """What leaves the dense layers, and then what enters them."""
        rows = [x]
        if self.pooled:
            arrays = x[: self.pooled, None].reshape(self.channels, -1, 1, x.shape[1])
            excess = sum((parts[0][i] * arrays[i] for i in range(self.channels)), parts[0][-1])
            excess = lax.max(excess, np.zeros((), x.dtype))
            pools = lax.sqrt((excess * excess).sum(axis=0) + 0.25) - 1
            rows = [x[: self.pooled] * min(1, _MANY / self.pooled), x[self.pooled :], pools]
        h = x = lax.concatenate(
            [*rows, x[-1:] * 0 + 1], 0
        )  # With a true constant, XLA's kernel is not vectorised.
        for matrix in parts[bool(self.pooled) : -1]:
            h = product(matrix, h)
            h = (h + lax.sqrt(h * h + _KNEE)) * 0.5
        return lax.concatenate([h, x], 0)

    def apply(self, parts: list[Array], x: Array) -> Array:
        """The outputs, for inputs and outputs in standard units."""
        return combined(parts[-1], self.terms_at(parts, x))

    def _opened(self, row: Array) -> tuple[list[Array], Callable[[Array], Array], Array]:
        weights, centre, gain, scale = lax.split(
            row, (self.size, self.inputs, self.inputs, math.prod(self.outputs))
        )
        return (
            self.unpack(weights),
            lambda x: (x - centre[:, None]) * gain[:, None],
            scale.reshape(*self.outputs, 1),
        )

    def function(self, row: Array) -> Callable[[Array], Array]:
        row = lax.optimization_barrier(row)

        def evaluated(
            x: Array,
        ) -> Array:  # A part cut from the row outside the caller's loop would be a kernel.
            parts, standard, scale = self._opened(row)
            return scale * lax.optimization_barrier(self.apply(parts, standard(x)))

        return evaluated

    def basis(self, row: Array, x: Array) -> Array:
        """The functions `[terms, paths]` that the output is linear in."""
        parts, standard, _ = self._opened(row)
        return self.terms_at(parts, standard(x))

    def emphasis(self, basis: Array, y: Array, plain: Array) -> Array:
        """The weight of each state in a fit."""
        return lax.full_like(plain, 1)
