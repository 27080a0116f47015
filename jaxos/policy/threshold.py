"""The paper's stopping rule (its Corollary 1), run online by the same recursion as the expansion."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.expansion.fitted_bounds import levels_control_variate
from jaxos.expansion.levels import Levels, LevelSampler, chain_of, check_levels, level_cost
from jaxos.expansion.recursion import Paths, Recursion
from jaxos.expansion.term import Sizes, inner_sizes, recursion_cost
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds.checking import check_problem
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import InnerSamples


def first_memory(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    inner: tuple[int, ...],
    key: KeyData,
) -> Paths:
    """What one path remembers before date 0."""
    dynamics = Dynamics(problem)
    return (
        Recursion(dynamics, martingale_of(dynamics, control_variate), key[:, None], inner)
        .start(1)
        ._replace(state=None)
    )


def deepest_level(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    inner: tuple[int, ...],
    key: KeyData,
    memory: Paths,
    state: Tree,
    t: Array,
) -> tuple[Array, Paths]:
    """Z^{len(inner) + 1}_t on one path that is in `state`, and what it then remembers."""
    dynamics = Dynamics(problem)
    recursion = Recursion(dynamics, martingale_of(dynamics, control_variate), key[:, None], inner)
    paths, seen = recursion.visit(
        memory._replace(state=jax.tree.map(lambda x: x[..., None, None], state)), t
    )
    return seen.deepest[0, 0], recursion.anticipate(
        paths, jnp.minimum(t + 1, problem.steps)
    )._replace(state=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Threshold(OnlineRule):
    """Stops once the deepest level, from conditioned paths, is within `threshold` of 0."""

    problem: CheckedProblem
    control_variate: ControlVariate | None
    threshold: Any
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def remember(self, key: KeyData) -> Tree:
        key = jnp.asarray(key)
        return key, first_memory(self.problem, self.control_variate, self.inner, key)

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        key, paths = memory
        z, paths = deepest_level(
            self.problem, self.control_variate, self.inner, key, paths, state, t
        )
        return (-z <= self.threshold) | (t == self.problem.steps), (key, paths), z

    def cost(self) -> Cost:
        cost = recursion_cost(self.problem, self.control_variate, self.inner, 1)
        return cost._replace(work=4 * cost.work)  # No other path shares its noise.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Fitted(OnlineRule):
    """The same rule on fitted levels: it stops once the deepest G is within `threshold` of the reward."""

    levels: Levels
    control_variate: ControlVariate | None
    chain: InnerSamples
    threshold: Any

    @property
    def problem(self) -> CheckedProblem:  # type: ignore[override]
        return self.levels.problem

    def remember(self, key: KeyData) -> Tree:
        key = jnp.asarray(key)
        paths = (
            LevelSampler(self.problem, self.control_variate, self.chain)
            .recursion(key[:, None])
            .start(1)
        )
        return key, paths, jnp.full((self.levels.depth, 1, 1), -jnp.inf, float)

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        (key, paths, tops), climber = (
            memory,
            LevelSampler(self.problem, self.control_variate, self.chain),
        )
        recursion, state = (
            climber.recursion(key[:, None]),
            jax.tree.map(lambda x: x[..., None, None], state),
        )
        fan = climber.fan(key[:, None], paths.state, state, jnp.maximum(t, 1), (1, 1))
        fan = jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), fan, climber.still(state, (1, 1)))
        paths, look = climber.look(recursion, paths, fan, t)
        tops, means, _ = climber.climb(self.levels, tops, look, fan, t)
        excess, last = means[-1, 0, 0] - look.z[0, 0, 0], t == self.problem.steps
        paths = recursion.anticipate(paths, jnp.minimum(t + 1, self.problem.steps))
        return (
            (climber.dynamics.allowed(t) & (excess <= self.threshold)) | last,
            (key, paths, tops),
            excess,
        )

    def cost(self) -> Cost:
        work, cache_bytes = level_cost(
            self.problem,
            self.control_variate,
            self.levels.depth,
            1 + self.chain.lanes(self.problem),
        )
        return Cost(work, 4 * cache_bytes, cache_bytes)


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

    The default threshold is `1 / depth`. For rewards in [0, 1] and exact inner means, the rule is then within
    `1 / depth` of the optimum. For other rewards, give one in their units. `inner` is one size, or `depth` of them.

    With the `levels` of a fitted expansion, the conditional means are those that it learned, and the default
    threshold is the one that did best on its training paths.

    The rule has `init(key) -> memory` and `decide(memory, state, t) -> (stop, memory)`, and `evaluate` takes it.

    >>> rule = jaxos.threshold_policy(jaxos.models.iid_uniform(4), depth=1, inner=256, threshold=0.1)
    >>> memory = rule.init(jax.random.key(0))
    >>> stop, memory = rule.decide(memory, 0.0, 0)
    >>> stop
    False
    """
    checked, depth = check_problem(problem).only("threshold_policy"), checks.integer("depth", depth)
    if threshold is not None and (threshold := checks.real("threshold", threshold)) < 0:
        raise ValueError(f"threshold must not be negative, but got {threshold}.")
    if levels is not None:
        if inner is not None:
            raise ValueError(
                "inner is for nested levels. Fitted ones need no conditioned paths, so leave it out."
            )
        levels = check_levels(levels, checked, depth, warm_start)
        chosen = (
            levels.thresholds[-1]
            if threshold is None
            else np.array(threshold, jnp.result_type(float))
        )
        return OnlinePolicy(
            _Fitted(levels, levels_control_variate(levels), chain_of(checked), chosen)
        )
    threshold = 1 / depth if threshold is None else threshold
    start = control_variate_of(checked, warm_start)
    sizes = inner_sizes(checked, start, depth, inner)
    rule = _Threshold(checked, start, np.array(threshold, jnp.result_type(float)), sizes)
    limits.check_work("One path of this rule", rule.cost().work, max_work, "Lower depth or inner")
    limits.check_memory(
        "One decision", rule.cost().memory, limits.MEMORY, "Lower depth or inner", lift=None
    )
    return OnlinePolicy(rule)
