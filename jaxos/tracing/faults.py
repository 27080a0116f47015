"""Finds the function and the date behind a NaN or an infinity.

The fast programs only let a fault spread to their result. When one shows there, the same work runs again on a copy of
the problem that hides every fault after a given moment. Bisection finds the first moment that spoils the result. That
costs nothing on runs that go well, and needs no callback, so it works where JAX has no CPU back end.
"""

import bisect
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import Tree
from jaxos.problem.oracle import OracleStep
from jaxos.problem.problem import Contract

_FUNCTIONS = (
    "init",
    "step",
    "sample",
    "reward",
    "running",
    "features",
)  # In the order that a fault spreads.


class Fault(ValueError):
    """One of the user's functions gave a number that is not finite."""

    def __init__(self, function: str, date: int | None) -> None:
        super().__init__(function, date)
        self.function, self.date = function, date

    def __str__(self) -> str:
        return (
            f"{self.function} gave NaN or infinity{'' if self.date is None else f' at date {self.date}'}, on at least "
            "one path. Look for a log or a root of a negative number, a division by zero, or an overflow."
        )


def all_finite(tree: Tree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def carry_nan(value: Array, source: Array) -> Array:
    """`value`, but NaN wherever `source` is not finite, so that a fault in `source` shows."""
    return value + 0 * source


def _has_nan(tree: Tree) -> Array:
    return functools.reduce(
        jnp.logical_or, (jnp.isnan(x).any() for x in jax.tree.leaves(tree)), jnp.asarray(False)
    )


def _masked(problem: Any, moment: Array) -> Any:
    """`problem` with its faults up to `moment` turned into NaN, and later ones hidden.

    Rewards and features are otherwise 0, so that nothing else can overflow.
    """

    def shows(name: str, t: Any) -> Array:
        return (0 if problem.steps is None else t) * len(_FUNCTIONS) + _FUNCTIONS.index(
            name
        ) <= moment

    def marked(leaf: Any, bad: Array, shown: Array) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(bad, jnp.where(shown, jnp.nan, 0).astype(jnp.result_type(leaf)), leaf)

    def init(params: Tree) -> Tree:  # A running maximum may start at -inf.
        state = problem.init(params) if callable(problem.init) else problem.init
        return jax.tree.map(lambda x: marked(x, jnp.isnan(x), shows("init", 0)), state)

    def step(state: Tree, noise: Tree, t: Array, params: Tree) -> Tree:
        shown = shows("step", t) | _has_nan(state)
        return jax.tree.map(
            lambda x: marked(x, ~jnp.isfinite(x), shown), problem.step(state, noise, t, params)
        )

    def sample(key: Array, path: Tree, t: Array, params: Tree) -> Tree:
        def rows(x: Array) -> Array:
            dates = jnp.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
            return marked(x, ~jnp.isfinite(x), shows("sample", dates) | _has_nan(path))

        return jax.tree.map(rows, problem.step.sample(key, path, t, params))

    def paid(name: str, *arguments: Any) -> Array:
        bad = ~jnp.isfinite(jnp.asarray(getattr(problem, name)(*arguments)))
        return jnp.where((bad & shows(name, arguments[-2])) | _has_nan(arguments[0]), jnp.nan, 0.0)

    changes = {
        name: functools.partial(paid, name) for name in _FUNCTIONS[3:] if getattr(problem, name)
    }
    stepping = OracleStep(sample) if isinstance(problem.step, OracleStep) else step
    return dataclasses.replace(problem, init=init, step=stepping, **changes)


def explain(work: Tree, run: Callable[[Tree], Any]) -> NoReturn:
    """Raise the error for `run(work)`, whose result was not finite. `work` is a pytree that holds problems."""

    def is_problem(node: Any) -> bool:
        return isinstance(node, Contract)

    @jax.jit
    def rerun(work: Tree, moment: Array) -> Any:
        return run(
            jax.tree.map(
                lambda x: _masked(x, moment) if is_problem(x) else x, work, is_leaf=is_problem
            )
        )

    steps = next(filter(is_problem, jax.tree.leaves(work, is_leaf=is_problem))).steps
    moments = range(-1, ((steps or 0) + 1) * len(_FUNCTIONS))
    first = bisect.bisect_left(
        moments, True, key=lambda moment: not all_finite(rerun(work, np.int32(moment)))
    )
    if 0 < first < len(moments):
        date, function = divmod(moments[first], len(_FUNCTIONS))
        raise Fault(_FUNCTIONS[function], None if steps is None else date)
    raise ValueError(
        "The result is not finite, although every state and reward is. Either a derivative of step or reward is "
        "not finite (as that of sqrt at 0), the chances of a Choice are negative or do not sum to 1 in some state, "
        "the optimizer diverged, or the rewards overflow and need rescaling."
    )
