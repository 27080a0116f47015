"""Differences of exact values, and a swing option with its value on a grid."""

import grids
import jax.numpy as jnp
import numpy as np

import jaxos


def slopes(function, at, share=0.005):
    """Central differences in each entry of `at`."""
    at = np.array(at, float)
    steps = np.diag(share * at)
    return [(function(*(at + step)) - function(*(at - step))) / (2 * step.sum()) for step in steps]


def reverting_step(x, z, t, params):
    return 0.8 * x + params["vol"] * z


def call_reward(x, t, params):
    return jnp.maximum(jnp.exp(x) - params["strike"], 0)


def swing(strike, vol):
    """Three rights in 20 dates, on a log price that reverts to 0."""
    one = jaxos.Problem(0.0, reverting_step, call_reward, 20, params={"strike": strike, "vol": vol})
    return jaxos.multiple(one, 3)


def swing_on_a_grid(strike, vol):
    grid = grids.reverting(0, 0.8, vol)
    return grids.swing(grid, lambda x: np.maximum(np.exp(x) - strike, 0), 3, 20)
