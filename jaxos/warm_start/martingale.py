"""The martingale of a value function: each increment is the next value less a mean over one-step samples.

The samples are Sobol points under a random shift that is independent of the path. So the mean is unbiased, and
the result is a martingale for any value function and any number of samples.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.limits import Cost
from jaxos.problem.problem import Tree
from jaxos.sampling import sobol, streams
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics, branch, shared
from jaxos.warm_start.values import ValueFunction, Values

POINTS = 32
MAX_SAMPLES = POINTS * sobol.MAX_ROUNDS
_ENUMERATED = 64  # `Choice` noise with no more outcomes is averaged exactly.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WarmStart:
    """A value function, and how its one-step means are taken."""

    values: Values
    design: sobol.Design | None  # None where every outcome is enumerated.
    rounds: Any  # How many rounds of the design. It is traced, so that more compile nothing. None is a single one.

    @staticmethod
    def of(
        problem: Admitted,
        values: Values,
        rounds: int | None,
        points: int = POINTS,
        design: Callable[[int, int], sobol.Design] = sobol.design,
    ) -> "WarmStart":
        if 0 < problem.facts.outcomes <= _ENUMERATED:
            return WarmStart(values, None, None)
        return WarmStart(values, design(problem.law.words, points), None if rounds is None else np.int32(rounds))

    def block(self, problem: Admitted) -> int:
        """How many paths should share their samples: as few as make the cost of drawing them small."""
        ratio = 4 * problem.facts.noise_work / self._evaluation(problem)
        return 16 if self.design is None else int(2 ** np.clip(np.round(np.log2(ratio)), 0, 4))

    def _evaluation(self, problem: Admitted) -> float:
        facts = problem.facts
        return facts.path_work + facts.feature_work + self.values.network.work

    def cost(self, problem: Admitted, paths: int) -> Cost:
        """Of one date, for a block of `paths`."""
        facts = problem.facts
        lanes = facts.outcomes if self.design is None else self.design.points.shape[1]
        samples = lanes * (1 if self.rounds is None else int(self.rounds)) + 2
        hot = 8 * paths * lanes * max(facts.widest, self.values.network.widest)
        return Cost(samples * (paths * self._evaluation(problem) + facts.noise_work), 4 * hot, hot)


class FittedMartingale:
    """The martingale of `warm_start`. Make it inside a traced function, and outside its loops.

    With `differentiated`, only that many of the one-step samples carry a derivative. The derivative is then cheap,
    and still a martingale.
    """

    def __init__(self, dynamics: Dynamics, warm_start: WarmStart, differentiated: int | None = None) -> None:
        self._differentiated = differentiated
        self._dynamics, self._design, self._rounds = dynamics, warm_start.design, warm_start.rounds
        self.function = ValueFunction(dynamics, warm_start.values)

    @property
    def floor(self) -> Array:
        return self.function.values.floor

    def value(self, state: Tree, t: Array, reward: Array) -> tuple[Array, Array]:
        return self.function.at(t)(state, reward)

    def expected(self, keys: streams.Words, state: Tree, t: Array, batch: tuple[int, ...]) -> Array:
        """The mean of the value at date `t`, from `state` one date earlier."""
        dynamics, design, date, state = self._dynamics, self._design, self.function.at(t), branch(state)

        def values(noise: Array) -> Array:
            reached = dynamics.step(state, shared(noise, len(batch)), t)
            return date(reached, dynamics.reward(reached, t, (*batch, noise.shape[-1])))[0]

        if design is None:
            weights = lax.broadcast_to_rank(dynamics.probabilities(), len(batch) + 1)
            return (values(dynamics.outcomes()[None]) * weights).sum(axis=-1)

        shift = streams.bits(keys, streams.SHIFTS, t, len(design.points), 1)

        def one_round(r: Any, count: int | None = None) -> Array:
            points = design.points[:, None, :count] ^ jnp.asarray(design.offsets)[r, :, None, None]
            noise = dynamics.draw(shift ^ points)
            return values(noise) * shared(jnp.broadcast_to(dynamics.likelihood(noise), noise.shape[-2:]), len(batch))

        if self._rounds is not None:
            total = jnp.zeros((*batch, design.points.shape[1]))
            total = lax.fori_loop(0, self._rounds, lambda r, total: total + one_round(r), total)
            return total.mean(axis=-1) / self._rounds
        mean = one_round(0).mean(axis=-1)
        if self._differentiated is None:
            return mean
        few = one_round(0, self._differentiated).mean(axis=-1)
        return lax.stop_gradient(mean) + (few - lax.stop_gradient(few))


def martingale_of(dynamics: Dynamics, warm_start: WarmStart | None) -> FittedMartingale | None:
    return None if warm_start is None else FittedMartingale(dynamics, warm_start)
