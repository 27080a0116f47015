"""The expansion with each level's conditional mean learned, so that the cost of the levels adds and does not multiply.

In the units of the reward, with R^k the running maximum of Z^k plus all that earlier levels took off:

    G^k_t = E[R^k_T | F_t]        R^{k+1}_t = max(R^{k+1}_{t-1} + G^k_t - G^k_{t-1}, Z_t)        E_k = E[R^k_T]

A learned G is no martingale, so its increment is taken against a mean over one-step samples. docs/expansion.md has the
proof that every E_k is then an upper bound.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos import checks
from jaxos.aliases import KeyData, Tree
from jaxos.expansion.recursion import Paths, Recursion
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.effort import HIDDEN
from jaxos.fitting.network import Network
from jaxos.fitting.result import check_outline, outline
from jaxos.fitting.value_function import Inputs, ValueTable, architecture
from jaxos.problem.laws import NUMBER
from jaxos.sampling import streams
from jaxos.tracing.batched import stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.inner_samples import InnerSampler, InnerSamples

_OWN = 4  # Learned numbers for each date, or for each pair of a date and a discrete state. The last is a bias.
_SLOTS = 4093  # A prime number of such pairs.
_ADDED = 3 + _OWN - 1  # A level's inputs beside those of a value function.


class Scales(NamedTuple):
    """The units of one level."""

    gap: Any  # Of R - Z.
    below: Any  # Of G - R in the level before.
    excess: Any  # Of its own G - R.
    centre: Any  # Of G itself, before the first date that allows stopping.
    spread: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Levels:
    """What a fitted expansion learned. It is a pytree, and `save` takes it."""

    problem: CheckedProblem
    warm: ValueTable | None  # The warm start that it was learned on.
    units: Any  # `[2, inputs, dates]`: the centre and the gain of each input.
    weights: Any  # `[depth, size]`
    scales: Any  # `[depth, len(Scales)]`
    thresholds: Any  # `[depth]`: the best for the rule of each depth, on the training paths.

    @staticmethod
    def blank(problem: CheckedProblem, warm: ValueTable | None, depth: int) -> "Levels":
        network, dtype = level_network(problem), jnp.result_type(float)
        shapes = (
            (2, network.inputs - _ADDED, problem.steps + 1),
            (depth, network.size + _OWN * slots(problem)),
        )
        return Levels(
            problem,
            warm,
            *(np.zeros(shape, dtype) for shape in (*shapes, (depth, len(Scales._fields)), depth)),
        )

    @property
    def depth(self) -> int:
        return len(self.weights)

    def first(self, depth: int) -> "Levels":
        kept = {name: getattr(self, name)[:depth] for name in ("weights", "scales", "thresholds")}
        return dataclasses.replace(self, **kept)

    def __repr__(self) -> str:
        return f"Levels(depth={self.depth}, steps={self.problem.steps})"


def check_levels(levels: Levels, problem: CheckedProblem, depth: int, warm_start: Any) -> Levels:
    """The first `depth` of a user's `levels`, checked against the admitted `problem`."""
    if not isinstance(levels, Levels):
        raise TypeError(
            f'levels must be those of expand(..., method="fitted"), but got {checks.describe(levels)}.'
        )
    check_outline("levels", outline(levels.problem), problem)
    if depth > levels.depth:
        raise ValueError(
            f"depth is {depth}, but levels has only {levels.depth}. Expand to a greater depth."
        )
    if warm_start is not None and levels.warm is None:
        raise ValueError("These levels were learned with no warm start, so leave warm_start out.")
    if levels.problem.minimize != problem.minimize:
        raise ValueError(
            f"levels were learned with minimize={levels.problem.minimize}, unlike this problem."
        )
    if not checks.is_traced(levels) and not np.isfinite(levels.weights).all():
        raise ValueError("levels holds NaN or infinity.")
    return dataclasses.replace(levels.first(depth), problem=problem)


def level_network(problem: CheckedProblem) -> Network:
    seen = architecture(problem, HIDDEN)
    return dataclasses.replace(seen, inputs=seen.inputs + _ADDED)


