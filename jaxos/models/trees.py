"""Two small trees, which `exact.expand` can enumerate."""

from __future__ import annotations

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, dividends, grid, lognormal, payoffs
from jaxos.models.arguments import POSITIVE, Domain, Number, Numbers
from jaxos.models.curve import Curve, Curves, integral
from jaxos.models.parameters import Parameters, Params, entry, state_itself
from jaxos.models.parts import Process, compose
from jaxos.problem.noise import Choice
from jaxos.problem.problem import Partial, Problem


@dataclasses.dataclass(frozen=True)
class _Binomial:
    """What is static about a binomial tree."""

    steps: int
    curves: Curves
    dividends: tuple[float, ...]


def _log_move(tree: _Binomial, p: Params) -> Array:
    return p["vol"] * jnp.sqrt(p["maturity"] / tree.steps)


def _chances(tree: _Binomial, p: Params) -> Float[Array, " 2"]:
    """The chances of a move down and up. With curves, their first values serve on every date."""
    if any(tree.curves):
        p = p | {name: jnp.reshape(p[name], -1)[0] for name in ("rate", "dividend", "vol")}
    move = _log_move(tree, p)
    carry = jnp.expm1((p["rate"] - p["dividend"]) * p["maturity"] / tree.steps)
    up = (carry - jnp.expm1(-move)) / (2 * jnp.sinh(move))
    return jnp.stack([1 - up, up])


def _moved(tree: _Binomial, spot: Array, up: Int[Array, ""], t: Date, p: Params) -> Array:
    """The price after step `t`, before cash dividends."""
    if not any(tree.curves):
        return spot * jnp.exp((2 * up - 1) * _log_move(tree, p))
    # The chances cannot follow the curves, so the two moves are scaled to give the right mean.
    dt = p["maturity"] / tree.steps
    squared_vol = p["vol"] ** 2
    rate = integral(tree.curves.rate, p["rate"], (t - 1) * dt, dt)
    dividend = integral(tree.curves.dividend, p["dividend"], (t - 1) * dt, dt)
    variance = integral(tree.curves.vol, squared_vol, (t - 1) * dt, dt)
    moves = jnp.exp(jnp.sqrt(variance) * np.array([-1, 1]))
    return spot * jnp.exp(rate - dividend) * moves[up] / (moves * _chances(tree, p)).sum()


def _binomial_step(tree: _Binomial, spot: Array, up: Int[Array, ""], t: Date, p: Params) -> Array:
    if not tree.dividends:
        return _moved(tree, spot, up, t, p)
    # A tree has no prices between its dates, so its move is spread evenly over the step.
    cuts = dividends.cuts(arguments.even_fractions(tree.steps), tree.dividends)
    growth = _moved(tree, jnp.ones(()), up, t, p) ** grid.row(cuts.shares, t - 1)
    return dividends.last_price(cuts, spot, growth[None], t, p)


def _has_chances(steps: int, p: Params) -> bool:
    """Whether the mean of a step lies between its two moves."""
    rate, dividend, vol = (np.ravel(p[name])[0] for name in ("rate", "dividend", "vol"))
    return vol > abs(rate - dividend) * math.sqrt(p["maturity"] / steps)


def binomial_put(
    steps: int = 10,
    spot: Number = 36,
    strike: Number = 40,
    rate: Number | Curve = 0.06,
    dividend: Number | Curve = 0,
    vol: Number | Curve = 0.2,
    maturity: Number = 1,
    cash_dividends: Numbers = (),
) -> Problem:
    """A put on the Cox-Ross-Rubinstein tree, which `exact.expand` can enumerate.

    >>> round(jaxos.exact.expand(jaxos.models.binomial_put(), depth=1).optimum, 4)
    4.4704
    """
    steps = checks.integer("steps", steps)
    params = Parameters()
    curves = lognormal.declare_market(params, spot, rate, dividend, vol)
    params.number("maturity", maturity, POSITIVE)
    paid_at = dividends.declare_cash_dividends(params, cash_dividends, params.values["maturity"])
    if not checks.is_traced(params.values) and not _has_chances(steps, params.values):
        raise ValueError(
            f"With vol={vol} and {steps} steps the tree has no probabilities. Raise vol or steps."
        )
    joint_checks = params.hold_maturity()
    tree = _Binomial(steps, curves, paid_at)
    process = Process(
        init=Partial(entry, "spot"),
        step=Partial(_binomial_step, tree),
        steps=steps,
        noise=Choice(Partial(_chances, tree)),
        params=params.values,
        ranges=params.ranges,
        discount=Partial(grid.discount, arguments.even_fractions(steps), curves.rate),
        checks=joint_checks,
    )
    return compose(process, payoffs.put(strike))


def _winning_chance(p: Params) -> Array:
    return p["k"] / (p["k"] + 1)


def _lottery(p: Params) -> Float[Array, " 2"]:
    return jnp.stack([1 / (p["k"] + 1), _winning_chance(p)])


def _outcome(prize: Array, won: Int[Array, ""], t: Date, p: Params) -> Array:
    return won


def hard_instance(k: Number = 2) -> Problem:
    """The paper's two dates on which E_k converges most slowly.

    Date 0 pays `k / (k + 1)`. Date 1 pays 1 with that probability, and else 0.

    >>> tree = jaxos.exact.expand(jaxos.models.hard_instance(3), depth=3)
    >>> print(f"{tree.bounds[-1] - tree.optimum:.5f}")
    0.10547
    """
    params = Parameters()
    params.number("k", k, Domain(1))
    return params.problem(
        init=_winning_chance,
        step=_outcome,
        reward=state_itself,
        steps=1,
        noise=Choice(_lottery),
        features=state_itself,
    )
