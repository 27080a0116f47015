"""What a fit's rule does over time: when it stops, what is still at stake, and where its boundary lies."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.chunks import Sampler
from jaxos.batching.runner import Devices, Runner
from jaxos.expansion.recursion import Paths, Recursion, Seen
from jaxos.expansion.term import block_size, recursion_cost
from jaxos.fitting.result import Fit, FittedRule, check_fit
from jaxos.fitting.states import training_states, widening
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_BLOCK = 256
_GRID, _HALVINGS = 1024, 16
_ROWS = 25  # The most that a report shows.


def _some_dates(count: int) -> list[int]:
    return sorted({*range(0, count, -(-count // _ROWS)), count - 1})


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExerciseProfile:
    """The result of `exercise_profile`. Each `Estimate` has an entry for every date from 0.

    Attributes:
        stops: The chance of stopping there.
        exposure: The mean of the discounted value that is still unexercised after that date's decision.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> print(jaxos.exercise_profile(key, problem, jaxos.fit(key, problem), paths=4096))
    date                   stops                exposure
    ...
    """

    stops: Estimate
    exposure: Estimate

    def __repr__(self) -> str:
        rows = [
            ("date", "stops", "exposure"),
            *((t, self.stops[t], self.exposure[t]) for t in _some_dates(len(self.stops.mean))),
        ]
        return "\n".join(
            f"{t!s:>4}  {stops!s:>22}  {exposure!s:>22}" for t, stops, exposure in rows
        )


class _Shares(NamedTuple):
    stops: Any
    exposure: Any
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Profiling:
    """The exposure is what the rule goes on to earn, and so owes nothing to the fitted values."""

    problem: CheckedProblem
    values: ValueTable
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> _Shares:
        return _Shares(*np.zeros((2, self.problem.steps + 1)))

    def cost(self) -> Cost:
        plain, approximator, dates = (
            recursion_cost(self.problem, None, (), self.block),
            self.values.approximator,
            self.problem.steps + 1,
        )
        cache_bytes = plain.cache_bytes + 8 * self.block * approximator.widest
        return Cost(
            plain.work + self.block * dates * (approximator.work + self.problem.facts.feature_work),
            4 * cache_bytes + 8 * self.block * dates,
            cache_bytes,
        )

    def sampler(self) -> Sampler:
        dynamics, dates = Dynamics(self.problem), jnp.arange(self.problem.steps + 1)[:, None, None]
        function = ValueFunction(dynamics, self.values)

        def observe(notes: Tree, paths: Paths, seen: Seen, t: Array) -> Tree:
            (when, earned, banked), (value, stop) = notes, function.at(t)(paths.state, seen.raw)
            stop &= when > t
            when, earned = (
                jnp.where(stop, t, when),
                jnp.where(stop, seen.reward, earned) + 0 * value,
            )
            if paths.accrued is not None:  # What has been paid already is no longer at stake.
                banked = banked.at[t].set(jnp.where(when > t, paths.accrued, 0).mean(axis=-1))
            return when, earned, banked

        def sample(keys: KeyData) -> _Shares:
            batch = (keys.shape[1], self.block)
            notes = (
                jnp.full(batch, len(dates), jnp.int32),
                jnp.zeros(batch),
                jnp.zeros((len(dates), batch[0])),
            )
            _, (when, earned, banked), diagnostics = Recursion(dynamics, None, keys).walk(
                self.block, observe, notes
            )
            exposure = ((when[None] > dates) * earned[None]).mean(axis=-1) - banked
            return _Shares(
                (when[None] == dates).mean(axis=-1, dtype=float),
                exposure,
                Diagnostics(*(x.mean(axis=-1) for x in diagnostics)),
            )

        return sample


@streams.key_first
def exercise_profile(
    key: Any,
    problem: Problem,
    fit: Fit,
    *,
    paths: int | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> ExerciseProfile:
    """When the rule of `fit` stops, and what is still at stake after each date.

    `paths` is by default some seconds' work. The other options are as for `solve`.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> jaxos.exercise_profile(key, problem, jaxos.fit(key, problem)).stops.mean.round(1)
    array([0. , 0.3, 0.3, 0.2, 0.2])
    """
    checked = check_concrete("exercise_profile", "jaxos.simulate", problem, key, fit).only(
        "exercise_profile"
    )
    runner = Runner(devices, memory, progress)
    kernel = _Profiling(checked.on(runner.platform), check_fit("fit", fit, checked), _BLOCK)
    each = kernel.cost().work / _BLOCK
    paths = (
        int(np.clip(limits.usual(3e10, runner.platform) / each, 2**14, 2**21))
        if paths is None
        else checks.integer("paths", paths, 2)
    )
    limits.check_work("The profile", paths * each, max_work, "Use fewer paths")
    kernel = dataclasses.replace(kernel, block=block_size(max(paths // 8, 1), _BLOCK))
    sample = runner.average(
        "profile",
        kernel,
        streams.derive(streams.key_data(key), "profile"),
        -(-paths // kernel.block),
    )
    estimates = [sample.stops.estimate(), scaled(sample.exposure.estimate(), checked.sign)]
    return ExerciseProfile(*reliability.qualified(checked, sample.diagnostics, estimates))


class Boundary(tuple[list[tuple[float, float]], ...]):
    """The result of `boundary`: for each date from 0, the list of intervals `(low, high)` in which the rule stops.

    An end is infinite where the rule stops as far as states were seen.

    >>> jaxos.Boundary([[], [(0.5, float("inf"))]])
    date  stops in
       0  nowhere
       1  [0.5, inf]
    """

    def __repr__(self) -> str:
        texts = {
            t: ", ".join(f"[{low:.5g}, {high:.5g}]" for low, high in self[t])
            for t in _some_dates(len(self))
        }
        return "\n".join(
            ["date  stops in", *(f"{t:>4}  {text or 'nowhere'}" for t, text in texts.items())]
        )


@jax.jit
def _reached(problem: CheckedProblem, values: ValueTable, key: KeyData) -> Array:
    """States `[dates, paths]` like those that the fit learned from."""
    dynamics = Dynamics(problem)
    (states,) = jax.tree.leaves(
        training_states(
            dynamics,
            streams.block_keys(key, jnp.arange(64)),
            widening(dynamics, values.approximator),
        )
    )
    return states.reshape(len(states), -1)


@functools.partial(jax.jit, static_argnames="halvings")
def _edges(learned: FittedRule, grid: Array, halvings: int) -> tuple[Array, Array]:
    """Whether the rule stops at each of `grid`, and where that changes within each cell, if it does."""
    like = learned.problem.facts.state

    def stops(x: Array, t: Array) -> Array:
        return learned.ask(jax.tree.map(lambda leaf: x.reshape(-1, *leaf.shape), like), t).choice

    def date(row: tuple[Array, Array]) -> tuple[Array, Array]:
        points, t = row
        stop = stops(points, t)

        def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (cell[0] + cell[1]) / 2
            same = stops(middle, t) == stop[:-1]
            return jnp.where(same, middle, cell[0]), jnp.where(same, cell[1], middle)

        low, high = jax.lax.fori_loop(0, halvings, halve, (points[:-1], points[1:]))
        return stop, jnp.where(stop[:-1], low, high)

    return jax.lax.map(date, (grid, jnp.arange(len(grid))))


def check_scalar_state(call: str, problem: Problem, *others: Any) -> CheckedProblem:
    checked = check_concrete(call, "the policy", problem, *others).only(call, endless=True)
    if (size := checked.facts.state_size) != 1:
        raise ValueError(
            f"{call} needs a state that is one number, and this has {size}. Use plot.region."
        )
    return checked


@streams.key_first
def boundary(key: Any, problem: Problem, fit: Fit) -> Boundary:
    """Each date's intervals in which the rule of `fit` stops, for a state that is one number.

    Date 0 has only its one state. With no last date, the single entry holds for all dates.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> [(round(low, 2), high) for low, high in jaxos.boundary(key, problem, jaxos.fit(key, problem))[3]]
    [(0.5, inf)]
    """
    checked = check_scalar_state("boundary", problem, key, fit)
    values = check_fit("fit", fit, checked)
    states = np.asarray(
        _reached(checked, values, streams.derive(streams.key_data(key), "boundary"))
    )
    real = states.dtype.kind == "f"
    grid = np.quantile(
        states.astype(float),
        np.linspace(0, 1, _GRID),
        axis=1,
        method="linear" if real else "nearest",
    ).T
    if not np.isfinite(grid[1:]).all():
        faults.explain(
            checked,
            lambda problem: _reached(
                problem, values, streams.derive(streams.key_data(key), "boundary")
            )[1:],
        )
    found = []
    for points, stop, edges in zip(
        grid,
        *jax.device_get(_edges(FittedRule(checked, values), grid, _HALVINGS * real)),
        strict=True,
    ):
        ends = np.array(
            [points[0], *edges, points[-1]]
            if points[0] == points[-1]
            else [-np.inf, *edges, np.inf]
        )
        changes = np.flatnonzero(np.diff(stop, prepend=False, append=False))
        found.append([(float(low), float(high)) for low, high in ends[changes].reshape(-1, 2)])
    return Boundary(found)
