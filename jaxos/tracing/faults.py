"""Finds the function and the date behind a NaN or an infinity.

The fast programs only let a fault spread to their result. When one shows there, the same work runs
again on a copy of the problem that hides every fault after a given moment. A moment is one function
at one date. Bisection finds the first moment that spoils the result.

That costs nothing on runs that go well. It needs no callback either, so it works where JAX has no
CPU back end.
"""

import bisect
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxos.aliases import Date, Tree
from jaxos.problem import host
from jaxos.problem.functions import FUNCTIONS, Function, functions_of
from jaxos.problem.mending import mended
from jaxos.problem.oracle import OracleStep
from jaxos.problem.problem import Contract
from jaxos.tracing.path import AnyProblem

# The moments of one date, in the order in which a fault spreads.
_MOMENTS = ("init", "step", "sample", *FUNCTIONS)
# The moment before all others. With it, every fault is hidden.
_BEFORE_ALL = -1
_ON_NEGATIVE_COSTS = " With no last date and no discount, no cost may be negative."


class Diverged(ValueError):
    """A result that is not finite, with no function of the user's to blame."""


class Fault(ValueError):
    """One of the user's functions gave a number that is not finite."""

    def __init__(
        self, function: str, date: int | None, advice: str = "", found: str = "NaN or infinity"
    ) -> None:
        super().__init__(function, date, advice, found)
        self._advice = advice
        self._found = found
        self.function = function
        self.date = date

    def __str__(self) -> str:
        when = "" if self.date is None else f" at date {self.date}"
        return (
            f"{self.function} gave {self._found}{when}, on at least one path. Look for a log or "
            f"a root of a negative number, a division by zero, or an overflow.{self._advice}"
        )


def all_finite(tree: PyTree) -> bool:
    """Whether all the numbers in a tree of concrete arrays are finite."""
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def carry_nan(value: Array, source: Array) -> Array:
    """`value`, but NaN wherever `source` is not finite, so that a fault in `source` shows."""
    return value + 0 * source


def explain(work: PyTree, run: Callable[[PyTree], PyTree]) -> NoReturn:
    """Raise the error for `run(work)`, whose result was not finite. `work` holds the problem."""
    host.raise_recorded_error()

    @jax.jit
    def rerun(work: PyTree, moment: Int[Array, ""]) -> PyTree:
        def mask(node: PyTree) -> PyTree:
            return _Mask(node, moment).problem() if _is_problem(node) else node

        return run(jax.tree.map(mask, work, is_leaf=_is_problem))

    def is_spoiled(moment: int) -> bool:
        return not all_finite(rerun(work, np.int32(moment)))

    problem = next(filter(_is_problem, jax.tree.leaves(work, is_leaf=_is_problem)))
    steps = problem.steps
    moments = range(_BEFORE_ALL, _moment_of_laws(steps) + 1)
    first = bisect.bisect_left(moments, True, key=is_spoiled)
    if first == len(moments) - 1:
        raise ValueError(
            "The noise has no law on at least one path: the probabilities of a Choice are negative "
            "or NaN or do not sum to 1, or the rate of a Poisson is out of range. They must be "
            "valid in every state that a path can reach before the last date."
        )
    # If the result is spoiled with every fault hidden, or with none, no function is to blame.
    if 0 < first < len(moments):
        date, function = divmod(moments[first], len(_MOMENTS))
        name = _MOMENTS[function]
        advice = problem.FORBIDDING.get(name, "")
        found = "NaN or infinity"
        if name in problem.never_negative:
            found = "a negative number, NaN or infinity"
            advice += _ON_NEGATIVE_COSTS if problem.undiscounted else ""
        field = FUNCTIONS[name].field if name in FUNCTIONS else name
        raise Fault(field, None if steps is None else date, advice, found)
    if first == 0 and problem.dead_end:
        raise ValueError(problem.dead_end)
    raise Diverged(
        "The result is not finite, although every state and reward is. Either a derivative of step "
        "or reward is not finite (as that of sqrt at 0), the optimizer diverged, or the rewards "
        "overflow and need rescaling."
    )


def _moment_of_laws(steps: int | None) -> int:
    """The moment after all others, at which bad chances and rates show. They have no date."""
    return ((steps or 0) + 1) * len(_MOMENTS)


def _is_problem(node: object) -> bool:
    return isinstance(node, Contract)


