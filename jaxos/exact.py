"""The optimum and the expansion by enumeration, for problems with `Choice` noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import calls, checks, limits
from jaxos.aliases import Date
from jaxos.batching.compiling import ANY_KEY
from jaxos.batching.devices import batch_width, default_platform
from jaxos.expansion.levels import momentum
from jaxos.expansion.recursion import Recursion
from jaxos.expansion.reward_process import Paths
from jaxos.expansion.term import recursion_cost
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.problem.noise import checked_probabilities
from jaxos.problem.problem import Problem
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

__all__ = ["Enumeration", "expand"]

_MAX_PATHS = 2**21
_MAX_UPDATES = 4e9  # Of nodes, over all levels.
_DATE_UPDATES = 500  # What Python's own work for one date of a level counts as.

_Process = list[np.ndarray]
"""For each date t, one number for each of the `outcomes**t` histories."""

_Chances = Float[np.ndarray, " outcomes"]


class _Level(NamedTuple):
    z: _Process  # Z^k
    term: float  # L_k


def _levels(z: _Process, probabilities: _Chances, accelerated: bool) -> Iterator[_Level]:
    """The paper's recursion from Z^1 = `z`: Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t].

    Where its level k+1 takes a martingale N^k off the reward, the `accelerated` one takes off
    N^k + momentum(k) * (N^k - N^{k-1}). The last part is `push`.
    """
    push = [np.zeros_like(today) for today in z]
    for k in itertools.count(1):
        means = _conditional_means(_path_maxima(z, len(probabilities)), probabilities, len(z))
        term = means[0].item()
        yield _Level(z=z, term=term)
        z = [today - mean for today, mean in zip(z, means, strict=True)]
        if accelerated:
            # N^k is N^{k-1}, plus the last push, plus the martingale part of `means`.
            change = [pushed + (mean - term) for pushed, mean in zip(push, means, strict=True)]
            push = [momentum(k) * today for today in change]
            z = [today - pushed for today, pushed in zip(z, push, strict=True)]


def _path_maxima(z: _Process, outcomes: int) -> Float[np.ndarray, " paths"]:
    maxima = z[0]
    for today in z[1:]:
        maxima = np.maximum(np.repeat(maxima, outcomes), today)
    return maxima


def _one_step_mean(values: np.ndarray, probabilities: _Chances) -> np.ndarray:
    """For each history of one date, the mean of the next date's `values`."""
    return values.reshape(-1, len(probabilities)) @ probabilities


def _conditional_means(
    final: Float[np.ndarray, " paths"], probabilities: _Chances, dates: int
) -> _Process:
    """E[final | F_t] at each date."""
    backwards = [final]
    while len(backwards) < dates:
        backwards.append(_one_step_mean(backwards[-1], probabilities))
    return backwards[::-1]


def _optimum(problem: CheckedProblem, rewards: _Process, probabilities: _Chances) -> float:
    """By backward induction."""
    value = rewards[-1]
    for t in reversed(range(problem.steps)):
        value = _one_step_mean(value, probabilities)
        if problem.allowed[t]:
            value = np.maximum(value, rewards[t])
    return value.item()


@dataclasses.dataclass(frozen=True, eq=False)
class Enumeration:
    """The result of `exact.expand`, in the problem's own sign.

    Attributes:
        optimum: By backward induction.
        terms: L_1 to L_depth.
        bounds: E_1 to E_depth.
        probabilities: Of the outcomes of one step.
        accelerated: Whether the series is the one with momentum.

    >>> jaxos.exact.expand(jaxos.models.hard_instance(1), depth=3).bounds
    array([0.75  , 0.625 , 0.5625])
    """

    optimum: float
    terms: np.ndarray
    bounds: np.ndarray
    probabilities: np.ndarray
    _first: _Process = dataclasses.field(repr=False)  # Z^1, of the rewards that are maximised.
    _sign: int = dataclasses.field(repr=False)
    accelerated: bool = False

    def level(self, k: int) -> list[np.ndarray]:
        """Z^k: for each date, its value after each history, in the order of `itertools.product`.

        It is infinitely bad at a date that does not count.

        >>> jaxos.exact.expand(jaxos.models.hard_instance(1), depth=1).level(2)
        [array([-0.25]), array([-0.5,  0. ])]
        """
        levels = _levels(self._first, self.probabilities, self.accelerated)
        level = next(itertools.islice(levels, checks.integer("k", k) - 1, None))
        return [self._sign * today for today in level.z]


