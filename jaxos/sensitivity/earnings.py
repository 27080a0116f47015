"""What the rule of a fit earns, as a kernel that JAX can differentiate.

A fit has seen only one state at date 0, so its own decision there would be wrong as soon as
`params` move that state. A difference must not cross that decision either, since the value has a
kink there. So it can be given from outside.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxos.aliases import SCALAR, KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion.term import recursion_cost
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import Choice, Situation, Walk
from jaxos.limits import Cost
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

INNER_SAMPLES = 64  # Behind each increment of the martingale.
_DIFFERENTIATED_SAMPLES = 4  # Behind the derivative of each increment.
_LEAST_BLOCKS = 2  # A standard error needs two.


class Earnings(NamedTuple):
    """The statistics of `EarningsKernel`."""

    earned: Statistic = SCALAR  # The reward less the martingale, where the rule stops.
    gap: Statistic = SCALAR  # Between the bounds. The lower is `earned`, unless it is a game.
    immediate: Statistic = SCALAR  # The reward for a stop at date 0.
    diagnostics: Diagnostics = Diagnostics()


def rule_choice(first_choice: Choice | None, now: Situation) -> Choice:
    """The fit's choice, but for any `first_choice` at date 0."""
    if first_choice is None:
        return now.fitted_choice
    return jax.tree.map(functools.partial(jnp.where, now.t == 0), first_choice, now.fitted_choice)


@jax.jit
def fitted_first_choice(problem: CheckedProblem, values: ValueTable) -> Choice:
    """What the fit decides at date 0."""
    dynamics = Dynamics(problem)
    batch = (1, 1)
    decisions = problem.decisions
    date = ValueFunction(dynamics, values).at(jnp.int32(0))
    mode = jnp.full(batch, decisions.first_mode or 0, jnp.int32)
    verdict = decisions.verdict(date, decisions.first_state(dynamics, batch), batch, mode)
    return jax.tree.map(jnp.squeeze, verdict.choice)


def overrules(problem: CheckedProblem, values: ValueTable, first_choice: Choice) -> Bool[Array, ""]:
    """Whether the fit would decide otherwise at date 0. The gap then includes what that loses."""
    differs = jax.tree.map(jnp.not_equal, first_choice, fitted_first_choice(problem, values))
    return jnp.stack(jax.tree.leaves(differs)).any()


def score_baseline(problem: CheckedProblem, values: ValueTable) -> Float[Array, ""]:
    """A number near the value, which lowers the variance of a likelihood ratio's derivative."""
    _, centres = values.line(0)
    return problem.decisions.initial_value(centres)


def blocks_for(paths: int, paths_per_block: int) -> int:
    """The blocks that hold about `paths`."""
    return max(paths // paths_per_block, _LEAST_BLOCKS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EarningsKernel:
    """Follows the rule with its martingale. The decisions have no derivative."""

    problem: CheckedProblem
    control_variate: ControlVariate
    first_choice: Choice | None
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    @staticmethod
    def of(
        problem: CheckedProblem,
        values: ValueTable,
        first_choice: Choice | None = None,
        inner_samples: int = INNER_SAMPLES,
    ) -> "EarningsKernel":
        """By default it goes on at date 0 if that is decided apart, and else the fit decides."""
        if first_choice is None and problem.decisions.first_stop_apart:
            first_choice = np.asarray(False)
        control_variate = ControlVariate.of(problem, values, None, inner_samples)
        return EarningsKernel(
            problem=problem,
            control_variate=control_variate,
            first_choice=first_choice,
            block=control_variate.block(problem),
        )

    @property
    def layout(self) -> Earnings:
        return Earnings()

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * self.problem.horizon.paths_per_lane

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.control_variate, (), self.block)

    def _decide(self, memory: None, now: Situation) -> tuple[Array, None, float]:
        return rule_choice(self.first_choice, now), None, 0.0

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        differentiated = _DIFFERENTIATED_SAMPLES if self.differentiable else None
        walk = Walk(
            dynamics,
            FittedMartingale(dynamics, self.control_variate, differentiated),
            self._decide,
            differentiable=self.differentiable,
            baseline=score_baseline(self.problem, self.control_variate.values),
        )

        def sample(keys: KeyData) -> Earnings:
            followed = walk.follow(keys, self.block)
            each_path = Earnings(
                earned=followed.earned,
                gap=followed.best - followed.worst,
                immediate=self.problem.decisions.initial_reward(dynamics, followed.earned.shape),
                diagnostics=followed.diagnostics,
            )
            return path_means(each_path)

        return sample