def _has_nan(tree: Tree) -> Bool[Array, ""]:
    flags = (jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


def _marked(leaf: Array, faulty: Bool[Array, "..."], shown: Bool[Array, "..."]) -> Array:
    """`leaf` with its `faulty` numbers replaced: by NaN if they are `shown`, and else by 0."""
    dtype = jnp.result_type(leaf)
    if not jnp.issubdtype(dtype, jnp.floating):
        return leaf
    return jnp.where(faulty, jnp.where(shown, jnp.nan, 0).astype(dtype), leaf)


class _Mask:
    """The functions of a problem, with faults up to `moment` as NaN, and later ones hidden.

    A NaN that is already in the state is passed on, so that it reaches the result. Rewards and
    features are otherwise 0, so that nothing else can overflow.
    """

    def __init__(self, problem: AnyProblem, moment: Int[Array, ""]) -> None:
        self._given = problem
        self._moment = moment

    def problem(self) -> AnyProblem:
        """The problem with these functions."""
        given = self._given
        changes: dict[str, Any] = {
            row.name: functools.partial(self._of_state, row) for row in functions_of(given)
        }
        if discount := changes.pop("state_discount", None):
            changes["discount"] = lambda state, t, params: discount(state, t, params)
        changes["step"] = self._step
        if isinstance(given.step, OracleStep):
            changes["step"] = OracleStep(functools.partial(self._sample, given.step))
        noise = mended(given.noise, mend=self._moment < _moment_of_laws(given.steps))
        return dataclasses.replace(given, init=self._init, noise=noise, **changes)

    def _shows(self, function: str, t: Int[Array, "..."] | int) -> Bool[Array, "..."]:
        """Whether a fault of `function` at date `t` comes no later than the moment."""
        date = jnp.minimum(t, self._given.steps or 0)
        return date * len(_MOMENTS) + _MOMENTS.index(function) <= self._moment

    def _init(self, params: Tree) -> Tree:
        init = self._given.init
        state = init(params) if callable(init) else init
        shown = self._shows("init", 0)
        # An infinity is no fault here, as a running maximum may start at -inf.
        return jax.tree.map(lambda leaf: _marked(leaf, jnp.isnan(leaf), shown), state)

    def _call(self, name: str, *arguments: Tree) -> tuple[Tree, Bool[Array, ""], Bool[Array, ""]]:
        """What a function gives, whether its faults show, and whether a state has NaN already."""
        named = dict(zip(self._given.ARGUMENTS[name].split(", "), arguments, strict=True))
        shows = self._shows(name, named.get("t", self._given.steps or 0))
        spoiled = _has_nan([value for key, value in named.items() if key.endswith("state")])
        return getattr(self._given, name)(*arguments), shows, spoiled

    def _step(self, *arguments: Tree) -> Tree:
        stepped, shows, spoiled = self._call("step", *arguments)
        shown = shows | spoiled
        return jax.tree.map(lambda leaf: _marked(leaf, ~jnp.isfinite(leaf), shown), stepped)

    def _sample(self, oracle: OracleStep, key: Array, path: Tree, t: Date, params: Tree) -> Tree:
        """An oracle's sample. Each row has its own date."""

        def mark_rows(rows: Array) -> Array:
            dates = lax.expand_dims(jnp.arange(len(rows)), range(1, rows.ndim))
            shown = self._shows("sample", dates) | _has_nan(path)
            return _marked(rows, ~jnp.isfinite(rows), shown)

        return jax.tree.map(mark_rows, oracle.sample(key, path, t, params))

    def _of_state(self, function: Function, *arguments: Tree) -> Float[Array, "..."]:
        result, shows, spoiled = self._call(function.name, *arguments)
        result = jnp.asarray(result)
        if function.name == "allowed":  # It has no faults, and decides which others count.
            return result
        ruled_out = function.rules_out(result, self._given.minimize)
        faulty = ~jnp.isfinite(result)
        usual: Array | float = 0.0
        if function.name in self._given.never_negative:  # It decides how far a path goes.
            faulty |= result < 0
            usual = jnp.where(faulty, 0.0, result)
        masked = jnp.where((faulty & shows) | spoiled, jnp.nan, usual)
        # What is ruled out spoils the result only if it may not be, or if it leaves no choice.
        return jnp.where(ruled_out & shows, result, masked)
