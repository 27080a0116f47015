"""The `check` of a ready model, which holds replaced `params` to the rules for its arguments."""

from typing import NamedTuple

from jaxos.models.parameters import Params
from jaxos.problem.problem import Check, Partial
from jaxos.problem.ranges import GivenRanges, check_ranges


class _Ranged(NamedTuple):
    params: Params
    ranges: GivenRanges


def model_check(ranges: GivenRanges, *joint_checks: Check) -> Check:
    """Each of `joint_checks` must pass, and each entry lie in its range."""
    frozen = tuple((name, tuple(ends)) for name, ends in ranges.items())
    return Partial(_check, frozen, joint_checks)


def _check(
    ranges: tuple[tuple[str, tuple[float, float]], ...], joint_checks: tuple[Check, ...], p: Params
) -> None:
    for check in joint_checks:
        check(p)
    check_ranges(_Ranged(p, dict(ranges)))
