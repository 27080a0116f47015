"""A small network for one date's continuation value. It suits any problem.

It is standardised, takes an optimizer's steps, and has its last layer finished by least squares.

Beside its dense layers it has pools: root sums of squares, over many inputs, of each one's excess
over a learned threshold. A pool acts as a soft maximum or minimum, with its own weight for each
input. Dense layers are slow to learn such a thing, and it is what decides a problem about the best
or the worst of many. Where each of the many has several numbers, a pool weighs those together.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date, Key, Tree
from jaxos.methods import descent, state_summary
from jaxos.methods.descent import Descent
from jaxos.methods.linear_algebra import RIDGE, linear_combination, product, solve_positive
from jaxos.methods.method import Method, Predict, Regression, Sizes, found, having
from jaxos.methods.needs import Basis, Needs, Work
from jaxos.methods.scaling import units
from jaxos.tracing.batched import cpu_barrier
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

if TYPE_CHECKING:
    import optax

HIDDEN = (32, 32)

# These four give saved weights their meaning. The last two pools look at the lowest inputs.
_POOL_SLOPES = np.array([1, 1, 1, 1, 1, 1, -1, -1.0])
_POOL_THRESHOLDS = np.array([-0.5, 0.5, 1.2, 1.9, 2.7, 3.6, 0.0, 1.2])  # In standard deviations.
_MANY = 8  # More pooled inputs than this are scaled down before the dense layers.
_KNEE = 0.1  # How far the activation is rounded off from a ramp. Late values have sharp bends.

_MANY_POOLED = 12  # With more pooled inputs, the paths and the updates are doubled.
_UPDATES_FOR_CHANNELS = 6  # How the numbers of one thing act together is this much slower to learn.
_FEW_STEPS = 128  # Up to here, the bounds start with twice the usual inner samples.
_POLICY_ITERATIONS = 16
# Across a jump in more random numbers, inner samples are no better than independent ones. Twice the
# paths with twice the samples then halved the gap of a worst-of note.
_FEW_WORDS = 8


class Layers(NamedTuple):
    """A network's flat weights, cut up."""

    pools: Float[Array, "channels+1 things pools 1"] | None  # Slopes by channel, and then shifts.
    dense: list[Float[Array, "outgoing incoming"]]
    last: Float[Array, "*outputs terms"]


class _Row(NamedTuple):
    """One date's row, cut up."""

    layers: Layers
    centre: Float[Array, " inputs"]
    gain: Float[Array, " inputs"]
    scale: Float[Array, "*outputs 1"]

    def standardised(self, inputs: Float[Array, "inputs paths"]) -> Float[Array, "inputs paths"]:
        return (inputs - self.centre[:, None]) * self.gain[:, None]


def row_of_ones(x: Float[Array, "inputs paths"]) -> Float[Array, "1 paths"]:
    """Made from `x`, because XLA does not vectorise a kernel that joins a true constant to it."""
    return x[-1:] * 0 + 1


def smooth_ramp(x: Array) -> Array:
    return (x + lax.sqrt(x * x + _KNEE)) * 0.5


def ramp_slope(activation: Array) -> Array:
    """The derivative of the activation, from its value."""
    return activation**2 / (activation**2 + _KNEE / 4)


def with_ridge(gram: Float[Array, "terms terms"]) -> Float[Array, "terms terms"]:
    """Each diagonal entry grows by a share of itself, and of the size that rounding can reach."""
    return gram + jnp.eye(len(gram), dtype=gram.dtype) * RIDGE * (gram + len(gram) / 8)


