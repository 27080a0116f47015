"""`value` and `terms`: results as pure functions of `problem.params`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxos import checks, limits
from jaxos.aliases import Key, KeyData, Statistic
from jaxos.batching.chunks import Kernel, mean_over_blocks
from jaxos.batching.devices import batch_width, default_platform
from jaxos.expansion.fitted_bounds import levels_key, plan_levels
from jaxos.expansion.levels import Levels, check_levels
from jaxos.expansion.recursion import visits
from jaxos.expansion.term import Sizes, Term, block_size, plan_terms, term_key
from jaxos.fitting.result import Fit, check_fit, control_variate_of
from jaxos.kinds.checking import check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.problem.problem import Problem
from jaxos.problem.ranges import within_ranges
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sensitivity.blind_spots import lookout_for, zero_unless_blind
from jaxos.sensitivity.closures import Lifter
from jaxos.sensitivity.earnings import INNER_SAMPLES, EarningsKernel
from jaxos.sensitivity.guards import once_differentiable
from jaxos.sensitivity.parameters import check_domain
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem

_TERMS_WORK = 3e9  # The default work of `terms`.
_TERMS_PATHS = 2**17  # About as many plain paths as that buys.


@functools.partial(jax.jit, static_argnames=("blocks", "width"))
def _means(kernel: Kernel, key: KeyData, blocks: int, width: int) -> Statistic:
    """The kernel's named tuple of means. A fault on any date makes them all NaN."""
    means = mean_over_blocks(kernel, key, blocks, width)
    return jax.tree.map(lambda mean: faults.carry_nan(mean, means.diagnostics.rewards), means)


def _differentiable_means(kernel: Kernel, key: KeyData, blocks: int, dates: int) -> Statistic:
    """The means of a kernel whose paths each visit `dates`. Untraced, it names a fault."""
    cost = kernel.cost()
    advice = "Use smaller inner sizes"
    limits.check_memory("One block of paths", cost.memory, limits.MEMORY, advice, lift=None)
    # Reverse mode keeps what a batch computed at every date that it visited.
    reverse_cost = cost._replace(memory=cost.memory * dates)
    width = min(batch_width(reverse_cost, default_platform()), blocks)
    run = functools.partial(_means, key=key, blocks=blocks, width=width)
    means = run(kernel)
    if not checks.is_traced(means) and not faults.all_finite(means):
        faults.explain(kernel, run)
    return jax.tree.map(once_differentiable, means)


def _guarded(result: Array, problem: CheckedProblem, key: KeyData, plain_paths: int) -> Array:
    """`result` in the user's sign. It is NaN outside `ranges`, and refuses blind derivatives."""
    result = problem.sign * result
    # The result itself may be untraced, if paths see no derivative at all.
    if not (checks.is_traced(problem) or problem.facts.closes_over_tracers):
        return result
    lifter = Lifter(problem)
    lookout = lookout_for(lifter, plain_paths, problem.steps, problem.steps + 1)
    result += zero_unless_blind(lookout, lifter.inputs, key)
    return result * jnp.where(within_ranges(problem.given), 1, jnp.nan)


@streams.key_first
def value(
    key: Key,
    problem: Problem | Switching,
    fit: Fit,
    *,
    paths: int = 4096,
    max_work: float = limits.MAX_WORK,
) -> Float[Array, ""]:
    """What the rule of `fit` earns, as a scalar that `jit`, `vmap`, `grad` and `jvp` can transform.

    It is close to the optimum as far as `fit` suits `problem.params`. The derivative holds the
    stopping decisions still, which is right at the optimal rule. It is refused in an input that a
    payment jumps with, or that moves a rare chance, and so is a second derivative. Use `optimum` or
    `greeks` for those. Under `jit` or `vmap`, such a refusal, a fault and a number outside its
    range give NaN.

    >>> key = jax.random.key(0)
    >>> learned = jaxos.fit(key, jaxos.models.put(spot=40, dates=4))
    >>> def price(spot):
    ...     return jaxos.value(key, jaxos.models.put(spot=spot, dates=4), learned)
    >>> round(float(jax.grad(price)(40.0)), 1)
    -0.4
    """
    checked = require(check_problem(problem), "value", Need.OWN_PATHS, Need.LAST_DATE).on(
        default_platform()
    )
    check_domain(checked)
    paths = checks.integer("paths", paths)
    kernel = EarningsKernel.of(checked, check_fit("fit", fit, checked))
    kernel = dataclasses.replace(kernel, block=block_size(paths, kernel.block), differentiable=True)
    blocks = limits.ceil_div(paths, kernel.block)
    limits.check_work("The value", blocks * kernel.cost().work, max_work, "Use fewer paths")
    key_data = streams.derive(streams.key_data(key), "value")
    means = _differentiable_means(kernel, key_data, blocks, checked.steps + 1)
    earned = means.earned
    if checked.decisions.first_stop_apart:
        earned = jnp.maximum(earned, means.immediate)
    return _guarded(earned, checked, key_data, paths * INNER_SAMPLES)


def _fitted_terms(
    key: KeyData,
    problem: CheckedProblem,
    levels: Levels,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    max_work: float,
) -> Float[Array, " depth"]:
    """All the terms from one set of paths."""
    kernel, blocks = plan_levels(levels, paths, inner)
    work = blocks * kernel.cost().work
    limits.check_work(f"The expansion to depth {depth}", work, max_work, "Use fewer paths")
    kernel = dataclasses.replace(kernel, differentiable=True)
    return _differentiable_means(kernel, levels_key(key), blocks, depth * (problem.steps + 1)).terms


def _nested_term(key: KeyData, kernel: Term, blocks: int, level: int) -> Float[Array, ""]:
    """L_level, from its own paths."""
    kernel = dataclasses.replace(kernel, differentiable=True)
    # The kernel's memory counts its inner paths already, so small sizes stand in for them here.
    dates = visits(kernel.problem.steps, (2,) * (level - 1))
    return _differentiable_means(kernel, term_key(key, level), blocks, dates).estimand


@streams.key_first
def terms(
    key: Key,
    problem: Problem,
    *,
    depth: int = 2,
    paths: Sizes = None,
    inner: Sizes = None,
    warm_start: Fit | None = None,
    levels: Levels | None = None,
    max_work: float = limits.MAX_WORK,
) -> Float[Array, " depth"]:
    """L_1 to L_depth as one array that `jit`, `vmap` and `grad` can transform.

    With the same key and sizes, it gives the means of `expand`. Derivatives are as for `value`.
    With the `levels` of a fitted expansion it uses those, and holds them still.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.terms(jax.random.key(0), problem, depth=2, paths=4096, inner=16).shape
    (2,)
    """
    checked = require(check_problem(problem), "terms", Need.ONE_STOP, Need.LAST_DATE).on(
        default_platform()
    )
    key_data = streams.key_data(key)
    check_domain(checked)
    if levels is not None:
        depth = checks.integer("depth", depth)
        levels = check_levels(levels, checked, depth, warm_start)
        found = _fitted_terms(key_data, checked, levels, depth, paths, inner, max_work)
        return _guarded(found, checked, key_data, _TERMS_PATHS)
    control_variate = control_variate_of(checked, warm_start, differentiable=True)
    plan = plan_terms(checked, depth, paths, inner, control_variate, max_work, usual=_TERMS_WORK)
    means = [
        _nested_term(key_data, kernel, blocks, level)
        for level, (kernel, blocks) in enumerate(plan, 1)
    ]
    return _guarded(jnp.stack(means), checked, key_data, _TERMS_PATHS)
