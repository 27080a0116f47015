"""`solve_paths`, and its result."""

import dataclasses
import math
import time
import warnings
from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from jaxos import checks, limits
from jaxos.aliases import Key
from jaxos.paths import dependence, diagnostics, folds, regression
from jaxos.paths.backward import BackwardPass
from jaxos.paths.basis import Basis
from jaxos.paths.policy import PathPolicy, rule_inside
from jaxos.paths.sample import Sample, check_sample, check_stop_at
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.solver import report

_FEWEST_TO_FIT = 3
_WORK_OF_AN_EIGENSYSTEM = 10  # Times the cube of its size.

INDEPENDENT = "that the paths are independent, and that no state looks ahead"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PathSolution(report.Report):
    """The result of `solve_paths`, in the rewards' own sign. It prints as a short report.

    Attributes:
        interval: The pair that holds the optimum with probability `confidence`.
        lower, upper: The two bounds. For a reward, `lower` is what rules fitted to other paths
            earn, and `upper` is the best date in hindsight, less the hedge. For a cost they swap.
        policy: The rule fitted to all paths, `policy(state, t, reward) -> bool`. Its
            `stopping_dates(states, rewards)` gives each path's date.
        martingales: How many were declared. With none, the bound in hindsight is perfect foresight.
        reliable: False if the reward is too rare or a martingale may drift. Also if the paths are
            fewer than 100, copies or overlapping windows, and then the interval is infinite.
        note: Why, if it is not reliable.
        confidence: The interval's level.
        paths: How many were given. One tenth serve only for fitting, and the bounds use the rest.
        seconds: The time taken, compilation included.
        recipe: From `jaxos paths`, the flags that made these arrays from a table. Else None.

    >>> draws = jax.random.uniform(jax.random.key(1), (4000, 4))
    >>> print(jaxos.solve_paths(jax.random.key(0), draws, draws))
    interval   [0.7..., 0.8...] at 95%
    lower      0.7... ± 0.003..., by rules fitted to other paths
    upper      0.79... ± 0.002..., by perfect foresight, which is loose: declare martingales...
    ...
    """

    interval: tuple[float, float]
    lower: Estimate
    upper: Estimate
    policy: PathPolicy
    martingales: int
    reliable: bool
    note: str
    confidence: float
    paths: int
    seconds: float
    recipe: dict[str, object] | None = None

    def _rows(self) -> list[report.Row]:
        rule = rule_inside(self.policy)
        by_rule = "by rules fitted to other paths"
        if self.martingales == 0:
            by_hindsight = "by perfect foresight, which is loose: declare martingales to tighten it"
        else:
            noun = "martingale" if self.martingales == 1 else "martingales"
            by_hindsight = f"by hindsight, less a hedge in {self.martingales} {noun}"
        below, above = (by_rule, by_hindsight) if rule.sign > 0 else (by_hindsight, by_rule)
        rows = [
            report.interval_row(self.interval, self.confidence),
            ("lower", f"{self.lower}, {below}"),
            ("upper", f"{self.upper}, {above}"),
            ("work", f"{self.paths:,} paths, {rule.steps + 1} dates, {self.seconds:.1f} s"),
            ("assumes", INDEPENDENT),
        ]
        if not self.reliable:
            rows.append(("reliable", f"no. {self.note}"))
        return rows


