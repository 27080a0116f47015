"""Looks for a fault in the user's functions at every date, at a small part of the cost of a fit.

A fit goes backwards, so by itself it would meet a fault at date 1 only at its very end.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.value_function import Inputs
from jaxos.limits import ceil_div
from jaxos.methods.method import Method
from jaxos.methods.needs import BLOCK
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

# Each costs one step for each date, where a path of the fit costs at least 32.
_PATHS = 1024


def screen(problem: CheckedProblem, method: Method, key: KeyData, width: int) -> None:
    """Raise the error for the first fault on some plain paths, `width` blocks at a time."""
    key = streams.derive(key, "screening")
    run = functools.partial(_nan_after_fault, key=key, method=method, width=width)
    if not faults.all_finite(run(problem)):
        faults.explain(problem, run)


@functools.partial(jax.jit, static_argnames=("method", "width"))
def _nan_after_fault(
    problem: CheckedProblem, key: KeyData, method: Method, width: int
) -> Float[Array, ""]:
    dynamics = Dynamics(problem)
    inputs = Inputs(dynamics, method)
    batch = (width, BLOCK)

    def one_date(keys: KeyData, state: Tree, t: Date) -> tuple[Tree, Bool[Array, ""]]:
        reward = dynamics.reward(state, t, batch)
        following = dynamics.step(state, dynamics.noise(keys, t + 1, BLOCK), t + 1)
        # These count only before the last date.
        onward = [
            dynamics.side_total(state, t, batch),
            inputs(state, t, reward),
            dynamics.nan_unless_finite(following, batch),
        ]
        can_go_on = jnp.stack([jnp.isfinite(part).all() for part in onward]).all()
        return following, jnp.isnan(reward).any() | ((t < problem.steps) & ~can_go_on)

    def one_batch(index: Int[Array, ""]) -> Bool[Array, ""]:
        keys = streams.block_keys(key, index * width + jnp.arange(width))
        dates = jnp.arange(problem.steps + 1, dtype=jnp.int32)
        _, faulty = lax.scan(functools.partial(one_date, keys), dynamics.start(batch), dates)
        return faulty.any()

    faulty = lax.map(one_batch, jnp.arange(ceil_div(_PATHS, width * BLOCK)))
    return jnp.where(faulty.any(), jnp.nan, 0)
