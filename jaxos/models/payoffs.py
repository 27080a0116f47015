"""Payoffs for `compose`."""

from jaxos.models.barriers import convertible, knock_in, knock_out
from jaxos.models.fixed_income import callable_bond, swaption
from jaxos.models.vanilla import call, digital, level, put, table

__all__ = [
    "call",
    "callable_bond",
    "convertible",
    "digital",
    "knock_in",
    "knock_out",
    "level",
    "put",
    "swaption",
    "table",
]
