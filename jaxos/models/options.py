"""Named options. Each is a process composed with a payoff; `processes` explains the arguments."""

from __future__ import annotations

import re

from jaxos import checks
from jaxos.models import payoffs
from jaxos.models.arguments import Dates, Number, Numbers, Usual
from jaxos.models.curve import Curve
from jaxos.models.heston import heston
from jaxos.models.jumps import jump_diffusion
from jaxos.models.lognormal import geometric_brownian
from jaxos.models.parts import Payoff, Process, compose
from jaxos.models.rough import rough_bergomi
from jaxos.models.signatures import option_on
from jaxos.problem.problem import Problem

_BARRIER_KIND = re.compile("(?P<side>up|down)-and-(?P<knock>in|out)[ -](?P<option>put|call)")


def _one_asset(
    spot: Number = 36,
    rate: Number | Curve = 0.06,
    dividend: Number | Curve = 0,
    vol: Number | Curve = 0.2,
    maturity: Number = Usual(1),  # noqa: B008
    dates: Dates = 50,
    cash_dividends: Numbers = (),
) -> Process:
    return geometric_brownian(None, spot, rate, dividend, vol, 0, maturity, dates, cash_dividends)


def _basket(
    dim: int = 5,
    spot: Numbers = 100,
    rate: Number | Curve = 0.05,
    vol: Numbers | Curve = 0.2,
    correlation: Numbers = 0.2,
    maturity: Number = Usual(1),  # noqa: B008
    dates: Dates = 10,
    dividend: Numbers | Curve = 0,
    cash_dividends: Numbers = (),
) -> Process:
    return geometric_brownian(
        dim, spot, rate, dividend, vol, correlation, maturity, dates, cash_dividends
    )


@option_on(_one_asset)
def put(strike: Number = 40) -> Payoff:
    """A Bermudan put on one asset.

    >>> jaxos.models.put(dates=[0.1, 0.15, 0.6, 1.0]).stop_at
    (1, 2, 3, 4)
    """
    return payoffs.put(strike)


@option_on(_one_asset)
def call(strike: Number = 40) -> Payoff:
    """A Bermudan call on one asset.

    >>> before_a_dividend = jaxos.models.call(spot=42, cash_dividends=[(0.9, 2.0)])
    """
    return payoffs.call(strike)


@option_on(_one_asset, spot=100, rate=0.05, dates=12)
def asian_call(strike: Number = 100) -> Payoff:
    """A Bermudan call on the running average of one asset, over the dates from 1 on.

    >>> jaxos.models.asian_call(dates=4).steps
    4
    """
    return payoffs.call(strike, on="average")


@option_on(_basket, dim=10)
def geometric_put(strike: Number = 100) -> Payoff:
    """A Bermudan put on the geometric mean of `dim` assets.

    >>> jaxos.models.geometric_put(40).noise
    Normal(shape=(40,))
    """
    return payoffs.put(strike, on="geometric")


@option_on(_basket)
def basket_put(strike: Number = 100) -> Payoff:
    """A Bermudan put on the mean of `dim` assets.

    >>> two = jaxos.models.basket_put(2, correlation=[[1, -0.5], [-0.5, 1]])
    """
    return payoffs.put(strike, on="mean")


@option_on(heston)
def heston_put(strike: Number = 10) -> Payoff:
    """A Bermudan put in Heston's model.

    >>> finer = jaxos.models.heston_put(spot=9, substeps=8)
    """
    return payoffs.put(strike)


@option_on(rough_bergomi)
def rough_bergomi_put(strike: Number = 110) -> Payoff:
    """A Bermudan put in the rough Bergomi model.

    The interval is for the model on its grid of `dates * substeps` times.

    >>> lognormal = jaxos.models.rough_bergomi_put(eta=0)
    """
    return payoffs.put(strike)


@option_on(jump_diffusion)
def merton_put(strike: Number = 100) -> Payoff:
    """A Bermudan put on a price with Merton's jumps.

    >>> jaxos.models.merton_put(intensity=1).params["intensity"]
    1.0
    """
    return payoffs.put(strike)


def max_call(
    dim: int = 5,
    spot: Numbers = 100,
    strike: Number = 100,
    rate: Number | Curve = 0.05,
    dividend: Numbers | Curve = 0.1,
    vol: Numbers | Curve = 0.2,
    correlation: Numbers = 0,
    maturity: Number = Usual(3),  # noqa: B008
    dates: Dates = 9,
    barrier: Number | None = None,
    cash_dividends: Numbers = (),
) -> Problem:
    """A Bermudan call on the best of `dim` assets.

    With a `barrier`, it is knocked out once an asset is above that on an exercise date.

    >>> jaxos.models.max_call(dim=2, vol=[0.1, 0.3]).params["vol"]
    array([0.1, 0.3])
    """
    assets = geometric_brownian(
        dim, spot, rate, dividend, vol, correlation, maturity, dates, cash_dividends
    )
    payoff = payoffs.call(strike, on="max")
    return compose(assets, payoff if barrier is None else payoffs.knock_out(payoff, barrier))


def barrier_option(
    spot: Number = 100,
    strike: Number = 100,
    barrier: Number = 95,
    rate: Number | Curve = 0.08,
    dividend: Number | Curve = 0.04,
    vol: Number | Curve = 0.25,
    maturity: Number = Usual(0.5),  # noqa: B008
    dates: Dates = 50,
    kind: str = "down-and-out put",
    rebate: Number = 0,
    cash_dividends: Numbers = (),
) -> Problem:
    """A Bermudan put or call with a barrier that is watched on its dates.

    >>> option = jaxos.models.barrier_option(barrier=120, kind="up-and-in call", rebate=1)
    """
    words = _BARRIER_KIND.fullmatch(kind) if isinstance(kind, str) else None
    if words is None:
        raise ValueError(
            'kind must be like "down-and-out put" or "up-and-in call", '
            f"but got {checks.describe(kind)}."
        )
    asset = _one_asset(spot, rate, dividend, vol, maturity, dates, cash_dividends)
    plain = payoffs.put(strike) if words["option"] == "put" else payoffs.call(strike)
    knock = payoffs.knock_in if words["knock"] == "in" else payoffs.knock_out
    return compose(asset, knock(plain, barrier, up=words["side"] == "up", rebate=rebate))


def barrier_convertible(
    dim: int = 5,
    correlation: Numbers = 0.6,
    spot: Numbers = 100,
    vol: Numbers | Curve = 0.2,
    barrier: Number = 70,
    coupon: Number = 7 / 12,
    dividend: Numbers | Curve = 0,
    cash_dividends: Numbers = (),
) -> Problem:
    """The issuer's least cost for a callable multi-barrier reverse convertible.

    It runs for a year at a rate of 0, with 12 coupons and 252 daily closes. Each asset drops by 5%
    at half a year, besides any other dividends.

    >>> jaxos.models.barrier_convertible(2).minimize
    True
    """
    assets = geometric_brownian(
        dim=dim,
        spot=spot,
        rate=0,
        dividend=dividend,
        vol=vol,
        correlation=correlation,
        maturity=1,
        dates=12,
        cash_dividends=cash_dividends,
        drops=[(0.5, 0.05)],
        monitoring=21,
    )
    return compose(assets, payoffs.convertible(barrier, coupon))
