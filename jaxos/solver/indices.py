"""`gittins`: the index of an arm, as the charge at which one forced pull and the best rule after it are worth 0."""

import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import Tree
from jaxos.batching.archive import FilePath
from jaxos.batching.runner import Devices, Runner
from jaxos.fitting.result import rule_inside
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.problem.noise import Choice, Poisson, reads_state
from jaxos.problem.problem import Partial, Problem
from jaxos.sampling import streams
from jaxos.sampling.estimate import rounded
from jaxos.solver.confidence import Confidence, solution_of
from jaxos.solver.growth import outgrowth
from jaxos.solver.search import Search
from jaxos.solver.solution import Solution
from jaxos.solver.solving import budget_for
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

_SECANTS, _ATTEMPTS = 10, 3
_ASIDE = 0.45  # How far, in `tol`, each end is sought from the best guess.


@dataclasses.dataclass(frozen=True, repr=False)
class Index:
    """The result of `gittins`, in reward for each pull.

    Attributes:
        value: The best guess.
        interval: The pair that holds the index with probability `confidence`.
        converged, reliable, note, confidence, seconds: As in `Solution`.

    >>> print(jaxos.Index(0.7, (0.69, 0.71), True, True, "", 0.95, 1.0))
    index      0.700
    ...
    """

    value: float
    interval: tuple[float, float]
    converged: bool
    reliable: bool
    note: str
    confidence: float
    seconds: float

    def __repr__(self) -> str:
        value, low, high = (
            rounded(x, (self.interval[1] - self.interval[0]) / 2)
            for x in (self.value, *self.interval)
        )
        return (
            f"index      {value}\ninterval   [{low}, {high}] at {100 * self.confidence:.10g}%\n"
            f"work       {self.seconds:.1f} s\nconverged  {'yes' if self.converged else f'no. {self.note}'}"
        )


def _own(function: Any, *arguments: Any) -> Any:
    return function(*arguments[:-1], arguments[-1][0])


def _net(running: Any, state: Tree, t: Array, params: Tree) -> Array:
    return running(state, t, params[0]) - params[1]


def _nothing(state: Tree, t: Array, params: Tree) -> float:
    return 0.0


@dataclasses.dataclass(frozen=True)
class _Conditional:
    function: Any

    def __call__(self, state: Tree, params: Tree) -> Any:
        return self.function(state, params[0])


def _charged(arm: Problem) -> CheckedProblem:
    """The arm with `params` and a charge for each pull as its `params`. Retiring pays nothing."""

    def own(x: Any) -> Any:
        return Partial(_own, x) if callable(x) else x

    def kind(noise: Any) -> Any:
        if isinstance(noise, Choice):
            return Choice(
                (_Conditional if reads_state(noise.probabilities) else own)(noise.probabilities)
            )
        return Poisson(own(noise.rate), noise.shape) if isinstance(noise, Poisson) else noise

    functions = {name: own(getattr(arm, name)) for name in ("init", "step", "features", "discount")}
    paid: dict[str, Any] = {
        "reward": _nothing,
        "running": Partial(_net, arm.running),
        "params": (arm.params, 0.0),
    }
    return dataclasses.replace(
        check_problem(
            dataclasses.replace(arm, noise=jax.tree.map(kind, arm.noise), **functions, **paid)
        ),
        forced=True,
    )


@streams.key_first
def gittins(
    key: Any,
    arm: Problem,
    *,
    tol: float = 1e-3,
    confidence: float = 0.95,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Index:
    """The Gittins index of `arm` in its first state: the best ratio of discounted reward to discounted time.

    An arm is a `Problem` with `steps=None` whose `running` is what a pull pays on average. Its `reward` is not used.
    `tol` is the full width to reach. The other arguments are as for `solve`, and `max_work` is for each charge tried.

    >>> round(jaxos.gittins(jax.random.key(0), jaxos.models.bernoulli_arm(3, 2, 0.5), tol=0.01).value, 2)
    0.63
    """
    given = check_concrete("gittins", "an index found outside", arm, key).only(
        "gittins", endless=True
    )
    if not given.infinite_horizon or arm.running is None or arm.minimize:
        raise ValueError(
            "An arm needs steps=None, a discount, and running: the mean reward of a pull, to be maximised."
        )
    runner, words = (
        Runner(devices, memory, progress, checkpoint=checkpoint),
        streams.derive(streams.key_data(key), "gittins"),
    )
    tol, level = checks.positive("tol", tol), checks.probability("confidence", confidence)
    problem, budget, patience = (
        _charged(given.given).on(runner.platform),
        budget_for(runner, False, max_work),
        given.dates,
    )

    def search(
        charge: float, width: float, purpose: str, values: Any = None
    ) -> tuple[Confidence, Search]:
        charged = problem.with_params(
            (problem.params[0], np.asarray(charge, problem.params[1].dtype))
        )
        goal = Confidence(charged, width, 0, level)
        return goal, Search(charged, streams.derive(words, purpose), goal, runner, budget, values)

    def solved(charge: float, width: float, purpose: str, values: Any = None) -> Solution:
        goal, searching = search(charge, width, purpose, values)
        return solution_of(goal, searching.run(), runner, searching.sampled)

    def result(value: float, low: float, high: float, reliable: bool, note: str) -> Index:
        return Index(
            value, (low, high), not note, reliable, note, level, time.monotonic() - runner.started
        )

    search(0, tol, "")[1].check(limits.MAX_WORK if max_work is None else budget)
    if runner.checkpoint:
        runner.checkpoint.begin("gittins", words, problem, None)
    if reason := outgrowth(problem, words):
        return result(math.inf, -math.inf, math.inf, False, reason)

    # The worth is convex in the charge, and falls at a rate from 1 to `patience`. So secants close in from below.
    path = OnePath(given.given)
    charge, rate, before = float(path.running(path.init(), jnp.int32(0))), patience / 2, None
    for _ in range(_SECANTS):
        worth = float(search(charge, tol, "guess")[1].opening().bracket.lower.mean)
        if before and abs(charge - before[0]) > tol:
            rate = float(np.clip((before[1] - worth) / (charge - before[0]), 1, patience))
        before, charge = (charge, worth), charge + worth / rate
        if abs(worth) < rate * tol / 2:
            break
    rate = rate if abs(charge - float(path.running(path.init(), jnp.int32(0)))) > tol else 1
    for attempt in range(_ATTEMPTS):
        width = rate * tol / 2 ** (attempt + 1)
        middle = solved(charge, width, f"middle {attempt}")
        charge += middle.value / rate
        aside = max(
            _ASIDE * tol,
            0.9 * (middle.interval[1] - middle.interval[0]) / rate * (not middle.converged),
        )
        if not math.isfinite(aside):
            return result(charge, -math.inf, math.inf, False, middle.note)
        ends = [
            solved(
                charge + side * aside,
                width,
                f"end {side} {attempt}",
                rule_inside(middle.fit).values,
            )
            for side in (-1, 1)
        ]
        least, most = ends[0].interval[0], ends[1].interval[1]
        low, high = (
            charge - aside + min(least, least / patience),
            charge + aside + max(most, most / patience),
        )
        if high - low <= tol or not middle.converged:
            break
    cause = f"For the worth of a pull: {middle.note}" if middle.note else "Allow more max_work."
    doubts = [end.note for end in ends if not end.reliable]
    missed = (
        ""
        if high - low <= tol
        else f"The width is {high - low:.3g}, and the target {tol:.3g}. {cause}"
    )
    low, high = sorted((low, high))
    return result(
        float(np.clip(charge, low, high)), low, high, not doubts, doubts[0] if doubts else missed
    )