@functools.partial(jax.jit, static_argnames="width")
def _every_path(
    problem: CheckedProblem, control_variate: ControlVariate | None, width: int
) -> Float[Array, "batches dates 2 width"]:
    """The reward and Z^1 on every path. The digits of a path's number are its outcomes."""
    dynamics = Dynamics(problem)
    outcomes = problem.facts.outcomes
    recursion = Recursion(dynamics, martingale_of(dynamics, control_variate), ANY_KEY[:, None])
    possible = dynamics.outcomes()
    place_values = jnp.asarray(outcomes ** np.arange(problem.steps, -1, -1), jnp.int32)

    def one_date(numbers: Int[Array, " width"], earlier: Paths, t: Date) -> tuple[Paths, Array]:
        noise = possible[numbers[None] // place_values[t] % outcomes]
        paths = lax.cond(t > 0, lambda: recursion.advance(earlier, noise, t), lambda: earlier)
        paths, seen = recursion.visit(paths, t)
        fault = jnp.where(t > 0, dynamics.nan_unless_finite(paths.state, (1, width)), 0)
        return paths, jnp.concatenate([seen.reward + fault, seen.deepest])

    def one_batch(numbers: Int[Array, " width"]) -> Float[Array, "dates 2 width"]:
        dates = jnp.arange(problem.steps + 1, dtype=jnp.int32)
        _, table = lax.scan(functools.partial(one_date, numbers), recursion.start(width), dates)
        return table

    batches = limits.ceil_div(outcomes**problem.steps, width)
    return lax.map(one_batch, jnp.arange(batches * width, dtype=jnp.int32).reshape(batches, width))


def _enumerate(
    problem: CheckedProblem, control_variate: ControlVariate | None
) -> tuple[_Process, _Process]:
    """The reward and Z^1 after every history, in float64."""
    steps = problem.steps
    outcomes = problem.facts.outcomes
    paths = outcomes**steps
    cost = recursion_cost(problem, control_variate, (), 1)
    width = min(batch_width(cost, default_platform()), paths)
    run = functools.partial(_every_path, control_variate=control_variate, width=width)
    table = np.asarray(run(problem)).transpose(2, 1, 0, 3).reshape(2, steps + 1, -1)[..., :paths]
    if np.isnan(table).any():  # Only NaN is a fault: Z^1 is -inf at a date that does not count.
        faults.explain(problem, lambda problem: jnp.where(jnp.isnan(run(problem)), jnp.nan, 0))

    def by_history(rows: Float[np.ndarray, "dates paths"]) -> _Process:
        """The paths that share a history are neighbours, so the first stands for them all."""
        return [row[:: outcomes ** (steps - t)].astype(np.float64) for t, row in enumerate(rows)]

    rewards, z = table
    return by_history(rewards), by_history(z)


def _check_noise(problem: CheckedProblem) -> None:
    if problem.facts.conditional:
        raise TypeError(
            "exact.expand needs chances that do not depend on the state. Use jaxos.expand."
        )
    if not problem.facts.outcomes:
        raise TypeError(
            f"exact.expand enumerates Choice noise, but this problem has {problem.given.noise}. "
            "Use jaxos.expand."
        )


def _check_size(problem: CheckedProblem, depth: int, max_paths: int) -> None:
    steps = problem.steps
    outcomes = problem.facts.outcomes
    # By logarithms, since the count itself may have millions of digits.
    if steps * math.log(outcomes) > math.log(max_paths) + 1e-9:
        raise limits.TooExpensive(
            f"The tree has {outcomes}^{steps} paths, and the limit is {max_paths:,}. "
            "Use solve, or raise max_paths."
        )
    paths = outcomes**steps
    updates = depth * (2 * paths + _DATE_UPDATES * steps)
    if updates > _MAX_UPDATES * max(max_paths / _MAX_PATHS, 1):
        raise limits.TooExpensive(
            f"Depth {depth:,} on {paths:,} paths is too much. Lower depth, or raise max_paths."
        )


@calls.public
def expand(
    problem: Problem,
    *,
    depth: int,
    accelerate: bool = False,
    warm_start: Fit | None = None,
    max_paths: int = _MAX_PATHS,
) -> Enumeration:
    """The optimum and the first `depth` terms, summed in float64 over every path.

    The problem's own functions run in the user's precision. `accelerate` is as for `jaxos.expand`.

    >>> tree = jaxos.exact.expand(jaxos.models.binomial_put(steps=10), depth=3)
    >>> round(tree.optimum, 4), tree.terms.round(4)
    (4.4704, array([ 7.4301, -1.8138, -0.6286]))
    >>> problem = jaxos.models.hard_instance(20)
    >>> for accelerate in (False, True):
    ...     tree = jaxos.exact.expand(problem, depth=20, accelerate=accelerate)
    ...     print(f"{tree.bounds[-1] - tree.optimum:.4f}")
    0.0179
    0.0000
    """
    checked = check_concrete("exact.expand", "jaxos.terms", problem, warm_start)
    checked = require(checked, "exact.expand", Need.ONE_STOP, Need.LAST_DATE)
    _check_noise(checked)
    depth = checks.integer("depth", depth)
    accelerate = checks.flag("accelerate", accelerate)
    _check_size(checked, depth, checks.integer("max_paths", max_paths, 1, 2**30))
    control_variate = control_variate_of(checked, warm_start)
    if control_variate is not None and control_variate.samples.design is not None:
        raise ValueError(
            "An exact warm start needs at most 64 outcomes, "
            f"but the noise has {checked.facts.outcomes}."
        )

    rewards, z = _enumerate(checked, control_variate)
    probabilities = checked_probabilities(checked.law.table(checked.params))
    levels = itertools.islice(_levels(z, probabilities, accelerate), depth)
    terms = checked.sign * np.array([level.term for level in levels])
    return Enumeration(
        optimum=checked.sign * _optimum(checked, rewards, probabilities),
        terms=terms,
        bounds=np.cumsum(terms),
        probabilities=probabilities,
        _first=z,
        _sign=checked.sign,
        accelerated=accelerate,
    )
