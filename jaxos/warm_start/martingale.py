"""The martingale of a value function: each increment is the next value less a mean over one-step samples.

That mean is unbiased, so the result is a martingale for any value function and any number of samples.
"""

import dataclasses

import jax
import numpy as np
from jax import Array, lax

from jaxos.limits import Cost
from jaxos.problem.problem import Tree
from jaxos.sampling import sobol, streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.successors import POINTS, Samples, Successors
from jaxos.warm_start.values import ValueFunction, Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WarmStart:
    """A value function, and how its one-step means are taken."""

    values: Values
    samples: Samples

    @staticmethod
    def of(problem: Admitted, values: Values, rounds: int | None, points: int = POINTS) -> "WarmStart":
        return WarmStart(values, Samples.of(problem, rounds, points))

    def block(self, problem: Admitted) -> int:
        """How many paths should share their samples: as few as make the cost of drawing them small."""
        ratio = 4 * problem.facts.noise_work / self._evaluation(problem)
        return 16 if self.samples.design is None else int(2 ** np.clip(np.round(np.log2(ratio)), 0, 4))

    def _evaluation(self, problem: Admitted) -> float:
        facts = problem.facts
        return facts.path_work + facts.feature_work + self.values.model.work

    def cost(self, problem: Admitted, paths: int) -> Cost:
        """Of one date, for a block of `paths`."""
        facts, lanes = problem.facts, self.samples.lanes(problem)
        samples = lanes * int(self.samples.rounds) + 2
        hot = 8 * paths * lanes * max(facts.widest, self.values.model.widest)
        return Cost(samples * (paths * self._evaluation(problem) + facts.noise_work), 4 * hot, hot)


class FittedMartingale:
    """The martingale of `warm_start`. Make it inside a traced function, and outside its loops.

    With `differentiated`, that many samples of their own carry the derivative. It is then cheap, and its mean is 0.
    """

    def __init__(self, dynamics: Dynamics, warm_start: WarmStart, differentiated: int | None = None) -> None:
        self._dynamics, self.function = dynamics, ValueFunction(dynamics, warm_start.values)
        self.successors, self._few = Successors(dynamics, warm_start.samples), None
        if differentiated and warm_start.samples.design is not None:
            design = sobol.mirrored(np.ones(len(dynamics.problem.facts.roles), bool), differentiated)
            self._few = Successors(dynamics, Samples(design, None, 1))

    @property
    def floor(self) -> Array:
        return self.function.values.floor

    def value(self, state: Tree, t: Array, reward: Array) -> tuple[Array, Array]:
        return self.function.at(t)(state, reward)

    def expected(self, keys: streams.Words, state: Tree, t: Array, batch: tuple[int, ...]) -> Array:
        """The mean of the value at date `t`, from `state` one date earlier."""
        date = self.function.at(t)

        def value(reached: Tree, batch: tuple[int, ...]) -> Array:
            return date(reached, self._dynamics.reward(reached, t, batch))[0]

        mean = self.successors.mean(value, keys, state, t, batch)
        if self._few is None:
            return mean
        few = self._few.mean(value, keys, state, t, batch)
        return lax.stop_gradient(mean) + (few - lax.stop_gradient(few))


def martingale_of(dynamics: Dynamics, warm_start: WarmStart | None) -> FittedMartingale | None:
    return None if warm_start is None else FittedMartingale(dynamics, warm_start)
