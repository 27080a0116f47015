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
"""One name, several, or None for all. Nested names and indices are joined by dots."""


class Parameter(NamedTuple):
    """A float leaf of `params`, or a part of one."""

    name: str
    leaf: int  # Its index among the leaves of `params`, and so of the problem, where they lead.
    value: np.ndarray  # Of the whole leaf.
    part: tuple[int, ...] = ()  # The index of what is meant: `(0,)` for "spot.0".

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape[len(self.part) :]


def _find(argument: str, name: str, floats: dict[str, Parameter]) -> Parameter | None:
    """The leaf that is called `name`, or the part of one that the indices at its end pick."""
    if name in floats:
        return floats[name]
    outer_name, _, index = str(name).rpartition(".")
    outer = _find(argument, outer_name, floats) if index.isdecimal() else None
    if outer is None:
        return None
    if not outer.shape or int(index) >= outer.shape[0]:
        raise ValueError(f"{argument} names {name}, but {outer_name} has shape {outer.shape}.")
    return outer._replace(name=name, part=(*outer.part, int(index)))


def select_parameters(argument: str, names: Names, problem: HasRanges) -> list[Parameter]:
    """The parameters with `names`, in the order of `params`. Errors blame `argument`."""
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

    def is_fixed(name: str) -> bool:
        return range_of(problem, name).is_point

    if names is None:
        return [parameter for name, parameter in floats.items() if not is_fixed(name)]
    wanted = [names] if isinstance(names, str) else names
    found = {name: _find(argument, name, floats) for name in wanted}
    unknown = [name for name, parameter in found.items() if parameter is None]
    if unknown:
        raise ValueError(
            f"{argument} names {unknown}, but the float leaves of params are {list(floats)}."
        )
    for name in filter(is_fixed, found):
        raise ValueError(f"{argument} names {name}, but {name} is fixed: its range is one point.")
    return sorted(filter(None, found.values()), key=lambda each: (each.leaf, each.part))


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
