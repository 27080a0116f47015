"""`expand`: the terms of the expansion and their partial sums, with standard errors."""

import dataclasses
import functools
from collections.abc import Sequence

from jaxos import checks, format1, limits
from jaxos.aliases import Key, KeyData
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.identity import Identity
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.fitted_bounds import LevelsKernel, LevelStatistics, levels_key, plan_levels
from jaxos.expansion.learning import Learning
from jaxos.expansion.levels import Levels
from jaxos.expansion.term import Sizes, Term, TermStatistics, plan_terms, term_key
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, partial_sums, scaled, stacked
from jaxos.tracing.checked import CheckedProblem

_TERM_WORK = 3e10  # What a nested term gets by default: some seconds on a CPU.
_MAX_FITTED_DEPTH = 2**14


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """The first terms of the expansion, in the problem's own sign.

    Attributes:
        terms: L_1 to L_k, as an `Estimate` of arrays.
        bounds: Their partial sums E_1 to E_k. Each bounds an optimal reward from above, or a cost
            from below.
        levels: What the fitted method learned, for `threshold_policy`, `terms` and `save`. Else
            None.
        rules: With the fitted method, what the rule of each depth earns: a bound from the other
            side. Else None.
        made_for: What `load` knows the problem by.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=1)
    >>> print(f"{expansion.bounds.mean[0]:.2f}")
    0.80
    """

    terms: Estimate
    bounds: Estimate
    levels: Levels | None = None
    rules: Estimate | None = None
    made_for: Identity | None = dataclasses.field(default=None, repr=False)

    def __str__(self) -> str:
        columns = {"L_k": self.terms, "E_k": self.bounds}
        if self.rules is not None:
            columns["the rule"] = self.rules
        lines = [_table_row("k", list(columns))]
        for index in range(len(self.terms.mean)):
            cells = [str(column[index]) for column in columns.values()]
            lines.append(_table_row(str(index + 1), cells))
        if self.levels is not None and self.levels.accelerated:
            lines.append(
                "This is the accelerated series. Each E_k is a bound, but need not improve."
            )
        return "\n".join(lines)


def _table_row(label: str, cells: Sequence[str]) -> str:
    return f"{label:>2}" + "".join(f"  {cell:>22}" for cell in cells)


def summed(problem: CheckedProblem, terms: Sequence[Estimate]) -> Expansion:
    """The expansion with these independent `terms` of the rewards that the library maximises."""
    signed = scaled(stacked(list(terms)), problem.sign)
    return Expansion(terms=signed, bounds=partial_sums(signed))