@streams.key_first
def solve_paths(
    key: Key,
    states: ArrayLike,
    rewards: ArrayLike,
    *,
    martingales: ArrayLike | Mapping[str, ArrayLike] | None = None,
    minimize: bool = False,
    stop_at: Iterable[int] | None = None,
    confidence: float = 0.95,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> PathSolution:
    """Bounds on the optimal value, and a stopping rule, from a fixed set of independent paths.

    Args:
        key: It deals the paths into folds. Their order has no effect, but for showing antithetic
            pairs, which must be neighbours or in matching halves.
        states: `[paths, dates, ...]`: what the rule may see at each date, from date 0 on. Nothing
            in a state may depend on a later date.
        rewards: `[paths, dates]`: what stopping pays, already discounted to date 0.
        martingales: `[paths, dates, ...]`, or a dict of such arrays: quantities that you know to
            be martingales, such as discounted prices. They tighten both bounds. One that plainly
            drifts is refused.
        minimize: Whether the rewards are costs. Results keep your sign.
        stop_at: The dates that allow stopping, by default all. The last date always does.
        confidence: The interval's level.
        max_work: A cap on the operations. More are refused before the work starts.
        progress: Whether to show progress on stderr.

    >>> put = jaxos.models.put(dates=4)
    >>> sample = jaxos.simulate(jax.random.key(1), put, paths=4000)
    >>> discounted = sample.states * jnp.exp(-0.06 * jnp.arange(5) / 4)[None]
    >>> found = jaxos.solve_paths(
    ...     jax.random.key(0), sample.states, sample.rewards, martingales=discounted
    ... )
    >>> low, high = found.interval
    >>> low < 4.3616 < high, found.policy(30.0, 2, 9.7)
    (True, True)
    """
    started = time.monotonic()
    if checks.is_traced(key) or checks.is_under_jit():
        raise TypeError("solve_paths loops on the host, so it cannot run under jit, vmap or grad.")
    sign = -1 if checks.flag("minimize", minimize) else 1
    confidence = checks.probability("confidence", confidence)
    progress = checks.flag("progress", progress)
    sample = check_sample(states, rewards, martingales)
    _check_not_transposed(sample)
    allowed = check_stop_at(stop_at, sample.dates)
    _check_size(sample, max_work)
    # The later tests take the paths to be many and independent.
    doubts = diagnostics.check_count(sample) or dependence.check_independence(sample)
    can_test = not doubts
    if can_test:
        doubts = diagnostics.check_rewards(sample) + diagnostics.check_drift(sample)

    draws = dependence.independent_draws(sample)
    in_folds = folds.deal(streams.derive(streams.key_data(key), "folds"), sample, draws)
    rule, outcomes = BackwardPass(sample, in_folds, allowed, sign).run(progress)
    outcomes = outcomes.of_draws(members=draws.shape[1])
    if can_test:
        doubts += diagnostics.check_hedge(sample, outcomes.hedge_gains)

    earned = scaled(diagnostics.mean_of(outcomes.earned), sign)
    in_hindsight = scaled(diagnostics.mean_of(outcomes.best), sign)
    lower, upper = (in_hindsight, earned) if minimize else (earned, in_hindsight)
    if any(doubt.is_unbounded for doubt in doubts):
        lower = assemble(lower.mean, math.inf, lower.dof)
        upper = assemble(upper.mean, math.inf, upper.dof)
    note = " ".join(doubt.reason for doubt in doubts)
    if doubts:
        # The user's line is past the two wrappers of `key_first`.
        warnings.warn(note, RuntimeWarning, stacklevel=4)
    low, _ = lower.interval(confidence)
    _, high = upper.interval(confidence)
    return PathSolution(
        interval=(low, high),
        lower=lower,
        upper=upper,
        policy=PathPolicy(rule),
        martingales=len(sample.martingales),
        reliable=not doubts,
        note=note,
        confidence=confidence,
        paths=sample.paths,
        seconds=time.monotonic() - started,
    )


def _check_not_transposed(sample: Sample) -> None:
    """With dates on the first axis, a common first date is the only path that stands still."""
    states = sample.states.reshape(sample.paths, sample.dates, -1)
    first, *others = (states == states[:, :1]).all(axis=(1, 2))
    if first and not any(others) and sample.dates > 10 and (states[:, 0] != states[0, 0]).any():
        raise ValueError(
            f"states has shape {sample.states.shape}, and its first row is one value, as a common "
            "first date is. Paths go on the first axis and dates on the second, so transpose it."
        )


def _check_size(sample: Sample, max_work: float) -> None:
    if sample.paths < _FEWEST_TO_FIT:
        raise ValueError(
            f"A rule is judged on other paths than its own, so it needs at least {_FEWEST_TO_FIT}, "
            f"but there are {sample.paths}."
        )
    size = regression.regressors(Basis.drawn(sample.columns), len(sample.martingales))
    normal_equations = 2 * sample.paths * size**2
    eigensystems = folds.FOLDS * _WORK_OF_AN_EIGENSYSTEM * size**3
    per_date = normal_equations + eigensystems
    limits.check_work(
        "The fit to these paths",
        per_date * (sample.dates - 1),
        max_work,
        "Use fewer paths, columns or martingales",
    )
