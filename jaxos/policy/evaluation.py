"""`evaluate`: what a stopping rule earns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import SCALAR, KeyData, Tree
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.runner import Devices, Interrupted, Runner
from jaxos.expansion.term import block_size, recursion_cost, usual_block
from jaxos.expansion.walks import Situation, Walk, lives, turns
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.policy.rules import Rule
from jaxos.problem.laws import law_of
from jaxos.problem.noise import Keys
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled
from jaxos.tracing.batched import Batched
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, settled


class BatchedRule:
    """`rule` on batches of paths. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, rule: Rule) -> None:
        self._dynamics, state, key = dynamics, dynamics.path.state, law_of(Keys()).shape(None)
        mode = (DATE,) * (dynamics.moves is not None)
        shapes = settled(
            jax.eval_shape(rule.init, key),
            lambda m: jax.eval_shape(rule.decide, m, state, DATE, *mode)[1],
        )

        def cast(memory: Tree) -> Tree:
            return jax.tree.map(
                lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), memory, shapes
            )

        def decide(memory: Tree, *situation: Tree) -> tuple[Array, Tree, Array]:
            stop, memory, health = rule.decide(memory, *situation)
            return stop, cast(memory), jnp.where(jnp.isnan(health), jnp.nan, 0)

        self._init, self._decide = (
            Batched(lambda key: cast(rule.init(key)), key),
            Batched(decide, shapes, state, DATE, *mode),
        )

    def init(self, keys: KeyData, paths: int) -> Tree:
        return self._init(streams.typed(streams.bits(keys, streams.DECISIONS, 0, 2, paths)))

    def decide(self, memory: Tree, now: Situation) -> tuple[Array, Tree, Array]:
        """The choice, which the problem's dates overrule. The new memory. NaN after a fault, and else 0."""
        dynamics, moves = self._dynamics, self._dynamics.moves
        if moves is None:
            stop, memory, health = self._decide(memory, now.state, now.t)
            last = (now.t == dynamics.steps) & (not dynamics.problem.infinite_horizon)
            return (stop & dynamics.allowed(now.t)) | last, memory, health
        wanted, memory, health = self._decide(
            memory, now.state, now.t, jnp.asarray(moves.labels)[now.mode]
        )
        fitting = (
            jnp.asarray(moves.labels[moves.targets])[:, now.mode] == wanted[None]
        ) & moves.usable(now.t)[:, now.mode]
        return jnp.where(fitting.any(axis=0), fitting.argmax(axis=0), -1), memory, health


class Earnings(NamedTuple):
    estimand: Any = SCALAR
    strayed: Any = SCALAR
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Following:
    """The kernel for what `rule` earns. A warm start's martingale is subtracted, which only lowers the variance."""

    problem: CheckedProblem
    rule: Rule
    control_variate: ControlVariate | None
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> Earnings:
        return Earnings()

    def cost(self) -> Cost:
        path, rule = (
            recursion_cost(self.problem, self.control_variate, (), self.block),
            self.rule.cost(turns(self.problem)),
        )
        return Cost(*(mine + self.block * its for mine, its in zip(path, rule, strict=True)))

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale, rule = (
            martingale_of(dynamics, self.control_variate),
            BatchedRule(dynamics, self.rule),
        )

        def sample(keys: KeyData) -> Earnings:
            followed = Walk(dynamics, martingale, rule.decide).follow(
                keys, self.block, rule.init(keys, self.block)
            )
            return path_means(
                Earnings(
                    followed.earned,
                    followed.strayed + jnp.zeros_like(followed.earned),
                    followed.diagnostics,
                )
            )

        return sample


@streams.key_first
def evaluate(
    key: Any,
    problem: Problem | Switching,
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
            For several decisions, it is a function `(state, t, mode) -> next_mode`.
        paths: By default some seconds' work, and at most 262,144.
        warm_start: A `Fit`, whose martingale then serves as a control variate.
        devices, memory, max_work, progress: As for `solve`.

    >>> earned = jaxos.evaluate(jax.random.key(0), jaxos.models.iid_uniform(4), lambda draw, t: draw > 0.5)
    >>> round(earned.mean, 2)
    0.72
    """
    checked = check_concrete("evaluate", "jaxos.value", problem, key, policy, warm_start)
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    start = control_variate_of(checked, warm_start)
    kernel = Following(checked, Rule.of(policy, checked), start, usual_block(checked, start))
    each = kernel.cost().work / (kernel.block * lives(checked))
    paths = (
        int(np.clip(limits.usual(3e10, runner.platform) / each, 512, 2**18))
        if paths is None
        else checks.integer("paths", paths, 2)
    )
    limits.check_work("The evaluation", paths * each, max_work, "Use fewer paths")
    kernel = dataclasses.replace(kernel, block=block_size(paths, kernel.block))
    try:
        words = streams.derive(streams.key_data(key), "evaluate")
        with kernel.rule.errors():
            sample = runner.average(
                "evaluate", kernel, words, max(-(-paths // (kernel.block * lives(checked))), 2)
            )
    except Interrupted as interrupt:
        so_far = interrupt.partial
        raise Interrupted(so_far and scaled(so_far.estimand.estimate(), checked.sign)) from None
    if sample.strayed.mean > 0:
        raise ValueError(
            f"On {100 * sample.strayed.mean:.3g}% of the paths, policy chose a next mode that is not one of the moves, "
            "or from which end cannot be reached."
        )
    return reliability.qualified(
        checked, sample.diagnostics, [scaled(sample.estimand.estimate(), checked.sign)]
    )[0]
