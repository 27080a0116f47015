"""What a fit's rule earns and its derivatives, block by block.

The decision at date 0 is given as `at_once`. A fit has seen only one state there, so its own decision would be
wrong as soon as `params` move that state.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import SCALAR, KeyData
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion.term import recursion_cost
from jaxos.expansion.walks import Situation, Walk, opening
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

STENCIL = (-2, -1, 0, 1, 2)
_SAMPLES, _DIFFERENTIATED = 64, 4  # One-step samples for the martingale, and for its derivative.


class Earned(NamedTuple):
    earned: Any = SCALAR  # Z - M where the rule stops.
    gap: Any = SCALAR  # How far above that the upper bound lies.
    opening: Any = SCALAR  # The reward at date 0.
    diagnostics: Diagnostics = Diagnostics()


class Differenced(NamedTuple):
    """The first and the second central difference, for a step of 1 and for a step of 2."""

    near: Any
    far: Any
    gap: Any  # The same for the gap between the bounds, with a step of 1.


def opens(problem: CheckedProblem) -> bool:
    """Whether the decision at date 0 is taken apart from the fit."""
    return bool(problem.allowed[0]) and problem.moves is None and not problem.infinite_horizon


def _opened(problem: CheckedProblem, at_once: Any, now: Situation) -> Array:
    return (
        jnp.where(now.t == 0, at_once, now.fitted_choice) if opens(problem) else now.fitted_choice
    )


def _baseline(problem: CheckedProblem, values: ValueTable) -> Array:
    return values.row(0)[1].reshape(-1)[problem.moves.start if problem.moves else 0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Earning:
    """A differentiable kernel, whose decisions have no derivative."""

    problem: CheckedProblem
    control_variate: ControlVariate
    at_once: Any
    block: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(
        problem: CheckedProblem, values: ValueTable, at_once: bool = False, samples: int = _SAMPLES
    ) -> "Earning":
        control_variate = ControlVariate.of(problem, values, None, samples)
        return Earning(problem, control_variate, np.bool_(at_once), control_variate.block(problem))

    @property
    def layout(self) -> Earned:
        return Earned()

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.control_variate, (), self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = FittedMartingale(dynamics, self.control_variate, _DIFFERENTIATED)

        def decide(memory: None, now: Situation) -> tuple[Array, None, float]:
            return _opened(self.problem, self.at_once, now), None, 0.0

        walk = Walk(
            dynamics,
            martingale,
            decide,
            differentiable=True,
            baseline=_baseline(self.problem, self.control_variate.values),
        )

        def sample(keys: KeyData) -> Earned:
            followed = walk.follow(keys, self.block)
            return path_means(
                Earned(
                    followed.earned,
                    followed.best - followed.earned,
                    opening(dynamics, followed.earned.shape),
                    followed.diagnostics,
                )
            )

        return sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pathwise:
    """The gradient of the reward where the rule stops, by the index of each of the problem's `leaves`.

    There is no martingale here. The fit knows nothing of how values move with `params`, so as a control it would
    gain less than the many more paths that its cost can buy.
    """

    problem: CheckedProblem
    values: ValueTable
    at_once: Any
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Any:
        return {i: np.zeros(jax.tree.leaves(self.problem)[i].shape) for i in self.leaves}

    def cost(self) -> Cost:
        facts, network, dates = self.problem.facts, self.values.approximator, self.problem.steps + 1
        work = 3 * (facts.path_work + facts.noise_work) + facts.feature_work + network.work
        cache_bytes = 8 * self.block * max(facts.widest, network.widest)
        return Cost(
            self.block * dates * work,
            4 * (cache_bytes + 8 * self.block * facts.widest * dates),
            cache_bytes,
        )

    def sampler(self) -> Sampler:
        leaves, structure = jax.tree.flatten(self.problem)
        function = ValueFunction(Dynamics(self.problem), self.values)

        def decide(memory: None, now: Situation) -> tuple[Array, None, Array]:
            value, choice = function.at(now.t)(*lax.stop_gradient((now.state, now.reward)))
            if now.mode is not None:
                value, choice = (
                    jnp.take_along_axis(x, now.mode[None], 0)[0] for x in (value, choice)
                )
            return (
                _opened(self.problem, self.at_once, now._replace(fitted_choice=choice)),
                None,
                0 * value,
            )

        def earned(chosen: dict[int, Array], key: KeyData) -> Array:
            problem = jax.tree.unflatten(
                structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            walk = Walk(
                Dynamics(problem),
                None,
                decide,
                differentiable=True,
                baseline=_baseline(problem, self.values),
            )
            followed = walk.follow(key[:, None], self.block)
            return (followed.earned + 0 * followed.diagnostics.rewards).mean()

        def one(key: KeyData) -> dict[int, Array]:
            mean, slopes = jax.value_and_grad(earned)({i: leaves[i] for i in self.leaves}, key)
            return {i: slopes[i].astype(float) + 0 * mean for i in self.leaves}

        # Reverse mode gives one gradient for all that it sums, so blocks take turns.
        return lambda keys: jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(one, keys.T))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences:
    """Central differences with common noise. Every leaf of `earnings` is stacked over the points of `STENCIL`."""

    earnings: Any

    @property
    def layout(self) -> Differenced:
        return Differenced(*np.zeros((3, 2)))

    def cost(self) -> Cost:
        one = jax.tree.map(lambda x: x[0], self.earnings).cost()
        return one._replace(work=len(STENCIL) * one.work)

    def sampler(self) -> Sampler:
        def sample(keys: KeyData) -> Differenced:
            rows = lax.map(lambda earning: earning.sampler()(keys), self.earnings)
            far_down, down, _, up, far_up = (
                rows.earned - rows.earned[2:3] + 0 * rows.diagnostics.rewards
            )
            near, far = (
                [(up - down) / 2, up + down],
                [(far_up - far_down) / 4, (far_up + far_down) / 4],
            )
            gaps = [(rows.gap[3] - rows.gap[1]) / 2, rows.gap[3] + rows.gap[1] - 2 * rows.gap[2]]
            return Differenced(jnp.stack(near), jnp.stack(far), jnp.stack(gaps))

        return sample
