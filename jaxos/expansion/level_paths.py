"""Takes paths through the fitted levels, one date at a time.

Level k+1 needs the mean of G^k over the states that a path could have reached, and G^k at such a
state needs all the levels before it there. So every level is evaluated at the same points: the
path's own state, and then its inner samples. There are up to two independent sets of those:

- The means over the *recursion samples* lead from each level to the next.
- The levels then depend on those samples, whose means are therefore no longer unbiased. A bound
  needs a true martingale, and takes its means over the *bound samples*.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import AnyArray, Batch, Date, KeyData, Tree
from jaxos.expansion.level_network import LevelNetwork, Observation, Scales
from jaxos.expansion.levels import (
    AtPoints,
    Level,
    Levels,
    first_level,
    increment_of,
    next_level,
    running_maximum,
)
from jaxos.expansion.recursion import Recursion
from jaxos.expansion.reward_process import Paths
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.value_function import Inputs
from jaxos.limits import Cost
from jaxos.methods.network import Network
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.batched import stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.inner_samples import InnerSampler, InnerSamples

# The inner samples of the control variate that a user's `warm_start` gives.
_CONTROL_VARIATE_SAMPLES = 128
# The operations of one level at one point, beside those of its network.
_RECURSION_WORK = 100

ByLevel = Float[Array, "depth *batch"]
_Arrays = TypeVar("_Arrays")


def levels_control_variate(levels: Levels) -> ControlVariate | None:
    if levels.warm is None:
        return None
    return ControlVariate.of(levels.problem, levels.warm, None, _CONTROL_VARIATE_SAMPLES)


class Points(NamedTuple):
    """At one date, each path's own state and then its inner samples, along a last axis."""

    states: Tree
    recursion_shares: AtPoints  # Each point's share in the mean over the recursion samples.
    bound_shares: AtPoints  # And in the mean over the bound samples.


class LevelValues(NamedTuple):
    """Every level at one date, at the paths' own states."""

    maxima: ByLevel  # R^k_t
    means: ByLevel  # G^k_t
    increments: ByLevel  # G^k_t less its mean over the bound samples.


class Observer:
    """What `network` sees of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, network: LevelNetwork) -> None:
        self._network = network
        self._features = Inputs(dynamics, Network().for_problem(dynamics.problem))

    def __call__(
        self, states: Tree, reward: Float[Array, "*batch"], z: Float[Array, "*batch"], t: Date
    ) -> Observation:
        """What the levels see of `states`, where the problem's own function gives `reward`."""
        return Observation(
            features=self._features(states, t, reward).reshape(-1, *z.shape),
            embedding_index=self._network.embedding_index(states, t, z.shape),
            z=z,
            t=jnp.full(z.shape, t, float),
        )