@dataclasses.dataclass(frozen=True, repr=False)
class Network(Method):
    """A neural network for each date, trained by an optimizer. It suits any problem.

    Attributes:
        hidden: The widths of the hidden layers.
        updates: The optimizer's steps for each date. Dates near the end get more in a fresh fit.
        optimizer: Any optax optimizer, by default Adam. Its steps are ramped up and down within
            each date.
        paths, inner, bounds_inner: As in `Method`.

    >>> jaxos.methods.Network(hidden=(64, 64), updates=500)
    Network(hidden=(64, 64), updates=500)
    """

    hidden: tuple[int, ...] = HIDDEN
    updates: int | None = dataclasses.field(default=None, kw_only=True)
    optimizer: "optax.GradientTransformation | None" = dataclasses.field(default=None, kw_only=True)
    pooled: int = found(0)  # How many of the inputs, from the first, feed the pools.
    channels: int = found(1)  # The pooled inputs are so many arrays, whose entries belong together.

    def __post_init__(self) -> None:
        super().__post_init__()
        descent.check_optimizer(self.optimizer)
        if not isinstance(self.hidden, Sequence) or not self.hidden:
            raise TypeError(
                f"hidden must be a list of layer widths, but got {checks.describe(self.hidden)}."
            )
        widths = tuple(checks.integer("Each width in hidden", width) for width in self.hidden)
        object.__setattr__(self, "hidden", widths)

    def for_problem(self, problem: CheckedProblem) -> Self:
        layout = state_summary.layout_of(problem)
        return having(
            self,
            inputs=layout.size + 1,
            outputs=problem.decisions.outputs,
            pooled=layout.pooled,
            channels=layout.channels,
        )

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        return [state_summary.summary(self.channels, path, state, t), reward]

    # The shapes of its weights.

    @property
    def _pools(self) -> int:
        return len(_POOL_SLOPES) * self.channels if self.pooled else 0

    @property
    def _entering(self) -> int:
        """What enters the dense layers: the inputs, the pools, and a constant for the biases."""
        return self.inputs + self._pools + 1

    @property
    def terms(self) -> int:
        return self.hidden[-1] + self._entering

    @property
    def _pool_shapes(self) -> list[tuple[int, ...]]:
        """A pool has weights for each thing, and one more set that is added to them all."""
        if not self.pooled:
            return []
        return [(self.channels + 1, self.pooled // self.channels + 1, self._pools, 1)]

    @property
    def _dense_shapes(self) -> list[tuple[int, ...]]:
        widths = itertools.pairwise((self._entering, *self.hidden))
        return [(outgoing, incoming) for incoming, outgoing in widths]

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [*self._pool_shapes, *self._dense_shapes, (*self.outputs, self.terms)]

    @property
    def size(self) -> int:
        """How many weights it has. They are one flat vector, so an update is a few operations."""
        return sum(map(math.prod, self._shapes))

    def random_weights(self, rng: np.random.Generator) -> Float[np.ndarray, " size"]:
        """Weights to start from. The last layer is 0."""
        pools = [np.zeros(shape) for shape in self._pool_shapes]
        for weights in pools:
            weights[:-1, -1, :, 0] = np.kron(np.eye(self.channels), _POOL_SLOPES)
            weights[-1, -1, :, 0] = np.tile(-_POOL_THRESHOLDS, self.channels)
        dense = [np.zeros(shape) for shape in self._dense_shapes]
        for layer, matrix in enumerate(dense):
            # Among many inputs, random weights are noise that training must undo.
            skipped = self.pooled if layer == 0 and self.pooled > _MANY else 0
            random = matrix[:, skipped:]
            random[:] = rng.normal(size=random.shape) * math.sqrt(2 / random.shape[1])
            if layer == 0:
                random[:, -1] = rng.normal(size=len(random))  # The biases.
        last = np.zeros((*self.outputs, self.terms))
        return np.concatenate([part.ravel() for part in (*pools, *dense, last)])

    def initial(self, key: Key) -> Float[np.ndarray, " row_size"]:
        """One row: the weights, the centre and the gain of each input, and each output's scale."""
        weights = self.random_weights(np.random.default_rng(np.asarray(jax.random.key_data(key))))
        return np.pad(weights, (0, 2 * self.inputs + math.prod(self.outputs)))

    def unpack(self, weights: Float[Array, " size"]) -> Layers:
        flat = lax.split(weights, [math.prod(shape) for shape in self._shapes])
        *parts, last = (part.reshape(shape) for part, shape in zip(flat, self._shapes, strict=True))
        if not self.pooled:
            return Layers(None, parts, last)
        pools, *dense = parts
        return Layers(pools[:, :-1] + pools[:, -1:], dense, last)

    def _unpack_row(self, row: Float[Array, " row_size"]) -> _Row:
        sizes = (self.size, self.inputs, self.inputs, math.prod(self.outputs))
        weights, centre, gain, scale = lax.split(row, sizes)
        return _Row(self.unpack(weights), centre, gain, scale.reshape(*self.outputs, 1))

    # Its function.

    def _pool(self, weights: Array, x: Float[Array, "inputs paths"]) -> Float[Array, "pools paths"]:
        channels = x[: self.pooled, None].reshape(self.channels, -1, 1, x.shape[1])
        excess = weights[-1]
        for channel in range(self.channels):
            excess += weights[channel] * channels[channel]
        excess = lax.max(excess, np.zeros((), x.dtype))
        # This is smooth at 0, and near 0 in size.
        return lax.sqrt((excess * excess).sum(axis=0) + 0.25) - 1

    def terms_at(
        self, layers: Layers, x: Float[Array, "inputs paths"]
    ) -> Float[Array, "terms paths"]:
        """What the last layer reads: what leaves the dense layers, and then what enters them."""
        rows = [x]
        if layers.pools is not None:
            pools = self._pool(layers.pools, x)
            rows = [x[: self.pooled] * min(1, _MANY / self.pooled), x[self.pooled :], pools]
        entering = lax.concatenate([*rows, row_of_ones(x)], 0)
        activations = entering
        for matrix in layers.dense:
            activations = smooth_ramp(product(matrix, activations))
        return lax.concatenate([activations, entering], 0)

    def apply(
        self, layers: Layers, x: Float[Array, "inputs paths"]
    ) -> Float[Array, "*outputs paths"]:
        """The outputs, with both them and the inputs in standard units."""
        return linear_combination(layers.last, self.terms_at(layers, x))

    def function(self, row: Float[Array, " row_size"]) -> Predict:
        row = cpu_barrier(row)

        def predict(inputs: Float[Array, "inputs paths"]) -> Float[Array, "*outputs paths"]:
            # The row is cut here, because a part cut outside the caller's loop would be a kernel.
            parts = self._unpack_row(row)
            outputs = self.apply(parts.layers, parts.standardised(inputs))
            return parts.scale * cpu_barrier(outputs)

        return predict

    def _basis(
        self, row: Float[Array, " row_size"], inputs: Float[Array, "inputs paths"]
    ) -> Float[Array, "terms paths"]:
        parts = self._unpack_row(row)
        return self.terms_at(parts.layers, parts.standardised(inputs))

    # Its regression.

    def regress(self, row: Float[Array, " row_size"], data: Regression) -> Array:
        rows = jnp.concatenate([data.inputs, data.targets])  # One array, for fewer kernels.
        measured = units(rows)
        centre = measured.centre[: self.inputs]
        # The targets are centred already.
        standardised = (rows - jnp.pad(centre, (0, len(data.targets)))[:, None]) * measured.gain[
            :, None
        ]
        x, y = jnp.split(standardised, [self.inputs])
        weights = self.trained(row[: self.size], x, y.reshape(*self.outputs, -1), data.descent)
        scale = measured.deviation[self.inputs :]
        return jnp.concatenate([weights, centre, measured.gain[: self.inputs], scale])

    def trained(
        self, weights: Float[Array, " size"], x: Array, y: Array, steps: Descent | None
    ) -> Float[Array, " size"]:
        """`weights`, moved so that the standardised inputs `x` predict the targets `y`."""
        if steps is not None:
            weights = steps.run(self._loss, weights, x, y)
        return self._with_last_layer_solved(weights, x, y)

    def _loss(self, weights: Array, x: Array, y: Array) -> Float[Array, ""]:
        return jnp.mean((self.apply(self.unpack(weights), x) - y) ** 2)

    def _with_last_layer_solved(self, weights: Array, x: Array, y: Array) -> Float[Array, " size"]:
        """`weights`, with the last layer corrected by ridge regression on the residuals."""
        layers = self.unpack(weights)
        paths = x.shape[1]
        basis = self.terms_at(layers, x)
        residuals = (y - linear_combination(layers.last, basis)).reshape(-1, paths)
        gram = with_ridge(product(basis, basis.T) / paths)
        correction = solve_positive(gram, product(basis, residuals.T) / paths).T.reshape(-1)
        return weights + jnp.pad(correction, (len(weights) - len(correction), 0))

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        breadth = 2 if self.pooled > _MANY_POOLED else 1
        more_updates = _UPDATES_FOR_CHANNELS if self.channels > 1 else breadth
        for_bounds = {"bounds_inner": 64 if problem.steps <= _FEW_STEPS else 32}
        if problem.facts.random_jumps and len(problem.facts.roles) > _FEW_WORDS:
            first, *later = descent.usual_sizes(problem, 2, more_updates)
            usual = [first | {"inner": 2 * first["inner"]}, *later]
        else:
            usual = descent.usual_sizes(problem, breadth, more_updates)
        return [each | for_bounds for each in usual]

    @property
    def work(self) -> Work:
        # A product counts a third of an operation for each weight, and an activation eight.
        dense = sum(math.prod(shape) / 3 + 8 * shape[0] for shape in self._dense_shapes)
        last = sum(self.outputs) * self.terms / 3
        pools = (4 + self.channels) * len(_POOL_SLOPES) * self.pooled
        value = dense + last + 6 * self.inputs + pools
        pooling = self.pooled * len(_POOL_SLOPES) // 4
        return Work(
            value=value,
            regression=self.terms**2 / 2,
            widest=max(self._entering, *self.hidden, *self.outputs, pooling),
            held=2 * self.terms,
            update=descent.PASSES * value,
            minibatched=True,
        )

    def needs(self, problem: CheckedProblem) -> Needs:
        return Needs(
            basis=Basis(self.terms, self._basis, _POLICY_ITERATIONS),
            extra_updates=descent.extra_updates(problem, self.updates),
        )