@streams.key_first
def expand(
    key: Key,
    problem: Problem,
    *,
    depth: int = 2,
    method: str = "nested",
    accelerate: bool = False,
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

    With Z^1 the reward and Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t], the term L_k is
    E[max_t Z^k_t].

    Args:
        method: `"nested"` samples each conditional mean, and its cost multiplies with each level.
            `"fitted"` learns it, and its cost adds. Its terms share their paths, so `paths` and
            `inner` are then single numbers.
        accelerate: With the fitted method, give the martingales of successive levels Nesterov's
            momentum. That series is not the paper's. Its sums are bounds too, and close in sooner.
        paths: The outer paths: one number, or one for each term. By default each term gets some
            seconds' work.
        inner: The conditioned paths of a level: one number, or `depth - 1` of them, level 1 first.
            Small sizes loosen the bounds, and never break them.
        warm_start: A `Fit`. The expansion is then that of the reward less the fit's martingale.
        checkpoint, devices, memory, max_work, progress: As for `solve`.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> expansion = jaxos.expand(jax.random.key(0), problem, depth=2, paths=2**16, inner=64)
    >>> expansion.bounds.mean.round(2)
    array([0.8 , 0.77])
    """
    checked = check_concrete("expand", "jaxos.terms", problem, key, warm_start)
    checked = require(checked, "expand", Need.ONE_STOP, Need.LAST_DATE)
    if method not in ("nested", "fitted"):
        raise ValueError(f'method must be "nested" or "fitted", but got {checks.describe(method)}.')
    if checks.flag("accelerate", accelerate) and method != "fitted":
        raise ValueError(
            'accelerate needs method="fitted". The series only gains from the third level on, and '
            "nested levels cannot go much deeper."
        )
    runner = Runner(devices, memory, progress, checkpoint=checkpoint)
    checked = checked.on(runner.platform)
    key_data = streams.key_data(key)
    control_variate = control_variate_of(checked, warm_start)
    depth = checks.integer("depth", depth)
    if method == "nested":
        plan = plan_terms(checked, depth, paths, inner, control_variate, max_work, _TERM_WORK)
        return _expand_nested(key_data, plan, runner)
    depth = checks.integer("With fitted levels, depth", depth, 1, _MAX_FITTED_DEPTH)
    warm = None if control_variate is None else control_variate.values
    blank = Levels.blank(checked, warm, depth, bool(accelerate))
    return _expand_fitted(key_data, *plan_levels(blank, paths, inner), runner, max_work)


def _expand_fitted(
    key: KeyData, kernel: LevelsKernel, blocks: int, runner: Runner, max_work: float
) -> Expansion:
    """Learn the blank levels of `kernel`, and then sample their bounds and rules on fresh paths."""
    blank = kernel.levels
    problem = blank.problem
    learning = Learning(blank, runner.memory)
    work = learning.work + blocks * kernel.cost().work
    advice = "Lower depth, paths or inner"
    limits.check_work(f"The expansion to depth {blank.depth}", work, max_work, advice)
    advice = "Use fewer steps or features"
    limits.check_memory("Fitting the levels", learning.memory, runner.memory, advice)

    runner.width(kernel.cost())  # It refuses a block that is too large for the memory.
    if runner.checkpoint:
        lanes = kernel.bound_samples.lanes(problem)
        settings = (blank.warm, blank.depth, lanes, kernel.block, blocks)
        call = "accelerated expand" if blank.accelerated else "fitted expand"
        runner.checkpoint.begin(call, key, problem, settings)
    compile_kernel = functools.partial(runner.prepare, kernel, blocks)
    try:
        levels = learning.run(runner, streams.derive(key, "levels"), compile_kernel)
    except KeyboardInterrupt:
        raise Interrupted(None) from None

    kernel = dataclasses.replace(kernel, levels=levels)
    try:
        sample = runner.average("bounds", kernel, levels_key(key), blocks)
    except Interrupted as interrupt:
        so_far = interrupt.partial
        raise Interrupted(None if so_far is None else _fitted_result(levels, so_far)) from None
    return _fitted_result(levels, sample)


def _fitted_result(levels: Levels, sample: LevelStatistics) -> Expansion:
    problem = levels.problem
    estimates = [
        scaled(moments.estimate(), problem.sign)
        for moments in (sample.terms, sample.bounds, sample.rules)
    ]
    terms, bounds, rules = reliability.qualified(problem, sample.diagnostics, estimates)
    made_for = Identity.of(problem, probed=False)
    return Expansion(terms=terms, bounds=bounds, levels=levels, rules=rules, made_for=made_for)


def _expand_nested(key: KeyData, plan: list[tuple[Term, int]], runner: Runner) -> Expansion:
    """Sample each term in turn, from paths of its own."""
    first, _ = plan[0]
    problem = first.problem
    for kernel, _ in plan:
        runner.width(kernel.cost())  # It refuses a block that is too large for the memory.
    if runner.checkpoint:
        sizes = [(term.inner, term.block, blocks) for term, blocks in plan]
        values = rounds = None
        if (warm := first.control_variate) is not None:
            values = warm.values
            rounds = None if warm.samples.design is None else warm.samples.rounds
        words = problem.law.words
        as_in_format_1 = functools.partial(format1.expand_settings, values, sizes, words, rounds)
        runner.checkpoint.begin("expand", key, problem, (values, sizes), as_in_format_1)

    samples: list[TermStatistics] = []
    try:
        for kernel, blocks in plan:
            runner.prepare(kernel, blocks)
        for k, (kernel, blocks) in enumerate(plan, 1):
            samples.append(runner.average(f"L_{k}", kernel, term_key(key, k), blocks))
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted) and interrupt.partial:
            samples.append(interrupt.partial)
        raise Interrupted(_nested_result(problem, samples) if samples else None) from None
    return _nested_result(problem, samples)


def _nested_result(problem: CheckedProblem, samples: Sequence[TermStatistics]) -> Expansion:
    expansion = summed(problem, [sample.estimand.estimate() for sample in samples])
    estimates = [expansion.terms, expansion.bounds]
    terms, bounds = reliability.qualified(problem, samples[0].diagnostics, estimates)
    return Expansion(terms=terms, bounds=bounds, made_for=Identity.of(problem, probed=False))
