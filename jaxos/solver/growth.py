"""Whether rewards outgrow the discount, where there is no last date.

The discounted sum of the mean rewards is, up to a factor, the mean reward at a geometric age. Rewards that grow by a
factor g in a step have a tail of index log(1 / discount) / log(g) there, and that mean is finite only above 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import KeyData
from jaxos.fitting.states import BLOCK, training_states
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_BLOCKS, _LARGEST = 1024, 400  # The index is then known to 5%.
_LEAST_INDEX = 1.15


@jax.jit
def _at_random_ages(problem: CheckedProblem, key: KeyData) -> Array:
    dynamics, t = Dynamics(problem), jnp.int32(1)
    keys = streams.block_keys(key, jnp.arange(_BLOCKS))
    state = jax.tree.map(lambda x: x[0], training_states(dynamics, keys))
    paid = [
        jax.vmap(jax.vmap(f, (-1, None)), (-1, None))(state, t)
        for f in (dynamics.path.reward, dynamics.path.running)
    ]
    return problem.sign * jnp.stack(paid).astype(float).reshape(2, _BLOCKS * BLOCK)


def outgrowth(problem: CheckedProblem, key: KeyData) -> str:
    """Why no interval can be given, or nothing."""
    for name, paid in zip(
        ("reward", "running"), np.asarray(_at_random_ages(problem, key), float), strict=True
    ):
        if np.isnan(paid).any():  # A fault, which the fit will name.
            continue
        # Hill's estimate, of the excess over the median so that a constant changes nothing.
        with np.errstate(invalid="ignore", divide="ignore"):
            top = np.sort(paid)[-_LARGEST - 1 :] - np.median(paid)
            index = (
                0
                if np.isposinf(paid).any()
                else 1 / np.log(top[1:] / top[0]).mean()
                if top[0] > 0
                else np.inf
            )
        if index < _LEAST_INDEX:
            return (
                f"{name} outgrows the discount, or nearly does: at a random age its tail has the index {index:.2f}, "
                "and the value is finite only above 1. Lower discount, or give a last date."
            )
    return ""
