"""`expand`: the terms of the expansion, each from its own paths, with standard errors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.chunks import Sampler
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.core import checks, limits, streams, support
from jaxos.core.archive import FilePath
from jaxos.core.dynamics import Dynamics
from jaxos.core.estimate import Estimate, Moments, partial_sums, scaled, stacked
from jaxos.core.limits import Cost
from jaxos.core.oracle import OracleStep
from jaxos.core.problem import Problem, sign
from jaxos.core.profile import admit_concrete, profile
from jaxos.recursion import Recursion, visits, weighted
from jaxos.warm_start.fitting import Fit, admit_fit
from jaxos.warm_start.martingale import WarmStart, martingale_of

Sizes = int | Sequence[int] | None
BLOCK = 32
MAX_DEPTH = 10  # The program doubles in size with each level.
_ROUNDS = 2  # Of one-step samples, for a warm start.


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """The first terms of the expansion, in the problem's own sign.

    Attributes:
        terms: L_1 to L_k, as an `Estimate` of arrays.
        bounds: Their partial sums E_1 to E_k. Each bounds an optimal reward from above, or a cost from below.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=1)
    >>> print(f"{expansion.bounds.mean[0]:.2f}")
    0.80
    """

    terms: Estimate
    bounds: Estimate

    def __str__(self) -> str:
        rows = [(str(k + 1), str(self.terms[k]), str(self.bounds[k])) for k in range(len(self.terms.mean))]
        return "\n".join(f"{k:>2}  {term:>22}  {bound:>22}" for k, term, bound in [("k", "L_k", "E_k"), *rows])


def summed(problem: Problem, terms: Sequence[Estimate]) -> Expansion:
    """From the terms of the rewards that the library maximises."""
    signed = scaled(stacked(list(terms)), sign(problem))
    return Expansion(signed, partial_sums(signed))


def recursion_cost(problem: Problem, warm_start: WarmStart | None, inner: Sequence[int], block: int) -> Cost:
    """What one block takes to go through all the dates, with levels of the sizes `inner` below it."""
    facts, steps, lanes = profile(problem), problem.steps, block * math.prod(inner)
    width = 8 * (facts.widest + len(inner) + 1)
    date = Cost(block * facts.path_work, 3 * block * width, block * width)
    if warm_start:
        date = warm_start.cost(problem, block)
    count = min(visits(steps, inner), 10**300)
    noise = facts.noise_work * steps * (block + sum(inner))
    if isinstance(problem.step, OracleStep) and not warm_start:  # Its draws are shared by a block, but not by dates.
        noise += facts.noise_work * count
    banks = 16 * steps * facts.widest * sum(inner)
    return Cost(count * date.work + noise, date.memory * lanes / block + banks, date.hot * lanes / block)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The kernel for L_k, where `inner` holds the k - 1 inner sizes."""

    problem: Problem
    warm_start: WarmStart | None
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def rows(self) -> int:
        return 1 + support.ROWS

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.warm_start, self.inner, self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = martingale_of(dynamics, self.warm_start)

        def sample(keys: streams.Words) -> Array:
            paths, _, witness = Recursion(dynamics, martingale, keys, self.inner, self.differentiable).walk(self.block)
            return jnp.concatenate([weighted(paths.maxima[-1], paths.weight)[None], witness]).mean(axis=2)

        return sample


def usual_block(problem: Problem, warm_start: WarmStart | None) -> int:
    return warm_start.block(problem) if warm_start else BLOCK


def block_size(paths: int, most: int) -> int:
    """The paths in a block: fewer than `most` where there would be too few blocks for a standard error."""
    return min(most, 2 ** max(int(math.log2(paths / 32)), 0))


def admit_warm_start(problem: Problem, learned: Fit | None, differentiable: bool = False) -> WarmStart | None:
    if learned is None:
        return None
    values = admit_fit("warm_start", learned, problem)
    return (
        WarmStart.of(problem, values, None, _ROUNDS * 32) if differentiable else WarmStart.of(problem, values, _ROUNDS)
    )


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise limits.TooExpensive(
            f"Level {depth} is past the limit of {MAX_DEPTH}: the compiled program doubles with each level. "
            "Use a warm start, or jaxos.exact.expand on a small tree."
        )


