"""The kernel for the bounds and the rules of fitted levels, on fresh paths."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos import checks, limits
from jaxos.aliases import Date, KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion import level_paths
from jaxos.expansion.level_network import Scales
from jaxos.expansion.level_paths import ByLevel, LevelSampler, Points, at_own_state
from jaxos.expansion.levels import Levels, extrapolated, running_maximum
from jaxos.expansion.recursion import Recursion
from jaxos.expansion.reward_process import Paths
from jaxos.expansion.term import Sizes, block_size
from jaxos.fitting.control_variate import ControlVariate
from jaxos.kinds.reliability import Diagnostics, diagnostics_of
from jaxos.kinds.walk import every_date, with_score
from jaxos.limits import Cost, ceil_div
from jaxos.sampling import streams
from jaxos.tracing.inner_samples import MAX_SAMPLES, InnerSamples

_BLOCK = 4
# Each level's own martingale takes out most of the variance, so few paths are needed.
_PATHS = 2048
# With more steps than this, the paths fall in proportion, down to `_LEAST_PATHS`.
_FEW_STEPS = 16
_LEAST_PATHS = 512
# A path whose outcomes are enumerated has few points, so there can be this many times more paths.
_MORE_IF_ENUMERATED = 8


class LevelStatistics(NamedTuple):
    """For each depth."""

    terms: Statistic
    bounds: Statistic
    rules: Statistic  # What the rule with the level's own threshold earns.
    diagnostics: Diagnostics = Diagnostics()


class _Carry(NamedTuple):
    """What a batch of paths takes from one date to the next."""

    paths: Paths
    points: Points
    mean_reward: Float[Array, "blocks paths"]  # Over the dates, for the diagnostics.
    maxima: ByLevel  # R^k, as the networks see it.
    bound_maxima: ByLevel  # R^k again, on the increments of a true martingale.
    martingales: ByLevel  # N^k, on those increments.
    stopped: Bool[Array, "depth blocks paths"]
    earned: ByLevel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevelsKernel:
    """The kernel for every term, bound and rule of `levels`, all from the same paths."""

    levels: Levels
    control_variate: ControlVariate | None
    recursion_samples: InnerSamples
    bound_samples: InnerSamples
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    @staticmethod
    def of(levels: Levels, inner: int | None = None, block: int = _BLOCK) -> "LevelsKernel":
        return LevelsKernel(
            levels=levels,
            control_variate=level_paths.levels_control_variate(levels),
            recursion_samples=InnerSamples.of(levels.problem, None, levels.sample_counts.recursion),
            bound_samples=InnerSamples.of(
                levels.problem, None, inner or levels.sample_counts.bound
            ),
            block=block,
        )

    @property
    def layout(self) -> LevelStatistics:
        by_depth = np.zeros(self.levels.depth)
        return LevelStatistics(terms=by_depth, bounds=by_depth, rules=by_depth)

    def cost(self) -> Cost:
        problem = self.levels.problem
        points = level_paths.point_count(problem, self.recursion_samples, self.bound_samples)
        path = level_paths.level_cost(self.levels, self.control_variate, self.levels.depth, points)
        return Cost(*(self.block * part for part in path))

    def sampler(self) -> Sampler:
        sampler = LevelSampler(
            self.levels.problem,
            self.levels.network,
            self.control_variate,
            self.recursion_samples,
            self.bound_samples,
        )
        return functools.partial(self._sample, sampler)

    def _sample(self, sampler: LevelSampler, keys: KeyData) -> LevelStatistics:
        recursion = sampler.recursion(keys, self.differentiable)
        carry = every_date(
            sampler.dynamics,
            functools.partial(self._step, sampler, recursion, keys),
            functools.partial(self._visit, sampler, recursion),
            self._start(sampler, recursion, (keys.shape[1], self.block)),
        )
        # A level's own martingale has mean 0, and is a control variate for its R_T.
        bounds = carry.bound_maxima - carry.martingales
        if carry.paths.weight is not None:
            baseline = Scales(*self.levels.scales.T).centre[:, None, None]
            bounds = with_score(bounds, carry.paths.weight[None], baseline)
        statistics = LevelStatistics(
            terms=jnp.diff(bounds, axis=0, prepend=0),
            bounds=bounds,
            rules=carry.earned,
            diagnostics=diagnostics_of(carry.mean_reward, carry.paths.state),
        )
        return path_means(statistics)

    def _start(self, sampler: LevelSampler, recursion: Recursion, batch: tuple[int, int]) -> _Carry:
        paths = recursion.start(self.block)
        by_level = (self.levels.depth, *batch)
        return _Carry(
            paths=paths,
            points=sampler.initial_points(paths.state, batch),
            mean_reward=jnp.zeros(batch),
            maxima=jnp.full(by_level, -jnp.inf, float),
            bound_maxima=jnp.full(by_level, -jnp.inf, float),
            martingales=jnp.zeros(by_level),
            stopped=jnp.zeros(by_level, bool),
            earned=jnp.zeros(by_level),
        )

    def _step(
        self, sampler: LevelSampler, recursion: Recursion, keys: KeyData, t: Date, carry: _Carry
    ) -> _Carry:
        """Move the paths to date `t`, and draw their inner samples."""
        paths = recursion.advance(carry.paths, sampler.dynamics.noise(keys, t, self.block), t)
        points = sampler.points(keys, carry.paths.state, paths.state, t, carry.mean_reward.shape)
        return carry._replace(paths=paths, points=points)

    def _visit(self, sampler: LevelSampler, recursion: Recursion, t: Date, carry: _Carry) -> _Carry:
        """Enter date `t` in each level's bound and rule."""
        dynamics = sampler.dynamics
        allowed = dynamics.allowed(t)
        paths, observation = sampler.observe(recursion, carry.paths, carry.points, t)
        values = sampler.evaluate(self.levels, carry.maxima, observation, carry.points, t)
        z = at_own_state(observation.z)[None]
        martingales = carry.martingales + values.increments

        if self.levels.accelerated:
            shortfalls = level_paths.excesses_at_record(self.levels, at_own_state(observation), t)
        else:
            shortfalls = values.means - z
        stop = level_paths.stops(dynamics, shortfalls, self.levels.thresholds[:, None, None], t)
        reward = dynamics.reward(paths.state, t, carry.mean_reward.shape)
        return _Carry(
            paths=paths,
            points=carry.points,
            mean_reward=carry.mean_reward + jnp.where(allowed, reward, 0) / dynamics.dates,
            maxima=values.maxima,
            bound_maxima=running_maximum(
                carry.bound_maxima, self._subtracted(values.increments), z, allowed
            ),
            martingales=martingales,
            stopped=carry.stopped | stop,
            earned=jnp.where(stop & ~carry.stopped, z - martingales, carry.earned),
        )

    def _subtracted(self, increments: ByLevel) -> ByLevel:
        """The increment of each M^k, from that of each N^k."""
        if self.levels.accelerated:
            k = self.levels.numbers[:, None, None]
            increments = extrapolated(k, increments, _of_level_before(increments))
        return _of_level_before(increments)


