"""Several decisions on a price that reverts to its mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxos import checks, limits
from jaxos.aliases import Date, Tree
from jaxos.models.arguments import NON_NEGATIVE, POSITIVE, Domain, Number
from jaxos.models.parameters import Parameters, Params, entry, model_check, state_itself
from jaxos.models.parts import Payoff, Process, compose, last_date
from jaxos.problem.moves import MOST_MODES
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial
from jaxos.problem.switching import Switching, multiple


def _step(x: Array, z: Array, t: Date, p: Params) -> Array:
    return p["mean"] + p["persistence"] * (x - p["mean"]) + p["vol"] * z


def _discount(t: Date, p: Params) -> Array:
    return p["discount"] ** t.astype(float)


def mean_reverting(
    steps: int = 100,
    mean: Number = 0,
    persistence: Number = 0.9,
    vol: Number = 1,
    start: Number | None = None,
    discount: Number = 1,
    log: bool = False,
) -> Process:
    """The state follows `x' = mean + persistence * (x - mean) + vol * z`, by default from its mean.

    With `log`, the level is `exp(x)`. `discount` is the factor for each step. An
    Ornstein-Uhlenbeck process with the speed `k` and the volatility `s`, in steps of `dt`, has
    `persistence = exp(-k * dt)` and `vol = s * sqrt((1 - persistence**2) / (2 * k))`.

    >>> jaxos.models.processes.mean_reverting(mean=3, log=True).params["start"]
    3.0
    """
    params = Parameters()
    params.number("mean", mean)
    params.number("persistence", persistence, Domain(-1, 1))
    params.number("vol", vol, NON_NEGATIVE)
    params.number("start", mean if start is None else start)
    params.number("discount", discount, POSITIVE)
    process = Process(
        init=Partial(entry, "start"),
        step=_step,
        steps=checks.integer("steps", steps),
        noise=Normal(),
        params=params.values,
        ranges=params.ranges,
        discount=_discount,
    )
    return dataclasses.replace(process, level=jnp.exp) if checks.flag("log", log) else process


def _delivery(process: Process, price: Array, memory: Tree, t: Date, p: Params) -> Array:
    return process.discount(t, p) * (price - p["strike"])


def swing(
    rights: int = 5,
    steps: int = 100,
    strike: Number = 0,
    mean: Number = 0,
    persistence: Number = 0.1,
    vol: Number = 0.5,
    start: Number | None = None,
    discount: Number = 1,
    wait: int = 1,
    at_least: int = 0,
) -> Switching:
    """A swing option: `rights` deliveries at `strike`, of a good whose log price reverts.

    >>> jaxos.models.swing(rights=2).moves
    ((0, 0), (0, 1), (1, 1), (1, 2), (2, 2))
    """
    price = mean_reverting(steps, mean, persistence, vol, start, discount, log=True)
    terms = Parameters()
    terms.number("strike", strike)
    one_right = compose(price, Payoff(_delivery, terms.values, ranges=terms.ranges))
    return multiple(one_right, rights, wait=wait, at_least=at_least)


def _switching(
    process: Process,
    reward: Callable[[Array, Array, Array, Date, Params], Array],
    costs: Parameters,
    moves: list[tuple[int, int]],
    end: list[int] | None = None,
) -> Switching:
    ranges = {**process.ranges, **costs.ranges}
    return Switching(
        init=process.init,
        step=process.step,
        reward=reward,
        steps=last_date(process),
        noise=process.noise,
        params=process.params | costs.values,
        ranges=ranges,
        check=model_check(ranges),
        features=state_itself,
        moves=moves,
        end=end,
    )


def _trade(
    log_price: Array, held: Int[Array, ""], kept: Int[Array, ""], t: Date, p: Params
) -> Array:
    return _discount(t, p) * ((held - kept) * jnp.exp(log_price) - p["fee"] * jnp.abs(held - kept))


def storage(
    capacity: int = 10,
    steps: int = 100,
    fee: Number = 0.1,
    mean: Number = 3,
    persistence: Number = 0.95,
    vol: Number = 0.1,
    start: Number | None = None,
    discount: Number = 1,
) -> Switching:
    """A store, empty at both ends, that may buy or sell one unit on each date for a `fee`.

    The mode is the units held, and the state is the log price.

    >>> jaxos.models.storage(capacity=1).moves
    ((0, 0), (0, 1), (1, 0), (1, 1))
    """
    capacity = checks.integer("capacity", capacity)
    limits.check_count(capacity + 1, "modes, one for each level of the store", MOST_MODES)
    moves = [
        (held, kept)
        for held in range(capacity + 1)
        for kept in (held - 1, held, held + 1)
        if 0 <= kept <= capacity
    ]
    log_price = mean_reverting(steps, mean, persistence, vol, start, discount)
    costs = Parameters()
    costs.number("fee", fee)
    return _switching(log_price, _trade, costs, moves, end=[0])


def _output(spread: Array, was_on: Int[Array, ""], on: Int[Array, ""], t: Date, p: Params) -> Array:
    cost_of_change = jnp.where(on == 1, p["start_cost"], p["stop_cost"])
    return _discount(t, p) * (on * spread - jnp.where(on == was_on, 0, cost_of_change))


def power_plant(
    steps: int = 60,
    start_cost: Number = 2,
    stop_cost: Number = 1,
    mean: Number = 0,
    persistence: Number = 0.9,
    vol: Number = 1,
    start: Number | None = None,
    discount: Number = 1,
) -> Switching:
    """A plant that earns a mean-reverting spread on each date that it ends switched on.

    The mode is 1 for on. It begins off.

    >>> jaxos.models.power_plant().start
    0
    """
    spread = mean_reverting(steps, mean, persistence, vol, start, discount)
    costs = Parameters()
    costs.number("start_cost", start_cost)
    costs.number("stop_cost", stop_cost)
    return _switching(spread, _output, costs, moves=[(0, 0), (0, 1), (1, 0), (1, 1)])
