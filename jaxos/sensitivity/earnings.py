"""What the rule of a fit earns, as a kernel that JAX can differentiate.

A fit has seen only one state at date 0, so its own decision there would be wrong as soon as
`params` move that state. Where there is one stop, that decision is given from outside instead.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxos.aliases import SCALAR, AnyArray, KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.runner import Runner
from jaxos.expansion.term import recursion_cost
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.registry import kind_of
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import Situation, Walk
from jaxos.limits import Cost
from jaxos.sampling.estimate import Estimate
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

INNER_SAMPLES = 64  # Behind each increment of the martingale.
_DIFFERENTIATED_SAMPLES = 4  # Behind the derivative of each increment.
_LEAST_BLOCKS = 2  # A standard error needs two.


class Earnings(NamedTuple):
    """The statistics of `EarningsKernel`."""

    earned: Statistic = SCALAR  # The reward less the martingale, where the rule stops.
    gap: Statistic = SCALAR  # How far above that the upper bound lies.
    immediate: Statistic = SCALAR  # The reward for a stop at date 0.
    diagnostics: Diagnostics = Diagnostics()


def decides_date_0_apart(problem: CheckedProblem) -> bool:
    """Whether the decision at date 0 is given from outside, and not taken by the fit."""
    return kind_of(problem).first_stop_apart


def rule_choice(problem: CheckedProblem, stop_at_once: Bool[AnyArray, ""], now: Situation) -> Array:
    """The fit's choice, but for `stop_at_once` at date 0."""
    if not decides_date_0_apart(problem):
        return now.fitted_choice
    return jnp.where(now.t == 0, stop_at_once, now.fitted_choice)


def score_baseline(problem: CheckedProblem, values: ValueTable) -> Float[Array, ""]:
    """A number near the value, which lowers the variance of a likelihood ratio's derivative."""
    _, centres = values.row(0)
    return kind_of(problem).initial_value(centres)


def blocks_for(paths: int, paths_per_block: int) -> int:
    """The blocks that hold about `paths`."""
    return max(paths // paths_per_block, _LEAST_BLOCKS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EarningsKernel:
    """Follows the rule with its martingale. The decisions have no derivative."""

    problem: CheckedProblem
    control_variate: ControlVariate
    stop_at_once: Bool[AnyArray, ""]
    block: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(
        problem: CheckedProblem,
        values: ValueTable,
        stop_at_once: bool = False,
        inner_samples: int = INNER_SAMPLES,
    ) -> "EarningsKernel":
        control_variate = ControlVariate.of(problem, values, None, inner_samples)
        return EarningsKernel(
            problem=problem,
            control_variate=control_variate,
            stop_at_once=np.asarray(stop_at_once),
            block=control_variate.block(problem),
        )

    @property
    def layout(self) -> Earnings:
        return Earnings()

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * kind_of(self.problem).paths_per_lane

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.control_variate, (), self.block)

    def _decide(self, memory: None, now: Situation) -> tuple[Array, None, float]:
        return rule_choice(self.problem, self.stop_at_once, now), None, 0.0

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        walk = Walk(
            dynamics,
            FittedMartingale(dynamics, self.control_variate, _DIFFERENTIATED_SAMPLES),
            self._decide,
            differentiable=True,
            baseline=score_baseline(self.problem, self.control_variate.values),
        )

        def sample(keys: KeyData) -> Earnings:
            followed = kind_of(self.problem).follow(walk, keys, self.block)
            each_path = Earnings(
                earned=followed.earned,
                gap=followed.best - followed.earned,
                immediate=kind_of(self.problem).initial_reward(dynamics, followed.earned.shape),
                diagnostics=followed.diagnostics,
            )
            return path_means(each_path)

        return sample


class Outcome(NamedTuple):
    """A sample of what a rule earns, and the decision at date 0 that it suggests."""

    sample: Earnings
    stop_at_once: bool

    @property
    def value(self) -> Estimate:
        return (self.sample.immediate if self.stop_at_once else self.sample.earned).estimate()


def follow_rule(kernel: EarningsKernel, runner: Runner, key: KeyData, paths: int) -> Outcome:
    """From about `paths`, with a `kernel` that goes on at date 0."""
    sample = runner.average("value", kernel, key, blocks_for(paths, kernel.paths))
    stopping_pays = bool(sample.immediate.mean >= sample.earned.mean)
    return Outcome(sample, stop_at_once=decides_date_0_apart(kernel.problem) and stopping_pays)
