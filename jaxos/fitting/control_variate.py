"""The martingale of a value function, which serves as a control variate and in the dual bound.

Each increment is the next value less its mean over inner samples. That mean is unbiased, so the
result is a martingale for any value function and any number of samples.
"""

import dataclasses
import math
from typing import Self

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Batch, Date, KeyData, Tree
from jaxos.fitting.value_function import ValueAtDate, ValueFunction, ValueTable
from jaxos.kinds.kind import Load
from jaxos.kinds.walk import Backup
from jaxos.limits import Cost, ceil_div
from jaxos.methods.linear_algebra import product
from jaxos.sampling import quantiles, sobol, streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import POINTS, InnerSampler, InnerSamples, Integrand

LEAST_INNER = 8
_LARGEST_BLOCK = 16
_NOISE_SHARE = 0.25  # A block is large enough once drawing its samples is this share of its work.


def in_rounds(inner: int | None, most_points: int = POINTS) -> tuple[int, int]:
    """The rounds, and the points in each, that hold at least `inner` samples."""
    assert inner is not None
    points = int(np.clip(2 ** (inner - 1).bit_length(), LEAST_INNER, most_points))
    return min(ceil_div(inner, points), sobol.MAX_ROUNDS), points


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ControlVariate:
    """A value function, and how its inner means are taken.

    If it is `hedged`, each is only the value after the path's own step, less the method's hedge.
    """

    values: ValueTable
    samples: InnerSamples
    hedged: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls,
        problem: CheckedProblem,
        values: ValueTable,
        rounds: int | None,
        points: int = POINTS,
        bounded: bool = False,
    ) -> Self:
        """With `rounds` sets of `points` inner samples. None is a single set, with no loop.

        With `bounded`, their weights keep within `inner_samples.most_weight`.
        """
        # With actions, the error of these means is nearly all the variance of the bounds.
        smooth = (
            values.method.needs(problem).smooth or problem.decisions.moves_state
        ) and not bounded
        return cls(values, InnerSamples.of(problem, rounds, points, smooth))

    def with_static_rounds(self) -> Self:
        """The driver traces the rounds on a CPU, but a pure call may be lowered for any device."""
        return dataclasses.replace(self, samples=self.samples.with_static_rounds())

    def block(self, problem: CheckedProblem) -> int:
        """How many paths share their inner samples: a power of two, and no more than pays."""
        if lanes := problem.decisions.lanes(self.values.method.work.value):
            return lanes
        if self.hedged or self.samples.design is None:  # Sharing then adds no variance.
            return _LARGEST_BLOCK
        ideal = self.samples.noise_work(problem) / (
            _NOISE_SHARE * self._load(problem, 1).per_sample
        )
        return int(np.clip(2 ** np.round(np.log2(ideal)), 1, _LARGEST_BLOCK))

    def _load(self, problem: CheckedProblem, paths: int, in_fit: bool = False) -> Load:
        method = self.values.method
        load = problem.decisions.load(method.work.value, method.work.widest, paths, in_fit)
        if shared := method.needs(problem).shared_value:  # Only the path takes a Bellman step.
            return Load(paths * shared.work, 3 * load.per_sample, load.held, load.cached / 4)
        return load

    def cost(
        self, problem: CheckedProblem, paths: int, rounds: int | None = None, in_fit: bool = False
    ) -> Cost:
        """Of one date, for a block of `paths`. By default it has its own number of `rounds`."""
        in_one_round = 1 if self.hedged else self.samples.lanes(problem)
        rounds = rounds or int(self.samples.rounds)
        mean_rounds = rounds * self.samples.mean_factor(problem.steps)
        samples = in_one_round * mean_rounds + 2  # The path's own step counts as two.
        load = self._load(problem, paths, in_fit)
        if self.hedged:
            samples = 2
            load = load._replace(once=load.once + paths * problem.facts.noise_work)
        return Cost(
            work=samples * (load.per_sample + self.samples.noise_work(problem)) + load.once,
            memory=32 * in_one_round * load.held,
            cache_bytes=8 * in_one_round * load.cached,
        )


def moves_of(dynamics: Dynamics, keys: KeyData, t: Date, paths: int) -> Float[Array, "moves _"]:
    """The normal score of each word behind `dynamics.noise`. Their mean is 0, whatever the law."""
    words = streams.bits(keys, streams.PATHS, t, dynamics.problem.law.words, paths)
    return quantiles.normal(words.reshape(len(words), keys.shape[1] * paths))


