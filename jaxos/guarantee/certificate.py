"""`certify`: the two bounds of `solve`, with the empirical Bernstein inequality for the normal approximation.

The proof is in docs/paper.md.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxos import checks, limits
from jaxos.batching.runner import Devices, Runner
from jaxos.expansion.bounds import BoundsKernel, rounding
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.result import Fit, FittedPolicy, check_fit
from jaxos.fitting.value_function import ValueTable
from jaxos.guarantee.ranges import confined, range_errors
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver.search import TARGET_WORK, Search
from jaxos.solver.trial import Setting, Trial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import most_weight


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate:
    """The result of `certify`.

    Attributes:
        value: The middle of `interval`.
        interval: With probability `1 - delta`, it holds both the optimum and what `policy` earns.
        policy: The stopping rule.
        converged: Whether `value` is within `epsilon` of both ends. The interval holds either way.
        paths: The independent paths behind it.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.certify(jax.random.key(0), problem, epsilon=0.02, delta=1e-6, reward_range=(0, 1)).converged
    True
    """

    value: float
    interval: tuple[float, float]
    policy: FittedPolicy = dataclasses.field(repr=False)
    converged: bool
    paths: int


def bernstein(deviation: float, span: float, count: float, delta: float) -> float:
    """The one-sided margin of Maurer and Pontil (2009, Theorem 4) for a mean of samples in a range of length `span`."""
    log = math.log(2) - math.log(delta)
    return deviation * math.sqrt(2 * log / count) + 7 * span * log / (3 * (count - 1))


@dataclasses.dataclass(frozen=True)
class _Certainty:
    problem: CheckedProblem
    low: float  # The range of the rewards that the library maximises.
    high: float
    epsilon: float
    delta: float
    allows_importance_sampling = False  # Weights would stretch the range.

    def rounds(self, values: ValueTable) -> int:
        return 1  # The range term falls with the number of paths, so each should be cheap.

    def kernel(self, setting: Setting) -> BoundsKernel:
        values, rounds = setting.values, setting.rounds
        ends, span = np.array([self.low, self.high], jnp.result_type(float)), self.high - self.low
        values = dataclasses.replace(values, limits=ends, floor=np.minimum(values.floor, ends[1]))
        return BoundsKernel(
            self.problem, ControlVariate.of(self.problem, values, rounds), 1, ends + [-span, span]
        )  # noqa: RUF005

    def target(self, trial: Trial) -> float:
        return 2 * self.epsilon

    def margins(self, trial: Trial, blocks: np.ndarray, attempt: int) -> tuple[float, float]:
        # A one-step mean with uneven weights can overshoot the range, by the most that those weights sum to.
        span, share = (
            (self.problem.steps * most_weight(self.problem) + 2) * (self.high - self.low),
            self.delta / (2 * attempt * (attempt + 1)),
        )
        bracket = trial.bracket
        below, above = (
            bernstein(side.deviation, span, blocks[0], share)
            for side in (bracket.lower, bracket.upper)
        )
        return below + rounding(self.problem, bracket), above + rounding(self.problem, bracket)

    def growth(self, trial: Trial) -> float:
        return 0


@streams.key_first
def certify(
    key: Any,
    problem: Problem,
    *,
    epsilon: float,
    delta: float,
    reward_range: Sequence[float],
    fit: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Certificate:
    """The optimum to within `epsilon` with probability `1 - delta`, with no normal approximation.

    Every reward must lie in `reward_range`, a pair; one seen outside it is an error. If `max_work` runs out first,
    the interval is wider and `converged` is False. The other arguments are as for `solve`.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> certificate = jaxos.certify(jax.random.key(0), problem, epsilon=0.02, delta=1e-6, reward_range=(0, 1))
    >>> abs(certificate.value - 0.74173) <= 0.02
    True
    """
    checked = check_concrete("certify", "jaxos.value", problem, key, fit).only(
        "certify", accruing=False
    )
    runner = Runner(devices, memory, progress)
    if np.shape(reward_range) != (2,):
        raise TypeError(
            f"reward_range must be a pair (low, high), but got {checks.describe(reward_range)}."
        )
    low, high = (checks.real("Each end of reward_range", end) for end in reward_range)
    if low >= high:
        raise ValueError(
            f"reward_range must be (low, high) with low < high, but got ({low:g}, {high:g})."
        )
    ends = (-high, -low) if checked.minimize else (low, high)
    goal = _Certainty(
        confined(checked, low, high).on(runner.platform),
        *ends,
        checks.positive("epsilon", epsilon),
        checks.probability("delta", delta),
    )
    values = None if fit is None else check_fit("fit", fit, checked)
    budget = (
        limits.usual(TARGET_WORK, runner.platform)
        if max_work is None
        else checks.limit("max_work", max_work)
    )
    words = streams.derive(streams.key_data(key), "certify")
    search = Search(goal.problem, words, goal, runner, budget, values, depth=1)
    search.check(limits.MAX_WORK if max_work is None else budget)
    try:
        with range_errors(low, high, "Give a reward_range that holds every reward."):
            trial = search.run()
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None  # A sample that was cut short certifies nothing.
    (below, above), bracket = goal.margins(trial, trial.blocks, search.attempts), trial.bracket
    bounds = np.clip([bracket.lower.mean - below, bracket.upper.mean + above], *ends)
    low, high = sorted((checked.sign * bounds).tolist())
    policy = Fit(checked, trial.kernels[0].control_variate.values).policy
    return Certificate(
        (low + high) / 2, (low, high), policy, high - low <= 2 * goal.epsilon, int(trial.blocks[0])
    )
