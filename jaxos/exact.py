"""The optimum and the expansion by enumeration, for problems with `Choice` noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos import checks, limits
from jaxos.batching.runner import ANY_KEY, batch_width, default_platform
from jaxos.expansion.recursion import Paths, Recursion
from jaxos.expansion.term import recursion_cost
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds.checking import check_concrete
from jaxos.problem.noise import checked_probabilities
from jaxos.problem.problem import Problem
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

__all__ = ["Enumeration", "expand"]

_MAX_PATHS = 2**21
_MAX_UPDATES = 4e9  # Of nodes, over all levels.
_Nodes = list[np.ndarray]  # For each date t, one number for each of the outcomes**t histories.


def _levels(z: _Nodes, probabilities: np.ndarray) -> Iterator[tuple[_Nodes, float]]:
    """Z^k and L_k for k = 1, 2, ..."""
    while True:
        maxima = z[0]
        for today in z[1:]:
            maxima = np.maximum(np.repeat(maxima, len(probabilities)), today)
        means = [maxima]
        for _ in z[1:]:
            means.append(means[-1].reshape(-1, len(probabilities)) @ probabilities)
        yield z, float(means[-1][0])
        z = [today - mean for today, mean in zip(z, means[::-1], strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Enumeration:
    """The result of `exact.expand`, in the problem's own sign.

    Attributes:
        optimum: By backward induction.
        terms: L_1 to L_depth.
        bounds: E_1 to E_depth.
        probabilities: Of the outcomes of one step.

    >>> jaxos.exact.expand(jaxos.models.hard_instance(1), depth=3).bounds
    array([0.75  , 0.625 , 0.5625])
    """

    optimum: float
    terms: np.ndarray
    bounds: np.ndarray
    probabilities: np.ndarray
    _first: _Nodes = dataclasses.field(repr=False)
    _sign: int = dataclasses.field(repr=False)

    def level(self, k: int) -> list[np.ndarray]:
        """Z^k: for each date `t`, its value after each history, in the order of `itertools.product`.

        It is infinitely bad at a date that does not count.

        >>> jaxos.exact.expand(jaxos.models.hard_instance(1), depth=1).level(2)
        [array([-0.25]), array([-0.5,  0. ])]
        """
        z, _ = next(
            itertools.islice(
                _levels(self._first, self.probabilities), checks.integer("k", k) - 1, None
            )
        )
        return [self._sign * today for today in z]


@functools.partial(jax.jit, static_argnames="width")
def _every_path(
    problem: CheckedProblem, control_variate: ControlVariate | None, width: int
) -> Array:
    """The reward and Z^1 on every path, as `[batches, dates, 2, width]`."""
    dynamics, outcomes = Dynamics(problem), problem.facts.outcomes
    recursion = Recursion(dynamics, martingale_of(dynamics, control_variate), ANY_KEY[:, None])
    possible = dynamics.outcomes()
    strides = jnp.asarray(outcomes ** np.arange(problem.steps, -1, -1), jnp.int32)

    def batch(index: Array) -> Array:
        def date(paths: Paths, t: Array) -> tuple[Paths, Array]:
            noise = possible[index[None] // strides[t] % outcomes]
            paths, seen = recursion.visit(
                lax.cond(t > 0, lambda: recursion.advance(paths, noise, t), lambda: paths), t
            )
            nan_unless_finite = jnp.where(
                t > 0, dynamics.nan_unless_finite(paths.state, (1, width)), 0
            )
            return paths, jnp.concatenate([seen.reward + nan_unless_finite, seen.deepest])

        return lax.scan(
            date, recursion.start(width), jnp.arange(problem.steps + 1, dtype=jnp.int32)
        )[1]

    batches = -(-(outcomes**problem.steps) // width)
    return lax.map(batch, jnp.arange(batches * width, dtype=jnp.int32).reshape(batches, width))


def expand(
    problem: Problem, *, depth: int, warm_start: Fit | None = None, max_paths: int = _MAX_PATHS
) -> Enumeration:
    """The optimum and the first `depth` terms, summed in float64 over every path. Steps run in the user's precision.

    >>> tree = jaxos.exact.expand(jaxos.models.binomial_put(steps=10), depth=3)
    >>> round(tree.optimum, 4), tree.terms.round(4)
    (4.4704, array([ 7.4301, -1.8138, -0.6286]))
    """
    checked = check_concrete("exact.expand", "jaxos.terms", problem, warm_start).only(
        "exact.expand"
    )
    if checked.facts.conditional:
        raise TypeError(
            "exact.expand needs chances that do not depend on the state. Use jaxos.expand."
        )
    if not checked.facts.outcomes:
        raise TypeError(
            f"exact.expand enumerates Choice noise, but this problem has {problem.noise}. Use jaxos.expand."
        )
    depth, steps, outcomes = checks.integer("depth", depth), checked.steps, checked.facts.outcomes
    if (
        steps * math.log(outcomes)
        > math.log(checks.integer("max_paths", max_paths, 1, 2**30)) + 1e-9
    ):
        raise limits.TooExpensive(
            f"The tree has {outcomes}^{steps} paths, and the limit is {max_paths:,}. Use solve, or raise max_paths."
        )
    count = outcomes**steps
    if depth * (2 * count + 500 * steps) > _MAX_UPDATES * max(max_paths / _MAX_PATHS, 1):
        raise limits.TooExpensive(
            f"Depth {depth:,} on {count:,} paths is too much. Lower depth, or raise max_paths."
        )
    start = control_variate_of(checked, warm_start)
    if start and start.samples.design is not None:
        raise ValueError(
            f"An exact warm start needs at most 64 outcomes, but the noise has {outcomes}."
        )
    width = min(batch_width(recursion_cost(checked, start, (), 1), default_platform()), count)
    run = functools.partial(_every_path, control_variate=start, width=width)
    table = np.asarray(run(checked)).transpose(2, 1, 0, 3).reshape(2, steps + 1, -1)[..., :count]
    if np.isnan(table).any():
        faults.explain(checked, lambda problem: jnp.where(jnp.isnan(run(problem)), jnp.nan, 0))
    rewards, first = (
        [rows[t, :: outcomes ** (steps - t)].astype(np.float64) for t in range(steps + 1)]
        for rows in table
    )
    probabilities = checked_probabilities(checked.law.table(checked.params))

    value = rewards[-1]
    for reward, allowed in zip(rewards[-2::-1], checked.allowed[-2::-1], strict=True):
        value = value.reshape(-1, outcomes) @ probabilities
        value = np.maximum(value, reward) if allowed else value
    terms = checked.sign * np.array(
        [term for _, term in itertools.islice(_levels(first, probabilities), depth)]
    )
    return Enumeration(
        checked.sign * float(value[0]), terms, np.cumsum(terms), probabilities, first, checked.sign
    )
