"""`evaluate`: what a stopping rule earns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import SCALAR, Key, KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.term import block_size, recursion_cost, usual_block
from jaxos.fitting.control_variate import ControlVariate, martingale_of
from jaxos.fitting.result import Fit, control_variate_of
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import Walk
from jaxos.limits import Cost, ceil_div
from jaxos.policy.batched_rule import BatchedRule, Rule
from jaxos.policy.rules import Policy, as_rule, check_legal
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_USUAL_WORK = 3e10  # Some seconds on a CPU.
_DEFAULT_PATHS = (512, 2**18)  # The least and the most.
_LEAST_BLOCKS = 2  # For a standard error.


class _Evaluated(NamedTuple):
    """The statistics of `_EvaluationKernel`."""

    estimand: Statistic = SCALAR  # What the rule earns.
    strayed: Statistic = SCALAR  # Whether it chose a move that cannot be made.
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _EvaluationKernel:
    """The kernel for what `rule` earns. A control variate only lowers the variance."""

    problem: CheckedProblem
    rule: Rule
    control_variate: ControlVariate | None
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def layout(self) -> _Evaluated:
        return _Evaluated()

    @property
    def paths(self) -> int:
        """In one block."""
        return self.block * self.problem.horizon.paths_per_lane

    def cost(self) -> Cost:
        walk = recursion_cost(self.problem, self.control_variate, (), self.block)
        rule = self.rule.cost(self.problem.horizon.dates_per_lane)
        return Cost(
            work=walk.work + self.block * rule.work,
            memory=walk.memory + self.block * rule.memory,
            cache_bytes=walk.cache_bytes + self.block * rule.cache_bytes,
        )

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        martingale = martingale_of(dynamics, self.control_variate)
        rule = BatchedRule(dynamics, self.rule)
        walk = Walk(dynamics, martingale, rule.decide)

        def sample(keys: KeyData) -> _Evaluated:
            followed = walk.follow(keys, self.block, rule.init(keys, self.block))
            strayed = followed.strayed.astype(float)
            return path_means(_Evaluated(followed.earned, strayed, followed.diagnostics))

        return sample


def check_paths(
    what: str, paths: int | None, work: float, max_work: float, platform: str, ends: tuple[int, int]
) -> int:
    """The user's `paths`, or by default some seconds' worth between `ends`. `work` is one path's.

    It refuses `what` if they cost more than `max_work`.
    """
    if paths is None:
        paths = int(np.clip(limits.usual(_USUAL_WORK, platform) / work, *ends))
    paths = checks.integer("paths", paths, 2)
    limits.check_work(what, paths * work, max_work, "Use fewer paths")
    return paths


def _sample(runner: Runner, kernel: _EvaluationKernel, key: KeyData, paths: int) -> _Evaluated:
    """Runs `kernel`. An interrupt carries the estimate so far, in the user's sign."""
    blocks = max(ceil_div(paths, kernel.paths), _LEAST_BLOCKS)
    try:
        with kernel.rule.errors():
            return runner.average("evaluate", kernel, key, blocks)
    except Interrupted as interrupt:
        if interrupt.partial is None:
            raise Interrupted(None) from None
        so_far = scaled(interrupt.partial.estimand.estimate(), kernel.problem.sign)
        raise Interrupted(so_far) from None


@streams.key_first
def evaluate(
    key: Key,
    problem: Problem | Switching | Control,
    policy: Policy,
    *,
    cancel_policy: Policy | None = None,
    paths: int | None = None,
    warm_start: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Estimate:
    """What `policy` earns, or costs, on fresh paths.

    Args:
        policy: One of ours, a function `(state, t) -> bool` for one path, or an object with
            `init(key) -> memory` and `decide(memory, state, t) -> (stop, memory)`. Its stops count
            only on dates that allow them. For several decisions, it is a function
            `(state, t, mode) -> next_mode`. For a `Control`, it gives the action, and not `stop`.
        cancel_policy: The other side's rule, in the same forms, for a problem with `cancel`. By
            default it is that of the fit which `policy` came from.
        paths: By default some seconds' work, and at most 262,144.
        warm_start: A `Fit`, whose martingale then serves as a control variate.
        devices, memory, max_work, progress: As for `solve`.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> earned = jaxos.evaluate(jax.random.key(0), problem, lambda draw, t: draw > 0.5)
    >>> round(earned.mean, 2)
    0.72
    """
    checked = check_concrete(
        "evaluate", "jaxos.value", problem, key, policy, cancel_policy, warm_start
    )
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    control_variate = control_variate_of(checked, warm_start)
    kernel = _EvaluationKernel(
        problem=checked,
        rule=as_rule(policy, checked, cancel_policy),
        control_variate=control_variate,
        block=usual_block(checked, control_variate),
    )

    work = kernel.cost().work / kernel.paths
    paths = check_paths("The evaluation", paths, work, max_work, checked.platform, _DEFAULT_PATHS)
    kernel = dataclasses.replace(kernel, block=block_size(paths, kernel.block))

    sample = _sample(runner, kernel, streams.derive(streams.key_data(key), "evaluate"), paths)
    check_legal(checked, sample.strayed.mean)
    earned = scaled(sample.estimand.estimate(), checked.sign)
    (earned,) = reliability.qualified(checked, sample.diagnostics, [earned])
    return earned
