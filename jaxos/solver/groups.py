"""Splits the cases of a book into groups, which all have one shape and so share their programs."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import jax

from jaxos.limits import ceil_div
from jaxos.methods.method import Method
from jaxos.tracing.checked import CheckedProblem

# The work that a ladder does once, in units of what each of its cases adds. It is a rough figure
# for puts, where that work is the noise, the steps and the search for a spline's cell.
_COMMON_WORK = 2.7


class Grouping(NamedTuple):
    """Cases by their positions in the book."""

    groups: list[list[int]]
    size: int  # Of the programs. A smaller group is padded.
    ladders: bool  # Whether each group is a ladder. See `jaxos.methods.ladder`.


def grouped(problems: Mapping[int, CheckedProblem], method: Method, most: int) -> Grouping:
    """Groups of up to `most` of `problems`, for fits by `method`: ladders, if they pay."""
    first = next(iter(problems.values()))
    # An accelerator needs wide groups to be full. A callback need not work under `vmap`.
    can_be_ladders = method.needs(first).common_in_ladders
    if can_be_ladders and not (first.for_accelerator or first.facts.calls_host):
        ladders = _ladders(problems)
        size = min(range(1, most + 1), key=lambda size: _work(ladders, size))
        if size > 1:
            groups = [group for ladder in ladders for group in _split(ladder, size)]
            return Grouping(groups, size, ladders=True)
    return Grouping(_split(list(problems), most), most, ladders=False)


def _ladders(problems: Mapping[int, CheckedProblem]) -> list[list[int]]:
    """The cases that agree in all that their paths depend on."""
    by_dynamics = collections.defaultdict(list)
    for case, problem in problems.items():
        leaves = jax.tree.leaves(problem)
        dynamics = tuple(leaves[index].tobytes() for index in sorted(problem.facts.dynamic_leaves))
        by_dynamics[dynamics].append(case)
    return list(by_dynamics.values())


def _work(ladders: list[list[int]], size: int) -> float:
    """Of all `ladders` in groups of `size`, with their padding."""
    groups = sum(ceil_div(len(ladder), size) for ladder in ladders)
    return groups * (_COMMON_WORK + size)


def _split(cases: list[int], size: int) -> list[list[int]]:
    return [cases[start : start + size] for start in range(0, len(cases), size)]
