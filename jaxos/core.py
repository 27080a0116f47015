"""The core: a fit and its bounds, as pure functions of a key, a problem, a method and sizes.

It chooses nothing, reads no clock and has no loop on the host. `optimum` traces these functions
whole. The driver hands the same `Training` and `BoundsKernel` to the runner, which cuts them up.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxos import limits
from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Kernel
from jaxos.batching.compiling import ANY_KEY
from jaxos.batching.devices import batch_width, dates_in_batch
from jaxos.expansion.bounds import BoundsKernel
from jaxos.fitting.control_variate import ControlVariate, in_rounds
from jaxos.fitting.programs import fit_whole
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.method import Method
from jaxos.methods.needs import OWN_STEP
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions


def fit(
    key: KeyData,
    problem: CheckedProblem,
    method: Method,
    start: ValueTable | None = None,
    sized_for: CheckedProblem | None = None,
) -> ValueTable:
    """The value function that `method` learns. It must have all its sizes.

    Args:
        start: An earlier fit, whose weights it goes on from if they have the method's shape.
        sized_for: A stand-in to count work on, where `problem` has a traced discount.
    """
    training = Training(sized_for or problem, method, earlier=start, fixed_loops=True)
    inputs = training.inputs(ANY_KEY)  # So a network's first weights are the same for any key.
    control_variate = inputs.control_variate.with_static_rounds()
    inputs = inputs._replace(problem=problem, control_variate=control_variate, key=key)
    return fit_whole(jax.tree.map(jnp.asarray, inputs), training.whole_sizes())


def bounds_kernel(
    problem: CheckedProblem,
    method: Method,
    values: ValueTable,
    shift: Directions | None = None,
    depth: int = 1,
) -> BoundsKernel:
    """Both bounds from `values`, with the `bounds_inner` of their `method`.

    A hedge is for a plain path's own step, so it goes with no `shift` and no further `depth`.
    """
    needs = method.needs(problem)
    rounds, points = in_rounds(method.bounds_inner, needs.points)
    # The rounds are traced, as on a CPU, so that more of them compile nothing.
    control_variate = ControlVariate.of(problem.on("cpu"), values, rounds, points)
    if needs.hedge and method.bounds_inner == OWN_STEP and shift is None and depth == 1:
        control_variate = dataclasses.replace(control_variate, hedged=True)
    largest = min(problem.horizon.largest_block, problem.decisions.largest_block)
    block = int(min(control_variate.block(problem), largest))
    dates = 1 if problem.decisions.moves_state else problem.steps  # Its plans are found backwards.
    if control_variate.samples.last_factor > 1:  # No other date should wait for the last.
        dates -= 1
    together = dates_in_batch(problem, dates, control_variate.cost(problem, block))
    if problem.for_accelerator and together == 1:  # It would wait for the host at every date.
        control_variate = control_variate.with_static_rounds()
    return BoundsKernel(problem, control_variate, block, drift_shift=shift, together=together)


def bounds(
    key: KeyData, problem: CheckedProblem, kernel: Kernel[Statistic], blocks: int
) -> Statistic:
    """The statistics of each of `blocks` for `problem`. `kernel` may be that of a stand-in."""
    batches = limits.ceil_div(blocks, batch_width(kernel.cost(), problem.platform))
    width = limits.ceil_div(blocks, batches)
    for_problem = dataclasses.replace(kernel, problem=problem)  # type: ignore[type-var]
    sample = jax.tree.map(jnp.asarray, for_problem).sampler()
    indices = jnp.arange(batches * width).reshape(batches, width)
    found = lax.map(lambda index: sample(streams.block_keys(key, index)), indices)
    return jax.tree.map(lambda part: part.reshape(-1)[:blocks], found)
