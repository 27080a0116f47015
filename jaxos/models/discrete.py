"""Processes with no time in years: a Markov chain, and independent draws."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models.arguments import POSITIVE, PROBABILITY, Domain, Number, Numbers
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.problem.laws import law_of
from jaxos.problem.noise import Noise, Uniform, frozen
from jaxos.problem.problem import Partial

_UNIFORM = Uniform()
_ROW_SUM_ERROR = 1e-5


def _discount(first: int, t: Date, p: Params) -> Array:
    """Dates up to `first` are not discounted."""
    return p["discount"] ** jnp.maximum(t - first, 0).astype(float)


def _first_state(p: Params) -> Int[Array, ""]:
    return jnp.asarray(p["start"], int)  # The cases of a book may give it as a float.


def _chain_step(state: Int[Array, ""], u: Array, t: Date, p: Params) -> Int[Array, ""]:
    """The next state is the number of cumulative chances in this state's row that `u` passes."""
    totals = jnp.cumsum(p["transition"], axis=1)
    thresholds = (totals[:, :-1] / totals[:, -1:])[state]
    return (u >= thresholds).sum().astype(state.dtype)


def _one_hot(state: Int[Array, ""], t: Date, p: Params) -> Array:
    return (state == jnp.arange(len(p["transition"]))).astype(float)


def _check_transition(p: Params) -> None:
    matrix = p["transition"]
    if np.ndim(matrix) != 2 or matrix.shape != matrix.T.shape:
        raise ValueError(f"transition must be a square matrix, but has shape {np.shape(matrix)}.")
    if not checks.is_traced(matrix) and np.abs(matrix.sum(axis=1) - 1).max() > _ROW_SUM_ERROR:
        raise ValueError(
            f"Each row of transition must sum to 1, but the sums are {matrix.sum(axis=1)}."
        )


def _check_start(p: Params) -> None:
    if p["start"] % 1:
        raise ValueError(f"start must be the index of a state, but got {p['start']:g}.")


def markov_chain(
    transition: Numbers, steps: int | None, start: int = 0, discount: Number = 1
) -> Process:
    """A chain whose state, an index, moves from `i` to `j` with probability `transition[i][j]`.

    With `steps=None` it has no last date, and `discount` must lie below 1.

    >>> jaxos.models.processes.markov_chain([[0.9, 0.1], [0.5, 0.5]], steps=5).params["start"]
    0
    """
    params = Parameters()
    params.array("transition", transition, PROBABILITY)
    _check_transition(params.values)
    params.integer("start", start, Domain(0, len(params.values["transition"]) - 1))
    params.discount(discount, steps)
    return Process(
        init=_first_state,
        step=_chain_step,
        steps=None if steps is None else checks.integer("steps", steps),
        noise=_UNIFORM,
        params=params.values,
        ranges=params.ranges,
        discount=Partial(_discount, 0),
        features=_one_hot,
        checks=(_check_transition, _check_start),
    )


def _untransformed(draw: Tree) -> Tree:
    return draw


def _draw(transform: Callable[[Tree], Tree], state: Tree, noise: Tree, t: Date, p: Params) -> Tree:
    return transform(noise)


def _zeros_like_a_draw(
    frozen_noise: tuple[Tree, tuple[Noise, ...]], transform: Callable[[Tree], Tree], p: Params
) -> Tree:
    law = law_of(jax.tree.unflatten(*frozen_noise))
    like = jax.eval_shape(transform, law.shape(p))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def iid(
    n: int,
    noise: Noise = _UNIFORM,
    transform: Callable[[Tree], Tree] | None = None,
    discount: Number = 1,
) -> Process:
    """`n` independent draws of `transform(noise)`, on the dates 1 to `n`.

    The first is not discounted.

    >>> exponential = jaxos.models.processes.iid(10, transform=lambda u: -jnp.log(u))
    """
    if transform is None:
        transform = _untransformed
    checks.function("transform", transform, "noise")
    params = Parameters()
    params.number("discount", discount, POSITIVE)
    return Process(
        init=Partial(_zeros_like_a_draw, frozen(noise), transform),
        step=Partial(_draw, transform),
        steps=checks.integer("n", n),
        noise=noise,
        params=params.values,
        ranges=params.ranges,
        discount=Partial(_discount, 1),
        first=1,
        has_today=False,
    )
