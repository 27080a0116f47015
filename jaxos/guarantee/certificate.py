"""`certify`: the two bounds of `solve`, with an inequality in place of the normal approximation.

The proof is in docs/paper.md.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxos import checks
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Runner
from jaxos.expansion.bounds import BoundsKernel, rounding
from jaxos.fitting.control_variate import ControlVariate, in_rounds
from jaxos.fitting.result import Fit, FittedPolicy
from jaxos.guarantee.ranges import check_plain, confined, range_errors
from jaxos.methods.method import Method
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.driver import Driver
from jaxos.solver.solution import Solution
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

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> jaxos.certify(key, problem, epsilon=0.02, delta=1e-6, reward_range=(0, 1)).converged
    True
    """

    value: float
    interval: tuple[float, float]
    policy: FittedPolicy = dataclasses.field(repr=False)
    converged: bool
    paths: int


def bernstein(deviation: float, span: float, count: float, delta: float) -> float:
    """The one-sided margin for a mean of `count` samples in a range of length `span`.

    It is the empirical Bernstein inequality of Maurer and Pontil (2009, Theorem 4).
    """
    log = math.log(2) - math.log(delta)
    return deviation * math.sqrt(2 * log / count) + 7 * span * log / (3 * (count - 1))


@dataclasses.dataclass(frozen=True)
class _CertifiedGoal:
    """The driver's `Goal` for `certify`. The rewards that it maximises lie in `[low, high]`."""

    problem: CheckedProblem
    low: float
    high: float
    epsilon: float
    delta: float
    allows_importance_sampling = False  # Weights would stretch the range.
    extends_runs = False  # The inequality is for a size that was fixed beforehand.

    @property
    def width(self) -> float:
        return self.high - self.low

    def kernel(self, setting: Setting) -> BoundsKernel:
        """The value function is clipped to the range, and the bounds to one width beyond it."""
        ends = np.array([self.low, self.high], jnp.result_type(float))
        floor = np.minimum(setting.values.floor, ends.max())
        values = dataclasses.replace(setting.values, limits=ends, floor=floor)
        rounds, points = in_rounds(setting.method.bounds_inner)
        return BoundsKernel(
            problem=self.problem,
            control_variate=ControlVariate.of(self.problem, values, rounds, points, bounded=True),
            block=1,  # The inequality needs independent paths, so they share no inner samples.
            cut=ends + np.array([-self.width, self.width]),
        )

    def target(self, trial: Trial) -> float:
        return 2 * self.epsilon

    def margins(
        self, trial: Trial, blocks: Float[np.ndarray, " kernels"], attempt: int
    ) -> tuple[float, float]:
        if not attempt:  # None of `delta` is spent on a pilot.
            return math.inf, math.inf
        # An inner mean with uneven weights can overshoot the range, by the most that they sum to.
        span = (self.problem.steps * most_weight(self.problem) + 2) * self.width
        # These chances sum to `delta`, over both bounds of all attempts.
        chance = self.delta / (2 * attempt * (attempt + 1))
        (paths,) = blocks
        below = bernstein(trial.bracket.lower.deviation, span, paths, chance)
        above = bernstein(trial.bracket.upper.deviation, span, paths, chance)
        for_rounding = rounding(self.problem, trial.bracket)
        return below + for_rounding, above + for_rounding

    def growth(self, trial: Trial) -> float:
        return 0  # The inequality holds for rare rewards too, so no sample is in doubt.


def _check_range(reward_range: Sequence[float]) -> tuple[float, float]:
    if np.shape(reward_range) != (2,):
        raise TypeError(
            f"reward_range must be a pair (low, high), but got {checks.describe(reward_range)}."
        )
    low, high = (checks.real("Each end of reward_range", end) for end in reward_range)
    if low >= high:
        raise ValueError(
            f"reward_range must be (low, high) with low < high, but got ({low:g}, {high:g})."
        )
    return low, high


def _certificate(
    problem: CheckedProblem, goal: _CertifiedGoal, trial: Trial, attempt: int
) -> Certificate:
    below, above = goal.margins(trial, trial.blocks, attempt)
    bounds = [trial.bracket.lower.mean - below, trial.bracket.upper.mean + above]
    low, high = sorted((problem.sign * np.clip(bounds, goal.low, goal.high)).tolist())
    kernel = trial.bounds_kernel
    (paths,) = trial.blocks
    return Certificate(
        value=(low + high) / 2,
        interval=(low, high),
        policy=Fit(problem, kernel.control_variate.values).policy,
        converged=high - low <= 2 * goal.epsilon,
        paths=int(paths),
    )


@streams.key_first
def certify(
    key: Key,
    problem: Problem,
    *,
    epsilon: float,
    delta: float,
    reward_range: Sequence[float],
    method: Method | None = None,
    start: Fit | Solution | None = None,
    fit: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Certificate:
    """The optimum to within `epsilon` with probability `1 - delta`, with no normal approximation.

    Every reward must lie in `reward_range`, a pair; one seen outside it is an error. If `max_work`
    runs out first, the interval is wider and `converged` is False. The other arguments are as for
    `solve`.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> certificate = jaxos.certify(key, problem, epsilon=0.02, delta=1e-6, reward_range=(0, 1))
    >>> abs(certificate.value - 0.74173) <= 0.02
    True
    """
    checked = check_plain("certify", "jaxos.value", problem, key, fit)
    runner = Runner(devices, memory, progress)
    low, high = _check_range(reward_range)
    goal = _CertifiedGoal(
        problem=confined(checked, low, high).on(runner.platform),
        low=-high if checked.minimize else low,
        high=-low if checked.minimize else high,
        epsilon=checks.positive("epsilon", epsilon),
        delta=checks.probability("delta", delta),
    )
    plan = Plan.of(goal.problem, Request.of(checked, method, start, fit), runner)._replace(depth=1)
    key_data = streams.derive(streams.key_data(key), "certify")
    work = allowed_work(runner, goal.problem.platform, max_work, has_target=True)
    driver = Driver(goal, plan, key_data, runner, work)
    driver.check(refusal_limit(max_work))
    try:
        with range_errors(low, high, "Give a reward_range that holds every reward."):
            trial = driver.run()
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None  # A sample that was cut short certifies nothing.
    return _certificate(checked, goal, trial, driver.pilots.attempts)
