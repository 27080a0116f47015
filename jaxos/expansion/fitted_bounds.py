"""The kernel for the bounds and the rules of fitted levels, on fresh paths."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion.levels import Fan, Levels, LevelSampler, Scales, chain_of, level_cost, raised
from jaxos.expansion.recursion import Paths, diagnostics_of, every_date, weighted
from jaxos.expansion.term import Sampled, Sizes, block_size
from jaxos.fitting.control_variate import ControlVariate
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.tracing.inner_samples import MAX_SAMPLES, InnerSamples

_CHECK, _BLOCK = 128, 4
_PATHS = 2048  # Each level's own martingale takes out most of the variance, so few are needed.


class LevelStatistics(NamedTuple):
    """For each depth."""

    terms: Any
    bounds: Any
    rules: Any  # What the rule with the level's own threshold earns.
    diagnostics: Diagnostics = Diagnostics()


class _Climb(NamedTuple):
    paths: Paths
    fan: Fan
    rewards: Array
    # For each level:
    tops: Array
    bounds: Array  # R again, on increments that are exactly those of a martingale.
    martingales: Array
    done: Array
    earned: Array


def levels_control_variate(levels: Levels) -> ControlVariate | None:
    return (
        None
        if levels.warm is None
        else ControlVariate.of(levels.problem, levels.warm, None, _CHECK)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevelsKernel:
    levels: Levels
    control_variate: ControlVariate | None
    chain: InnerSamples
    check: InnerSamples
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    @staticmethod
    def of(levels: Levels, inner: int = _CHECK, block: int = _BLOCK) -> "LevelsKernel":
        check = InnerSamples.of(levels.problem, None, inner)
        return LevelsKernel(
            levels, levels_control_variate(levels), chain_of(levels.problem), check, block
        )

    @property
    def layout(self) -> LevelStatistics:
        return LevelStatistics(*np.zeros((3, self.levels.depth)))

    def cost(self) -> Cost:
        problem = self.levels.problem
        points = (
            1
            + self.chain.lanes(problem)
            + (self.check.design is not None) * self.check.lanes(problem)
        )
        work, cache_bytes = level_cost(problem, self.control_variate, self.levels.depth, points)
        return Cost(self.block * work, 4 * self.block * cache_bytes, self.block * cache_bytes)

    def sampler(self) -> Sampler:
        levels = self.levels
        climber = LevelSampler(levels.problem, self.control_variate, self.chain, self.check)
        dynamics, thresholds = climber.dynamics, levels.thresholds[:, None, None]

        def sample(keys: KeyData) -> LevelStatistics:
            recursion, batch = (
                climber.recursion(keys, self.differentiable),
                (keys.shape[1], self.block),
            )

            def arrive(t: Array, climb: _Climb) -> _Climb:
                paths = recursion.advance(climb.paths, dynamics.noise(keys, t, self.block), t)
                return climb._replace(
                    paths=paths, fan=climber.fan(keys, climb.paths.state, paths.state, t, batch)
                )

            def visit(t: Array, climb: _Climb) -> _Climb:
                paths, look = climber.look(recursion, climb.paths, climb.fan, t)
                tops, means, increments = climber.climb(levels, climb.tops, look, climb.fan, t)
                z, allowed, martingales = (
                    look.z[None, ..., 0],
                    dynamics.allowed(t),
                    climb.martingales + increments,
                )
                bounds = raised(
                    climb.bounds, jnp.pad(increments[:-1], ((1, 0), (0, 0), (0, 0))), z, allowed
                )
                stop = (allowed & (means - z <= thresholds)) | (t == dynamics.steps)
                earned = jnp.where(stop & ~climb.done, z - martingales, climb.earned)
                rewards = (
                    climb.rewards
                    + jnp.where(allowed, dynamics.reward(paths.state, t, batch), 0) / dynamics.dates
                )
                return _Climb(
                    paths, climb.fan, rewards, tops, bounds, martingales, climb.done | stop, earned
                )

            paths, zeros = recursion.start(self.block), jnp.zeros((levels.depth, *batch))
            start = (
                paths,
                climber.still(paths.state, batch),
                zeros[0],
                zeros - jnp.inf,
                zeros - jnp.inf,
            )
            climb = every_date(dynamics, arrive, visit, _Climb(*start, zeros, zeros > 0, zeros))
            bounds = (
                climb.bounds - climb.martingales
            )  # The level's own martingale only lowers the variance.
            if climb.paths.weight is not None:
                bounds = weighted(
                    bounds, climb.paths.weight[None], Scales(*levels.scales.T).centre[:, None, None]
                )
            terms = jnp.diff(bounds, axis=0, prepend=0)
            return path_means(
                LevelStatistics(
                    terms, bounds, climb.earned, diagnostics_of(climb.rewards, climb.paths.state)
                )
            )

        return sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LastTerm:
    """The kernel for the deepest term alone, which stands in for a nested `Term`."""

    climbing: LevelsKernel

    @property
    def layout(self) -> Sampled:
        return Sampled()

    def cost(self) -> Cost:
        return self.climbing.cost()

    def sampler(self) -> Sampler:
        def sample(keys: KeyData) -> Sampled:
            climbed = self.climbing.sampler()(keys)
            return Sampled(climbed.terms[-1], climbed.diagnostics)

        return sample


def plan_levels(levels: Levels, paths: Sizes, inner: Sizes) -> tuple[LevelsKernel, int]:
    """The kernel, and its number of blocks. The levels share their paths, so each size is a single number."""
    inner = (
        _CHECK
        if inner is None
        else checks.integer("With fitted levels, inner", inner, 1, MAX_SAMPLES)
    )
    if paths is None:
        fewer = max(levels.problem.steps / 16, 1)
        paths = int(limits.usual(max(_PATHS / fewer, 512), levels.problem.platform))
        paths *= 8 if InnerSamples.of(levels.problem, None).design is None else 1
    paths = checks.integer("With fitted levels, paths", paths, 2)
    kernel = LevelsKernel.of(
        levels, 2 ** max((inner - 1).bit_length(), 1), block_size(paths, _BLOCK)
    )
    return kernel, -(-paths // kernel.block)


def levels_key(key: KeyData) -> KeyData:
    return streams.derive(key, "fitted bounds")
