"""`evaluate`: what a stopping rule earns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.batching import support
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.bounds import Stopped
from jaxos.expansion.recursion import Paths, Recursion, Seen
from jaxos.expansion.term import Sampled, block_size, recursion_cost, usual_block
from jaxos.limits import Cost
from jaxos.policy.rules import Rule
from jaxos.problem.laws import law_of
from jaxos.problem.noise import Keys
from jaxos.problem.problem import Problem, Tree
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled
from jaxos.tracing.admitted import Admitted, admit_concrete
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.lanes import Lanes
from jaxos.tracing.path import DATE, settled
from jaxos.warm_start.learned import Fit, admit_warm_start
from jaxos.warm_start.martingale import WarmStart, martingale_of


class BatchedRule:
    """`rule` on batches of paths. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, rule: Rule) -> None:
        self._dynamics, state, key = dynamics, dynamics.path.state, law_of(Keys()).shape(None)
        shapes = settled(jax.eval_shape(rule.init, key), lambda m: jax.eval_shape(rule.decide, m, state, DATE)[1])

        def cast(memory: Tree) -> Tree:
            return jax.tree.map(lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), memory, shapes)

        def decide(memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
            stop, memory, health = rule.decide(memory, state, t)
            return stop, cast(memory), jnp.where(jnp.isnan(health), jnp.nan, 0)

        self._init, self._decide = Lanes(lambda key: cast(rule.init(key)), key), Lanes(decide, shapes, state, DATE)

    def init(self, keys: streams.Words, paths: int) -> Tree:
        return self._init(streams.typed(streams.bits(keys, streams.DECISIONS, 0, 2, paths)))

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        """Whether to stop, which the problem's dates overrule. The new memory. NaN after a fault, and else 0."""
        stop, memory, health = self._decide(memory, state, t)
        return (stop & self._dynamics.allowed(t)) | (t == self._dynamics.steps), memory, health


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Following:
    """The kernel for what `rule` earns. A warm start's martingale is subtracted, which only lowers the variance."""

    problem: Admitted
    rule: Rule
    warm_start: WarmStart | None
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Sampled:
        return Sampled()

    def cost(self) -> Cost:
        path, rule = recursion_cost(self.problem, self.warm_start, (), self.block), self.rule.cost(self.problem.steps)
        return Cost(*(mine + self.block * its for mine, its in zip(path, rule, strict=True)))

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale, rule = martingale_of(dynamics, self.warm_start), BatchedRule(dynamics, self.rule)

        def observe(notes: Tree, paths: Paths, seen: Seen, t: Array) -> Tree:
            stop, memory, health = rule.decide(notes[1], paths.state, t)
            stopped = notes[0].offer(stop, seen.reward if martingale is None else seen.reward - paths.martingale)
            return stopped, memory, notes[2] + health

        def sample(keys: streams.Words) -> Sampled:
            batch = (keys.shape[1], self.block)
            notes = Stopped.none(batch), rule.init(keys, self.block), jnp.zeros(batch)
            _, (stopped, _, health), witness = Recursion(dynamics, martingale, keys).walk(self.block, observe, notes)
            return path_means(Sampled(stopped.earned + health, witness))

        return sample


@streams.key_first
def evaluate(
    key: Any,
    problem: Problem,
    policy: Any,
    *,
    paths: int | None = None,
    warm_start: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Estimate:
    """What `policy` earns, or costs, on fresh paths.

    Args:
        policy: One of ours, a function `(state, t) -> bool` for one path, or an object with `init(key) -> memory`
            and `decide(memory, state, t) -> (stop, memory)`. Its stops count only on dates that allow them.
        paths: By default some seconds' work, and at most 262,144.
        warm_start: A `Fit`, whose martingale then serves as a control variate.
        devices, memory, max_work, progress: As for `solve`.

    >>> earned = jaxos.evaluate(jax.random.key(0), jaxos.models.iid_uniform(4), lambda draw, t: draw > 0.5)
    >>> round(earned.mean, 2)
    0.72
    """
    admitted = admit_concrete("evaluate", "jaxos.value", problem, key, policy, warm_start)
    runner = Runner(devices, memory, progress)
    start = admit_warm_start(admitted, warm_start)
    kernel = Following(admitted, Rule.of(policy, admitted), start, usual_block(admitted, start))
    each = kernel.cost().work / kernel.block
    paths = int(np.clip(3e10 / each, 512, 2**18)) if paths is None else checks.integer("paths", paths, 2)
    limits.check_work("The evaluation", paths * each, max_work, "Use fewer paths")
    kernel = dataclasses.replace(kernel, block=block_size(paths, kernel.block))
    try:
        words = streams.derive(streams.words(key), "evaluate")
        with kernel.rule.errors():
            sample = runner.average("evaluate", kernel, words, -(-paths // kernel.block))
    except Interrupted as interrupt:
        so_far = interrupt.partial
        raise Interrupted(so_far and scaled(so_far.estimand.estimate(), admitted.sign)) from None
    return support.vouched(admitted, sample.witness, [scaled(sample.estimand.estimate(), admitted.sign)])[0]
