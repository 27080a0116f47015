"""Pathwise derivatives: the gradient of the reward where a fit's rule stops.

There is no martingale here. The fit knows nothing of how values move with `params`, so as a
control variate it would gain less than the many more paths that its cost can buy.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Sampler
from jaxos.batching.devices import batch_width
from jaxos.batching.runner import Runner
from jaxos.expansion.term import block_size
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds.reliability import EVENTS
from jaxos.kinds.walk import Choice, Decide, Decision, Situation, Walk
from jaxos.limits import Cost
from jaxos.sampling.estimate import Estimate
from jaxos.sensitivity.blind_spots import chances, moves_rare_chances
from jaxos.sensitivity.closures import Vector, pick, replaced
from jaxos.sensitivity.earnings import blocks_for, rule_choice, score_baseline
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.faults import carry_nan

ByLeaf = dict[int, Array]
"""An array for some of a problem's leaves, by their index."""

_REVERSE_MODE_COST = 3  # The work of a gradient, in evaluations of its function.
_LEAST_BLOCKS = 8  # A block takes at most one part in this many of the paths.


def fitted_decision(
    function: ValueFunction, first_choice: Choice | None, memory: None, now: Situation
) -> Decision:
    """The rule's choice, which a walk with no martingale does not work out by itself."""
    assert now.reward is not None
    state, reward = lax.stop_gradient((now.state, now.reward))
    backup = function.at(now.t)(state, reward)
    decisions = function.dynamics.problem.decisions
    fault = carry_nan(jnp.zeros(()), decisions.in_mode(backup.value, now.mode))
    now = now._replace(fitted_choice=decisions.in_mode(backup.choice, now.mode))
    return Decision(rule_choice(first_choice, now), memory, fault)


def plain_earnings(
    problem: CheckedProblem, values: ValueTable, decide: Decide, key: KeyData, paths: int
) -> Float[Array, " paths"]:
    """What `decide` earns on each path of one block. It can be differentiated in `problem`."""
    baseline = score_baseline(problem, values)
    walk = Walk(Dynamics(problem), None, decide, differentiable=True, baseline=baseline)
    followed = walk.follow(key[:, None], paths)
    return carry_nan(followed.earned, followed.diagnostics.rewards)[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PathwiseKernel:
    """The gradient in the problem's `leaves`, for each block."""

    problem: CheckedProblem
    values: ValueTable
    first_choice: Choice | None
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def layout(self) -> dict[int, Statistic]:
        leaves = jax.tree.leaves(self.problem)
        return {index: np.zeros(leaves[index].shape) for index in self.leaves}

    def cost(self) -> Cost:
        facts = self.problem.facts
        method = self.values.method
        dates = self.problem.steps + 1
        differentiated_work = _REVERSE_MODE_COST * (facts.path_work + facts.noise_work)
        deciding = facts.feature_work + self.problem.decisions.rule_work(method.work.value)
        work_per_date = differentiated_work + deciding
        cache_bytes = 8 * self.block * max(facts.widest, method.work.widest)
        saved_bytes = 8 * self.block * facts.widest * dates  # What reverse mode keeps.
        return Cost(
            work=self.block * dates * work_per_date,
            memory=4 * (cache_bytes + saved_bytes),
            cache_bytes=cache_bytes,
        )

    def _earned(self, varied: ByLeaf, key: KeyData, decide: Decide) -> Float[Array, ""]:
        """What the rule earns on one block, with `varied` in place of those leaves."""
        leaves, structure = jax.tree.flatten(self.problem)
        leaves = [varied.get(index, leaf) for index, leaf in enumerate(leaves)]
        problem = jax.tree.unflatten(structure, leaves)
        return plain_earnings(problem, self.values, decide, key, self.block).mean()

    def _gradient(self, decide: Decide, key: KeyData) -> ByLeaf:
        leaves = jax.tree.leaves(self.problem)
        varied = {index: leaves[index] for index in self.leaves}
        # Reverse mode goes back through the rewards of all moves, and forward mode through one.
        numbers = sum(leaf.size for leaf in varied.values())
        is_few = numbers < math.prod(self.problem.decisions.outputs)
        differentiate = jax.jacfwd if is_few else jax.grad
        with_value = differentiate(lambda at: (self._earned(at, key, decide),) * 2, has_aux=True)
        gradient, earned = with_value(varied)
        return jax.tree.map(lambda slope: carry_nan(slope.astype(float), earned), gradient)

    def sampler(self) -> Sampler:
        function = ValueFunction(Dynamics(self.problem), self.values)
        decide = functools.partial(fitted_decision, function, self.first_choice)
        gradient = functools.partial(self._gradient, decide)

        def sample(keys: KeyData) -> ByLeaf:
            # Reverse mode gives one gradient for all that it sums, so each block takes its own.
            # A CPU takes them in turn, to stay in its cache.
            if self.problem.for_accelerator:
                gradients = jax.vmap(gradient)(keys.T)
            else:
                gradients = lax.map(gradient, keys.T)
            return jax.tree.map(lambda slopes: jnp.moveaxis(slopes, 0, -1), gradients)

        return sample


def pathwise_derivatives(
    kernel: PathwiseKernel, runner: Runner, key: KeyData, paths: int
) -> dict[int, Estimate]:
    """The derivative in each of the kernel's leaves, from about `paths`."""
    # The block decides the numbers, so its size must not follow the device.
    block = block_size(max(paths // _LEAST_BLOCKS, 1), batch_width(kernel.cost(), "cpu"))
    kernel = dataclasses.replace(kernel, block=block)
    blocks = blocks_for(paths, block)
    runner.wait([runner.prepare(kernel, blocks)])
    slopes = runner.average("derivatives", kernel, key, blocks)
    return {leaf: moments.estimate() for leaf, moments in slopes.items()}


@functools.partial(jax.jit, static_argnames="leaves")
def _moves_rare_chances(
    problem: CheckedProblem, key: KeyData, rare: float, leaves: tuple[int, ...]
) -> Bool[Array, " leaves"]:
    inputs, structure = jax.tree.flatten(problem)

    def chances_at(vector: Vector, below: float) -> Float[Array, " numbers"]:
        return chances(jax.tree.unflatten(structure, replaced(inputs, leaves, vector)), key, below)

    return moves_rare_chances(chances_at, pick(inputs, leaves), rare)


def leaves_of_rare_outcomes(
    problem: CheckedProblem, leaves: tuple[int, ...], key: KeyData, paths: int
) -> set[int]:
    """Those of `leaves` that move the chance of an outcome which `paths` would seldom draw."""
    if not (problem.law.can_be_invalid and leaves):
        return set()
    rare = EVENTS / (paths * problem.horizon.mean_dates)
    found = np.asarray(_moves_rare_chances(problem, key, rare, leaves))
    return {leaf for leaf, is_rare in zip(leaves, found, strict=True) if is_rare}
