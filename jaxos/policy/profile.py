"""`exercise_profile`: what a fit's rule does at each date, and what is still at stake after it."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxos import limits
from jaxos.aliases import AnyArray, Date, Key, KeyData, Statistic, Tree
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Runner
from jaxos.expansion.term import block_size
from jaxos.fitting.result import Fit, FittedPolicy, check_fit
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import Decision
from jaxos.limits import Cost, ceil_div
from jaxos.policy.batched_rule import BatchedRule, Mode, Rule
from jaxos.policy.evaluation import check_paths
from jaxos.policy.journal import journal_cost, journal_of
from jaxos.policy.lookahead import tied_dates
from jaxos.policy.rules import as_rule
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import frames, streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.solver.duality import vetted
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

if TYPE_CHECKING:
    import pandas

_LARGEST_BLOCK = 256
_DEFAULT_PATHS = (2**14, 2**21)  # The least and the most.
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


class _Statistics(NamedTuple):
    """The fields of `ExerciseProfile`, by date. `actions` has a row for each change of mode."""

    stops: Statistic
    exposure: Statistic
    mode: Statistic
    cash: Statistic
    actions: Statistic
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _WaitsOnTies(Rule):
    """`rule`, but that it goes on at the `tied` dates."""

    rule: Rule
    tied: Bool[AnyArray, " dates"]

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        decision = self.rule.decide(memory, state, t)
        return decision._replace(choice=decision.choice & ~jnp.asarray(self.tied)[t])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ProfileKernel:
    """Follows the rule of `values` on blocks of paths, and averages its journal.

    The exposure after a date is the mean of the cash that is still to come. So the fitted values
    enter it only through the rule.
    """

    problem: CheckedProblem
    values: ValueTable
    block: int = dataclasses.field(metadata={"static": True})
    tied: Bool[AnyArray, " dates"] | None = None  # The rule's stops at these dates are not taken.

    @property
    def layout(self) -> _Statistics:
        by_date = np.zeros(self.problem.steps + 1)
        actions = np.zeros((len(self.problem.decisions.changes), len(by_date)))
        return _Statistics(by_date, by_date, by_date, by_date, actions)

    def _rule(self) -> Rule:
        return as_rule(FittedPolicy(self.problem, self.values), self.problem)

    def cost(self) -> Cost:
        cost = journal_cost(self.problem, self._rule(), self.problem.steps + 1, self.block)
        counts = self.block * np.size(self.layout.actions)
        return cost._replace(work=cost.work + counts, memory=cost.memory + 4 * counts)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        rule = self._rule() if self.tied is None else _WaitsOnTies(self._rule(), self.tied)
        batched = BatchedRule(dynamics, rule)
        changes = jnp.asarray(self.problem.decisions.changes, float)[:, None, None, None]

        def sample(keys: KeyData) -> _Statistics:
            memory = batched.init(keys, self.block)
            lines, fault, diagnostics = journal_of(dynamics, batched, keys, self.block, memory)
            entry = lines.entry
            cash = faults.carry_nan(entry.cash + fault[None], entry.action).mean(axis=-1)
            exposure = lax.cumsum(jnp.pad(cash[1:], ((0, 1), (0, 0))), reverse=True)
            if lines.running is not None:
                exposure += lines.running.mean(axis=-1)
            return _Statistics(
                stops=(lines.reached & (entry.action != 0)).mean(axis=-1, dtype=float),
                exposure=exposure,
                mode=entry.mode.mean(axis=-1, dtype=float),
                cash=cash,
                actions=(entry.action[None] == changes).mean(axis=-1, dtype=float),
                diagnostics=path_means(diagnostics),
            )

        return sample


def check_kind(call: str, problem: CheckedProblem) -> None:
    """Refuse `call` for a problem that has no profile."""
    require(problem, call, Need.ONE_SIDE, Need.OWN_PATHS, Need.LAST_DATE)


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
    kernel = _ProfileKernel(checked, values, _LARGEST_BLOCK)

    work = kernel.cost().work / kernel.block
    paths = check_paths("The profile", paths, work, max_work, checked.platform, _DEFAULT_PATHS)
    block = block_size(max(paths // _MORE_BLOCKS, 1), _LARGEST_BLOCK)

    key_data = streams.derive(streams.key_data(key), "profile")
    values, gap = vetted("exercise_profile", checked, values, key_data, runner, max_work)
    kernel = dataclasses.replace(kernel, values=values, block=block)
    if checked.decisions.optional_stops.any():
        tied = np.asarray(tied_dates(checked, values, streams.derive(key_data, "ties")))
        kernel = dataclasses.replace(kernel, tied=tied)
    sample = runner.average("profile", kernel, key_data, ceil_div(paths, block))

    estimates = [moments.estimate() for moments in sample[:-1]]
    stops, exposure, mode, cash, chances = reliability.qualified(
        checked, sample.diagnostics, estimates
    )
    # The best rule may earn more by up to the gap, on paths that go on.
    stderr = np.hypot(exposure.stderr, np.where(exposure.stderr > 0, gap / 2, 0))
    exposure = assemble(checked.sign * exposure.mean, stderr, exposure.dof)
    actions = {int(change): chances[row] for row, change in enumerate(checked.decisions.changes)}
    if not actions:
        return ExerciseProfile(stops, exposure)
    return ExerciseProfile(stops, exposure, mode, scaled(cash, checked.sign), actions)