def chain_of(problem: CheckedProblem) -> InnerSamples:
    """The one-step samples that lead from one level to the next.

    Their noise decides where the bounds stall. On a single random number they are stratified, and need fewer.
    """
    return InnerSamples.of(problem, None, 32 if problem.facts.roles == NUMBER else 64)


def slots(problem: CheckedProblem) -> int:
    discrete = any(leaf.dtype.kind in "iu" for leaf in jax.tree.leaves(problem.facts.state))
    return max(_SLOTS * discrete, problem.steps + 1)


class Look(NamedTuple):
    """What every level sees of some states. Each field ends in their batch axes."""

    inputs: Array
    slot: Array
    z: Array  # Z, also at a date that does not count.
    t: Array


def raised(top: Array, increment: Array, z: Array, allowed: Any) -> Array:
    """R at a date, from R one date earlier and the increment of the level below."""
    return jnp.maximum(top + increment, jnp.where(allowed, z, -jnp.inf))


def conditional_mean(
    problem: CheckedProblem, weights: Array, scales: Scales, look: Look, top: Array, below: Array
) -> Array:
    """G for one level, where R is `top` and the level before has G - R = `below`. The inputs are in standard units."""
    network, begun = level_network(problem), top > -jnp.inf
    own = (
        weights[network.size :]
        .reshape(_OWN, -1)
        .at[:, look.slot.reshape(-1)]
        .get(mode="promise_in_bounds")
    )
    left = jnp.sqrt((problem.steps - look.t) / problem.steps) * 4 - 2.5
    added = jnp.stack(
        [
            jnp.where(begun, top - look.z, 0) / scales.gap - 1,
            jnp.sqrt(below / scales.below + 0.01) - 1,
            left,
        ]
    )
    x = jnp.concatenate([look.inputs.reshape(-1, top.size), added.reshape(-1, top.size), own[:-1]])
    output = (network.apply(network.unpack(weights[: network.size]), x) + own[-1]).reshape(
        top.shape
    )
    excess = jnp.where(look.t < problem.steps, scales.excess * jax.nn.softplus(output), 0)
    return jnp.where(
        begun, jnp.where(begun, top, 0) + excess, scales.centre + scales.spread * output
    )


def excess_of(mean: Array, top: Array) -> Array:
    return jnp.where(top > -jnp.inf, jnp.maximum(mean - top, 0), 0)


def sample_mean(values: Array, shares: Array) -> Array:
    """Along the last axis. Entry 1 is the anchor, so that shares which miss a sum of 1 only scale differences."""
    return values[..., 1] + (shares * (values - values[..., 1:2])).sum(axis=-1)


class Fan(NamedTuple):
    """At one date, each path's own state and then its one-step samples, along a last axis."""

    states: Tree
    chain: Array  # Their shares in the mean that leads to the next level.
    check: Array  # Those in the mean for the bounds. The next level depends on the first samples, so these are others.


