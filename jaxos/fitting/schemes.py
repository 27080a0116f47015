"""The orders in which a fit's regressions run: backward induction, policy or value iteration."""

import abc
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import limits
from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.fitting.control_variate import FittedMartingale
from jaxos.fitting.value_function import ValueAtDate, ValueTable
from jaxos.kinds.infinite_horizon import BURN_IN
from jaxos.methods.linear_algebra import RIDGE, product
from jaxos.methods.method import Method
from jaxos.methods.needs import Basis
from jaxos.tracing.checked import CheckedProblem

_EXTRA_DECAY = 1.5  # The extra updates fall as this power of the distance from the last date.
_ITERATIONS_PER_CALL = 3
_SETTLED = 2e-6  # Policy iteration ends once a call moves the mean value by less than this share.
_MOST_LIFETIMES = 10  # Of value iteration. Each takes at least a factor of e off the error.
_SETTLED_IN_LIFETIME = 1e-4  # It ends once a lifetime moves no value by more than this share.
_RELATIVE_PER_CALL = 16
_TERMS_PER_VALUE = 30  # The inner means of this many basis functions cost as much as the value's.


class Task(NamedTuple):
    """One regression: a row of a schedule."""

    t: Date | int  # The date that it fits.
    start: Date | int  # The date whose weights it starts from.
    updates: Int[Array, ""] | int


class Sampled(NamedTuple):
    """What the training states of one date give. The targets leave out the next date's centre."""

    inputs: Float[Array, "inputs paths"]
    targets: Float[Array, "outputs paths"]
    more: Float[Array, "rows paths"]
    plain: Float[Array, " paths"]  # As in `Regression`.


class Scheme(abc.ABC):
    """How to fit `method` to `problem`."""

    cache_share: float
    """The share of a block's bytes that counts against the cache, when batches are sized."""

    def __init__(self, problem: CheckedProblem, method: Method) -> None:
        self.problem = problem
        self.method = method
        self.needs = method.needs(problem)

    @abc.abstractmethod
    def schedule(self, updates: int, fresh: bool, fixed_loops: bool) -> list[Task]:
        """The regressions in turn. A `fresh` fit has no earlier weights to go on from.

        With `fixed_loops`, they all take the same number of updates.
        """

    def inner_means(
        self,
        martingale: FittedMartingale,
        following: ValueAtDate,
        keys: KeyData,
        state: Tree,
        batch: Batch,
    ) -> Array:
        """For each state, the mean of the value at the `following` date, and then any more rows."""
        return martingale.expected(keys, state, following.t, batch)

    def improved(self, data: Sampled, following: ValueAtDate) -> Float[Array, "outputs paths"]:
        """The targets, made better with the `more` rows that `inner_means` gave."""
        return data.targets

    @abc.abstractmethod
    def tasks_per_call(self, tasks: int, affordable: int) -> int:
        """How many regressions one call from the host runs, where `affordable` would fill it."""

    def settled(self, before: ValueTable, after: ValueTable) -> bool:
        """Whether the fit may end early, given the values `before` and `after` one call."""
        return False

    @property
    def inner_work_factor(self) -> float:
        """The work of `inner_means`, relative to that of the value's mean alone."""
        return 1

    @property
    def simulation_work(self) -> float:
        """For one training path, where it is not negligible."""
        return 0


class BackwardInduction(Scheme):
    """Each date is fitted to the value of the next, from the last date to the first."""

    # The bounds give each core its own batch. Here cores split one, which pays only if it is large.
    cache_share = 1 / 8

    def schedule(self, updates: int, fresh: bool, fixed_loops: bool) -> list[Task]:
        steps = self.problem.steps
        # The first dates to be fitted start from random weights and lie near the reward's kinks.
        extra = self.needs.extra_updates if fresh and updates else 0
        tasks = []
        for t in reversed(range(steps)):
            start = (
                t + 1 if fresh and not self.needs.nodes else t
            )  # Nodes have their date's layout.
            wanted = int(updates + extra / (steps - t) ** _EXTRA_DECAY)
            if t == 0:  # There is only one state to learn from.
                wanted = 0
            if not fixed_loops:
                tasks.append(Task(t, start, wanted))
                continue
            # Every loop then has the same length, so more updates take more regressions.
            repeats = max(math.floor(wanted / max(updates, 1) + 0.5), 1)
            tasks.append(Task(t, start, updates))
            tasks += [Task(t, t, updates)] * (repeats - 1)
        return tasks

    def tasks_per_call(self, tasks: int, affordable: int) -> int:
        calls = limits.ceil_div(tasks, max(affordable, 1))
        return limits.ceil_div(tasks, calls)


class InductionOfValues(BackwardInduction):
    """Each date's value is fitted too, and so the last date has a regression."""

    def schedule(self, updates: int, fresh: bool, fixed_loops: bool) -> list[Task]:
        return [Task(t, t, updates) for t in reversed(range(self.problem.steps + 1))]

    def inner_means(
        self,
        martingale: FittedMartingale,
        following: ValueAtDate,
        keys: KeyData,
        state: Tree,
        batch: Batch,
    ) -> Array:
        """The further rows are the values that those means give."""
        dynamics = following.dynamics
        t = following.t - 1
        means = martingale.expected(keys, state, jnp.minimum(t + 1, dynamics.steps), batch)
        means = jnp.where(self.problem.horizon.is_last(t), 0, means)
        date = martingale.at(t).predicting(means.reshape(len(means), -1), following.centre)
        backup = date(state, dynamics.reward(state, t, batch))
        return jnp.concatenate([means, backup.value])


