"""Several decisions on a price that reverts to its mean."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.parts import Params, Payoff, Process, compose
from jaxos.problem.moves import check_size
from jaxos.problem.noise import Normal
from jaxos.problem.switching import Switching, multiple


def _start(p: Params) -> Array:
    return p["start"]


def _step(x: Array, z: Array, t: Array, p: Params) -> Array:
    return p["mean"] + p["persistence"] * (x - p["mean"]) + p["vol"] * z


def _discount(t: Array, p: Params) -> Array:
    return p["discount"] ** t.astype(float)


def _features(x: Array, t: Array, p: Params) -> Array:
    return x


def mean_reverting(
    steps: int = 100,
    mean: Any = 0,
    persistence: Any = 0.9,
    vol: Any = 1,
    start: Any = None,
    discount: Any = 1,
    log: bool = False,
) -> Process:
    """The state follows `x' = mean + persistence * (x - mean) + vol * z`, by default from its mean.

    With `log`, the level is `exp(x)`. `discount` is the factor for each step.

    >>> jaxos.models.processes.mean_reverting(mean=3, log=True).params["start"]
    3.0
    """
    params = {
        "mean": arguments.number("mean", mean),
        "persistence": arguments.number("persistence", persistence, -1, 1),
        "vol": arguments.number("vol", vol, 0),
        "start": arguments.number("start", mean if start is None else start),
        "discount": arguments.number("discount", discount, 0, strict=True),
    }
    process = Process(
        _start, _step, checks.integer("steps", steps), Normal(), params, discount=_discount
    )
    return dataclasses.replace(process, level=jnp.exp) if checks.flag("log", log) else process


def _delivery(process: Process, price: Array, memory: Tree, t: Array, p: Params) -> Array:
    return process.discount(t, p) * (price - p["strike"])


def swing(
    rights: int = 5,
    steps: int = 100,
    strike: Any = 0,
    mean: Any = 0,
    persistence: Any = 0.1,
    vol: Any = 0.5,
    start: Any = None,
    discount: Any = 1,
    wait: int = 1,
    at_least: int = 0,
) -> Switching:
    """A swing option: `rights` deliveries at `strike`, of a good whose log price reverts to its mean.

    >>> jaxos.models.swing(rights=2).moves
    ((0, 0), (0, 1), (1, 1), (1, 2), (2, 2))
    """
    price = mean_reverting(steps, mean, persistence, vol, start, discount, log=True)
    one = compose(price, Payoff(_delivery, {"strike": arguments.number("strike", strike)}))
    return multiple(one, rights, wait=wait, at_least=at_least)


def _switching(process: Process, reward: Any, costs: Params, **modes: Any) -> Switching:
    params = process.params | {name: arguments.number(name, value) for name, value in costs.items()}
    return Switching(
        _start, _step, reward, process.steps, process.noise, params, _features, **modes
    )


def _trade(x: Array, held: Array, kept: Array, t: Array, p: Params) -> Array:
    return _discount(t, p) * ((held - kept) * jnp.exp(x) - p["fee"] * jnp.abs(held - kept))


def storage(
    capacity: int = 10,
    steps: int = 100,
    fee: Any = 0.1,
    mean: Any = 3,
    persistence: Any = 0.95,
    vol: Any = 0.1,
    start: Any = None,
    discount: Any = 1,
) -> Switching:
    """A store, empty at both ends, that may buy or sell one unit on each date for a `fee`.

    The mode is the units held, and the state is the log price.

    >>> jaxos.models.storage(capacity=1).moves
    ((0, 0), (0, 1), (1, 0), (1, 1))
    """
    check_size(3 * checks.integer("capacity", capacity), "moves")
    moves = [
        (held, kept)
        for held in range(capacity + 1)
        for kept in range(max(held - 1, 0), min(held + 1, capacity) + 1)
    ]
    return _switching(
        mean_reverting(steps, mean, persistence, vol, start, discount),
        _trade,
        {"fee": fee},
        moves=moves,
        end=[0],
    )


def _output(spread: Array, was: Array, on: Array, t: Array, p: Params) -> Array:
    return _discount(t, p) * (
        on * spread - p["start_cost"] * (on > was) - p["stop_cost"] * (on < was)
    )


def power_plant(
    steps: int = 60,
    start_cost: Any = 2,
    stop_cost: Any = 1,
    mean: Any = 0,
    persistence: Any = 0.9,
    vol: Any = 1,
    start: Any = None,
    discount: Any = 1,
) -> Switching:
    """A plant that earns a mean-reverting spread on each date that it ends switched on.

    The mode is 1 for on. It begins off.

    >>> jaxos.models.power_plant().start
    0
    """
    spread, costs = (
        mean_reverting(steps, mean, persistence, vol, start, discount),
        {"start_cost": start_cost, "stop_cost": stop_cost},
    )
    return _switching(spread, _output, costs, moves=[(0, 0), (0, 1), (1, 0), (1, 1)])
