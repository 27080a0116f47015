"""`expand`: the terms of the expansion, each from its own paths, with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxos import checks, limits
from jaxos.aliases import KeyData
from jaxos.batching.archive import FilePath
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.fitted_bounds import LevelStatistics, levels_key, plan_levels
from jaxos.expansion.learning import Learning
from jaxos.expansion.levels import Levels
from jaxos.expansion.term import Sampled, Sizes, plan_terms, term_key
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.sampling import sobol, streams
from jaxos.sampling.estimate import Estimate, partial_sums, scaled, stacked
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """The first terms of the expansion, in the problem's own sign.

    Attributes:
        terms: L_1 to L_k, as an `Estimate` of arrays.
        bounds: Their partial sums E_1 to E_k. Each bounds an optimal reward from above, or a cost from below.
        levels: What the fitted method learned, for `threshold_policy`, `terms` and `save`. Else None.
        rules: With the fitted method, what the rule of each depth earns: a bound from the other side. Else None.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=1)
    >>> print(f"{expansion.bounds.mean[0]:.2f}")
    0.80
    """

    terms: Estimate
    bounds: Estimate
    levels: Levels | None = None
    rules: Estimate | None = None

    def __str__(self) -> str:
        columns = {"L_k": self.terms, "E_k": self.bounds} | (
            {"the rule": self.rules} if self.rules else {}
        )
        rows = [
            ("k", *columns),
            *(
                (str(k + 1), *(str(c[k]) for c in columns.values()))
                for k in range(len(self.terms.mean))
            ),
        ]
        return "\n".join(
            f"{k:>2}" + "".join(f"  {cell:>22}" for cell in cells) for k, *cells in rows
        )


def summed(problem: CheckedProblem, terms: Sequence[Estimate]) -> Expansion:
    """From the terms of the rewards that the library maximises."""
    signed = scaled(stacked(list(terms)), problem.sign)
    return Expansion(signed, partial_sums(signed))


@streams.key_first
def expand(
    key: Any,
    problem: Problem,
    *,
    depth: int = 2,
    method: str = "nested",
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
        method: `"nested"` samples each conditional mean, and its cost multiplies with each level. `"fitted"` learns
            it, and its cost adds. Its terms share their paths, so `paths` and `inner` are then single numbers.
        paths: The outer paths: one number, or one for each term. By default each term gets some seconds' work.
        inner: The conditioned paths of a level: one number, or `depth - 1` of them, level 1 first. Small sizes
            loosen the bounds, and never break them.
        warm_start: A `Fit`. The expansion is then that of the reward less the fit's martingale.
        checkpoint, devices, memory, max_work, progress: As for `solve`.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=2, paths=2**16, inner=64)
    >>> expansion.bounds.mean.round(2)
    array([0.8 , 0.77])
    """
    checked = check_concrete("expand", "jaxos.terms", problem, key, warm_start).only("expand")
    if method not in ("nested", "fitted"):
        raise ValueError(f'method must be "nested" or "fitted", but got {checks.describe(method)}.')
    runner, words = Runner(devices, memory, progress, checkpoint=checkpoint), streams.key_data(key)
    checked = checked.on(runner.platform)
    start = control_variate_of(checked, warm_start)
    run = _nested if method == "nested" else _fitted
    return run(
        checked, words, runner, checks.integer("depth", depth), paths, inner, start, max_work
    )


def _fitted(
    problem: CheckedProblem,
    key: KeyData,
    runner: Runner,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    start: ControlVariate | None,
    max_work: float,
) -> Expansion:
    blank = Levels.blank(
        problem,
        start.values if start else None,
        checks.integer("With fitted levels, depth", depth, 1, 2**14),
    )
    learning, (kernel, blocks) = Learning(blank, runner.memory), plan_levels(blank, paths, inner)
    limits.check_work(
        f"The expansion to depth {depth}",
        learning.work + blocks * kernel.cost().work,
        max_work,
        "Lower depth, paths or inner",
    )
    learning.check(runner)
    runner.prepare(kernel, blocks)
    if runner.checkpoint:
        runner.checkpoint.begin(
            "fitted expand",
            key,
            problem,
            (blank.warm, depth, kernel.check.lanes(problem), kernel.block, blocks),
        )
    try:
        levels = learning.run(runner, streams.derive(key, "levels"))
    except KeyboardInterrupt:
        raise Interrupted(None) from None

    def result(sample: LevelStatistics) -> Expansion:
        estimates = [scaled(moments.estimate(), problem.sign) for moments in sample[:3]]
        terms, bounds, rules = reliability.qualified(problem, sample.diagnostics, estimates)
        return Expansion(terms, bounds, levels, rules)

    try:
        return result(
            runner.average(
                "bounds", dataclasses.replace(kernel, levels=levels), levels_key(key), blocks
            )
        )
    except Interrupted as interrupt:
        raise Interrupted(interrupt.partial and result(interrupt.partial)) from None


def _nested(
    checked: CheckedProblem,
    words: KeyData,
    runner: Runner,
    depth: int,
    paths: Sizes,
    inner: Sizes,
    start: ControlVariate | None,
    max_work: float,
) -> Expansion:
    plan = plan_terms(checked, depth, paths, inner, start, max_work, usual=3e10)
    for kernel, _ in plan:
        runner.width(kernel.cost())
    if runner.checkpoint:
        sizes = [(kernel.inner, kernel.block, blocks) for kernel, blocks in plan]
        sampled = (
            start
            and start.samples.design
            and (sobol.first_version(checked.law.words, POINTS), np.int32(start.samples.rounds))
        )
        values = start and start.values
        runner.checkpoint.begin(
            "expand", words, checked, (values, sizes), first_settings=(values, sampled, sizes)
        )
    samples: list[Sampled] = []

    def result() -> Expansion:
        expansion = summed(checked, [sample.estimand.estimate() for sample in samples])
        terms, bounds = reliability.qualified(
            checked, samples[0].diagnostics, [expansion.terms, expansion.bounds]
        )
        return Expansion(terms, bounds)

    try:
        for kernel, blocks in plan:
            runner.prepare(kernel, blocks)
        for k, (kernel, blocks) in enumerate(plan, 1):
            samples.append(runner.average(f"L_{k}", kernel, term_key(words, k), blocks))
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted) and interrupt.partial:
            samples.append(interrupt.partial)
        raise Interrupted(result() if samples else None) from None
    return result()
