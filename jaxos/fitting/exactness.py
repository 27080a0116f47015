"""Proves a fit exact, where every state has a node and the noise is summed over all its outcomes.

On a path whose states all meet Bellman's equation, both bounds equal the fitted value. A sample
cannot show how rare the other paths are. This works it out, backwards over the nodes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import limits
from jaxos.aliases import Date
from jaxos.batching.compiling import ANY_KEY
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import LEAST_CHANCE, InnerSamples

_ROUNDINGS = 64  # The two sides of the equation may differ by this many epsilons.
_NUMBERS_IN_BATCH = 2**13


def chance_of_error(problem: CheckedProblem, values: ValueTable) -> float:
    """The most chance that a path meets a state where `values` are not exact. It may well be 1."""
    nodes = values.method.needs(problem).nodes
    is_summed = InnerSamples.of(problem, rounds=None).design is None
    has_rule = not problem.decisions.moves_state  # That of a `Control` has its own samples.
    if nodes and nodes.find and is_summed and has_rule and problem.steps:
        return float(_chance_of_error(problem, values))
    return 1.0


@jax.jit
def _chance_of_error(problem: CheckedProblem, values: ValueTable) -> Float[Array, ""]:
    dynamics = Dynamics(problem)
    martingale = FittedMartingale(dynamics, ControlVariate.of(problem, values, rounds=None))
    nodes = values.method.needs(problem).nodes
    assert nodes is not None
    keys = streams.block_keys(jnp.asarray(ANY_KEY), jnp.arange(1))
    one_path = dynamics.trajectories(keys, 1, problem.steps)
    batches = limits.ceil_div(nodes.size * values.method.work.widest, _NUMBERS_IN_BATCH)
    batch = (1, limits.ceil_div(nodes.size, batches))

    def at_nodes(t: Date, later: Float[Array, " nodes"], index: Int[Array, " nodes"]) -> Array:
        assert nodes.find is not None
        now, following = martingale.at(t), martingale.at(t + 1)
        like = jax.tree.map(lambda leaf: leaf[t, ..., 0, 0], one_path)
        state = jax.tree.map(lambda x: x[..., None, :], nodes.states(now.weights, like, index))
        fitted = now.predict(state, dynamics.reward(state, t, batch)).reshape(-1, len(index))
        expected = martingale.expected(keys, state, t + 1, batch).reshape(fitted.shape)
        residuals = expected - (now.centre - following.centre).reshape(-1, 1) - fitted
        sizes = jnp.abs(expected) + jnp.abs(fitted) + jnp.abs(now.centre).reshape(-1, 1)
        is_exact = (jnp.abs(residuals) <= _ROUNDINGS * problem.facts.rounding * sizes).all(axis=0)

        reached, chances = martingale.sampler.round(None, state, t + 1, batch)
        shape = (*batch, chances.shape[-1])
        inputs = martingale.function.inputs(reached, t + 1, dynamics.reward(reached, t + 1, shape))
        place, is_node = nodes.find(following.weights, inputs)
        onward = jnp.where(t + 1 == problem.steps, 0, jnp.where(is_node, later[place], 1))
        onward = onward.reshape(shape)
        if problem.facts.conditional:  # Another outcome has stood in for so rare a one.
            onward = jnp.where(chances > LEAST_CHANCE, onward, 1)
        return jnp.where(is_exact, (chances * onward).sum(axis=-1)[0], 1)

    def one_date(later: Float[Array, " nodes"], t: Date) -> tuple[Float[Array, " nodes"], None]:
        index = jnp.arange(batches * batch[1], dtype=jnp.int32).reshape(batches, -1)
        return lax.map(lambda index: at_nodes(t, later, index), index).reshape(-1), None

    dates = jnp.arange(problem.steps, dtype=jnp.int32)
    first, _ = lax.scan(one_date, jnp.zeros(batches * batch[1]), dates, reverse=True)
    return first[0]  # Date 0 has one state.
