"""Learns the levels. Each is a pure function of the one before over a batch of paths, with no sweep over dates."""

import functools
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxos import limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.runner import Runner
from jaxos.expansion.fitted_bounds import levels_control_variate
from jaxos.expansion.levels import (
    Levels,
    LevelSampler,
    Look,
    Scales,
    chain_of,
    conditional_mean,
    excess_of,
    level_cost,
    level_network,
    raised,
    sample_mean,
)
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.regression import Descent, units
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import InnerSamples

_ROWS = 2**16  # Paths times dates.
_BLOCK = 4
_BATCH, _UPDATES = 1024, 500
_FIRST_PASSES = (
    4,
    2,
    2,
)  # The first levels differ most from those before them, and are trained more often.
_THRESHOLDS = np.append(
    0, np.geomspace(1e-4, 1, 40)
)  # Tried for each rule, in units of the spread of Z.


class Batch(NamedTuple):
    """The training paths. Arrays end in `[paths, dates, points]`, where point 0 is the path's own state."""

    look: Look
    shares: Array


class Rung(NamedTuple):
    """What a level takes from the one before."""

    top: Array
    below: Array
    increments: Array  # `[paths, dates]`: those of a martingale that is close to the level's own.


@functools.partial(jax.jit, static_argnames=("mesh", "width", "batches"))
def gather(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    chain: InnerSamples,
    key: KeyData,
    *,
    mesh: Mesh,
    width: int,
    batches: int,
) -> tuple[Batch, Rung, Array]:
    """The batch, the first level's rung, and the units of the inputs."""
    climber = LevelSampler(problem, control_variate, chain)
    dynamics, shape = climber.dynamics, (width, _BLOCK)

    def some(index: Array) -> Batch:
        keys = streams.block_keys(key, index * width + jnp.arange(width))
        recursion = climber.recursion(keys)

        def date(before: Any, t: Array) -> tuple[Any, Batch]:
            paths = recursion.advance(before, dynamics.noise(keys, t, _BLOCK), t)
            fan = climber.fan(keys, before.state, paths.state, t, shape)
            paths, look = climber.look(recursion, paths, fan, t)
            return paths, Batch(look, fan.chain)

        paths, dates = recursion.start(_BLOCK), jnp.arange(problem.steps + 1, dtype=jnp.int32)
        fan = climber.still(paths.state, shape)
        paths, look = climber.look(recursion, paths, fan, dates[0])
        later = lax.scan(date, paths, dates[1:])[1]
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b]), Batch(look, fan.chain), later
        )

    def arranged(x: Array) -> Array:
        return jnp.moveaxis(x, (0, 1), (-5, -2)).reshape(
            *x.shape[2:-3], -1, x.shape[1], x.shape[-1]
        )

    look, shares = jax.tree.map(arranged, lax.map(some, jnp.arange(batches)))
    centre, deviation = units(jnp.moveaxis(look.inputs[..., 0], 1, 2))
    both = jnp.stack([centre, jnp.where(deviation > 0, 1 / deviation, 0)])
    look = look._replace(
        inputs=(look.inputs - both[0, :, None, :, None]) * both[1, :, None, :, None]
    )
    zeros = jnp.zeros_like(shares)
    return (
        Batch(look, shares),
        Rung(_tops(problem, look.z, zeros), zeros, zeros[..., 0]),
        both + 0 * look.z.min(),
    )


def _tops(problem: CheckedProblem, z: Array, increments: Array) -> Array:
    """R at every date and point, from the increments of the level below."""
    allowed, martingale = problem.allowed[None], jnp.cumsum(increments[..., 0], axis=1)
    own = martingale + lax.cummax(jnp.where(allowed, z[..., 0] - martingale, -jnp.inf), axis=1)
    before = jnp.pad(own[:, :-1], ((0, 0), (1, 0)), constant_values=-jnp.inf)
    return raised(before[..., None], increments, z, allowed[..., None])


def _trained(
    problem: CheckedProblem, batch: Batch, rung: Rung, weights: Array
) -> tuple[Array, Array]:
    look, (top, below) = jax.tree.map(lambda x: x[..., 0], (batch.look, (rung.top, rung.below)))
    # Increments still to come have mean zero, and carry most of the noise of the last R.
    martingale = jnp.cumsum(rung.increments, axis=1)
    target = top[:, -1:] - (martingale[:, -1:] - martingale)
    begun, spread = top > -jnp.inf, units(look.z.reshape(-1))[1]
    spread = jnp.where(spread > 0, spread, 1)

    def usual(x: Array) -> Array:
        return jnp.maximum(jnp.where(begun, x, 0).sum() / begun.sum(), 1e-5 * spread)

    excess = jnp.maximum(usual(target - top), 0.5 * usual(jnp.abs(target - top)))
    scales = Scales(usual(top - look.z), usual(below), excess, target[:, 0].mean(), spread)

    def loss(weights: Array, *rows: Array) -> Array:
        *seen, top, below, target = rows
        error = conditional_mean(problem, weights, scales, Look(*seen), top, below) - target
        return jnp.mean((error / jnp.where(top > -jnp.inf, excess, spread)) ** 2)

    rows = [x.reshape(*x.shape[:-2], -1) for x in (*look, top, below, target)]
    return Descent(None, _BATCH * (16 if problem.for_accelerator else 1), _UPDATES).run(
        loss, weights, *rows
    ), jnp.stack(scales)


def _threshold(
    problem: CheckedProblem, z: Array, means: Array, increments: Array, spread: Array
) -> Array:
    earned, last = z - jnp.cumsum(increments, axis=1), np.arange(problem.steps + 1) == problem.steps

    def value(threshold: Array) -> Array:
        stops = (problem.allowed[None] & (means - z <= threshold)) | last[None]
        return jnp.take_along_axis(earned - earned[:1, :1], stops.argmax(axis=1)[:, None], 1).mean()

    thresholds = spread * jnp.asarray(_THRESHOLDS, float)
    return thresholds[lax.map(value, thresholds).argmax()]


