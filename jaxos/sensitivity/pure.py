"""`value` and `terms`: results as pure functions of `problem.params`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos.batching.chunks import Kernel, Sampler, mean_over_blocks
from jaxos.batching.runner import batch_width
from jaxos.bounds import Stopped
from jaxos.core import checks, faults, limits, streams, support
from jaxos.core.dynamics import Dynamics
from jaxos.core.limits import Cost
from jaxos.core.problem import Problem, sign
from jaxos.core.profile import admit
from jaxos.expansion import Sizes, admit_warm_start, block_size, plan_terms, recursion_cost, term_key
from jaxos.recursion import Paths, Recursion, Seen, visits, weighted
from jaxos.sensitivity.guards import once_differentiable, warning_of_jumps
from jaxos.warm_start.fitting import Fit, admit_fit
from jaxos.warm_start.martingale import FittedMartingale, WarmStart

SAMPLES = 64  # One-step samples for the martingale.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Earning:
    """The differentiable kernel for Z - M where the fit's rule stops. Its decisions have no derivative."""

    problem: Problem
    warm_start: WarmStart
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> int:
        return 1 + support.ROWS

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.warm_start, (), self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale, baseline = FittedMartingale(dynamics, self.warm_start), self.warm_start.values.table[0, -1]

        def observe(stopped: Stopped, paths: Paths, seen: Seen, t: Array) -> Stopped:
            return stopped.offer(seen.advised, weighted(seen.reward - paths.martingale, paths.weight, baseline))

        def sample(keys: streams.Words) -> Array:
            recursion = Recursion(dynamics, martingale, keys, differentiable=True)
            _, stopped, witness = recursion.walk(self.block, observe, Stopped.none((keys.shape[1], self.block)))
            return jnp.concatenate([stopped.earned[None], witness]).mean(axis=2)

        return sample


@functools.partial(jax.jit, static_argnames=("blocks", "width"))
def _mean(kernel: Kernel, key: streams.Words, blocks: int, width: int) -> Array:
    means = mean_over_blocks(kernel, key, blocks, width)
    return means[0] + 0 * means[support.REWARDS]  # A fault on any date shows.


def _estimated(kernel: Any, key: streams.Words, blocks: int) -> Array:
    """The mean of a kernel's first row, in the user's sign."""
    cost = kernel.cost()
    limits.check_memory("One block of paths", cost.memory, limits.MEMORY, "Use smaller inner sizes", lift=None)
    # Reverse mode keeps what a batch computed at every date that it visited.
    kept = cost._replace(memory=cost.memory * visits(kernel.problem.steps, (2,) * len(getattr(kernel, "inner", ()))))
    run = functools.partial(_mean, key=key, blocks=blocks, width=min(batch_width(kept, jax.default_backend()), blocks))
    mean = run(kernel)
    if not checks.is_traced(mean) and not faults.all_finite(mean):
        faults.explain(kernel, run)
    return once_differentiable(sign(kernel.problem) * mean)


@streams.key_first
def value(key: Any, problem: Problem, fit: Fit, *, paths: int = 4096, max_work: float = limits.MAX_WORK) -> Array:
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
    problem, paths = admit(problem), checks.integer("paths", paths)
    warm_start = WarmStart.of(problem, admit_fit("fit", fit, problem), None, SAMPLES)
    kernel = Earning(warning_of_jumps(problem), warm_start, block_size(paths, warm_start.block(problem)))
    blocks = -(-paths // kernel.block)
    limits.check_work("The value", blocks * kernel.cost().work, max_work, "Use fewer paths")
    return _estimated(kernel, streams.derive(streams.words(key), "value"), blocks)


@streams.key_first
def terms(
    key: Any,
    problem: Problem,
    *,
    depth: int = 2,
    paths: Sizes = None,
    inner: Sizes = None,
    warm_start: Fit | None = None,
    max_work: float = limits.MAX_WORK,
) -> Array:
    """L_1 to L_depth as one array that `jit`, `vmap` and `grad` can transform.

    With the same key and sizes, it gives the means of `expand`. Derivatives are as for `value`.

    >>> jaxos.terms(jax.random.key(0), jaxos.models.iid_uniform(4), depth=2, paths=4096, inner=16).shape
    (2,)
    """
    problem, words = admit(problem), streams.words(key)
    start = admit_warm_start(problem, warm_start, differentiable=True)
    plan = plan_terms(warning_of_jumps(problem), depth, paths, inner, start, max_work, usual=3e9)
    kernels = [(dataclasses.replace(kernel, differentiable=True), blocks) for kernel, blocks in plan]
    return jnp.stack([_estimated(kernel, term_key(words, k), blocks) for k, (kernel, blocks) in enumerate(kernels, 1)])
