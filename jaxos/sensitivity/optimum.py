"""`optimum`: a whole solve as one pure function, for JAX to transform."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxos import checks, limits
from jaxos.aliases import Key, KeyData
from jaxos.batching.devices import default_platform
from jaxos.batching.runner import Runner
from jaxos.fitting.result import Fit, rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.certainty import is_certain
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.methods.method import Method, shape_of
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, Moments, rounded
from jaxos.sensitivity.binding import envelope_at
from jaxos.sensitivity.earnings import fitted_first_choice
from jaxos.sensitivity.envelope import zero_with_derivatives
from jaxos.sensitivity.fixed_solve import Bound, FixedSolve, Rule, Solved, mean_of
from jaxos.sensitivity.parameters import check_domain
from jaxos.sensitivity.sizes import choose_sizes
from jaxos.solver.candidates import Request
from jaxos.solver.duality import GOOD_GAP, MOST_GAP, search
from jaxos.solver.report import Report, Row
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solution_of
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum(Report):
    """The result of `optimum`, in the problem's own sign. It is a pytree.

    `value` and the mean of each bound all have the derivatives of the optimal value.

    Attributes:
        value: The middle of the two bounds, or NaN if they lie too far apart. With `LeastSquares`
            and no inner samples, it is what the rule earns.
        lower, upper: Each has a `mean` and a `stderr`. For a reward, `lower` is what the fit's rule
            earns; for a cost, `upper` is.
        fit: The learned value function, which `start=` takes.

    >>> print(jaxos.optimum(jax.random.key(0), jaxos.models.put(dates=4)))
    value      4.36...
    lower      4.36... ± ...
    upper      4.36... ± ...
    """

    value: Float[Array, "*cases"]
    lower: Bound
    upper: Bound
    fit: Fit

    def _rows(self) -> list[Row]:
        parts = {"value": self.value, "lower": self.lower, "upper": self.upper}
        if checks.is_traced(parts) or not isinstance(self.value, jax.Array | np.ndarray):
            return [(name, repr(part)) for name, part in parts.items()]
        lower, upper = (Estimate(*map(np.asarray, bound)) for bound in (self.lower, self.upper))
        error = float(np.max(np.abs(upper.mean - lower.mean) / 2 + lower.stderr))
        value = np.array2string(
            np.asarray(self.value),
            separator=", ",
            formatter={"float_kind": lambda number: rounded(float(number), error)},
        )
        return [("value", value), ("lower", str(lower)), ("upper", str(upper))]


@functools.partial(jax.jit, static_argnums=0)
def _solved(
    solve: FixedSolve, problem: CheckedProblem, key: KeyData, start: ValueTable | None
) -> Solved:
    return solve.run(problem, key, start)


def _solve_or_explain(
    solve: FixedSolve, problem: CheckedProblem, key: KeyData, start: ValueTable | None
) -> Solved:
    """Outside a transformation, a fault is an error."""
    try:
        solved = _solved(solve, problem, key, start)
    except (TypeError, ValueError) as error:
        if "varying manual axes" not in str(error):
            raise
        raise TypeError("To run optimum under jax.shard_map, give that check_vma=False.") from None
    if not checks.is_traced(solved) and not faults.all_finite(jax.device_get(solved.blocks)):
        faults.explain(problem, lambda masked: solve.run(masked, key, start).blocks)
    return solved


class _Found(NamedTuple):
    """Both bounds in the problem's own sign, and the rule behind them."""

    lower: Bound
    upper: Bound
    rule: Rule
    too_far_apart: Bool[Array, ""] | bool = False


def _as_bound(estimate: Estimate) -> Bound:
    return Bound(jnp.asarray(estimate.mean, float), jnp.asarray(estimate.stderr, float))


def _judged(
    problem: CheckedProblem, request: Request, solved: Solved, key: KeyData, max_work: float
) -> _Found:
    """On the host: `solved` or, if its fit is poor or its sample in doubt, what `solve` finds."""
    diagnostics = jax.tree.map(_moments, jax.device_get(solved.blocks.diagnostics))
    if solved.gap_share <= GOOD_GAP and not reliability.doubt(problem, diagnostics):
        found = jax.device_get(_as_solved(problem, solved))
        bounds = [Estimate(*found.lower), Estimate(*found.upper)]
        lower, upper = map(_as_bound, reliability.qualified(problem, diagnostics, bounds))
        return _Found(lower, upper, solved.rule)

    request = request._replace(start=None)
    solution = solution_of(search("optimum", problem, key, Runner(), max_work, request=request))
    bounds = [solution.lower, solution.upper]
    if not solution.reliable:
        warnings.warn(solution.note, RuntimeWarning, stacklevel=5)
        bounds = [Estimate(bound.mean, math.inf) for bound in bounds]
    lower, upper = map(_as_bound, bounds)
    values = rule_inside(solution.fit).values
    return _Found(lower, upper, Rule(values, fitted_first_choice(problem, values)))


