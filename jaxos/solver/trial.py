"""One run of the bounds, and what the driver is aiming at."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxos.batching.chunks import Kernel
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.method import Method, having
from jaxos.problem.laws import COUNT
from jaxos.sampling import sobol
from jaxos.sampling.estimate import Moments
from jaxos.solver import tuning
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions
from jaxos.tracing.source import numbers

PerTerm: TypeAlias = Float[np.ndarray, " terms"]
"""A number for each term of the expansion. The first term's run gives both bounds."""

_LEAST_SHARE = 1e-3  # Added to each term's relative deviation, so that all terms get some paths.


class Setting(NamedTuple):
    """All that the driver chooses about a run, but its size."""

    method: Method  # With its sizes.
    values: ValueTable
    depth: int = 1  # The terms of the expansion.
    shift: Directions | None = None  # The drift shift of importance sampling.


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run of a setting.

    Attributes:
        setting: What was run.
        kernels: The `BoundsKernel`, and then a kernel for each deeper term.
        bracket: The moments of both bounds.
        deeper: The moments of each deeper term.
        extensible: Whether the next run of its setting adds to it, and does not start afresh.
    """

    setting: Setting
    kernels: Sequence[Kernel]
    bracket: BoundStatistics
    deeper: Sequence[Moments]
    extensible: bool = False

    @property
    def bounds_kernel(self) -> BoundsKernel:
        kernel = self.kernels[0]
        assert isinstance(kernel, BoundsKernel)
        return kernel

    @property
    def terms(self) -> list[Moments]:
        """The terms that sum to the upper bound."""
        return [self.bracket.upper, *self.deeper]

    @property
    def blocks(self) -> PerTerm:
        return np.array([moments.blocks for moments in self.terms], float)

    @property
    def bounds_blocks(self) -> float:
        """The blocks of the first term, whose run gives both bounds."""
        return self.blocks[0]

    @functools.cached_property
    def work_per_block(self) -> PerTerm:
        return work_per_block(self.kernels)

    @property
    def work(self) -> float:
        return float(self.blocks @ self.work_per_block)

    @property
    def kept_work(self) -> float:
        """What the next run of its setting has for nothing."""
        return self.extensible * self.work

    def after(self, earlier: "Trial") -> "Trial":
        """This run, with the paths of the `earlier` one of its setting if that is extensible."""
        if not earlier.extensible:
            return self
        bracket, deeper = jax.tree.map(
            Moments.merge,
            (earlier.bracket, list(earlier.deeper)),
            (self.bracket, list(self.deeper)),
            is_leaf=lambda node: isinstance(node, Moments),
        )
        return dataclasses.replace(self, bracket=bracket, deeper=deeper)

    @property
    def gap(self) -> float:
        """The upper bound less the lower."""
        return float(self.bracket.gap.mean + sum(moments.mean for moments in self.deeper))

    def could_gain_by_shift(self, growth: float) -> bool:
        """Whether its reward has a long tail or is rare, so that it needs that much `growth`."""
        problem = self.bounds_kernel.problem
        rewards = self.bracket.diagnostics.rewards
        has_tail = growth > 0 or rewards.blocks > tuning.LONG_TAIL * rewards.events
        # Jumps make a tail that no shift reaches, so a larger sample is tried first.
        is_beyond_jumps = COUNT not in problem.facts.roles or growth >= tuning.GROWTH**2
        can_shift = numbers(problem).any() and self.setting.depth == 1
        return bool(can_shift and has_tail and is_beyond_jumps)

    def with_more_inner(self) -> Setting | None:
        """Its setting with more exact inner means, unless they are exact sums or at their limit."""
        samples = self.bounds_kernel.control_variate.samples
        if samples.design is None or tuning.GROWTH * samples.rounds > sobol.MAX_ROUNDS:
            return None
        inner = tuning.GROWTH * (self.setting.method.bounds_inner or 1)
        return self.setting._replace(method=having(self.setting.method, bounds_inner=inner))

    def with_one_more_term(self) -> Setting | None:
        """Its setting with one more term of the expansion, if there can be one."""
        setting = self.setting
        problem = self.bounds_kernel.problem
        deepest = min(problem.decisions.most_terms, tuning.DEEPEST)
        if setting.depth >= deepest or setting.shift is not None or problem.may_forbid:
            return None
        return setting._replace(depth=setting.depth + 1)

    def with_perfect_martingale(self, kernel: Kernel) -> "Trial":
        """This run as it would be with no gap and no variance, at the cost of `kernel`."""
        perfect = self.bracket._replace(
            lower=_without_variance(self.bracket.lower), upper=_without_variance(self.bracket.upper)
        )
        assert isinstance(kernel, BoundsKernel)
        kernel = dataclasses.replace(kernel, block=self.bounds_kernel.block)
        return Trial(self.setting, [kernel], perfect, deeper=[]).without_gap()

    def without_gap(self) -> "Trial":
        """This run as it would be if sampling noise were all of its width."""
        gap = _without_variance(self.bracket.gap)
        bracket = self.bracket._replace(gap=gap._replace(mean=np.zeros_like(gap.mean)))
        return Trial(self.setting, kernels=[self.bounds_kernel], bracket=bracket, deeper=[])

    def with_diagnostics_of(self, rival: "Trial") -> "Trial":
        """This pilot, with what a larger one has seen of the rewards. No fit changes those."""
        alike = rival.bounds_kernel.paths == self.bounds_kernel.paths
        if not alike or rival.bracket.diagnostics.rewards.blocks <= self.bounds_blocks:
            return self
        bracket = self.bracket._replace(diagnostics=rival.bracket.diagnostics)
        return dataclasses.replace(self, bracket=bracket)

    def blocks_per_work(self) -> PerTerm:
        """The split of one operation among the terms that gives the least variance (Neyman's)."""
        deviations = np.array([moments.deviation for moments in self.terms])
        deviations[0] += self.bracket.lower.deviation
        if deviations.max() > 0:
            deviations /= deviations.max()
        shares = (deviations + _LEAST_SHARE) / np.sqrt(self.work_per_block)
        return shares / (shares @ self.work_per_block)


def work_per_block(kernels: Sequence[Kernel]) -> PerTerm:
    return np.array([kernel.cost().work for kernel in kernels])


def _without_variance(moments: Moments) -> Moments:
    return moments._replace(squares=np.zeros_like(moments.squares))


class Goal(Protocol):
    """A kind of interval, and the width that it should reach."""

    @property
    def problem(self) -> CheckedProblem: ...

    @property
    def allows_importance_sampling(self) -> bool:
        """Whether its paths may be weighted."""

    @property
    def extends_runs(self) -> bool:
        """Whether a run that falls short may be made longer, by a size that it has chosen."""

    def kernel(self, setting: Setting) -> BoundsKernel:
        """The kernel for both bounds."""

    def target(self, trial: Trial) -> float:
        """The width to reach, which may depend on the value that `trial` found."""

    def margins(self, trial: Trial, blocks: PerTerm, attempt: int) -> tuple[float, float]:
        """How far the interval would reach below and above the bounds, with this many blocks.

        `attempt` counts the runs on fresh keys. It is 0 for the first pilot.
        """

    def growth(self, trial: Trial) -> float:
        """The factor by which the sample must grow before it can be trusted, or 0."""