def inner_sizes(problem: Problem, warm_start: WarmStart | None, levels: int, inner: Sizes) -> tuple[int, ...]:
    """The user's `inner` for `levels` levels, or the largest size from 16 to 256 that keeps one path quick."""
    check_depth(levels + 1)
    if inner is not None:
        return checks.integers("inner", inner, levels, "one for each level below the deepest")
    quick = (n for n in (256, 128, 64, 32) if recursion_cost(problem, warm_start, (n,) * levels, 1).work < 2e8)
    return (next(quick, 16),) * levels


def plan_terms(
    problem: Problem,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    warm_start: WarmStart | None,
    max_work: float,
    usual: float,
) -> list[tuple[Term, int]]:
    """Each term's kernel and its number of blocks. Without `paths`, each gets about the `usual` work."""
    depth = checks.integer("depth", depth)
    sizes = inner_sizes(problem, warm_start, depth - 1, inner)
    block = usual_block(problem, warm_start)
    each = [recursion_cost(problem, warm_start, sizes[:k], block).work / block for k in range(depth)]
    if paths is None:
        paths = [int(np.clip(usual / work, 512, 2**20)) for work in each]
    counts = checks.integers("paths", paths, depth, "one for each term", least=2)
    work = sum(count * one for count, one in zip(counts, each, strict=True))
    advice = "Lower depth, paths or inner, use a warm start"
    limits.check_work(f"The expansion to depth {depth}", work, max_work, advice)
    kernels = [Term(problem, warm_start, sizes[:k], block_size(count, block)) for k, count in enumerate(counts)]
    return [(kernel, -(-count // kernel.block)) for kernel, count in zip(kernels, counts, strict=True)]


def term_key(key: streams.Words, k: int) -> streams.Words:
    return streams.derive(key, f"term {k}")


@streams.key_first
def expand(
    key: Any,
    problem: Problem,
    *,
    depth: int = 2,
    paths: Sizes = None,
    inner: Sizes = None,
    warm_start: Fit | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Expansion:
    """The terms L_1 to L_depth of Chen and Goldberg's expansion, and their partial sums.

    With Z^1 the reward and Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t], the term L_k is E[max_t Z^k_t].

    Args:
        paths: The outer paths: one number, or one for each term. By default each term gets some seconds' work.
        inner: The conditioned paths of a level: one number, or `depth - 1` of them, level 1 first. Small sizes
            loosen the bounds, and never break them.
        warm_start: A `Fit`. The expansion is then that of the reward less the fit's martingale.
        checkpoint, devices, memory, max_work, progress: As for `solve`.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=2, paths=2**16, inner=64)
    >>> expansion.bounds.mean.round(2)
    array([0.8 , 0.77])
    """
    problem = admit_concrete("expand", "jaxos.terms", problem, key, warm_start)
    runner, words = Runner(devices, memory, progress), streams.words(key)
    start = admit_warm_start(problem, warm_start)
    plan = plan_terms(problem, depth, paths, inner, start, max_work, usual=3e10)
    for kernel, _ in plan:
        runner.width(kernel.cost())
    if checkpoint is not None:
        settings = start, [(kernel.inner, kernel.block, blocks) for kernel, blocks in plan]
        runner.checkpoint = Checkpoint(checkpoint, "expand", words, problem, settings)
    samples: list[Moments] = []

    def result() -> Expansion:
        expansion = summed(problem, [moments.estimate()[0] for moments in samples])
        return Expansion(*support.vouched(problem, samples[0], [expansion.terms, expansion.bounds]))

    try:
        for kernel, _ in plan:
            runner.prepare(kernel)
        for k, (kernel, blocks) in enumerate(plan, 1):
            samples.append(runner.average(f"L_{k}", kernel, term_key(words, k), blocks))
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted) and interrupt.partial.blocks > 1:
            samples.append(interrupt.partial)
        raise Interrupted(result() if samples else None) from None
    return result()