class LevelSampler:
    """Takes paths through the dates and the levels. Make it inside a traced function, and outside its loops."""

    def __init__(
        self,
        problem: CheckedProblem,
        control_variate: ControlVariate | None,
        chain: InnerSamples,
        check: InnerSamples | None = None,
    ) -> None:
        self.dynamics = dynamics = Dynamics(problem)
        self._martingale, self._inputs = (
            martingale_of(dynamics, control_variate),
            Inputs(dynamics, architecture(problem, HIDDEN)),
        )
        sets = [(chain, streams.CHAIN)] + (
            [] if check is None or check.design is None else [(check, streams.CHECK)]
        )
        self._sets = [InnerSampler(dynamics, samples, stream) for samples, stream in sets]
        self.points = 1 + sum(samples.lanes(problem) for samples, _ in sets)

    def recursion(self, keys: KeyData, differentiable: bool = False) -> Recursion:
        return Recursion(self.dynamics, self._martingale, keys, differentiable=differentiable)

    def still(self, state: Tree, batch: tuple[int, ...]) -> Fan:
        """The fan of date 0."""
        zeros = jnp.zeros((*batch, self.points))
        return Fan(jax.tree.map(lambda x: stretch(x, (*x.shape, self.points)), state), zeros, zeros)

    def fan(
        self, keys: KeyData, before: Tree, state: Tree, t: Array, batch: tuple[int, ...]
    ) -> Fan:
        sets = [
            successors.round(successors.shifts(keys, t), before, t, batch)
            for successors in self._sets
        ]
        states = jax.tree.map(
            lambda *parts: jnp.concatenate(parts, axis=-1), branch(state), *(s for s, _ in sets)
        )
        chain, check = (
            jnp.broadcast_to(shares, (*batch, shares.shape[-1]))
            for _, shares in (sets[0], sets[-1])
        )
        none, size = [(0, 0)] * len(batch), self.points
        return Fan(
            states,
            jnp.pad(chain, [*none, (1, size - 1 - chain.shape[-1])]),
            jnp.pad(check, [*none, (size - check.shape[-1], 0)]),
        )

    def look(self, recursion: Recursion, paths: Paths, fan: Fan, t: Array) -> tuple[Paths, Look]:
        """Visit date `t` with `paths` that have anticipated it. The look's inputs are in their own units."""
        shape, count = fan.chain.shape, slots(self.dynamics.problem)
        fanned = jax.tree.map(lambda x: stretch(x, shape), paths._replace(state=None))
        fanned, seen = recursion.visit(fanned._replace(state=fan.states), t)
        z = seen.reward if self._martingale is None else seen.reward - fanned.martingale
        code = jnp.zeros(shape, jnp.uint32)
        for leaf in (x for x in jax.tree.leaves(fan.states) if x.dtype.kind in "iu"):
            rows = leaf.reshape(-1, *shape).astype(jnp.uint32)
            factors = np.array([pow(3, i, 2**32) for i in range(len(rows))], np.uint32)
            code = code * 31 + (rows * lax.expand_dims(factors, range(1, rows.ndim))).sum(
                axis=0, dtype=jnp.uint32
            )
        slot = ((code * (self.dynamics.steps + 1) + t.astype(jnp.uint32)) % count).astype(jnp.int32)
        inputs = self._inputs(fan.states, t, seen.raw).reshape(-1, *shape)
        z += jnp.where(t > 0, self.dynamics.nan_unless_finite(fan.states, shape), 0)
        return jax.tree.map(lambda x: x[..., 0], fanned), Look(
            inputs, slot, z, jnp.full(shape, t, float)
        )

    def climb(
        self, levels: Levels, tops: Array, look: Look, fan: Fan, t: Array
    ) -> tuple[Array, Array, Array]:
        """For each level of the path's own state, `[depth, *batch]`: R, G, and the increment of G for the bounds."""
        centre, gain = lax.expand_dims(
            jnp.asarray(levels.units)[..., t], range(2, look.inputs.ndim + 1)
        )
        look, allowed = (
            look._replace(inputs=(look.inputs - centre) * gain),
            self.dynamics.allowed(t),
        )

        def level(
            carry: tuple[Array, Array], row: Tree
        ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            (increment, below), (weights, scales, top) = carry, row
            top = raised(top[..., None], increment, look.z, allowed)
            mean = conditional_mean(
                self.dynamics.problem, weights, Scales(*scales), look, top, below
            )
            onward = mean - sample_mean(mean, fan.chain)[..., None], excess_of(mean, top)
            return onward, (
                top[..., 0],
                mean[..., 0],
                jnp.where(t > 0, mean[..., 0] - sample_mean(mean, fan.check), 0),
            )

        return lax.scan(
            level, (jnp.zeros_like(look.z),) * 2, (levels.weights, levels.scales, tops)
        )[1]


def level_cost(
    problem: CheckedProblem, control_variate: ControlVariate | None, depth: int, points: int
) -> tuple[float, float]:
    """The work of taking one path through all the dates and levels, and the bytes that it touches at once."""
    facts, network = problem.facts, level_network(problem)
    each = (
        facts.path_work
        + facts.feature_work
        + depth * (network.work + 100)
        + (control_variate.values.approximator.work if control_variate else 0)
    )
    work = (
        points * each
        + facts.noise_work * math.sqrt(points)
        + (control_variate.cost(problem, 1).work if control_variate else 0)
    )
    return (problem.steps + 1) * work, 8 * points * max(facts.widest, network.widest) + 40 * depth
