"""Sums of smooth functions that all modes share, for a problem with many modes or many dates.

Other methods fit the continuation value, and their martingale takes a Bellman step of every mode at
every inner sample. This one also fits the value itself. That fit is linear in one basis, so an
inner mean is taken of the basis alone, and a product then gives it for every mode.

Each date's states are whitened to `y`. On one axis the functions are the powers up to `y^3`, which
follow the bulk of the value, and then Chebyshev polynomials of `y / sqrt(4 + y^2)`, which are
finest where most paths are. A term is a product with one such function for each axis. In `y` the
nodes are the same at every date, so least squares is a product with one fixed matrix.
"""

import dataclasses
import functools
import heapq
import math
import statistics
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date, Key, Tree
from jaxos.methods.linear_algebra import product
from jaxos.methods.method import Method, Predict, Regression, Sizes, Unsuitable, found, having
from jaxos.methods.needs import BLOCK, Needs, Nodes, SharedValue, Work
from jaxos.methods.reach import with_numbers
from jaxos.methods.state_summary import is_oracle
from jaxos.sampling import sobol
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import fewest_points
from jaxos.tracing.path import OnePath

# These give saved weights their meaning.
_POWERS = 4  # The functions of an axis that are powers.
_WARP = 2.0  # In standard deviations.
_REACH = 6.0  # The polynomials are constant beyond this many,
_FARTHEST = 10.0  # and the powers beyond this many.
_EDGE = _REACH / math.hypot(_WARP, _REACH)
_CROSS = 3  # Terms are in the order of the product of their degrees, each raised by this.

LEAST_TERMS = 12
_MOST_TERMS = 2048
_TERMS = {1: 48, 2: 192, 3: 256, 4: 384, 5: 512}  # By the count of numbers.
_NODES_PER_TERM = 4
_WIDER = 2.0  # The deviation of the nodes.
_LEAST_WEIGHT = 0.002  # Added to each node's likelihood ratio, so that the tails count.
_RIDGE = 1e-10  # Relative to the diagonal of the Gram matrix.
_SKEW_NOISE = 0.2  # What chance may add to a sample's skewness.
_FLAT = 1e-3  # An axis is dropped if earlier ones leave less than this share of its deviation.
_SURVEY_BLOCKS = 32  # A mean and a covariance need few paths.

_Numbers = Float[Array, "dimension paths"]


@functools.cache
def _degrees(dimension: int, terms: int) -> Int[np.ndarray, "dimension terms"]:
    """The first `terms` of the hyperbolic cross: high degrees on one axis, or low ones on many."""
    chosen: dict[tuple[int, ...], None] = {}
    frontier = [(0, (0,) * dimension)]
    while len(chosen) < terms:
        _, degrees = heapq.heappop(frontier)
        if degrees in chosen:
            continue
        chosen[degrees] = None
        for axis in range(dimension):
            raised = (*degrees[:axis], degrees[axis] + 1, *degrees[axis + 1 :])
            heapq.heappush(frontier, (math.prod(each + _CROSS for each in raised), raised))
    return np.array(list(chosen), np.int32).T


def _polynomials(x: Array, count: int) -> list[Array]:
    """Chebyshev's first `count`."""
    rows = [x**0, x]
    while len(rows) < count:
        rows.append(2 * x * rows[-1] - rows[-2])
    return rows[:count]


def _terms_at(y: Any, terms: int) -> Any:
    """The basis `[terms, paths]` at `y`, which is an array of NumPy or of JAX."""
    arrays = y.__array_namespace__()
    finish = (lambda same: same) if arrays is np else lax.optimization_barrier
    near = y.clip(-_REACH, _REACH)
    y, warped = finish((y, near / arrays.sqrt(_WARP**2 + near * near) * (1 / _EDGE)))
    powers = [y**power / math.factorial(power) for power in range(_POWERS)]
    degrees = _degrees(len(y), terms)
    if len(y) > 1:
        table = finish(arrays.stack(powers + _polynomials(warped, degrees.max() + 1)[_POWERS:]))
        return math.prod(table[of_axis, axis] for axis, of_axis in enumerate(degrees))
    # One axis has high degrees, and XLA would repeat the recurrence for each. So there a term is
    # the product of two polynomials, whose degrees are a multiple of `stride` and the rest.
    stride = max(math.isqrt(terms), _POWERS)
    *low, of_stride = _polynomials(warped, stride + 1)
    multiples, rest = np.divmod(degrees[0], stride)
    high = _polynomials(finish(of_stride), multiples.max() + 1)
    table = finish(arrays.stack(powers + low + high))[:, 0]
    rest = np.where(degrees[0] < _POWERS, rest, _POWERS + rest)
    return table[rest] * table[_POWERS + stride + multiples]