@functools.partial(jax.jit, static_argnames=("mesh", "batches"))
def next_level(
    problem: CheckedProblem,
    batch: Batch,
    rung: Rung,
    weights: Array,
    scales: Array,
    learn: Array,
    *,
    mesh: Mesh,
    batches: int,
) -> tuple[Rung, tuple[Array, Array, Array]]:
    """The next rung, and this level's weights, scales and threshold. Without `learn` it keeps the given ones."""
    weights, scales = lax.cond(
        learn, lambda: _trained(problem, batch, rung, weights), lambda: (weights, scales)
    )
    parts = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-3], batches, -1, *x.shape[-2:]), -4, 0),
        (batch.look, rung.top, rung.below),
    )
    means = lax.map(
        lambda part: conditional_mean(problem, weights, Scales(*scales), *part), parts
    ).reshape(rung.top.shape)
    increments = jnp.where(batch.look.t > 0, means - sample_mean(means, batch.shares)[..., None], 0)
    threshold = _threshold(
        problem, batch.look.z[..., 0], means[..., 0], increments[..., 0], Scales(*scales).spread
    )
    following = Rung(
        _tops(problem, batch.look.z, increments), excess_of(means, rung.top), increments[..., 0]
    )
    return following, (weights, scales, threshold)


class Learning:
    """The training of `blank` levels. All devices do the same, so no number depends on their count."""

    def __init__(self, blank: Levels, memory: float) -> None:
        self._blank, problem = blank, blank.problem
        self._chain, self._control_variate = chain_of(problem), levels_control_variate(blank)
        self._points = 1 + self._chain.lanes(problem)
        self._bytes = (
            3 * 4 * (problem.steps + 1) * self._points * (level_network(problem).inputs + 4)
        )  # For each path.
        rows = _ROWS * (8 if problem.for_accelerator else 1)
        self._paths = 2 ** int(
            np.log2(
                max(
                    min(
                        1.5 * max(rows / (problem.steps + 1), 1024),
                        min(memory, limits.MEMORY) / self._bytes,
                    ),
                    256,
                )
            )
        )

    def _passes(self, level: int) -> int:
        return _FIRST_PASSES[level] if level < len(_FIRST_PASSES) else 1

    @property
    def work(self) -> float:
        problem, passes = (
            self._blank.problem,
            sum(map(self._passes, range(min(self._blank.depth, 3))))
            + max(self._blank.depth - 3, 0),
        )
        descent = 6 * _UPDATES * _BATCH * level_network(problem).work
        return (
            self._paths * level_cost(problem, self._control_variate, passes, self._points)[0]
            + passes * descent
        )

    @property
    def memory(self) -> float:
        return self._paths * self._bytes

    def check(self, runner: Runner) -> None:
        limits.check_memory(
            "Fitting the levels", self.memory, runner.memory, "Use fewer steps or features"
        )

    def run(self, runner: Runner, key: KeyData) -> Levels:
        blank, problem = self._blank, self._blank.problem
        cache_bytes = _BLOCK * level_cost(problem, self._control_variate, 1, self._points)[1]

        def advance(done: int, arrays: Tree, width: int) -> Generator[tuple[int, Tree], None, None]:
            width = min(width, self._paths // _BLOCK)
            arguments, sizes = (
                (problem, self._control_variate, self._chain, key),
                {"width": width, "batches": self._paths // (_BLOCK * width)},
            )
            batch, rung, both = runner.call(
                runner.compile(gather, *arguments, **sizes), *runner.place(arguments)
            )
            if not faults.all_finite(both):
                faults.explain(
                    arguments, lambda arguments: gather(*arguments, mesh=runner.mesh, **sizes)[2]
                )
            tables = [np.array(table) for table in arrays[1:]]
            start, placed = np.zeros_like(blank.weights[0]), runner.place(problem)
            start[: level_network(problem).size] = level_network(problem).initial(
                np.random.default_rng(key)
            )
            batches = max(
                min(
                    self._paths
                    * (problem.steps + 1)
                    // (2**20 if problem.for_accelerator else 2**10),
                    self._paths,
                ),
                1,
            )
            program = runner.compile(
                next_level,
                problem,
                batch,
                rung,
                start,
                tables[1][0],
                True,
                batches=2 ** int(np.log2(batches)),
            )
            for level in range(blank.depth):
                learn = level >= done  # Finished levels are only climbed again.
                weights, following = (
                    (tables[0][level - 1] if level else start) if learn else tables[0][level],
                    rung,
                )
                for _ in range(self._passes(level) if learn else 1):
                    given = runner.place((weights, tables[1][level], np.bool_(learn)))
                    following, found = runner.call(
                        program,
                        placed,
                        batch,
                        rung._replace(increments=following.increments),
                        *given,
                    )
                    weights = np.asarray(found[0])
                rung = following
                if learn:
                    if not faults.all_finite(found):
                        raise ValueError(
                            f"Level {level + 1} could not be fitted: it is not finite. Rescale the rewards."
                        )
                    for table, row in zip(tables, found, strict=True):
                        table[level] = row
                    yield level + 1, (np.asarray(both), *tables)

        arrays = blank.units, blank.weights, blank.scales, blank.thresholds
        _, arrays = runner.stage(
            "levels",
            (blank, self._paths, key),
            advance,
            arrays,
            blank.depth,
            Cost(0, 4 * cache_bytes, cache_bytes / 8),
            blank.depth,
        )
        return Levels(problem, blank.warm, *arrays)
