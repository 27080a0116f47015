"""The two programs that learn levels: one draws the training paths, and one fits a level on them.

The paths are drawn once. A level is then a pure function of the one before, at all dates at once.

`expansion.levels` defines the letters: Z is the reward, R^k its running maximum under the
martingale M^k, G^k the conditional mean of R^k at the last date, and N^k the martingale of G^k.
The *points* of a path at a date are its own state and then its inner samples.

Neither program reads its `mesh`. The runner gives that argument to every program that it compiles.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray, Date, KeyData
from jaxos.expansion.level_network import LevelNetwork, Observation, Scales
from jaxos.expansion.level_paths import LevelSampler, at_own_state
from jaxos.expansion.levels import Level, first_level, increment_of, next_level, running_maximum
from jaxos.expansion.reward_process import Paths
from jaxos.expansion.series import Series
from jaxos.fitting.control_variate import ControlVariate
from jaxos.methods.descent import Descent
from jaxos.methods.scaling import units
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import InnerSamples

BLOCK = 4  # Training paths that share their inner samples' noise.
UPDATES = 500  # The optimizer's steps in one pass.
MINIBATCH = 1024
_ACCELERATOR_MINIBATCH = 16 * MINIBATCH
# The least of a level's `Scales`, as a share of the spread of Z.
_LEAST_SCALE = 1e-5
# Tried for each rule, in units of the spread of Z.
_THRESHOLDS = np.append(0, np.geomspace(1e-4, 1, 40))

OnPaths = Float[Array, "paths dates"]
OnPoints = Float[Array, "paths dates points"]


class TrainingPaths(NamedTuple):
    """All that the levels see of the training paths. Arrays end in `[paths, dates, points]`."""

    observation: Observation
    shares: OnPoints  # Each point's weight in the mean over inner samples that defines N^k.


class Inherited(NamedTuple):
    """What the fit of level k takes from that of the level before."""

    level: Level
    control: OnPaths  # The increments of a martingale that is close to N^k: at first, M^k.
    shortfall: OnPaths  # What the rule of depth k - 1 compares with its threshold.

    @staticmethod
    def of(level: Level, shortfall: OnPaths) -> "Inherited":
        return Inherited(level=level, control=at_own_state(level.increment), shortfall=shortfall)


class Drawn(NamedTuple):
    """The result of `draw_paths`."""

    paths: TrainingPaths  # With features in standard units.
    units: Float[Array, "2 features dates"]  # Centres and 1 / deviations. NaN after a fault.
    inherited: Inherited  # By the first level.


class LevelRow(NamedTuple):
    """What is learned for one level: a row of `Levels`."""

    weights: Float[AnyArray, " size"]
    scales: Float[AnyArray, " scales"]
    threshold: Float[AnyArray, ""]


class Fitted(NamedTuple):
    """The result of `fit_level`."""

    parameters: LevelRow
    increments: OnPaths  # N^k_t - N^k_{t-1}
    following: Inherited


@functools.partial(jax.jit, static_argnames=("mesh", "series", "width", "batches"))
def draw_paths(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    samples: InnerSamples,
    key: KeyData,
    *,
    mesh: Mesh,
    series: Series,
    width: int,
    batches: int,
) -> Drawn:
    """Draw `batches` of `width` blocks of paths, with their inner samples."""
    network = LevelNetwork.of(problem, series.hidden)
    sampler = LevelSampler(problem, network, control_variate, samples)

    def one_batch(index: Int[Array, ""]) -> TrainingPaths:
        return _draw_blocks(sampler, streams.block_keys(key, index * width + jnp.arange(width)))

    observation, shares = jax.tree.map(_joined, lax.map(one_batch, jnp.arange(batches)))
    centre, deviation = units(jnp.moveaxis(at_own_state(observation.features), 1, 2))
    inverse_deviation = jnp.where(deviation > 0, 1 / deviation, 0)
    centred = observation.features - centre[:, None, :, None]
    features = centred * inverse_deviation[:, None, :, None]
    level = first_level(observation.z, series.accelerated)
    return Drawn(
        paths=TrainingPaths(observation=observation._replace(features=features), shares=shares),
        units=faults.carry_nan(jnp.stack([centre, inverse_deviation]), observation.z.min()),
        inherited=Inherited.of(level, shortfall=jnp.zeros_like(at_own_state(observation.z))),
    )


def stand_ins(
    network: LevelNetwork, series: Series, shape: tuple[int, int, int]
) -> tuple[TrainingPaths, Inherited]:
    """Arrays like those of `draw_paths`, to compile `fit_level` for. They take no memory."""

    def zeros() -> tuple[TrainingPaths, Inherited]:
        z = jnp.zeros(shape)
        features = jnp.zeros((network.features, *shape))
        observation = Observation(features, embedding_index=z.astype(jnp.int32), z=z, t=z)
        inherited = Inherited.of(first_level(z, series.accelerated), shortfall=at_own_state(z))
        return TrainingPaths(observation=observation, shares=z), inherited

    return jax.tree.map(
        lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), jax.eval_shape(zeros)
    )


def _draw_blocks(sampler: LevelSampler, keys: KeyData) -> TrainingPaths:
    """The blocks with these keys, as arrays `[dates, ..., blocks, paths, points]`."""
    recursion = sampler.recursion(keys)
    batch = (keys.shape[1], BLOCK)

    def one_date(earlier: Paths, t: Date) -> tuple[Paths, TrainingPaths]:
        paths = recursion.advance(earlier, sampler.dynamics.noise(keys, t, BLOCK), t)
        points = sampler.points(keys, earlier.state, paths.state, t, batch)
        paths, observation = sampler.observe(recursion, paths, points, t)
        return paths, TrainingPaths(observation=observation, shares=points.recursion_shares)

    dates = jnp.arange(sampler.dynamics.steps + 1, dtype=jnp.int32)
    paths = recursion.start(BLOCK)
    points = sampler.initial_points(paths.state, batch)
    paths, observation = sampler.observe(recursion, paths, points, dates[0])
    first = TrainingPaths(observation=observation, shares=points.recursion_shares)
    _, later = lax.scan(one_date, paths, dates[1:])
    return jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), first, later)


def _joined(array: Array) -> Array:
    """`[batches, dates, ..., blocks, paths, points]` as `[..., all paths, dates, points]`."""
    _, dates, *leading, _, _, points = array.shape
    return jnp.moveaxis(array, (0, 1), (-5, -2)).reshape(*leading, -1, dates, points)


@functools.partial(jax.jit, static_argnames=("mesh", "series", "batches"))
def fit_level(
    problem: CheckedProblem,
    paths: TrainingPaths,
    inherited: Inherited,
    k: Int[Array, ""],
    start: LevelRow,
    train: Bool[Array, ""],
    *,
    mesh: Mesh,
    series: Series,
    batches: int,
) -> Fitted:
    """Learn G^k from the weights of `start`, and go on to level k+1.

    Without `train`, the network of `start` is kept as it is.
    """
    network = LevelNetwork.of(problem, series.hidden)
    observation = paths.observation
    level = inherited.level
    maximum = _running_maxima(problem, observation.z, level.increment)
    rows = _Rows(observation=observation, maximum=maximum, previous_excess=level.previous_excess)
    own = at_own_state(rows)
    weights, packed_scales = lax.cond(
        train,
        lambda: _regress(problem, series, own, inherited.control, jnp.asarray(start.weights)),
        lambda: (start.weights, start.scales),
    )
    scales = Scales(*packed_scales)
    mean = _conditional_means(network, weights, scales, rows, batches)
    increment = jnp.where(observation.t > 0, increment_of(mean, paths.shares), 0)

    if series.accelerated:
        shortfall = network.excess_at_record(weights, scales, own.observation, inherited.shortfall)
    else:
        shortfall = at_own_state(mean) - own.observation.z
    increments = at_own_state(increment)
    threshold = _best_threshold(problem, own.observation.z, shortfall, increments, scales.spread)
    return Fitted(
        parameters=LevelRow(weights=weights, scales=packed_scales, threshold=threshold),
        increments=increments,
        following=Inherited.of(
            next_level(level, k.astype(float), maximum, mean, increment), shortfall
        ),
    )


class _Rows(NamedTuple):
    """The arguments of `LevelNetwork.conditional_mean` that vary from state to state."""

    observation: Observation
    maximum: Float[Array, "*batch"]
    previous_excess: Float[Array, "*batch"]


def _running_maxima(problem: CheckedProblem, z: OnPoints, increments: OnPoints) -> OnPoints:
    """R^k at all dates. Along a path, the recursion unrolls to R_t = M_t + max_s (Z_s - M_s)."""
    allowed = problem.allowed[None]
    martingale = jnp.cumsum(at_own_state(increments), axis=1)
    hedged = jnp.where(allowed, at_own_state(z) - martingale, -jnp.inf)
    along_path = martingale + lax.cummax(hedged, axis=1)
    earlier = jnp.pad(along_path[:, :-1], ((0, 0), (1, 0)), constant_values=-jnp.inf)
    return running_maximum(earlier[..., None], increments, z, allowed[..., None])


def _regress(
    problem: CheckedProblem,
    series: Series,
    rows: _Rows,
    control: OnPaths,
    weights: Float[Array, " size"],
) -> tuple[Float[Array, " size"], Float[Array, " scales"]]:
    """The weights and the scales that predict R^k_T from each date of the paths."""
    network = LevelNetwork.of(problem, series.hidden)
    # The increments still to come have mean 0, and carry most of the noise of R_T.
    martingale = jnp.cumsum(control, axis=1)
    target = rows.maximum[:, -1:] - (martingale[:, -1:] - martingale)
    scales = _scales(rows, target)
    columns, structure = jax.tree.flatten((rows, target))

    def loss(weights: Float[Array, " size"], *minibatch: Array) -> Float[Array, ""]:
        rows, target = jax.tree.unflatten(structure, minibatch)
        error = network.conditional_mean(weights, scales, *rows) - target
        unit = jnp.where(rows.maximum > -jnp.inf, scales.excess, scales.spread)
        return jnp.mean((error / unit) ** 2)

    minibatch = _ACCELERATOR_MINIBATCH if problem.for_accelerator else MINIBATCH
    flat = [column.reshape(*column.shape[:-2], -1) for column in columns]
    if series.interleaved:
        order = _interleaved(*target.shape)
        flat = [column[..., order] for column in flat]
    return Descent(None, minibatch, UPDATES).run(loss, weights, *flat), jnp.stack(scales)


def _interleaved(paths: int, dates: int) -> Int[Array, " rows"]:
    """An order of the rows in which neighbours differ in both their path and their date."""
    sweep, path = jnp.divmod(jnp.arange(paths * dates), paths)
    return path * dates + (sweep + path) % dates


def _scales(rows: _Rows, target: OnPaths) -> Scales:
    begun = rows.maximum > -jnp.inf  # R^k is -inf until a date allows stopping.
    _, spread = units(rows.observation.z.reshape(-1))
    spread = jnp.where(spread > 0, spread, 1)

    def typical(values: OnPaths) -> Float[Array, ""]:
        mean = jnp.where(begun, values, 0).sum() / begun.sum()
        return jnp.maximum(mean, _LEAST_SCALE * spread)

    # In deep levels the mean excess is far below its noise, which then sets the scale.
    excess = target - rows.maximum
    return Scales(
        gap=typical(rows.maximum - rows.observation.z),
        previous_excess=typical(rows.previous_excess),
        excess=jnp.maximum(typical(excess), 0.5 * typical(jnp.abs(excess))),
        centre=target[:, 0].mean(),
        spread=spread,
    )


def _conditional_means(
    network: LevelNetwork, weights: Float[Array, " size"], scales: Scales, rows: _Rows, batches: int
) -> OnPoints:
    """G^k at every point, in `batches` of paths that fit in the cache."""

    def split(array: Array) -> Array:
        *leading, _, dates, points = array.shape
        return jnp.moveaxis(array.reshape(*leading, batches, -1, dates, points), -4, 0)

    means = lax.map(
        lambda batch: network.conditional_mean(weights, scales, *batch), jax.tree.map(split, rows)
    )
    return means.reshape(rows.maximum.shape)


def _best_threshold(
    problem: CheckedProblem,
    z: OnPaths,
    shortfall: OnPaths,
    increments: OnPaths,
    spread: Float[Array, ""],
) -> Float[Array, ""]:
    """The threshold whose rule earns the most on these paths."""
    hedged = z - jnp.cumsum(increments, axis=1)
    centred = hedged - hedged[:1, :1]  # A large offset would drown the differences in rounding.
    is_last = np.arange(problem.steps + 1) == problem.steps

    def earned(threshold: Float[Array, ""]) -> Float[Array, ""]:
        stops = (problem.allowed[None] & (shortfall <= threshold)) | is_last[None]
        return jnp.take_along_axis(centred, stops.argmax(axis=1)[:, None], axis=1).mean()

    thresholds = spread * jnp.asarray(_THRESHOLDS, float)
    return thresholds[lax.map(earned, thresholds).argmax()]
