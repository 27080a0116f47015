"""Processes with no time in years: a Markov chain, and independent draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.models import arguments
from jaxos.models.parts import Params, Process
from jaxos.problem.laws import law_of
from jaxos.problem.noise import Noise, Uniform, frozen
from jaxos.problem.problem import Partial

_UNIFORM = Uniform()


def _discount(first: int, t: Array, p: Params) -> Array:
    return p["discount"] ** jnp.maximum(t - first, 0).astype(float)


def _chain_step(state: Array, u: Array, t: Array, p: Params) -> Array:
    totals = jnp.cumsum(p["transition"], axis=1)
    return (u >= (totals[:, :-1] / totals[:, -1:])[state]).sum().astype(state.dtype)


def _chain_init(p: Params) -> Array:
    return p["start"]


def _one_hot(state: Array, t: Array, p: Params) -> Array:
    return (state == jnp.arange(len(p["transition"]))).astype(float)


def markov_chain(transition: Any, steps: int, start: int = 0, discount: Any = 1) -> Process:
    """A chain whose state, an index, moves from `i` to `j` with probability `transition[i][j]`.

    >>> jaxos.models.processes.markov_chain([[0.9, 0.1], [0.5, 0.5]], steps=5).params["start"]
    0
    """
    matrix = arguments.array("transition", transition, 0, 1)
    if np.ndim(matrix) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"transition must be a square matrix, but has shape {np.shape(matrix)}.")
    if not checks.is_traced(matrix) and np.abs(matrix.sum(axis=1) - 1).max() > 1e-5:
        raise ValueError(
            f"Each row of transition must sum to 1, but the sums are {matrix.sum(axis=1)}."
        )
    params = {
        "transition": matrix,
        "start": checks.integer("start", start, 0, len(matrix) - 1),
        "discount": arguments.number("discount", discount, 0, strict=True),
    }
    steps = checks.integer("steps", steps)
    return Process(
        _chain_init,
        _chain_step,
        steps,
        _UNIFORM,
        params,
        discount=Partial(_discount, 0),
        features=_one_hot,
    )


def _drawn(
    transform: Callable[[Any], Any] | None, state: Array, noise: Array, t: Array, p: Params
) -> Array:
    return noise if transform is None else transform(noise)


def _undrawn(noise: tuple[Any, ...], transform: Callable[[Any], Any] | None, p: Params) -> Array:
    like = jax.eval_shape(
        transform or (lambda draw: draw), law_of(jax.tree.unflatten(*noise)).shape(p)
    )
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)


def iid(
    n: int,
    noise: Noise = _UNIFORM,
    transform: Callable[[Any], Any] | None = None,
    discount: Any = 1,
) -> Process:
    """`n` independent draws of `transform(noise)`, on the dates 1 to `n`. The first is not discounted.

    >>> exponential = jaxos.models.processes.iid(10, transform=lambda u: -jnp.log(u))
    """
    if transform is not None:
        checks.function("transform", transform, "noise")
    params = {"discount": arguments.number("discount", discount, 0, strict=True)}
    init, step = Partial(_undrawn, frozen(noise), transform), Partial(_drawn, transform)
    return Process(
        init, step, checks.integer("n", n), noise, params, discount=Partial(_discount, 1), first=1
    )
