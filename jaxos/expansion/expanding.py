"""`expand`: the terms of the expansion, each from its own paths, with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxos import limits
from jaxos.batching import support
from jaxos.batching.archive import FilePath
from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.term import Sampled, Sizes, plan_terms, term_key
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, partial_sums, scaled, stacked
from jaxos.tracing.admitted import Admitted, admit_concrete
from jaxos.warm_start.learned import Fit, admit_warm_start


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """The first terms of the expansion, in the problem's own sign.

    Attributes:
        terms: L_1 to L_k, as an `Estimate` of arrays.
        bounds: Their partial sums E_1 to E_k. Each bounds an optimal reward from above, or a cost from below.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=1)
    >>> print(f"{expansion.bounds.mean[0]:.2f}")
    0.80
    """

    terms: Estimate
    bounds: Estimate

    def __str__(self) -> str:
        rows = [(str(k + 1), str(self.terms[k]), str(self.bounds[k])) for k in range(len(self.terms.mean))]
        return "\n".join(f"{k:>2}  {term:>22}  {bound:>22}" for k, term, bound in [("k", "L_k", "E_k"), *rows])


def summed(problem: Admitted, terms: Sequence[Estimate]) -> Expansion:
    """From the terms of the rewards that the library maximises."""
    signed = scaled(stacked(list(terms)), problem.sign)
    return Expansion(signed, partial_sums(signed))


@streams.key_first
def expand(
    key: Any,
    problem: Problem,
    *,
    depth: int = 2,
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
        paths: The outer paths: one number, or one for each term. By default each term gets some seconds' work.
        inner: The conditioned paths of a level: one number, or `depth - 1` of them, level 1 first. Small sizes
            loosen the bounds, and never break them.
        warm_start: A `Fit`. The expansion is then that of the reward less the fit's martingale.
        checkpoint, devices, memory, max_work, progress: As for `solve`.

    >>> expansion = jaxos.expand(jax.random.key(0), jaxos.models.iid_uniform(4), depth=2, paths=2**16, inner=64)
    >>> expansion.bounds.mean.round(2)
    array([0.8 , 0.77])
    """
    admitted = admit_concrete("expand", "jaxos.terms", problem, key, warm_start)
    runner, words = Runner(devices, memory, progress), streams.words(key)
    start = admit_warm_start(admitted, warm_start)
    plan = plan_terms(admitted, depth, paths, inner, start, max_work, usual=3e10)
    for kernel, _ in plan:
        runner.width(kernel.cost())
    if checkpoint is not None:
        settings = start, [(kernel.inner, kernel.block, blocks) for kernel, blocks in plan]
        runner.checkpoint = Checkpoint(checkpoint, "expand", words, admitted, settings)
    samples: list[Sampled] = []

    def result() -> Expansion:
        expansion = summed(admitted, [sample.estimand.estimate() for sample in samples])
        return Expansion(*support.vouched(admitted, samples[0].witness, [expansion.terms, expansion.bounds]))

    try:
        for kernel, _ in plan:
            runner.prepare(kernel)
        for k, (kernel, blocks) in enumerate(plan, 1):
            samples.append(runner.average(f"L_{k}", kernel, term_key(words, k), blocks))
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted) and interrupt.partial:
            samples.append(interrupt.partial)
        raise Interrupted(result() if samples else None) from None
    return result()
