"""The entries of `params` that a user names, to differentiate in them or to solve for them."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxos.kinds.checking import check_params, check_problem
from jaxos.problem.ranges import HasRanges, check_ranges, named_leaves, range_of
from jaxos.tracing.checked import CheckedProblem

Names = str | Iterable[str] | None
"""One name, several, or None for all. Nested names are joined by dots."""


class Parameter(NamedTuple):
    """A float leaf of `params`."""

    name: str
    leaf: int  # Its index among the leaves of `params`, and so of the problem, where they lead.
    value: np.ndarray


def select_parameters(argument: str, names: Names, problem: HasRanges) -> list[Parameter]:
    """The float leaves with `names`, in the order of `params`. Errors blame `argument`."""
    floats = {
        name: Parameter(name=name, leaf=index, value=np.asarray(leaf))
        for index, (name, leaf) in enumerate(named_leaves(problem.params))
        if jnp.issubdtype(np.asarray(leaf).dtype, jnp.floating)
    }
    if not floats:
        raise ValueError(
            "greeks differentiates in the float leaves of params, and there are none. "
            "Write 36.0 for 36."
        )
    fixed = [name for name in floats if range_of(problem, name).is_point]
    if names is None:
        return [parameter for name, parameter in floats.items() if name not in fixed]
    wanted = [names] if isinstance(names, str) else list(names)
    unknown = [name for name in wanted if name not in floats]
    if unknown:
        raise ValueError(
            f"{argument} names {unknown}, but the float leaves of params are {list(floats)}."
        )
    for name in set(wanted) & set(fixed):
        raise ValueError(f"{argument} names {name}, but {name} is fixed: its range is one point.")
    return [parameter for name, parameter in floats.items() if name in wanted]


def check_domain(problem: CheckedProblem) -> None:
    """Refuse `params` that the problem rules out, as far as they are not traced."""
    check_ranges(problem.given)
    check_params(problem.given)


def with_value(problem: CheckedProblem, parameter: Parameter, value: np.ndarray) -> CheckedProblem:
    """`problem` with another value for `parameter`.

    Outside the parameter's domain it raises a ValueError: past the range that the problem states,
    or where a user's own problem would be refused, as for a negative chance.
    """
    leaves, structure = jax.tree.flatten(problem.params)
    leaves[parameter.leaf] = value
    moved = problem.with_params(jax.tree.unflatten(structure, leaves))
    check_ranges(moved.given)
    check_problem(moved.given)
    return moved
