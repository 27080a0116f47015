"""`value` and `terms`: results as pure functions of `problem.params`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData
from jaxos.batching.chunks import Kernel, mean_over_blocks
from jaxos.batching.runner import batch_width, default_platform
from jaxos.expansion.fitted_bounds import levels_key, plan_levels
from jaxos.expansion.levels import Levels, check_levels
from jaxos.expansion.recursion import visits
from jaxos.expansion.term import Sizes, block_size, plan_terms, term_key
from jaxos.fitting.result import Fit, check_fit, control_variate_of
from jaxos.kinds.checking import check_problem
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sensitivity.guards import once_differentiable, warning_of_jumps
from jaxos.sensitivity.kernels import Earning, opens
from jaxos.tracing import faults


@functools.partial(jax.jit, static_argnames=("blocks", "width"))
def _means(kernel: Kernel, key: KeyData, blocks: int, width: int) -> Any:
    means = mean_over_blocks(kernel, key, blocks, width)
    return jax.tree.map(
        lambda mean: mean + 0 * means.diagnostics.rewards, means
    )  # A fault on any date shows.


def _estimated(kernel: Any, key: KeyData, blocks: int, kept_visits: int) -> Any:
    """The means of a kernel's statistics."""
    cost = kernel.cost()
    limits.check_memory(
        "One block of paths", cost.memory, limits.MEMORY, "Use smaller inner sizes", lift=None
    )
    # Reverse mode keeps what a batch computed at every date that it visited.
    kept = cost._replace(memory=cost.memory * kept_visits)
    width = min(batch_width(kept, default_platform()), blocks)
    run = functools.partial(_means, key=key, blocks=blocks, width=width)
    means = run(kernel)
    if not checks.is_traced(means) and not faults.all_finite(means):
        faults.explain(kernel, run)
    return jax.tree.map(once_differentiable, means)


@streams.key_first
def value(
    key: Any,
    problem: Problem | Switching,
    fit: Fit,
    *,
    paths: int = 4096,
    max_work: float = limits.MAX_WORK,
) -> Array:
    """What the rule of `fit` earns, as a scalar that `jit`, `vmap`, `grad` and `jvp` can transform.

    It is close to the optimum as far as `fit` suits `problem.params`. The derivative holds the stopping decisions
    still, which is right at the optimal rule if rewards are continuous in `params`. Where they may jump, it warns.
    A second derivative is an error. Use `greeks` for both. Under a transformation, a fault gives NaN.

    >>> key, problem = jax.random.key(0), jaxos.models.put(spot=40, dates=4)
    >>> learned = jaxos.fit(key, problem)
    >>> delta = jax.grad(lambda spot: jaxos.value(key, jaxos.models.put(spot=spot, dates=4), learned))(40.0)
    >>> round(float(delta), 1)
    -0.4
    """
    checked, paths = (
        check_problem(problem).only("value", switching=True).on(default_platform()),
        checks.integer("paths", paths),
    )
    kernel = Earning.of(warning_of_jumps(checked), check_fit("fit", fit, checked))
    kernel = dataclasses.replace(kernel, block=block_size(paths, kernel.block))
    blocks = -(-paths // kernel.block)
    limits.check_work("The value", blocks * kernel.cost().work, max_work, "Use fewer paths")
    means = _estimated(
        kernel, streams.derive(streams.key_data(key), "value"), blocks, checked.steps + 1
    )
    return checked.sign * (
        jnp.maximum(means.earned, means.opening) if opens(checked) else means.earned
    )


@streams.key_first
def terms(
    key: Any,
    problem: Problem,
    *,
    depth: int = 2,
    paths: Sizes = None,
    inner: Sizes = None,
    warm_start: Fit | None = None,
    levels: Levels | None = None,
    max_work: float = limits.MAX_WORK,
) -> Array:
    """L_1 to L_depth as one array that `jit`, `vmap` and `grad` can transform.

    With the same key and sizes, it gives the means of `expand`. Derivatives are as for `value`. With the
    `levels` of a fitted expansion it uses those, and holds them still.

    >>> jaxos.terms(jax.random.key(0), jaxos.models.iid_uniform(4), depth=2, paths=4096, inner=16).shape
    (2,)
    """
    checked, words = (
        check_problem(problem).only("terms").on(default_platform()),
        streams.key_data(key),
    )
    if levels is not None:
        levels = check_levels(
            levels, warning_of_jumps(checked), checks.integer("depth", depth), warm_start
        )
        climbing, count = plan_levels(levels, paths, inner)
        limits.check_work(
            f"The expansion to depth {depth}",
            count * climbing.cost().work,
            max_work,
            "Use fewer paths",
        )
        climbing = dataclasses.replace(climbing, differentiable=True)
        return (
            checked.sign
            * _estimated(climbing, levels_key(words), count, depth * (checked.steps + 1)).terms
        )
    start = control_variate_of(checked, warm_start, differentiable=True)
    plan = plan_terms(warning_of_jumps(checked), depth, paths, inner, start, max_work, usual=3e9)
    kernels = [
        (dataclasses.replace(kernel, differentiable=True), blocks) for kernel, blocks in plan
    ]
    means = [
        _estimated(
            kernel, term_key(words, k), blocks, visits(checked.steps, (2,) * (k - 1))
        ).estimand
        for k, (kernel, blocks) in enumerate(kernels, 1)
    ]
    return checked.sign * jnp.stack(means)