def _of_level_before(values: ByLevel) -> ByLevel:
    """For each level, the value of the one before it. For the first, 0."""
    return jnp.pad(values[:-1], ((1, 0), (0, 0), (0, 0)))


def _default_paths(levels: Levels) -> int:
    problem = levels.problem
    on_a_cpu = max(_PATHS / max(problem.steps / _FEW_STEPS, 1), _LEAST_PATHS)
    paths = int(limits.usual(on_a_cpu, problem.platform))
    enumerated = InnerSamples.of(problem, None).design is None
    return paths * _MORE_IF_ENUMERATED if enumerated else paths


def plan_levels(levels: Levels, paths: Sizes, inner: Sizes) -> tuple[LevelsKernel, int]:
    """The kernel and its number of blocks. Levels share their paths, so a size is one number."""
    if inner is None:
        inner = levels.sample_counts.bound
    if paths is None:
        paths = _default_paths(levels)
    inner = checks.integer("With fitted levels, inner", inner, 1, MAX_SAMPLES)
    paths = checks.integer("With fitted levels, paths", paths, 2)
    power_of_two = 2 ** max((inner - 1).bit_length(), 1)
    kernel = LevelsKernel.of(levels, power_of_two, block_size(paths, _BLOCK))
    return kernel, ceil_div(paths, kernel.block)


def levels_key(key: KeyData) -> KeyData:
    return streams.derive(key, "fitted bounds")
