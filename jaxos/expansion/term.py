"""The kernel for one term of the expansion: what it costs, and the sizes that it runs at."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import SCALAR, KeyData
from jaxos.batching.chunks import Sampler, path_means
from jaxos.expansion.recursion import Recursion, visits, weighted
from jaxos.expansion.walks import turns
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

Sizes = int | Sequence[int] | None
BLOCK = 32
_LINEAR = 'Use method="fitted", whose cost grows linearly with the depth'
MAX_DEPTH = 10  # The program doubles in size with each level.


class Sampled(NamedTuple):
    """The statistics of a kernel with one estimate."""

    estimand: Any = SCALAR
    diagnostics: Diagnostics = Diagnostics()


def recursion_cost(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    inner: Sequence[int],
    block: int,
) -> Cost:
    """What one block takes to go through all the dates, with levels of the sizes `inner` below it."""
    facts, steps, lanes = problem.facts, problem.steps, block * math.prod(inner)
    width = 8 * (facts.widest + len(inner) + 1)
    date = Cost(block * facts.path_work, 3 * block * width, block * width)
    if control_variate:
        date = control_variate.cost(problem, block)
    count = turns(problem) if problem.infinite_horizon else min(visits(steps, inner), 10**300)
    noise = facts.noise_work * (steps or count) * (block + sum(inner))
    if isinstance(problem.given.step, OracleStep) and not control_variate:
        noise += facts.noise_work * count  # Its draws are shared by a block, but not by dates.
    banks = 16 * steps * facts.widest * sum(inner)
    return Cost(
        count * date.work + noise,
        date.memory * lanes / block + banks,
        date.cache_bytes * lanes / block,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The kernel for L_k, where `inner` holds the k - 1 inner sizes."""

    problem: CheckedProblem
    control_variate: ControlVariate | None
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def layout(self) -> Sampled:
        return Sampled()

    def cost(self) -> Cost:
        return recursion_cost(self.problem, self.control_variate, self.inner, self.block)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = martingale_of(dynamics, self.control_variate)

        def sample(keys: KeyData) -> Sampled:
            paths, _, diagnostics = Recursion(
                dynamics, martingale, keys, self.inner, self.differentiable
            ).walk(self.block)
            return path_means(Sampled(weighted(paths.maxima[-1], paths.weight), diagnostics))

        return sample


def usual_block(problem: CheckedProblem, control_variate: ControlVariate | None) -> int:
    return control_variate.block(problem) if control_variate else BLOCK


def block_size(paths: int, most: int) -> int:
    """The paths in a block: fewer than `most` where there would be too few blocks for a standard error."""
    return min(most, 2 ** max(int(math.log2(paths / 32)), 0))


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise limits.TooExpensive(
            f"Level {depth} is past the limit of {MAX_DEPTH}: the compiled program doubles with each level. "
            f"{_LINEAR}, a warm start, or jaxos.exact.expand on a small tree."
        )


def inner_sizes(
    problem: CheckedProblem, control_variate: ControlVariate | None, levels: int, inner: Sizes
) -> tuple[int, ...]:
    """The user's `inner` for `levels` levels, or the largest size from 16 to 256 that keeps one path quick."""
    check_depth(levels + 1)
    if inner is not None:
        return checks.integers("inner", inner, levels, "one for each level below the deepest")
    quick = (
        n
        for n in (256, 128, 64, 32)
        if recursion_cost(problem, control_variate, (n,) * levels, 1).work < 2e8
    )
    return (next(quick, 16),) * levels


def plan_terms(
    problem: CheckedProblem,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    control_variate: ControlVariate | None,
    max_work: float,
    usual: float,
) -> list[tuple[Term, int]]:
    """Each term's kernel and its number of blocks. Without `paths`, each gets about the `usual` work."""
    depth = checks.integer("depth", depth)
    sizes = inner_sizes(problem, control_variate, depth - 1, inner)
    block = usual_block(problem, control_variate)
    each = [
        recursion_cost(problem, control_variate, sizes[:k], block).work / block
        for k in range(depth)
    ]
    if paths is None:
        paths = [
            int(np.clip(limits.usual(usual, problem.platform) / work, 512, 2**20)) for work in each
        ]
    counts = checks.integers("paths", paths, depth, "one for each term", least=2)
    work = sum(count * one for count, one in zip(counts, each, strict=True))
    advice = f"{_LINEAR}. Or lower depth, paths or inner, use a warm start"
    limits.check_work(f"The expansion to depth {depth}", work, max_work, advice)
    kernels = [
        Term(problem, control_variate, sizes[:k], block_size(count, block))
        for k, count in enumerate(counts)
    ]
    return [
        (kernel, -(-count // kernel.block)) for kernel, count in zip(kernels, counts, strict=True)
    ]


def term_key(key: KeyData, k: int) -> KeyData:
    return streams.derive(key, f"term {k}")
