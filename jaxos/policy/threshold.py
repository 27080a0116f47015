"""The paper's stopping rule (its Corollary 1), run online by the same recursion as the expansion.

A rule follows one path, which the recursion takes as a batch of one block of one path.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos import calls, checks, limits
from jaxos.aliases import AnyArray, Date, KeyData, Tree
from jaxos.expansion import level_paths
from jaxos.expansion.level_paths import LevelSampler, Observer, level_cost, stops
from jaxos.expansion.levels import Levels, check_levels
from jaxos.expansion.recursion import Recursion
from jaxos.expansion.reward_process import Paths
from jaxos.expansion.term import Sizes, inner_sizes, recursion_cost
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds.checking import check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.kinds.walk import Decision
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import InnerSamples

_ONE_PATH = (1, 1)
# A nested rule's path shares its noise with no other, and takes this many times the work.
_UNSHARED_WORK = 4


def _as_batch(state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., None, None], state)


def _as_array(threshold: float) -> Float[np.ndarray, ""]:
    return np.array(threshold, jnp.result_type(float))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NestedRule(OnlineRule):
    """Stops once the deepest level, from conditioned paths, is within `threshold` of 0."""

    problem: CheckedProblem
    control_variate: ControlVariate | None
    threshold: Float[AnyArray, ""] | float
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def _recursion(self, key: KeyData) -> Recursion:
        dynamics = Dynamics(self.problem)
        martingale = martingale_of(dynamics, self.control_variate)
        return Recursion(dynamics, martingale, key[:, None], self.inner)

    def remember(self, key: KeyData) -> tuple[KeyData, Paths]:
        key = jnp.asarray(key)
        return key, self._recursion(key).start(1)._replace(state=None)

    def deepest(
        self, key: KeyData, paths: Paths, state: Tree, t: Date
    ) -> tuple[Float[Array, ""], Paths]:
        """Z^{len(inner) + 1}_t on one path that is in `state`, and what the path then remembers."""
        recursion = self._recursion(key)
        paths, seen = recursion.visit(paths._replace(state=_as_batch(state)), t)
        paths = recursion.anticipate(paths, jnp.minimum(t + 1, self.problem.steps))
        return seen.deepest[0, 0], paths._replace(state=None)

    def visit(self, memory: tuple[KeyData, Paths], state: Tree, t: Date) -> Decision:
        key, paths = memory
        z, paths = self.deepest(key, paths, state, t)
        stop = (-z <= self.threshold) | (t == self.problem.steps)
        return Decision(choice=stop, memory=(key, paths), fault=z)

    def cost(self, dates: float) -> Cost:
        cost = recursion_cost(self.problem, self.control_variate, self.inner, 1)
        return cost._replace(work=_UNSHARED_WORK * cost.work)


class _LevelsMemory(NamedTuple):
    key: KeyData
    paths: Paths  # With the last date's state, from which the inner samples step.
    maxima: Float[Array, "depth 1 1"]  # R^k for each level.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _LevelsRule(OnlineRule):
    """The same rule on fitted levels, where -Z^{k+1} is G^k less the reward."""

    levels: Levels
    control_variate: ControlVariate | None
    samples: InnerSamples
    threshold: Float[AnyArray, ""]

    @property
    def problem(self) -> CheckedProblem:  # type: ignore[override]
        return self.levels.problem

    def _sampler(self) -> LevelSampler:
        return LevelSampler(self.problem, self.levels.network, self.control_variate, self.samples)

    def remember(self, key: KeyData) -> _LevelsMemory:
        key = jnp.asarray(key)
        return _LevelsMemory(
            key=key,
            paths=self._sampler().recursion(key[:, None]).start(1),
            maxima=jnp.full((self.levels.depth, *_ONE_PATH), -jnp.inf, float),
        )

    def visit(self, memory: _LevelsMemory, state: Tree, t: Date) -> Decision:
        sampler = self._sampler()
        keys = memory.key[:, None]
        recursion = sampler.recursion(keys)
        state = _as_batch(state)
        # The date is traced, so a step is sampled at date 0 too, and then dropped.
        sampled = sampler.points(keys, memory.paths.state, state, jnp.maximum(t, 1), _ONE_PATH)
        initial = sampler.initial_points(state, _ONE_PATH)
        points = jax.tree.map(lambda later, first: jnp.where(t > 0, later, first), sampled, initial)

        paths, observation = sampler.observe(recursion, memory.paths, points, t)
        values = sampler.evaluate(self.levels, memory.maxima, observation, points, t)
        shortfall = (values.means[-1] - level_paths.at_own_state(observation.z))[0, 0]
        stop = stops(sampler.dynamics, shortfall, self.threshold, t)
        paths = recursion.anticipate(paths, jnp.minimum(t + 1, self.problem.steps))
        memory = memory._replace(paths=paths, maxima=values.maxima)
        return Decision(choice=stop, memory=memory, fault=shortfall)

    def cost(self, dates: float) -> Cost:
        points = level_paths.point_count(self.problem, self.samples)
        return level_cost(self.levels, self.control_variate, self.levels.depth, points)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _AcceleratedRule(OnlineRule):
    """The rule of accelerated levels, which needs no memory: see `excess_at_record`."""

    levels: Levels
    threshold: Float[AnyArray, ""]

    @property
    def problem(self) -> CheckedProblem:  # type: ignore[override]
        return self.levels.problem

    def remember(self, key: KeyData) -> tuple[()]:
        return ()

    def visit(self, memory: tuple[()], state: Tree, t: Date) -> Decision:
        dynamics = Dynamics(self.problem)
        state = _as_batch(state)
        reward = dynamics.reward(state, t, _ONE_PATH)
        observation = Observer(dynamics, self.levels.network)(state, reward, z=reward, t=t)
        shortfall = level_paths.excesses_at_record(self.levels, observation, t)[-1]
        stop = stops(dynamics, shortfall[0, 0], self.threshold, t)
        # The network does not see the state at date 0, nor matter at the last date.
        fault = shortfall + reward + dynamics.nan_unless_finite(state, _ONE_PATH)
        return Decision(choice=stop, memory=memory, fault=fault[0, 0])

    def cost(self, dates: float) -> Cost:
        return level_cost(self.levels, None, self.levels.depth, points=1)


@calls.public
def threshold_policy(
    problem: Problem,
    *,
    depth: int,
    inner: Sizes = None,
    threshold: float | None = None,
    warm_start: Fit | None = None,
    levels: Levels | None = None,
    max_work: float = limits.MAX_WORK,
) -> OnlinePolicy:
    """The paper's rule: stop at the first date with `-Z^{depth+1}_t <= threshold`.

    The default threshold is `1 / depth`. For rewards in [0, 1] and exact inner means, the rule is
    then within `1 / depth` of the optimum. For other rewards, give one in their units. `inner` is
    one size, or `depth` of them.

    With the `levels` of a fitted expansion, the conditional means are those that it learned, and
    the default threshold is the one that did best on its training paths. Accelerated levels give a
    far cheaper rule, which reads only the present state.

    The rule has `init(key) -> memory` and `decide(memory, state, t) -> (stop, memory)`, and
    `evaluate` takes it.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> rule = jaxos.threshold_policy(problem, depth=1, inner=256, threshold=0.1)
    >>> memory = rule.init(jax.random.key(0))
    >>> stop, memory = rule.decide(memory, 0.0, 0)
    >>> stop
    False
    """
    checked = require(check_problem(problem), "threshold_policy", Need.ONE_STOP, Need.LAST_DATE)
    depth = checks.integer("depth", depth)
    if threshold is not None:
        threshold = checks.real("threshold", threshold)
        if threshold < 0:
            raise ValueError(f"threshold must not be negative, but got {threshold}.")
    if levels is None:
        control_variate = control_variate_of(checked, warm_start)
        rule = NestedRule(
            problem=checked,
            control_variate=control_variate,
            threshold=_as_array(1 / depth if threshold is None else threshold),
            inner=inner_sizes(checked, control_variate, depth, inner),
        )
        cost = rule.cost(checked.steps + 1)
        advice = "Lower depth or inner"
        limits.check_work("One path of this rule", cost.work, max_work, advice)
        limits.check_memory("One decision", cost.memory, limits.MEMORY, advice, lift=None)
        return OnlinePolicy(rule)
    if inner is not None:
        raise ValueError(
            "inner is for nested levels. Fitted ones need no conditioned paths, so leave it out."
        )
    return OnlinePolicy(_fitted_rule(check_levels(levels, checked, depth, warm_start), threshold))


def _fitted_rule(levels: Levels, threshold: float | None) -> OnlineRule:
    chosen = levels.thresholds[-1] if threshold is None else _as_array(threshold)
    if levels.accelerated:
        return _AcceleratedRule(levels=levels, threshold=chosen)
    return _LevelsRule(
        levels=levels,
        control_variate=level_paths.levels_control_variate(levels),
        samples=InnerSamples.of(levels.problem, None, levels.sample_counts.recursion),
        threshold=chosen,
    )
