"""Named options. Each is a process composed with a payoff; `processes` explains the arguments."""

import re
from typing import Any

import numpy as np

from jaxos import checks
from jaxos.models import arguments, payoffs, processes
from jaxos.models.parts import compose
from jaxos.problem.problem import Problem


def max_call(
    dim: int = 5,
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    dividend: Any = 0.1,
    vol: Any = 0.2,
    correlation: Any = 0,
    maturity: Any = 3,
    dates: Any = 9,
    barrier: Any = None,
) -> Problem:
    """A Bermudan call on the best of `dim` assets.

    With a `barrier`, it is knocked out once an asset is above that on an exercise date.

    >>> jaxos.models.max_call(dim=2, vol=[0.1, 0.3]).params["vol"]
    array([0.1, 0.3])
    """
    maturity = arguments.schedule(dates, maturity, usual=3)[1] if np.ndim(dates) else maturity
    assets = processes.geometric_brownian(
        dim, spot, rate, dividend, vol, correlation, maturity, dates
    )
    payoff = payoffs.call(strike, on="max")
    return compose(assets, payoff if barrier is None else payoffs.knock_out(payoff, barrier))


def put(
    spot: Any = 36,
    strike: Any = 40,
    rate: Any = 0.06,
    dividend: Any = 0,
    vol: Any = 0.2,
    maturity: Any = 1,
    dates: Any = 50,
    cash_dividends: Any = (),
) -> Problem:
    """A Bermudan put on one asset.

    >>> jaxos.models.put(dates=[0.1, 0.15, 0.6, 1.0]).steps
    4
    """
    asset = processes.geometric_brownian(
        None, spot, rate, dividend, vol, 0, maturity, dates, cash_dividends
    )
    return compose(asset, payoffs.put(strike))


def call(
    spot: Any = 36,
    strike: Any = 40,
    rate: Any = 0.06,
    dividend: Any = 0,
    vol: Any = 0.2,
    maturity: Any = 1,
    dates: Any = 50,
    cash_dividends: Any = (),
) -> Problem:
    """A Bermudan call on one asset.

    >>> before_a_dividend = jaxos.models.call(spot=42, cash_dividends=[(0.9, 2.0)])
    """
    asset = processes.geometric_brownian(
        None, spot, rate, dividend, vol, 0, maturity, dates, cash_dividends
    )
    return compose(asset, payoffs.call(strike))


def geometric_put(
    dim: int = 10,
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    vol: Any = 0.2,
    correlation: Any = 0.2,
    maturity: Any = 1,
    dates: Any = 10,
    dividend: Any = 0,
) -> Problem:
    """A Bermudan put on the geometric mean of `dim` assets.

    >>> jaxos.models.geometric_put(40).noise
    Normal(shape=(40,))
    """
    assets = processes.geometric_brownian(
        dim, spot, rate, dividend, vol, correlation, maturity, dates
    )
    return compose(assets, payoffs.put(strike, on="geometric"))


def basket_put(
    dim: int = 5,
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    vol: Any = 0.2,
    correlation: Any = 0.2,
    maturity: Any = 1,
    dates: Any = 10,
    dividend: Any = 0,
) -> Problem:
    """A Bermudan put on the mean of `dim` assets.

    >>> two = jaxos.models.basket_put(2, correlation=[[1, -0.5], [-0.5, 1]])
    """
    assets = processes.geometric_brownian(
        dim, spot, rate, dividend, vol, correlation, maturity, dates
    )
    return compose(assets, payoffs.put(strike, on="mean"))


def asian_call(
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    dividend: Any = 0,
    vol: Any = 0.2,
    maturity: Any = 1,
    dates: Any = 12,
) -> Problem:
    """A Bermudan call on the running average of one asset, over the dates from 1 on.

    >>> jaxos.models.asian_call(dates=4).steps
    4
    """
    asset = processes.geometric_brownian(None, spot, rate, dividend, vol, 0, maturity, dates)
    return compose(asset, payoffs.call(strike, on="average"))


