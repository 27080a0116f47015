"""The kernel for one nested term of the expansion: what it costs, and the sizes that it runs at."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import SCALAR, KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.devices import dates_in_batch
from jaxos.expansion.recursion import Recursion, visits
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import with_score
from jaxos.limits import Cost, ceil_div
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

Sizes = int | Sequence[int] | None
"""A user's `paths` or `inner`: one number for all levels, one for each, or None for the default."""

BLOCK = 32  # The paths in a block, where there is no control variate.
MAX_DEPTH = 10  # The program doubles in size with each level.
_LEAST_BLOCKS = 32  # For a standard error.
# The default inner size is the first of these that keeps one outer path below `_QUICK_PATH_WORK`.
_INNER_SIZES = (256, 128, 64, 32)
_LEAST_INNER_SIZE = 16
_QUICK_PATH_WORK = 2e8
# The range of the default number of outer paths.
_LEAST_PATHS = 512
_MOST_PATHS = 2**20
_MOST_VISITS = 10**300  # A larger count would overflow a float.
_USE_FITTED = 'Use method="fitted", whose cost grows linearly with the depth'


class TermStatistics(NamedTuple):
    """The statistics of a kernel with one estimate."""

    estimand: Statistic = SCALAR
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The kernel for L_k, where `inner` holds the k - 1 inner sizes.

    A batch holds `together` dates of the outer paths, each with all its conditioned paths.
    """

    problem: CheckedProblem
    control_variate: ControlVariate | None
    inner: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block: int = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})
    together: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def layout(self) -> TermStatistics:
        return TermStatistics()

    def cost(self) -> Cost:
        by_date = recursion_cost(self.problem, self.control_variate, self.inner, self.block)
        return by_date.side_by_side(self.together)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = martingale_of(dynamics, self.control_variate)

        def sample(keys: KeyData) -> TermStatistics:
            recursion = Recursion(dynamics, martingale, keys, self.inner, self.differentiable)
            paths, diagnostics = recursion.walk(self.block, self.together)
            maximum = with_score(paths.maxima[-1], paths.weight)
            return path_means(TermStatistics(estimand=maximum, diagnostics=diagnostics))

        return sample


def _date_cost(
    problem: CheckedProblem, control_variate: ControlVariate | None, levels: int, block: int
) -> Cost:
    """The cost of one date, for a block of paths that each carry `levels` running maxima."""
    if control_variate is not None:
        return control_variate.cost(problem, block)
    cache_bytes = block * 8 * (problem.facts.widest + levels)
    return Cost(
        work=block * problem.facts.path_work, memory=3 * cache_bytes, cache_bytes=cache_bytes
    )


def recursion_cost(
    problem: CheckedProblem,
    control_variate: ControlVariate | None,
    inner: Sequence[int],
    block: int,
) -> Cost:
    """The cost of one block over all the dates, with conditioned paths of the sizes `inner`."""
    facts = problem.facts
    date = _date_cost(problem, control_variate, len(inner) + 1, block)
    dates_visited = problem.horizon.dates_per_lane
    if inner:
        dates_visited = min(visits(problem.steps, inner), _MOST_VISITS)
    dates_drawn = problem.steps or dates_visited

    # Each level draws one bank of noise, which all the block's paths and dates share.
    noise_work = facts.noise_work * dates_drawn * (block + sum(inner))
    bank_bytes = 16 * problem.steps * facts.widest * sum(inner)
    if isinstance(problem.given.step, OracleStep) and control_variate is None:
        noise_work += facts.noise_work * dates_visited  # An oracle's dates share no draws.

    branches = math.prod(inner)
    return Cost(
        work=dates_visited * date.work + noise_work,
        memory=date.memory * branches + bank_bytes,
        cache_bytes=date.cache_bytes * branches,
    )


def usual_block(problem: CheckedProblem, control_variate: ControlVariate | None) -> int:
    return BLOCK if control_variate is None else control_variate.block(problem)


def block_size(paths: int, most: int) -> int:
    """The paths in a block: `most`, unless that leaves too few blocks for a standard error."""
    doublings = max(int(math.log2(paths / _LEAST_BLOCKS)), 0)
    return min(most, 2**doublings)


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise limits.TooExpensive(
            f"Level {depth} is past the limit of {MAX_DEPTH}: the compiled program doubles with "
            f"each level. {_USE_FITTED}, a warm start, or jaxos.exact.expand on a small tree."
        )


def inner_sizes(
    problem: CheckedProblem, control_variate: ControlVariate | None, levels: int, inner: Sizes
) -> tuple[int, ...]:
    """The user's `inner` for `levels` levels, or the largest size that keeps one path quick."""
    check_depth(levels + 1)
    if inner is not None:
        return checks.integers("inner", inner, levels, "one for each level below the deepest")
    for size in _INNER_SIZES:
        sizes = (size,) * levels
        if recursion_cost(problem, control_variate, sizes, 1).work < _QUICK_PATH_WORK:
            return sizes
    return (_LEAST_INNER_SIZE,) * levels


def plan_terms(
    problem: CheckedProblem,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    control_variate: ControlVariate | None,
    max_work: float,
    usual: float,
) -> list[tuple[Term, int]]:
    """Each term's kernel and its number of blocks. Without `paths`, each gets the `usual` work."""
    depth = checks.integer("depth", depth)
    sizes = inner_sizes(problem, control_variate, depth - 1, inner)
    block = usual_block(problem, control_variate)
    path_work = [
        recursion_cost(problem, control_variate, sizes[:k], block).work / block
        for k in range(depth)
    ]
    if paths is None:
        budget = limits.usual(usual, problem.platform)
        paths = [int(np.clip(budget / work, _LEAST_PATHS, _MOST_PATHS)) for work in path_work]
    counts = checks.integers("paths", paths, depth, "one for each term", least=2)
    total = sum(count * work for count, work in zip(counts, path_work, strict=True))
    advice = f"{_USE_FITTED}. Or lower depth, paths or inner, use a warm start"
    limits.check_work(f"The expansion to depth {depth}", total, max_work, advice)

    plan = []
    for k, count in enumerate(counts):
        kernel = Term(problem, control_variate, inner=sizes[:k], block=block_size(count, block))
        blocks = ceil_div(count, kernel.block)
        # In a batch, no date can skip its conditioned paths, and all take as long as the earliest.
        # So dates only take the room that all the blocks leave.
        dates = problem.steps if k == 0 or problem.allowed[1:].all() else 1
        together = dates_in_batch(problem, dates, kernel.cost(), blocks)
        plan.append((dataclasses.replace(kernel, together=together), blocks))
    return plan


def term_key(key: KeyData, k: int) -> KeyData:
    return streams.derive(key, f"term {k}")
