"""The martingale of a value function: each increment is the next value less a mean over one-step samples.

That mean is unbiased, so the result is a martingale for any value function and any number of samples.
"""

import dataclasses

import jax
import numpy as np
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.limits import Cost
from jaxos.sampling import sobol
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import POINTS, InnerSampler, InnerSamples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ControlVariate:
    """A value function, and how its one-step means are taken."""

    values: ValueTable
    samples: InnerSamples

    @staticmethod
    def of(
        problem: CheckedProblem, values: ValueTable, rounds: int | None, points: int = POINTS
    ) -> "ControlVariate":
        return ControlVariate(values, InnerSamples.of(problem, rounds, points))

    def block(self, problem: CheckedProblem) -> int:
        """How many paths should share their samples: as few as make the cost of drawing them small."""
        ratio = 4 * problem.facts.noise_work / self._evaluation(problem)
        return (
            16 if self.samples.design is None else int(2 ** np.clip(np.round(np.log2(ratio)), 0, 4))
        )

    def _evaluation(self, problem: CheckedProblem) -> float:
        facts = problem.facts
        return facts.path_work + facts.feature_work + self.values.approximator.work

    def cost(self, problem: CheckedProblem, paths: int) -> Cost:
        """Of one date, for a block of `paths`."""
        facts, lanes = problem.facts, self.samples.lanes(problem)
        samples = lanes * int(self.samples.rounds) + 2
        cache_bytes = 8 * paths * lanes * max(facts.widest, self.values.approximator.widest)
        return Cost(
            samples * (paths * self._evaluation(problem) + facts.noise_work),
            4 * cache_bytes,
            cache_bytes,
        )


class FittedMartingale:
    """The martingale of `warm_start`. Make it inside a traced function, and outside its loops.

    With `differentiated`, that many samples of their own carry the derivative. It is then cheap, and its mean is 0.
    """

    def __init__(
        self, dynamics: Dynamics, control_variate: ControlVariate, differentiated: int | None = None
    ) -> None:
        self._dynamics, self.function = dynamics, ValueFunction(dynamics, control_variate.values)
        self.successors, self._few = InnerSampler(dynamics, control_variate.samples), None
        if differentiated and control_variate.samples.design is not None:
            design = sobol.antithetic(
                np.ones(len(dynamics.problem.facts.roles), bool), differentiated
            )
            self._few = InnerSampler(dynamics, InnerSamples(design, None, 1))

    @property
    def floor(self) -> Array:
        return self.function.values.floor

    def value(self, state: Tree, t: Array, reward: Array) -> tuple[Array, Array]:
        return self.function.at(t)(state, reward)

    def expected(self, keys: KeyData, state: Tree, t: Array, batch: tuple[int, ...]) -> Array:
        """The mean of the value at date `t`, from `state` one date earlier."""
        date = self.function.at(t)

        def value(reached: Tree, batch: tuple[int, ...]) -> Array:
            return date(reached, self._dynamics.reward(reached, t, batch))[0]

        mean = self.successors.mean(value, keys, state, t, batch)
        if self._few is None:
            return mean
        few = self._few.mean(value, keys, state, t, batch)
        return lax.stop_gradient(mean) + (few - lax.stop_gradient(few))


def martingale_of(
    dynamics: Dynamics, control_variate: ControlVariate | None
) -> FittedMartingale | None:
    return None if control_variate is None else FittedMartingale(dynamics, control_variate)