def _moments(samples: Float[np.ndarray, " blocks"]) -> Moments:
    centre = samples.mean(dtype=float)
    sums = np.array([((samples - centre) ** power).sum() for power in (1, 2, 3, 4)])
    return Moments.from_sums(len(samples), centre, sums)


@jax.jit
def _as_solved(problem: CheckedProblem, solved: Solved) -> _Found:
    diagnostics = solved.blocks.diagnostics
    # Paths that differ and yet all get one reward have missed whatever makes it random.
    unseen = (jnp.ptp(diagnostics.rewards) == 0) & (jnp.ptp(diagnostics.states) > 0)
    unseen &= problem.facts.random & ~is_certain(problem)

    def bound(samples: Float[Array, " blocks"]) -> Bound:
        mean, stderr = mean_of(samples)
        return Bound(mean=problem.sign * mean, stderr=jnp.where(unseen, jnp.inf, stderr))

    of_rule = bound(solved.blocks.lower)
    dual = bound(solved.blocks.upper)
    lower, upper = (dual, of_rule) if problem.minimize else (of_rule, dual)
    return _Found(lower, upper, solved.rule, (solved.gap_share > MOST_GAP) & ~unseen)


@jax.jit
def _middle(lower: Bound, upper: Bound, refused: Bool[Array, ""] | bool) -> Bound:
    """Its error takes in the gap, but not what the sample may never have seen."""
    stderr = jnp.nan_to_num(lower.stderr, posinf=0) + jnp.abs(upper.mean - lower.mean) / 2
    return Bound(jnp.where(refused, jnp.nan, (lower.mean + upper.mean) / 2), stderr)


def _checked(problem: Problem | Switching | Control) -> CheckedProblem:
    """With all the checks of `solve`, unless something in `problem` is traced."""
    checked = check_problem(problem)
    if checks.is_traced(checked) or checked.facts.closes_over_tracers:
        return checked
    with jax.core.eval_context():  # The key may be traced all the same.
        return check_concrete("optimum", "optimum", problem)


def _held(tree: PyTree) -> PyTree:
    """`tree` with no derivative. NumPy leaves stay on the host."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if checks.is_traced(x) else x, tree)


@streams.key_first
def optimum(
    key: Key,
    problem: Problem | Switching | Control,
    *,
    paths: int | None = None,
    method: Method | None = None,
    start: Fit | Solution | None = None,
    max_discount: float | None = None,
    max_work: float = limits.MAX_WORK,
) -> Optimum:
    """The optimal value between two bounds, as a pure function that JAX can transform.

    It fits and bounds in one program of fixed size, so it runs under `jit`, `vmap`, `lax.scan` and
    `shard_map` (with `check_vma=False`). It has first and second derivatives in `params`, in `init`
    and in values that the problem's functions close over.

    Where that fit is poor or the payoff rare, it turns to the driver of `solve`. Under `jit` or
    `vmap` it cannot, and `value` is NaN if the bounds lie more than 4% apart. Whatever is an error
    outside those, such as a fault or a number outside its range, is NaN inside them.

    Args:
        paths: The outer paths of the bounds: by default from 1,024 to 16,384, to suit the problem.
            Derivatives take more paths of their own, in proportion.
        method: One of `jaxos.methods`. With `solution.method` it is as tight as that solve. By
            default it is the first that `solve` would try.
        start: The `fit` of an earlier result, or any `Fit` or `Solution` of the same shape. A
            network goes on from its weights.
        max_discount: With no last date, a number that the discount stays below. It is needed only
            if `jit` or `vmap` traces the discount. One that is far above it gives NaN.
        max_work: A limit on the operations for one value.

    >>> def price(spot):
    ...     return jaxos.optimum(jax.random.key(0), jaxos.models.put(spot, dates=4)).value
    >>> round(float(jax.grad(price)(40.0)), 1)
    -0.4
    """
    checked = _checked(problem).on(default_platform())
    key_data = streams.derive(streams.key_data(key), "optimum")
    request = Request.of(checked, method, start)
    sizes = choose_sizes(checked, paths, request, max_discount, max_work)
    held = _held(checked)
    check_domain(held)

    solved = _held(_solve_or_explain(sizes.solve, held, key_data, _held(request.start)))
    if checks.is_traced(solved):
        lower, upper, rule, too_far_apart = _as_solved(held, solved)
    else:
        lower, upper, rule, too_far_apart = _judged(held, request, solved, key_data, max_work)
    if rule.values.method != shape_of(sizes.solve.method):
        sizes = choose_sizes(checked, paths, Request(start=rule.values), max_discount, max_work)

    of_rule = upper if checked.minimize else lower
    ends = (of_rule, of_rule) if sizes.solve.by_rule_alone else (lower, upper)
    middle = _middle(*ends, too_far_apart)
    maximised = middle._replace(mean=checked.sign * middle.mean)
    zero = checked.sign * zero_with_derivatives(
        *envelope_at(checked, sizes, rule, maximised, key_data)
    )
    return Optimum(
        value=middle.mean + zero,
        lower=lower._replace(mean=lower.mean + zero),
        upper=upper._replace(mean=upper.mean + zero),
        fit=Fit(held, rule.values),
    )