def barrier_convertible(
    dim: int = 5,
    correlation: Any = 0.6,
    spot: Any = 100,
    vol: Any = 0.2,
    barrier: Any = 70,
    coupon: Any = 7 / 12,
) -> Problem:
    """The issuer's least cost for a callable multi-barrier reverse convertible.

    It runs for a year at a rate of 0, with 12 coupons and 252 daily closes. Each asset drops by 5% at half a year.

    >>> jaxos.models.barrier_convertible(2).minimize
    True
    """
    assets = processes.geometric_brownian(
        dim, spot, 0, 0, vol, correlation, 1, 12, drops=[(0.5, 0.05)], monitoring=21
    )
    return compose(assets, payoffs.convertible(barrier, coupon))


def heston_put(
    spot: Any = 10,
    strike: Any = 10,
    rate: Any = 0.1,
    variance: Any = 0.0625,
    reversion: Any = 5,
    long_variance: Any = 0.16,
    vol_of_vol: Any = 0.9,
    correlation: Any = 0.1,
    maturity: Any = 0.25,
    dates: Any = 10,
    substeps: int = 2,
) -> Problem:
    """A Bermudan put in Heston's model.

    The bias of the time step lies outside the interval. At the defaults it is below 0.001.

    >>> finer = jaxos.models.heston_put(spot=9, substeps=8)
    """
    model = variance, reversion, long_variance, vol_of_vol, correlation
    return compose(
        processes.heston(spot, rate, *model, maturity, dates, substeps), payoffs.put(strike)
    )


def rough_bergomi_put(
    spot: Any = 100,
    strike: Any = 110,
    rate: Any = 0.05,
    hurst: Any = 0.07,
    eta: Any = 1.9,
    correlation: Any = -0.9,
    variance: Any = 0.09,
    maturity: Any = 1,
    dates: int = 12,
    substeps: int = 10,
) -> Problem:
    """A Bermudan put in the rough Bergomi model.

    The interval is for the model on its grid of `dates * substeps` times.

    >>> lognormal = jaxos.models.rough_bergomi_put(eta=0)
    """
    asset = processes.rough_bergomi(
        spot, rate, hurst, eta, correlation, variance, maturity, dates, substeps
    )
    return compose(asset, payoffs.put(strike))


def merton_put(
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    vol: Any = 0.15,
    intensity: Any = 0.1,
    jump_mean: Any = -0.9,
    jump_vol: Any = 0.45,
    maturity: Any = 0.25,
    dates: int = 25,
) -> Problem:
    """A Bermudan put on a price with Merton's jumps.

    >>> jaxos.models.merton_put(intensity=1).params["intensity"]
    1.0
    """
    asset = processes.jump_diffusion(
        spot, rate, vol, intensity, jump_mean, jump_vol, maturity, dates
    )
    return compose(asset, payoffs.put(strike))


def barrier_option(
    spot: Any = 100,
    strike: Any = 100,
    barrier: Any = 95,
    rate: Any = 0.08,
    dividend: Any = 0.04,
    vol: Any = 0.25,
    maturity: Any = 0.5,
    dates: Any = 50,
    kind: str = "down-and-out put",
    rebate: Any = 0,
) -> Problem:
    """A Bermudan put or call with a barrier that is watched on its dates.

    >>> option = jaxos.models.barrier_option(barrier=120, kind="up-and-in call", rebate=1)
    """
    if not isinstance(kind, str) or not (
        words := re.fullmatch("(up|down)-and-(in|out)[ -](put|call)", kind)
    ):
        raise ValueError(
            f'kind must be like "down-and-out put" or "up-and-in call", but got {checks.describe(kind)}.'
        )
    maturity = arguments.schedule(dates, maturity, usual=0.5)[1] if np.ndim(dates) else maturity
    asset = processes.geometric_brownian(None, spot, rate, dividend, vol, 0, maturity, dates)
    knock, plain = getattr(payoffs, f"knock_{words[2]}"), getattr(payoffs, words[3])(strike)
    return compose(asset, knock(plain, barrier, words[1] == "up", rebate))
