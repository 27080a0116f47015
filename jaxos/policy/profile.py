"""`exercise_profile`: what a fit's rule does at each date, and what is still at stake after it."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxos import limits
from jaxos.aliases import AnyArray, Batch, Date, Key, KeyData, Statistic
from jaxos.batching.chunks import Sampler
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Runner
from jaxos.expansion.recursion import Recursion
from jaxos.expansion.term import block_size, recursion_cost
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.reward_process import Paths, Seen
from jaxos.limits import Cost, ceil_div
from jaxos.policy.budget import check_paths
from jaxos.policy.lookahead import tied_dates
from jaxos.policy.mode_profile import ModeKernel, ModeStatistics
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import frames, streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.solver.duality import vetted
from jaxos.tracing import faults
from jaxos.tracing.batched import Batched, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE

if TYPE_CHECKING:
    import pandas

_LARGEST_BLOCK = 256
_LEAST_DEFAULT_PATHS = 2**14
_MOST_DEFAULT_PATHS = 2**21
# A small run is cut into this many times as many blocks as `block_size` alone would give.
_MORE_BLOCKS = 8
_ROWS_IN_A_REPORT = 25


def dates_to_report(count: int) -> list[int]:
    """Evenly spaced dates among `count`, and the last."""
    return sorted({*range(0, count, ceil_div(count, _ROWS_IN_A_REPORT)), count - 1})


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExerciseProfile:
    """The result of `exercise_profile`. Each `Estimate` has an entry for every date from 0.

    Attributes:
        stops: The chance of stopping there or, with several decisions, of a change of mode.
        exposure: The mean of the discounted value that is still unexercised after that date's
            decision. It leaves out what has changed hands: the `running` rewards of earlier dates,
            and the problem's `paid`.
        mode: The mean mode after that date's move, such as the units in store. For `multiple`, the
            rights used. It and the next two are None for a problem with one stop.
        cash: The mean of what that date's move pays, discounted.
        actions: The chance of each move, by what it adds to `mode`: `actions[-1]` is to go down 1.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> print(jaxos.exercise_profile(key, problem, jaxos.fit(key, problem), paths=4096))
    date                   stops                exposure
    ...
    """

    stops: Estimate
    exposure: Estimate
    mode: Estimate | None = None
    cash: Estimate | None = None
    actions: dict[int, Estimate] | None = None

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each `date`. Each field has a column, and one such as `stops_stderr`.

        Those of `actions` are named `action_-1`, `action_0` and so on.
        """
        actions = {f"action_{change}": chance for change, chance in (self.actions or {}).items()}
        columns: list[frames.Column] = [("date", np.arange(len(self.stops.mean)))]
        for name, estimate in (self._means() | actions).items():
            columns += frames.estimate_columns(name, estimate)
        return frames.data_frame(columns)

    def _means(self) -> dict[str, Estimate]:
        return {name: field for name, field in vars(self).items() if isinstance(field, Estimate)}

    def __repr__(self) -> str:
        means = self._means()
        row = ("{!s:>4}" + "  {!s:>22}" * len(means)).format
        dates = dates_to_report(len(self.stops.mean))
        rows = [row(t, *(estimate[t] for estimate in means.values())) for t in dates]
        return "\n".join([row("date", *means), *rows])


class _ProfileStatistics(NamedTuple):
    stops: Statistic  # By date, as is `exposure`.
    exposure: Statistic
    diagnostics: Diagnostics = Diagnostics()


class _Record(NamedTuple):
    """What the rule has done so far."""

    stop_date: Int[Array, "blocks paths"]  # Past the last date, for a path that is still going.
    earned: Float[Array, "blocks paths"]  # In all, discounted, for a path that has stopped.
    paid: Float[Array, "dates blocks"]  # The mean of what the paths still going had been paid.


