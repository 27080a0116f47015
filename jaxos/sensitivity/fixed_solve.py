"""A fit and both bounds as one pure function, with sizes that are fixed before it is traced."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxos import limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching.compiling import ANY_KEY
from jaxos.batching.devices import batch_width
from jaxos.expansion.bounds import BoundsKernel, BoundStatistics
from jaxos.fitting.approximator import Approximator, Effort
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.programs import fit_whole
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.registry import kind_of
from jaxos.problem.problem import Discount, Partial, Problem
from jaxos.sampling import streams
from jaxos.solver.confidence import Confidence
from jaxos.solver.trial import Setting
from jaxos.tracing.checked import CheckedProblem

_LEAST_BLOCKS = 16  # Fewer give too rough a standard error.


def _capped_discount(
    discount: Callable[[Tree], ArrayLike], cap: float, params: Tree
) -> Float[Array, ""]:
    factor = jnp.asarray(discount(params), float)
    return jnp.where((factor > 0) & (factor <= cap), factor, cap)


def _with_discount(problem: CheckedProblem, discount: Discount) -> CheckedProblem:
    assert isinstance(problem.given, Problem)  # Modes have a last date.
    return dataclasses.replace(problem, given=dataclasses.replace(problem.given, discount=discount))


def _with_static_rounds(control_variate: ControlVariate) -> ControlVariate:
    """`solve` traces the rounds on a CPU, but this program may be lowered for any device."""
    samples = control_variate.samples
    static = samples.with_static_rounds()
    return dataclasses.replace(control_variate, samples=static)


class Solved(NamedTuple):
    """The result of `FixedSolve.run`."""

    values: ValueTable
    blocks: BoundStatistics  # Each leaf has a value for each block of paths.

    @property
    def middle(self) -> Float[Array, ""]:
        return (self.blocks.lower + self.blocks.gap / 2).mean()


@dataclasses.dataclass(frozen=True)
class FixedSolve:
    """The sizes of one solve. They are static, so equal ones share their compiled programs.

    Attributes:
        approximator, effort: Of the fit.
        paths: The outer paths of the bounds.
        rounds: Of inner samples, in the bounds.
        max_discount: With no last date, the largest discount that is solved for. Else None.
    """

    approximator: Approximator
    effort: Effort
    paths: int
    rounds: int
    max_discount: float | None

    def stand_in(self, problem: CheckedProblem) -> CheckedProblem:
        """`problem` with a discount that is known while tracing, for costs to be counted on."""
        if self.max_discount is None:
            return problem
        return _with_discount(problem, self.max_discount)

    def training(self, problem: CheckedProblem, start: ValueTable | None) -> Training:
        stand_in = self.stand_in(problem)
        return Training(stand_in, self.approximator, self.effort, earlier=start, fixed_loops=True)

    def kernel(self, problem: CheckedProblem, values: ValueTable) -> BoundsKernel:
        """The kernel of `solve`, for the stand-in."""
        goal = Confidence.of(self.stand_in(problem), None, None, 0.95)
        kernel = goal.kernel(Setting(values, self.rounds, depth=1))
        control_variate = _with_static_rounds(kernel.control_variate)
        return dataclasses.replace(kernel, control_variate=control_variate)

    def blocks(self, kernel: BoundsKernel) -> int:
        return max(limits.ceil_div(self.paths, kernel.paths), _LEAST_BLOCKS)

    def run(self, problem: CheckedProblem, key: KeyData, start: ValueTable | None) -> Solved:
        """A fault, a discount out of range or an infinite value makes all the bounds NaN."""
        problem, in_range = self._with_finite_lives(problem)
        values = self._fit(problem, streams.derive(key, "fit"), start)
        blocks = self._bounds(problem, streams.derive(key, "bounds"), values)
        valid = in_range & jnp.logical_not(kind_of(problem).may_be_infinite())
        for part in (blocks.lower, blocks.upper, blocks.diagnostics.rewards, values.table):
            valid &= jnp.isfinite(part).all()
        return Solved(values, jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), blocks))

    def _with_finite_lives(self, problem: CheckedProblem) -> tuple[CheckedProblem, Bool[Array, ""]]:
        """A traced discount of 1 would keep the walk going for ever, so it is replaced."""
        discount = problem.given.discount
        if self.max_discount is None or not callable(discount):
            return problem, jnp.asarray(True)
        capped = Partial(_capped_discount, discount, self.max_discount)
        in_range = capped(problem.params) == jnp.asarray(discount(problem.params), float)
        return _with_discount(problem, capped), in_range

    def _fit(self, problem: CheckedProblem, key: KeyData, start: ValueTable | None) -> ValueTable:
        training = self.training(problem, start)
        inputs = training.inputs(ANY_KEY)  # So a network's first weights are the same for any key.
        control_variate = _with_static_rounds(inputs.control_variate)
        inputs = inputs._replace(problem=problem, control_variate=control_variate, key=key)
        return fit_whole(jax.tree.map(jnp.asarray, inputs), training.whole_sizes())

    def _bounds(self, problem: CheckedProblem, key: KeyData, values: ValueTable) -> BoundStatistics:
        kernel = self.kernel(problem, values)
        blocks = self.blocks(kernel)
        batches = limits.ceil_div(blocks, batch_width(kernel.cost(), problem.platform))
        width = limits.ceil_div(blocks, batches)
        sample = jax.tree.map(jnp.asarray, dataclasses.replace(kernel, problem=problem)).sampler()
        indices = jnp.arange(batches * width).reshape(batches, width)
        found = lax.map(lambda index: sample(streams.block_keys(key, index)), indices)
        return jax.tree.map(lambda part: part.reshape(-1)[:blocks], found)
