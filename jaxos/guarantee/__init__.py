"""The paper's algorithms with its own constants, their exact cost, and its reductions to [0, 1]."""

from jaxos.guarantee.algorithms import Result, level, policy, value
from jaxos.guarantee.counts import Plan, level_calls, plan
from jaxos.guarantee.reductions import (
    Truncation,
    absolute_truncation,
    max_call_gamma0,
    nonnegative,
    relative_truncation,
    truncate,
)

__all__ = [
    "Plan",
    "Result",
    "Truncation",
    "absolute_truncation",
    "level",
    "level_calls",
    "max_call_gamma0",
    "nonnegative",
    "plan",
    "policy",
    "relative_truncation",
    "truncate",
    "value",
]