class _Design(NamedTuple):
    nodes: Float[np.ndarray, "dimension nodes"]  # In `y`. The first is nearest to 0.
    regression: Float[np.ndarray, "nodes terms"]  # Turns values at the nodes into coefficients.


@functools.lru_cache(maxsize=16)
def _design(dimension: int, terms: int, count: int) -> _Design:
    """Sobol points of a normal law that is wider than the states', and weighted back to theirs."""
    words = sobol.design(dimension, 2 ** count.bit_length()).points[:, :count]
    nodes = np.vectorize(statistics.NormalDist(0, _WIDER).inv_cdf)((words + 0.5) / 2**32)
    # High degrees need Chebyshev's points, which crowd near the ends. Some nodes take one of those.
    degrees = _degrees(dimension, terms)
    warped = _EDGE * np.polynomial.chebyshev.chebpts2(2 * degrees.max())
    for axis, first in enumerate(len(warped) * np.arange(dimension)):
        nodes[axis, first : first + len(warped)] = _WARP * warped / np.sqrt(1 - warped**2)
    nodes /= np.maximum(np.linalg.norm(nodes, axis=0) / _REACH, 1)
    nodes = nodes[:, np.argsort(np.linalg.norm(nodes, axis=0))]
    weights = np.exp(-(1 - _WIDER**-2) * (nodes**2).sum(axis=0) / 2) + _LEAST_WEIGHT
    basis = _terms_at(nodes, terms)
    gram = (basis * weights) @ basis.T
    gram += _RIDGE * np.diag(np.diag(gram))
    return _Design(nodes, np.linalg.solve(gram, basis * weights).T)


class _Weights(NamedTuple):
    """The numbers, or their logarithms, are `mean + root @ y`."""

    logarithmic: Float[Array, " dimension"]  # 1 or 0.
    mean: Float[Array, " dimension"]
    root: Float[Array, "dimension dimension"]
    inverse_root: Float[Array, "dimension dimension"]
    coefficients: Float[Array, "2 outputs terms"]  # Of the continuation value, and of the value.


def _safe_log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _times(matrix: Float[Array, "dimension dimension"], x: _Numbers) -> _Numbers:
    """`matrix @ x`, written out so that XLA fuses it."""
    return sum(matrix[:, j, None] * x[j, None] for j in range(len(x)))  # type: ignore[return-value]


def _inverse(x: Array, above: Array | float = 0) -> Array:
    return jnp.where(x > above, 1 / jnp.where(x > above, x, 1), 0)


