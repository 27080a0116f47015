"""The paper's stopping rule (its Corollary 1), run online by the same recursion as the expansion."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.expansion.recursion import Paths, Recursion
from jaxos.expansion.term import Sizes, inner_sizes, recursion_cost
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem, Tree
from jaxos.sampling import streams
from jaxos.tracing.admitted import Admitted, admit
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.learned import Fit, admit_warm_start
from jaxos.warm_start.martingale import WarmStart, martingale_of


def first_memory(problem: Admitted, warm_start: WarmStart | None, inner: tuple[int, ...], key: streams.Words) -> Paths:
    """What one path remembers before date 0."""
    dynamics = Dynamics(problem)
    return Recursion(dynamics, martingale_of(dynamics, warm_start), key[:, None], inner).start(1)._replace(state=None)


def deepest_level(
    problem: Admitted,
    warm_start: WarmStart | None,
    inner: tuple[int, ...],
    key: streams.Words,
    memory: Paths,
    state: Tree,
    t: Array,
) -> tuple[Array, Paths]:
    """Z^{len(inner) + 1}_t on one path that is in `state`, and what it then remembers."""
    dynamics = Dynamics(problem)
    recursion = Recursion(dynamics, martingale_of(dynamics, warm_start), key[:, None], inner)
    paths, seen = recursion.visit(memory._replace(state=jax.tree.map(lambda x: x[..., None, None], state)), t)
    return seen.deepest[0, 0], recursion.anticipate(paths, jnp.minimum(t + 1, problem.steps))._replace(state=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Threshold(OnlineRule):
    """Stops once the deepest level, from conditioned paths, is within `threshold` of 0."""

    problem: Admitted
    warm_start: WarmStart | None
    threshold: Any
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def remember(self, key: streams.Words) -> Tree:
        key = jnp.asarray(key)
        return key, first_memory(self.problem, self.warm_start, self.inner, key)

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        key, paths = memory
        z, paths = deepest_level(self.problem, self.warm_start, self.inner, key, paths, state, t)
        return (-z <= self.threshold) | (t == self.problem.steps), (key, paths), z

    def cost(self) -> Cost:
        cost = recursion_cost(self.problem, self.warm_start, self.inner, 1)
        return cost._replace(work=4 * cost.work)  # No other path shares its noise.


def threshold_policy(
    problem: Problem,
    *,
    depth: int,
    inner: Sizes = None,
    threshold: float | None = None,
    warm_start: Fit | None = None,
    max_work: float = limits.MAX_WORK,
) -> OnlinePolicy:
    """The paper's rule: stop at the first date with `-Z^{depth+1}_t <= threshold`.

    The default threshold is `1 / depth`. For rewards in [0, 1] and exact inner means, the rule is then within
    `1 / depth` of the optimum. For other rewards, give one in their units. `inner` is one size, or `depth` of them.

    The rule has `init(key) -> memory` and `decide(memory, state, t) -> (stop, memory)`, and `evaluate` takes it.

    >>> rule = jaxos.threshold_policy(jaxos.models.iid_uniform(4), depth=1, inner=256, threshold=0.1)
    >>> memory = rule.init(jax.random.key(0))
    >>> stop, memory = rule.decide(memory, 0.0, 0)
    >>> stop
    False
    """
    admitted, depth = admit(problem), checks.integer("depth", depth)
    threshold = 1 / depth if threshold is None else checks.real("threshold", threshold)
    if threshold < 0:
        raise ValueError(f"threshold must not be negative, but got {threshold}.")
    start = admit_warm_start(admitted, warm_start)
    sizes = inner_sizes(admitted, start, depth, inner)
    rule = _Threshold(admitted, start, np.array(threshold, jnp.result_type(float)), sizes)
    limits.check_work("One path of this rule", rule.cost().work, max_work, "Lower depth or inner")
    limits.check_memory("One decision", rule.cost().memory, limits.MEMORY, "Lower depth or inner", lift=None)
    return OnlinePolicy(rule)
