"""The sizes of `optimum`. They follow from the problem's shape, and never from a result."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxos import checks, limits
from jaxos.batching.devices import batch_width
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.methods.method import Method, having
from jaxos.methods.needs import OWN_STEP
from jaxos.methods.state_summary import is_oracle
from jaxos.problem.problem import checked_discount
from jaxos.sensitivity.blind_spots import with_last_date
from jaxos.sensitivity.fixed_solve import FixedSolve
from jaxos.sensitivity.pathwise import PathwiseKernel
from jaxos.solver.candidates import Request
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS

_FIT_WORK = 3e10  # Past this, a dear step gets a fit with no inner samples.
# By default the bounds get as many paths as this work buys, within limits.
_BOUNDS_WORK = 5e9
_LEAST_PATHS = 1024
_MOST_PATHS = 2**14
_MORE_INNER = 2  # Than the bounds of `solve` start with, since no pilot can ask for more.
# A second difference magnifies the noise of the inner means most, so its solves have this many
# times more inner samples and fewer paths, and their fits this many.
_NEARBY_FACTOR = 2
_NEARBY_FIT_INNER = 128
_MOST_SPARE = 8  # Work that is left over multiplies those inner samples by up to this.
_LEAST_GRADIENT_BLOCK = 256  # The step of a second difference is chosen on one block.
# With no last date, a gradient follows its paths for this many of the longest mean life that is
# solved for. The discount has then fallen to 5e-5.
_GRADIENT_LIVES = 10
_LIFE_MARGIN = 1.15  # Leaves room above the discount for the step of a second difference.


class Sizes(NamedTuple):
    """All that is static in one call."""

    solve: FixedSolve
    nearby: FixedSolve  # For each point of a second difference.
    gradient_blocks: int
    gradient_block: int  # The plain paths in each.
    gradient_steps: int  # The last date of those paths.
    full_size: bool  # Whether there are at least as many paths as by default.


def _known_discount(problem: CheckedProblem) -> float | None:
    """The discount, unless `jit` or `vmap` hides it. `grad` alone does not."""
    discount = problem.given.discount
    if not callable(discount):
        return discount
    with jax.ensure_compile_time_eval():
        factor = discount(problem.params)
    if isinstance(factor, jax.core.Tracer):
        factor = factor.to_concrete_value()
    return None if factor is None else float(np.asarray(factor))


def _discount_cap(problem: CheckedProblem, max_discount: float | None) -> float | None:
    """The largest discount to be ready for. Nearby discounts share one, and so their programs."""
    if require(problem, "optimum", Need.KNOWN_LIFETIME).horizon.fixed_length:
        return None
    known = _known_discount(problem)
    if known is not None:
        checked_discount(known, None)
    if max_discount is None:
        if known is None:
            raise TypeError(
                "With no last date, the sizes of optimum follow from the discount, but that is "
                "traced. Give a number that it stays below, as max_discount=0.99."
            )
        largest = known
    else:
        largest = checks.probability("max_discount", max_discount)
        if known is not None and np.float32(known) > np.float32(largest):
            raise ValueError(f"The discount is {known:.7g}, and max_discount only {largest:.7g}.")
    quarter_doublings = math.ceil(4 * math.log2(_LIFE_MARGIN / (1 - largest)))
    return 1 - 2 ** (-quarter_doublings / 4)


def _first_fit(problem: CheckedProblem, request: Request) -> Method:
    """The fit that `solve` would try first. Of a whole path, that reads only the present."""
    fits = request.fits(problem, limits.MEMORY, limits.usual(_FIT_WORK, problem.platform))
    if request.method is request.started_with is None:  # Only inner samples can vouch for a rule.
        fits = [fit for fit in fits if fit.bounds_inner != OWN_STEP]
    first, *later = fits
    if (
        is_oracle(problem)
        and request.method is request.start is None
        and later
        and type(later[0]) is not type(first)
    ):
        first = later[0]
    is_settled = request.started_with or first.bounds_inner == OWN_STEP
    if is_settled or not request.leaves_open("bounds_inner"):
        return first
    return having(first, bounds_inner=_MORE_INNER * (first.bounds_inner or 1))


def _gradient_paths(problem: CheckedProblem, solve: FixedSolve, steps: int) -> float:
    """As many plain paths as cost what the bounds do. Reverse mode then costs a few times that.

    The inner samples of a path share what the step computes from its state, such as a network for
    a local volatility. So the step is counted once for them all, which errs towards fewer paths.
    """
    if solve.by_rule_alone:
        return solve.paths
    facts = problem.facts
    kernel = solve.kernel(problem, ValueTable.blank(solve.method, 0))
    samples = kernel.control_variate.samples
    inner_samples = samples.lanes(problem) * int(samples.rounds)
    needs = solve.method.needs(problem)
    if needs.nodes:
        # A grid's bounds can do with fewer inner samples, but a gradient needs as many paths.
        inner_samples *= POINTS // needs.points
    value_work = solve.method.work.value + facts.feature_work
    plain_work = facts.path_work + facts.noise_work + problem.decisions.rule_work(value_work)
    dates = solve.stand_in(problem).horizon.mean_dates
    bounds_work = dates * (plain_work + inner_samples * value_work)
    return solve.paths * max(bounds_work / ((steps + 1) * plain_work), 1)


def _nearby(solve: FixedSolve, affordable_paths: float) -> FixedSolve:
    """Few dates leave work to spare, and need it: over a long step an inner mean is rougher."""
    spare = int(np.clip(affordable_paths / _MOST_PATHS, 1, _MOST_SPARE))
    method = having(
        solve.method,
        inner=max(solve.method.inner or 0, _NEARBY_FIT_INNER),
        bounds_inner=_NEARBY_FACTOR * spare * (solve.method.bounds_inner or 1),
    )
    paths = limits.ceil_div(solve.paths, _NEARBY_FACTOR)
    return dataclasses.replace(solve, method=method, paths=paths)


def choose_sizes(
    problem: CheckedProblem,
    paths: int | None,
    request: Request,
    max_discount: float | None,
    max_work: float,
) -> Sizes:
    """From a user's arguments. It refuses a solve that would pass a limit."""
    method = _first_fit(problem, request)
    blank = ValueTable.blank(method, 0)
    cap = _discount_cap(problem, max_discount)
    solve = FixedSolve(method, paths=0, max_discount=cap)
    kernel = solve.kernel(problem, blank)
    affordable = 2 ** round(math.log2(_BOUNDS_WORK * kernel.paths / kernel.cost().work))
    usual_paths = int(np.clip(affordable, _LEAST_PATHS, _MOST_PATHS))
    if paths is None:
        paths = usual_paths
    solve = dataclasses.replace(solve, paths=checks.integer("paths", paths))

    training = solve.training(problem, request.start)
    work = training.work + solve.blocks(kernel) * kernel.cost().work
    limits.check_work("optimum", work, max_work, "Use fewer paths or steps")
    advice = "Use fewer steps, or a smaller state"
    limits.check_memory("The fit", training.memory(1), limits.MEMORY, advice, lift=None)

    steps = problem.steps if cap is None else math.ceil(_GRADIENT_LIVES / (1 - cap))
    plain_paths = math.ceil(_gradient_paths(problem, solve, steps))
    one_path = PathwiseKernel(with_last_date(problem, steps), blank, None, ()).cost()
    block = max(min(batch_width(one_path, problem.platform), plain_paths), _LEAST_GRADIENT_BLOCK)
    return Sizes(
        solve=solve,
        nearby=_nearby(solve, affordable),
        gradient_blocks=limits.ceil_div(plain_paths, block),
        gradient_block=block,
        gradient_steps=steps,
        full_size=solve.paths >= usual_paths,
    )
