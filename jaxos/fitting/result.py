"""`Fit` and its policy, and the checks where a user hands one back."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxos import calls, checks
from jaxos.aliases import AnyArray, Tree
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.rule import FittedRule, Integers
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.walk import Choice
from jaxos.methods import state_summary
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS

_ROUNDS = 2  # Of inner samples, where a user gives a `Fit` as `warm_start`.

Outline = dict[str, Any]
"""All of a problem that a fit's table is tied to, by name, in a form that JSON keeps."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A learned value function, from `fit`, `solve` or `load`.

    It is a pytree, and serves any problem of its shape.

    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4))
    >>> learned.policy(0.9, 1), learned.policy(0.3, 1)
    (True, False)
    """

    _problem: CheckedProblem
    _values: ValueTable

    @property
    def policy(self) -> "FittedPolicy":
        """The rule `policy(state, t) -> bool`. It is pure: `jit`, `vmap` and `export` take it."""
        return FittedPolicy(self._problem, self._values)

    @property
    def cancel_policy(self) -> "CancelPolicy | None":
        """The other side's rule `cancel_policy(state, t) -> bool`, or None without `cancel`."""
        if self._problem.given.cancel is None:
            return None
        return CancelPolicy(self._problem, self._values)

    def value(
        self, state: Tree, t: Integers | None = None, mode: Integers | None = None
    ) -> Float[AnyArray, "..."]:
        """The learned value of `state` at date `t`, in the problem's own sign. It is not a bound.

        The arguments may have leading batch axes. `mode` is the one before that date's move.

        >>> round(jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4)).value(0.3, 3), 1)
        0.5
        """
        return rule_inside(self).ask(state, t, mode).value

    def continuation(
        self, state: Tree, t: Integers | None = None, mode: Integers | None = None
    ) -> Float[AnyArray, "..."]:
        """The learned value of going on from date `t`, or of leaving it in `mode`.

        At the last date it is 0.

        >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4))
        >>> learned.continuation(jnp.array([0.1, 0.9]), 3).round(1)
        array([0.5, 0.5], dtype=float32)
        """
        return rule_inside(self).ask(state, t, mode).continuation

    def __repr__(self) -> str:
        name, _, shape = repr(self._values.method).removesuffix(")").partition("(")
        parts = [f"steps={self._problem.given.steps}", name.lower(), shape]
        return f"Fit({', '.join(filter(None, parts))})"


def _check_counts(name: str, counts: Integers | None, least: int, most: float) -> None:
    if counts is not None and not checks.is_traced(counts):
        checks.integer(name, np.min(counts), least, most)
        checks.integer(name, np.max(counts), least, most)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FittedPolicy:
    """Stops once the reward is as good as the learned value of going on.

    With modes, it gives the best next one, and for a `Control` the best action.
    """

    _problem: CheckedProblem
    _values: ValueTable

    def __call__(
        self, state: Tree, t: Integers | None = None, mode: Integers | None = None
    ) -> Choice:
        return rule_inside(self).ask(state, t, mode, to_act=True).choice

    @calls.public
    def stops(
        self, state: Tree, t: Integers, *, used: Integers = 0, since: Integers | None = None
    ) -> Choice:
        """For `multiple`: whether to use a right after `used`, the last one `since` dates ago."""
        rights = self._problem.decisions.rights
        if rights is None:
            raise TypeError("stops is for a problem from jaxos.multiple. Call the policy itself.")
        _check_counts("used", used, 0, rights.count)
        _check_counts("since", since, 1, math.inf)
        if since is None and rights.wait > 1 and (checks.is_traced(used) or np.any(used)):
            raise TypeError(
                f"Stops must be {rights.wait} dates apart, so give since: "
                "the dates since the last one."
            )
        mode = rights.mode(used, rights.wait if since is None else since)  # type: ignore[type-var]
        return self(state, t, mode) // rights.wait > mode // rights.wait


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CancelPolicy:
    """Cancels once that pays the holder no more than the learned value of going on."""

    _problem: CheckedProblem
    _values: ValueTable

    def __call__(self, state: Tree, t: Integers | None = None) -> Choice:
        return rule_inside(self).ask(state, t).cancels


def rule_inside(shell: Fit | FittedPolicy | CancelPolicy) -> FittedRule:
    """The library's one way into these public classes."""
    return FittedRule(shell._problem, shell._values)  # noqa: SLF001


def outline(problem: CheckedProblem) -> Outline:
    return {
        "steps": problem.given.steps,
        "state shapes": [list(leaf.shape) for leaf in jax.tree.leaves(problem.facts.state)],
        "features": state_summary.layout_of(problem).size,
        **problem.decisions.outline,
    }


def check_outline(name: str, fitted: Outline, problem: CheckedProblem) -> None:
    """Refuse the argument `name`, which was `fitted` to some outline, unless `problem` has that."""
    for what, ours in outline(problem).items():
        if fitted.get(what) != ours:
            raise ValueError(
                f"{name} was fitted to a problem of another shape: its {what} are "
                f"{checks.describe(fitted.get(what))}, and this problem's are "
                f"{checks.describe(ours)}. Fit this problem afresh."
            )


def check_fit(name: str, fit: Fit, problem: CheckedProblem) -> ValueTable:
    """The values of the user's argument `name`, checked for `problem`, in the working precision."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{name} must be a Fit, from jaxos.fit or solution.fit, but got {checks.describe(fit)}."
        )
    return check_values(name, rule_inside(fit), problem)


def _in_working_precision(leaf: AnyArray) -> AnyArray:
    dtype = jnp.result_type(float)
    return leaf.astype(dtype) if checks.is_traced(leaf) else np.asarray(leaf, dtype)


def check_values(name: str, rule: FittedRule, problem: CheckedProblem) -> ValueTable:
    """`check_fit` for what a `Fit` or a policy holds."""
    check_outline(name, outline(rule.problem), problem)
    values = jax.tree.map(_in_working_precision, rule.values)
    if not checks.is_traced(values) and not np.isfinite(values.table).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values


def control_variate_of(
    problem: CheckedProblem, warm_start: Fit | None, differentiable: bool = False
) -> ControlVariate | None:
    """For a user's argument `warm_start`."""
    if warm_start is None:
        return None
    values = check_fit("warm_start", warm_start, problem)
    if differentiable:  # A loop over rounds has no reverse mode, so this gets one long round.
        return ControlVariate.of(problem, values, None, _ROUNDS * POINTS)
    return ControlVariate.of(problem, values, _ROUNDS)
