"""Finds the function and the date behind a NaN or an infinity.

The fast programs only let a fault spread to their result. When one shows there, the same work runs again with
each of the user's functions watched by a host callback, which costs nothing on runs that go well.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.problem.oracle import OracleStep
from jaxos.problem.problem import Problem, Tree, allowed_dates

_FUNCTIONS = ("init", "step", "sample", "reward", "features")  # In the order that a fault spreads.
_NEVER = np.iinfo(np.int32).max


class Fault(ValueError):
    """One of the user's functions gave a number that is not finite."""

    def __init__(self, function: str, date: int) -> None:
        super().__init__(function, date)
        self.function, self.date = function, date

    def __str__(self) -> str:
        return (
            f"{self.function} gave NaN or infinity at date {self.date}, on at least one path. "
            "Look for a log or a root of a negative number, a division by zero, or an overflow."
        )


def all_finite(tree: Tree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _watch(problem: Problem, faults: list[tuple[int, int]]) -> Problem:
    def report(name: str, date: Array) -> Array:
        def record(first: np.ndarray) -> None:
            faults.append((int(first), _FUNCTIONS.index(name)))

        @jax.custom_batching.custom_vmap
        def earliest(first: Array) -> Array:
            lax.cond(first < _NEVER, lambda: jax.debug.callback(record, first), lambda: None)
            return first

        earliest.def_vmap(lambda size, batched, first: (earliest(first.min()), False))
        return earliest(lax.stop_gradient(date.astype(jnp.int32)))

    def watched(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        t = 0 if name == "init" else arguments[-2]

        def seen(leaf: Any) -> Array:
            bad = jnp.isnan(leaf) if name == "init" else ~jnp.isfinite(leaf)  # A running maximum may start at -inf.
            if name == "sample":
                rows = jnp.arange(len(bad))
                first = jnp.where(bad.reshape(len(bad), -1).any(axis=1) & (rows > t), rows, _NEVER).min()
            else:
                matters = jnp.asarray(allowed_dates(problem))[t] if name == "reward" else name == "init" or t > 0
                first = jnp.where(bad.any() & matters, t, _NEVER)
            # Older versions of JAX drop a report that nothing depends on.
            return jnp.where(report(name, first) >= 0, leaf, jnp.zeros_like(leaf))

        return jax.tree.map(seen, function(*arguments))

    functions: dict[str, Any] = {name: getattr(problem, name) for name in ("init", "step", "reward", "features")}
    if not callable(problem.init):
        functions["init"] = lambda params: problem.init
    changes: dict[str, Any] = {name: functools.partial(watched, name, f) for name, f in functions.items() if f}
    if isinstance(problem.step, OracleStep):
        changes["step"] = OracleStep(functools.partial(watched, "sample", problem.step.sample))
    return dataclasses.replace(problem, **changes)


def explain(work: Tree, run: Callable[[Tree], Any]) -> NoReturn:
    """Raise the error for `run(work)`, whose result was not finite. `work` is a pytree that holds problems."""
    faults: list[tuple[int, int]] = []

    def is_problem(node: Any) -> bool:
        return isinstance(node, Problem)

    watched = jax.tree.map(lambda node: _watch(node, faults) if is_problem(node) else node, work, is_leaf=is_problem)
    jax.block_until_ready(run(watched))
    jax.effects_barrier()
    if faults:
        date, function = min(faults)
        raise Fault(_FUNCTIONS[function], date)
    raise ValueError(
        "The result is not finite, although every state and reward is. Either a derivative of step or reward is "
        "not finite (as that of sqrt at 0), the optimizer diverged, or the rewards overflow and need rescaling."
    )