def _with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other` in place of its own."""
    return lax.stop_gradient(value) + (other - lax.stop_gradient(other))


def _on_one_axis(function: Integrand) -> Integrand:
    """`function`, run on a flat batch. With modes, XLA does not vectorise a short last axis."""

    def on_batch(states: Tree, batch: Batch) -> Array:
        paths = math.prod(batch)
        flat = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[: -len(batch)], paths), states)
        values = lax.optimization_barrier(function(lax.optimization_barrier(flat), (paths,)))
        return values.reshape(*values.shape[:-1], *batch)

    return on_batch


class FittedMartingale:
    """The `Martingale` of a control variate. Make it in a traced function, and outside its loops.

    With `differentiated`, that many antithetic samples of their own carry the derivative of each
    inner mean. The martingale's derivative is then cheap, and its mean is still 0.
    """

    def __init__(
        self, dynamics: Dynamics, control_variate: ControlVariate, differentiated: int | None = None
    ) -> None:
        self._dynamics = dynamics
        self._hedged = control_variate.hedged
        self.function = ValueFunction(dynamics, control_variate.values)
        self.at = self.function.at
        self.samples = control_variate.samples
        self.sampler = InnerSampler(dynamics, self.samples)
        self._shared = control_variate.values.method.needs(dynamics.problem).shared_value
        self._derivative_sampler = None
        if differentiated and control_variate.samples.design is not None:
            every_draw = np.ones(len(dynamics.problem.facts.roles), bool)
            design = sobol.antithetic(every_draw, differentiated)
            self._derivative_sampler = InnerSampler(dynamics, InnerSamples(design, None, 1))

    @property
    def floor(self) -> Float[AnyArray, ""]:
        return self.function.values.floor

    def centre(self, t: Date) -> Array:
        return self.function.at(t).centre

    def value(self, state: Tree, t: Date, reward: Array) -> Backup:
        date = self.function.at(t)
        backup = date(state, reward)
        if self._shared is None:
            return backup
        basis = self._shared.basis(date.weights, self.function.inputs(state, t, reward))
        value = product(self._shared.coefficients(date.weights), basis)
        return backup._replace(value=value.reshape(backup.value.shape))

    def expected(self, keys: KeyData, state: Tree, t: Date, batch: Batch) -> Array:
        if self._hedged:
            return self._less_hedge(keys, state, t, batch)
        date = self.function.at(t)
        own = self._dynamics.problem.decisions.targets(date, self.samples, keys, state, batch)
        if own is not None:
            return own
        mean_by = self._of_bellman_steps if self._shared is None else self._of_basis
        mean = mean_by(self.sampler, date, keys, state, batch)
        if self._derivative_sampler is None:
            return mean
        rough_mean = mean_by(self._derivative_sampler, date, keys, state, batch)
        return _with_derivative_of(mean, rough_mean)

    def _less_hedge(self, keys: KeyData, state: Tree, t: Date, batch: Batch) -> Array:
        """It takes the step that the walk takes, so that the increment is just the hedge."""
        dynamics = self._dynamics
        values = self.function.values
        reached = dynamics.step(state, dynamics.noise(keys, t, batch[1]), t)
        value = self.value(reached, t, dynamics.reward(reached, t, batch)).value
        inputs = self.function.inputs(state, t - 1, dynamics.reward(state, t - 1, batch))
        hedge = values.method.needs(dynamics.problem).hedge
        assert hedge is not None
        gain = hedge(values.line(t - 1).weights, inputs, moves_of(dynamics, keys, t, batch[1]))
        return value - gain.reshape(batch)

    def _of_bellman_steps(
        self, sampler: InnerSampler, date: ValueAtDate, keys: KeyData, state: Tree, batch: Batch
    ) -> Array:
        def value(successors: Tree, batch: Batch) -> Array:
            return date(successors, self._dynamics.reward(successors, date.t, batch)).value

        integrand = _on_one_axis(value) if self.function.values.method.outputs else value
        return sampler.mean(integrand, keys, state, date.t, batch)

    def _of_basis(
        self, sampler: InnerSampler, date: ValueAtDate, keys: KeyData, state: Tree, batch: Batch
    ) -> Array:
        shared = self._shared
        assert shared is not None

        def basis(successors: Tree, batch: Batch) -> Array:
            reward = self._dynamics.reward(successors, date.t, batch)
            return shared.basis(date.weights, self.function.inputs(successors, date.t, reward))

        means = sampler.mean_of_rows(basis, keys, state, date.t, batch)
        return product(shared.coefficients(date.weights), means).reshape(-1, *batch)


def martingale_of(
    dynamics: Dynamics, control_variate: ControlVariate | None
) -> FittedMartingale | None:
    return None if control_variate is None else FittedMartingale(dynamics, control_variate)