class LevelSampler:
    """The steps of one date. Make it inside a traced function, and outside its loops."""

    def __init__(
        self,
        problem: CheckedProblem,
        network: LevelNetwork,
        control_variate: ControlVariate | None,
        recursion_samples: InnerSamples,
        bound_samples: InnerSamples | None = None,
    ) -> None:
        self.dynamics = Dynamics(problem)
        self._network = network
        self._martingale = martingale_of(self.dynamics, control_variate)
        self._observer = Observer(self.dynamics, network)
        self._samplers = [InnerSampler(self.dynamics, recursion_samples, streams.CHAIN)]
        if bound_samples is not None and bound_samples.design is not None:
            self._samplers.append(InnerSampler(self.dynamics, bound_samples, streams.CHECK))
        self._points = point_count(problem, recursion_samples, bound_samples)

    def recursion(self, keys: KeyData, differentiable: bool = False) -> Recursion:
        """What moves the paths and gives their Z^1."""
        return Recursion(self.dynamics, self._martingale, keys, differentiable=differentiable)

    def initial_points(self, state: Tree, batch: Batch) -> Points:
        """At date 0 there is nothing to sample, and all points are the path's own."""
        zeros = jnp.zeros((*batch, self._points))
        states = jax.tree.map(lambda leaf: stretch(leaf, (*leaf.shape, self._points)), state)
        return Points(states=states, recursion_shares=zeros, bound_shares=zeros)

    def points(self, keys: KeyData, earlier: Tree, state: Tree, t: Date, batch: Batch) -> Points:
        """The points of paths that stepped from `earlier` to `state`, at date `t`."""
        states = [branch(state)]
        shares = []
        for sampler in self._samplers:
            reached, share = sampler.round(sampler.shifts(keys, t), earlier, t, batch)
            states.append(reached)
            share = jnp.broadcast_to(share, (*batch, share.shape[-1]))
            shares.append(self.dynamics.with_law_fault(share, earlier))
        return Points(
            states=jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *states),
            recursion_shares=self._padded(shares[0], start=1),
            bound_shares=self._padded(shares[-1], start=self._points - shares[-1].shape[-1]),
        )

    def _padded(self, shares: Float[Array, "*batch samples"], start: int) -> AtPoints:
        """`shares` for the points from `start` on, and zeros for the other points."""
        after = self._points - start - shares.shape[-1]
        return jnp.pad(shares, [(0, 0)] * (shares.ndim - 1) + [(start, after)])

    def observe(
        self, recursion: Recursion, paths: Paths, points: Points, t: Date
    ) -> tuple[Paths, Observation]:
        """Visit date `t` with `paths` that have anticipated it. Features are in their own units."""
        shape = points.recursion_shares.shape
        branched = jax.tree.map(lambda leaf: stretch(leaf, shape), paths._replace(state=None))
        branched, seen = recursion.visit(branched._replace(state=points.states), t)
        z = branched.net(seen.reward)
        z += jnp.where(t > 0, self.dynamics.nan_unless_finite(points.states, shape), 0)
        if self.dynamics.path.law.can_be_invalid:  # `points` has marked that fault in the shares.
            z = faults.carry_nan(z, points.recursion_shares)
        return at_own_state(branched), self._observer(points.states, seen.raw, z, t)

    def evaluate(
        self, levels: Levels, earlier: ByLevel, observation: Observation, points: Points, t: Date
    ) -> LevelValues:
        """All the levels at date `t`, for paths whose R^k_{t-1} are `earlier`."""
        observation = _standardised(levels, observation, t)
        allowed = self.dynamics.allowed(t)

        def one_level(level: Level, row: tuple[AnyArray, ...]) -> tuple[Level, LevelValues]:
            k, weights, scales, before = map(jnp.asarray, row)
            maximum = running_maximum(before[..., None], level.increment, observation.z, allowed)
            mean = self._network.conditional_mean(
                weights, Scales(*scales), observation, maximum, level.previous_excess
            )
            increment = increment_of(mean, points.recursion_shares)
            unbiased = jnp.where(t > 0, increment_of(mean, points.bound_shares), 0)
            values = LevelValues(maxima=maximum, means=mean, increments=unbiased)
            return next_level(level, k, maximum, mean, increment), at_own_state(values)

        rows = (levels.numbers, levels.weights, levels.scales, earlier)
        _, values = lax.scan(one_level, first_level(observation.z, levels.accelerated), rows)
        return values


def excesses_at_record(levels: Levels, observation: Observation, t: Date) -> ByLevel:
    """`LevelNetwork.excess_at_record` for every level, at date `t`."""
    observation = _standardised(levels, observation, t)

    def one_level(previous: Array, row: tuple[AnyArray, ...]) -> tuple[Array, Array]:
        weights, scales = map(jnp.asarray, row)
        excess = levels.network.excess_at_record(weights, Scales(*scales), observation, previous)
        return excess, excess

    rows = (levels.weights, levels.scales)
    _, excesses = lax.scan(one_level, jnp.zeros_like(observation.z), rows)
    return excesses


def stops(
    dynamics: Dynamics, shortfall: Float[Array, "*batch"], threshold: AnyArray, t: Date
) -> Bool[Array, "*batch"]:
    """The paper's rule: stop where `shortfall` is at most `threshold`, or else at the end."""
    return (dynamics.allowed(t) & (shortfall <= threshold)) | (t == dynamics.steps)


def _standardised(levels: Levels, observation: Observation, t: Date) -> Observation:
    units = jnp.asarray(levels.units)[..., t]
    centre, inverse_deviation = lax.expand_dims(units, range(2, observation.features.ndim + 1))
    return observation._replace(features=(observation.features - centre) * inverse_deviation)


def at_own_state(at_points: _Arrays) -> _Arrays:
    """A pytree of arrays whose last axis is `points`, without the inner samples."""
    return jax.tree.map(lambda leaf: leaf[..., 0], at_points)


def point_count(
    problem: CheckedProblem,
    recursion_samples: InnerSamples,
    bound_samples: InnerSamples | None = None,
) -> int:
    """Where every outcome is enumerated the means are exact, and the bounds need no second set."""
    count = 1 + recursion_samples.lanes(problem)
    if bound_samples is not None and bound_samples.design is not None:
        count += bound_samples.lanes(problem)
    return count


def level_cost(
    levels: Levels, control_variate: ControlVariate | None, depth: int, points: int
) -> Cost:
    """The cost of taking one path through all the dates and `depth` levels like these."""
    problem = levels.problem
    facts = problem.facts
    network = levels.network.dense
    point_work = (
        facts.path_work + facts.feature_work + depth * (network.work.value + _RECURSION_WORK)
    )
    date_work = points * point_work + facts.noise_work * math.sqrt(points)
    if control_variate is not None:
        date_work += points * control_variate.values.method.work.value
        date_work += control_variate.cost(problem, 1).work
    cache_bytes = 8 * points * max(facts.widest, network.work.widest) + 40 * depth
    return Cost(
        work=(problem.steps + 1) * date_work, memory=4 * cache_bytes, cache_bytes=cache_bytes
    )