class PolicyIteration(Scheme):
    """One value function is fitted again and again, each time to the value of its own rule.

    Plain regression on the next value would take about 1 / (1 - discount) rounds to get as far as
    one step of least-squares policy iteration does.
    """

    cache_share = 1

    @property
    def _basis(self) -> Basis:
        assert self.needs.basis is not None
        return self.needs.basis

    def schedule(self, updates: int, fresh: bool, fixed_loops: bool) -> list[Task]:
        return [Task(t=0, start=0, updates=updates)] * self._basis.iterations

    def inner_means(
        self,
        martingale: FittedMartingale,
        following: ValueAtDate,
        keys: KeyData,
        state: Tree,
        batch: Batch,
    ) -> Array:
        """The further rows are the discounted basis at the next state, where the rule goes on."""
        dynamics = following.dynamics
        t = following.t

        def value_and_basis(successors: Tree, batch: Batch) -> Array:
            reward = dynamics.reward(successors, t, batch)
            backup = following(successors, reward)
            inputs = martingale.function.inputs(successors, t, reward)
            basis = self._basis.at(following.weights, inputs).reshape(-1, *batch)
            ends = self.problem.decisions.ends(backup.choice)
            discount = jnp.broadcast_to(dynamics.discount_at(successors, t, batch), batch)
            onward_basis = jnp.where(ends[None], 0, discount[None] * basis)
            return jnp.concatenate([backup.value[None], onward_basis])

        return martingale.sampler.mean(value_and_basis, keys, state, t, batch)

    def improved(self, data: Sampled, following: ValueAtDate) -> Float[Array, "outputs paths"]:
        """The targets as they will be once the present rule has been followed for ever.

        A change of the coefficients moves the fit by `basis` times it, and the targets by `more`
        times it. The change at which they agree again is the solution of a linear system.
        """
        (targets,) = data.targets
        more = data.more
        basis = self._basis.at(following.weights, data.inputs)
        residuals = targets - self.method.function(following.weights)(data.inputs)
        weighted = basis
        if weigh := self._basis.path_weights:
            weighted = basis * weigh(basis, targets, data.plain)[None]
        gain = lax.rsqrt(jnp.maximum((weighted * basis).sum(axis=1), 1e-30))[:, None]
        system = product(gain * weighted, (gain * (basis - more)).T)
        system += 10 * RIDGE * jnp.eye(len(basis))
        change = jnp.linalg.solve(system, product(gain * weighted, residuals))
        # Where the system is singular, this round is a plain regression.
        targets += jnp.nan_to_num(product(change, gain * more), posinf=0, neginf=0)
        return targets[None]

    def tasks_per_call(self, tasks: int, affordable: int) -> int:
        return _ITERATIONS_PER_CALL

    def settled(self, before: ValueTable, after: ValueTable) -> bool:
        return math.isclose(after.first_centre, before.first_centre, rel_tol=_SETTLED)

    @property
    def inner_work_factor(self) -> float:
        return 1 + self._basis.terms / _TERMS_PER_VALUE

    @property
    def simulation_work(self) -> float:
        facts = self.problem.facts
        return BURN_IN * self.problem.horizon.mean_dates * (facts.path_work + facts.noise_work)


class ValueIteration(Scheme):
    """One value function is fitted again and again, each time to its own Bellman step."""

    cache_share = BackwardInduction.cache_share

    @property
    def _lifetime(self) -> int:
        return math.ceil(self.problem.horizon.mean_dates)

    def schedule(self, updates: int, fresh: bool, fixed_loops: bool) -> list[Task]:
        return [Task(t=0, start=0, updates=updates)] * (_MOST_LIFETIMES * self._lifetime)

    def tasks_per_call(self, tasks: int, affordable: int) -> int:
        return self._lifetime

    def settled(self, before: ValueTable, after: ValueTable) -> bool:
        sizes = np.abs(after.table) + abs(after.first_centre)
        return bool((np.abs(after.table - before.table) <= _SETTLED_IN_LIFETIME * sizes).all())


class RelativeValueIteration(ValueIteration):
    """For several decisions, which never end a path. A constant error then fades only by the
    discount, so each step takes it off outright, after MacQueen. The rest fades as paths mix.
    """

    def improved(self, data: Sampled, following: ValueAtDate) -> Float[Array, "outputs paths"]:
        residuals = data.targets - self.method.function(following.weights)(data.inputs)
        typical = product(jnp.where(jnp.isfinite(residuals), residuals, 0), data.plain)
        discount = following.dynamics.discount
        shift = discount / (1 - discount) * self.problem.decisions.initial_value(typical)
        return data.targets + shift

    def tasks_per_call(self, tasks: int, affordable: int) -> int:
        return min(self._lifetime, _RELATIVE_PER_CALL)

    def settled(self, before: ValueTable, after: ValueTable) -> bool:
        """By the centres and, unless an optimizer keeps them moving, by the weights."""
        outputs = math.prod(self.method.outputs)
        change = np.abs(after.table - before.table)[0, -outputs if self.method.updates else 0 :]
        in_lifetime = change.max() * self._lifetime / self.tasks_per_call(0, 0)
        size = abs(self.problem.decisions.initial_value(after.table[0, -outputs:]))  # type: ignore[arg-type]
        return bool(in_lifetime <= _SETTLED_IN_LIFETIME * size)


def scheme_for(problem: CheckedProblem, method: Method) -> Scheme:
    if not problem.horizon.stationary:
        fits_values = method.needs(problem).shared_value
        return (InductionOfValues if fits_values else BackwardInduction)(problem, method)
    if method.outputs:
        return RelativeValueIteration(problem, method)
    scheme = PolicyIteration if method.needs(problem).basis else ValueIteration
    return scheme(problem, method)


def as_array(schedule: list[Task]) -> Int[np.ndarray, "tasks 3"]:
    """The form in which a compiled program takes a schedule."""
    return np.array(schedule, np.int32)