class _Recorder:
    """Follows a fit's rule. Make it inside a traced function, and outside its loops."""

    def __init__(
        self, dynamics: Dynamics, values: ValueTable, tied: Bool[AnyArray, " dates"]
    ) -> None:
        self._tied = jnp.asarray(tied)
        self._dynamics = dynamics
        self._function = ValueFunction(dynamics, values)
        self._paid = Batched(dynamics.path.paid, dynamics.path.state, DATE)

    def observe(self, record: _Record, paths: Paths, seen: Seen, t: Date) -> _Record:
        value, wants_to_stop = self._function.at(t)(paths.state, seen.raw)
        stops = wants_to_stop & ~self._tied[t] & (record.stop_date > t)
        stop_date = jnp.where(stops, t, record.stop_date)
        # `where` would hide a NaN in the fitted value or in `paid`, so both are carried on.
        earned = faults.carry_nan(jnp.where(stops, seen.reward, record.earned), value)
        paid = self._paid_so_far(paths, t, stop_date.shape)
        to_those_going_on = faults.carry_nan(jnp.where(stop_date > t, paid, 0), paid)
        return _Record(
            stop_date=stop_date,
            earned=earned,
            paid=record.paid.at[t].set(to_those_going_on.mean(axis=-1)),
        )

    def _paid_so_far(self, paths: Paths, t: Date, batch: Batch) -> Float[Array, "blocks paths"]:
        """The running rewards before date `t`, and what the problem says is `paid`, discounted."""
        dynamics = self._dynamics
        paid = dynamics.problem.sign * stretch(self._paid(paths.state, t), batch).astype(float)
        discounted = dynamics.discount_factor(t) * paid
        return discounted if paths.accrued is None else paths.accrued + discounted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ProfileKernel:
    """Follows the rule on blocks of paths, and gives the stops and the exposure at each date.

    The exposure after a date is the mean of what the paths still going earn in the end, less what
    they have been paid already. So the fitted values enter it only through the rule.
    """

    problem: CheckedProblem
    values: ValueTable
    tied: Bool[AnyArray, " dates"]  # The rule's stops at these dates are not taken.
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def dates(self) -> int:
        return self.problem.steps + 1

    @property
    def layout(self) -> _ProfileStatistics:
        return _ProfileStatistics(stops=np.zeros(self.dates), exposure=np.zeros(self.dates))

    def cost(self) -> Cost:
        walk = recursion_cost(self.problem, None, (), self.block)
        method = self.values.method
        decisions = self.block * self.dates
        cache_bytes = walk.cache_bytes + 8 * self.block * method.work.widest
        return Cost(
            work=walk.work + decisions * (method.work.value + self.problem.facts.feature_work),
            memory=4 * cache_bytes + 8 * decisions,
            cache_bytes=cache_bytes,
        )

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        recorder = _Recorder(dynamics, self.values, self.tied)
        each_date = jnp.arange(self.dates)[:, None, None]

        def sample(keys: KeyData) -> _ProfileStatistics:
            _, blocks = keys.shape
            blank = _Record(
                stop_date=jnp.full((blocks, self.block), self.dates, jnp.int32),
                earned=jnp.zeros((blocks, self.block)),
                paid=jnp.zeros((self.dates, blocks)),
            )
            recursion = Recursion(dynamics, None, keys)
            _, record, diagnostics = recursion.walk(self.block, recorder.observe, blank)
            stop_date = record.stop_date[None]
            earned_in_the_end = jnp.where(stop_date > each_date, record.earned[None], 0)
            exposure = earned_in_the_end.mean(axis=-1) - record.paid
            return _ProfileStatistics(
                stops=(stop_date == each_date).mean(axis=-1, dtype=float),
                # A path that stops at date 0 has no exposure through which a fault could show.
                exposure=faults.carry_nan(exposure, record.earned.mean(axis=-1)[None]),
                diagnostics=jax.tree.map(lambda by_path: by_path.mean(axis=-1), diagnostics),
            )

        return sample


def check_kind(call: str, problem: CheckedProblem) -> None:
    """Refuse `call` for a problem that has no profile."""
    if problem.moves is None:
        require(problem, call, Need.ONE_STOP, Need.LAST_DATE)


@streams.key_first
def exercise_profile(
    key: Key,
    problem: Problem | Switching,
    fit: Fit,
    *,
    paths: int | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> ExerciseProfile:
    """When the rule of `fit` stops or moves, and what is still at stake after each date.

    A fit whose duality gap passes 1% of the value is replaced by a better one, and half of the gap
    counts in the exposure's error. At a date where a single stop only ties with going on, it goes
    on. To see what any rule does as it is, use `evaluate` or `simulate`.

    `paths` is by default some seconds' work. The other options are as for `solve`.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> jaxos.exercise_profile(key, problem, jaxos.fit(key, problem)).stops.mean.round(1)
    array([0. , 0.3, 0.3, 0.2, 0.2])
    """
    checked = check_concrete("exercise_profile", "jaxos.simulate", problem, key, fit)
    check_kind("exercise_profile", checked)
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    values = check_fit("fit", fit, checked)
    kernel: _ProfileKernel | ModeKernel
    if checked.moves is None:
        kernel = _ProfileKernel(checked, values, np.zeros(checked.steps + 1, bool), _LARGEST_BLOCK)
    else:
        kernel = ModeKernel(checked, values, _LARGEST_BLOCK)

    paths = check_paths(
        paths,
        what="The profile",
        work_per_path=kernel.cost().work / kernel.block,
        max_work=max_work,
        platform=runner.platform,
        least=_LEAST_DEFAULT_PATHS,
        most=_MOST_DEFAULT_PATHS,
    )
    block = block_size(max(paths // _MORE_BLOCKS, 1), _LARGEST_BLOCK)

    key_data = streams.derive(streams.key_data(key), "profile")
    values, gap = vetted("exercise_profile", checked, values, key_data, runner, max_work)
    kernel = dataclasses.replace(kernel, values=values, block=block)
    if isinstance(kernel, _ProfileKernel):
        tied = np.asarray(tied_dates(checked, values, streams.derive(key_data, "ties")))
        kernel = dataclasses.replace(kernel, tied=tied)
    sample = runner.average("profile", kernel, key_data, ceil_div(paths, block))

    estimates = [sample.stops.estimate(), scaled(sample.exposure.estimate(), checked.sign)]
    if isinstance(sample, ModeStatistics):
        cash = scaled(sample.cash.estimate(), checked.sign)
        estimates += [sample.mode.estimate(), cash, sample.actions.estimate()]
    stops, exposure, *of_modes = reliability.qualified(checked, sample.diagnostics, estimates)
    # The best rule may earn more by up to the gap, on paths that go on.
    stderr = np.hypot(exposure.stderr, np.where(exposure.stderr > 0, gap / 2, 0))
    exposure = assemble(exposure.mean, stderr, exposure.dof)
    if isinstance(kernel, _ProfileKernel):
        return ExerciseProfile(stops, exposure)
    mode, cash, chances = of_modes
    actions = {int(change): chances[row] for row, change in enumerate(kernel.changes)}
    return ExerciseProfile(stops, exposure, mode, cash, actions)