def _whitening(sample: _Numbers) -> tuple[Array, Array, Array, Array]:
    """The first fields of `_Weights`.

    A positive number gives way to its logarithm if nodes would come near 0, unless that skews it.
    """
    both = jnp.stack([sample, _safe_log(sample)])
    offsets = both - both[..., :1]  # They are exactly 0 where all paths are alike.
    extent = jnp.abs(offsets).max(axis=-1, keepdims=True)
    unit = offsets * _inverse(extent)  # Powers of the raw numbers could overflow or vanish.
    mean = unit.mean(axis=-1, keepdims=True)
    unit -= mean
    mean = both[..., :1] + extent * mean
    deviation = jnp.sqrt((unit**2).mean(axis=-1, keepdims=True))
    skewness = jnp.abs((unit**3).mean(axis=-1, keepdims=True)) * _inverse(deviation**3)
    logarithmic = (
        (sample.min(axis=-1, keepdims=True) > 0)
        & (mean[0] < (_REACH + 1) * extent[0] * deviation[0])
        & (skewness[1] < skewness[0] + _SKEW_NOISE)
    )
    unit, extent, mean = (jnp.where(logarithmic, logs, raw) for raw, logs in (unit, extent, mean))

    # Cholesky's factor, column by column. The same steps turn the identity into its inverse.
    covariance = (unit[:, None] * unit[None]).mean(axis=-1)
    least = _FLAT * jnp.sqrt(jnp.diag(covariance))
    rest = jnp.eye(len(sample))
    columns, rows = [], []
    for j in range(len(sample)):
        scale = _inverse(jnp.sqrt(jnp.maximum(covariance[j, j], 0)), least[j])
        columns.append(scale * covariance[j])
        rows.append(scale * rest[j])
        covariance -= columns[j][:, None] * columns[j][None]
        rest -= columns[j][:, None] * rows[j][None]
    root = extent * jnp.stack(columns, axis=1)
    return logarithmic[:, 0].astype(float), mean[:, 0], root, jnp.stack(rows) * _inverse(extent).T


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Chebyshev(Method):
    """Smooth functions of up to five floats that all modes share, as the levels of a store do.

    Attributes:
        terms: How many functions. By default 48, 192, 256, 384 or 512, for one to five floats.
        inner, bounds_inner: As in `Method`.

    >>> jaxos.methods.Chebyshev(terms=128)
    Chebyshev(terms=128)
    """

    terms: int | None = None
    paths: int | None = found(None)
    leaves: tuple[int, ...] = found(())  # Of the state, which hold the numbers.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.terms is not None:
            terms = checks.integer("terms", self.terms, LEAST_TERMS, _MOST_TERMS)
            object.__setattr__(self, "terms", terms)

    def for_problem(self, problem: CheckedProblem) -> Self:
        decisions = problem.decisions
        if not decisions.outputs or decisions.moves_state or problem.horizon.dates_per_row > 1:
            raise Unsuitable(self, "it takes a problem with modes and a last date")
        if is_oracle(problem):
            raise Unsuitable(self, "its state is a whole path")
        if "pure_callback" in problem.facts.operations:  # A traced function would give NaN.
            raise Unsuitable(self, "a NumPy function may raise an error where no path goes")
        state = jax.tree.leaves(problem.facts.state)
        leaves = tuple(i for i, moving in enumerate(problem.facts.moving) if moving)
        dimension = sum(state[i].size for i in leaves)
        are_floats = all(jnp.issubdtype(state[i].dtype, jnp.floating) for i in leaves)
        if not (are_floats and dimension in _TERMS):
            raise Unsuitable(self, "what the noise moves of the state must be one to five floats")
        return having(self, leaves=leaves, inputs=dimension, outputs=decisions.outputs)

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        leaves = jax.tree.leaves(state)
        return [leaves[i].reshape(-1).astype(float) for i in self.leaves]

    @property
    def _terms(self) -> int:
        return self.terms or _TERMS[self.inputs]

    @property
    def _nodes(self) -> int:
        return BLOCK * math.ceil(_NODES_PER_TERM * self._terms / BLOCK)

    @property
    def _design(self) -> _Design:
        return _design(self.inputs, self._terms, self._nodes)

    def initial(self, key: Key) -> _Weights:
        vector = np.zeros(self.inputs)
        matrix = np.zeros((self.inputs, self.inputs))
        coefficients = np.zeros((2, math.prod(self.outputs), self._terms))
        return _Weights(vector, vector, matrix, matrix, coefficients)  # type: ignore[arg-type]

    def _layout(self, sample: _Numbers) -> _Weights:
        return _Weights(*_whitening(sample), jnp.zeros((2, math.prod(self.outputs), self._terms)))

    def _node_states(self, weights: _Weights, like: Tree, index: Int[Array, " paths"]) -> Tree:
        y = jnp.asarray(self._design.nodes, float)[:, index]
        x = weights.mean[:, None] + _times(weights.root, y)
        numbers = jnp.where(weights.logarithmic[:, None] > 0, jnp.exp(x), x)
        return with_numbers(like, self.leaves, numbers)

    def _basis(self, weights: _Weights, inputs: _Numbers) -> Float[Array, "terms paths"]:
        x = jnp.where(weights.logarithmic[:, None] > 0, _safe_log(inputs), inputs)
        y = _times(weights.inverse_root, x - weights.mean[:, None])
        return _terms_at(jnp.clip(y, -_FARTHEST, _FARTHEST), self._terms)

    def function(self, weights: _Weights) -> Predict:
        return lambda inputs: product(weights.coefficients[0], self._basis(weights, inputs))

    def regress(self, weights: _Weights, data: Regression) -> _Weights:
        """A node where the user's functions fail counts as one in the middle."""
        assert data.values is not None
        at_nodes = jnp.concatenate([data.targets, data.values])
        at_nodes = jnp.where(jnp.isfinite(at_nodes), at_nodes, at_nodes[:, :1])
        coefficients = product(at_nodes, jnp.asarray(self._design.regression, float))
        return weights._replace(coefficients=coefficients.reshape(weights.coefficients.shape))

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        terms = _TERMS[self.inputs]
        inner = fewest_points(problem)
        return [{"terms": terms, "inner": inner}, {"terms": 2 * terms, "inner": inner}]

    @property
    def work(self) -> Work:
        outputs = math.prod(self.outputs)
        return Work(
            value=self._terms * (self.inputs + outputs / 12),
            regression=self._terms * outputs / 2,
            widest=self._terms + 4 * outputs,
        )

    def needs(self, problem: CheckedProblem) -> Needs:
        return Needs(
            nodes=Nodes(
                self._nodes,
                self._layout,
                self._node_states,
                lambda _: jnp.int32(0),
                blocks=_SURVEY_BLOCKS,
            ),
            shared_value=SharedValue(
                self._basis,
                lambda weights: weights.coefficients[1],
                self._terms * (self.inputs + 1),
            ),
            smooth=True,
            points=fewest_points(problem),
        )
