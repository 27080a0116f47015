"""Named contracts on interest rates, each for 100 of notional. `processes` explains the arguments."""

from typing import Any

import numpy as np

from jaxos import checks
from jaxos.models import payoffs, processes
from jaxos.models.parts import compose
from jaxos.models.rates import periods
from jaxos.problem.problem import Problem


def swaption(
    strike: Any = 0.05,
    rate: Any = 0.05,
    reversion: Any = 0.05,
    vol: Any = 0.01,
    start: float = 1,
    end: float = 6,
    per_year: int = 1,
    payer: bool = True,
) -> Problem:
    """A Bermudan swaption in the Hull-White model.

    It is exercised at `start` years, or at any later payment date before `end`, into the rest of the swap.

    >>> jaxos.models.swaption(start=2, end=4, per_year=2).stop_at
    (1, 2, 3, 4, 5)
    """
    if (start := checks.real("start", start)) < 0:
        raise ValueError(f"start must not be negative, but got {start}.")
    dates = (
        start
        + np.arange(periods("end - start", checks.real("end", end) - start, per_year) + 1)
        / per_year
    )
    return compose(
        processes.hull_white(rate, reversion, vol, dates),
        payoffs.swaption(strike, payer, int(start > 0)),
    )


def callable_bond(
    coupon: Any = 5,
    rate: Any = 0.05,
    reversion: Any = 0.05,
    vol: Any = 0.01,
    start: float = 3,
    end: float = 10,
    per_year: int = 1,
    price: Any = 100,
) -> Problem:
    """A bond that its issuer may call, in the Hull-White model.

    It pays the yearly `coupon` until `end` years, and may be called at `price` on coupon dates from `start` years on.

    >>> jaxos.models.callable_bond(start=8).stop_at
    (8, 9, 10)
    """
    count = periods("end", end, per_year)
    first = checks.integer("start, in periods,", periods("start", start, per_year, 0), 0, count)
    short_rate = processes.hull_white(rate, reversion, vol, np.arange(1, count + 1) / per_year)
    return compose(short_rate, payoffs.callable_bond(coupon, price, first))


def libor_swaption(
    strike: Any = 0.06,
    rate: Any = 0.06,
    vol: Any = 0.2,
    start: float = 1,
    end: float = 4,
    per_year: int = 2,
    payer: bool = True,
    factors: int = 1,
    decay: float = 0.1,
    shift: Any = 0,
) -> Problem:
    """A Bermudan swaption in a LIBOR market model.

    >>> jaxos.models.libor_swaption(end=3, factors=2).stop_at
    (2, 3, 4, 5, 6)
    """
    forwards = processes.libor(rate, vol, end, per_year, factors, decay, shift)
    first = checks.integer(
        "start, in periods,", periods("start", start, per_year, 0), 0, forwards.steps - 1
    )
    return compose(forwards, payoffs.swaption(strike, payer, first))
