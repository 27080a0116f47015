"""Problems with no last date: a perpetual put, and arms for `jaxos.gittins`."""

from __future__ import annotations

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models.arguments import NON_NEGATIVE, POSITIVE, Number
from jaxos.models.parameters import Parameters, Params, entry
from jaxos.problem.noise import Choice, Normal
from jaxos.problem.problem import Partial, Problem

Belief: TypeAlias = dict[str, Array]
"""The state of an arm: the parameters of the belief about its mean reward."""


def _price_step(dt: float, spot: Array, z: Array, t: Date, p: Params) -> Array:
    drift = p["rate"] - p["dividend"] - p["vol"] ** 2 / 2
    return spot * jnp.exp(drift * dt + p["vol"] * dt**0.5 * z)


def _shortfall(spot: Array, t: Date, p: Params) -> Array:
    return jnp.maximum(p["strike"] - spot, 0)


def _step_discount(dt: float, p: Params) -> Array:
    return jnp.exp(-p["rate"] * dt)


def _bounded_price(spot: Array, t: Date, p: Params) -> Array:
    """A feature that stays between 0 and 1, however far an old path has gone."""
    return 1 / (1 + spot / p["strike"])


def perpetual_put(
    spot: Number = 100,
    strike: Number = 100,
    rate: Number = 0.05,
    vol: Number = 0.3,
    dividend: Number = 0,
    per_year: int = 12,
) -> Problem:
    """A put that never expires, and may be exercised `per_year` times a year.

    >>> jaxos.models.perpetual_put().steps is None
    True
    """
    params = Parameters()
    params.number("spot", spot, POSITIVE)
    params.number("strike", strike, POSITIVE)
    params.number("rate", rate, POSITIVE)
    params.number("vol", vol, NON_NEGATIVE)
    params.number("dividend", dividend)
    dt = 1 / checks.integer("per_year", per_year)
    return params.problem(
        init=Partial(entry, "spot"),
        step=Partial(_price_step, dt),
        reward=_shortfall,
        steps=None,
        noise=Normal(),
        features=_bounded_price,
        discount=Partial(_step_discount, dt),
    )


def _prior(names: tuple[str, ...], p: Params) -> Belief:
    return {name: p[name] for name in names}


def _retire(belief: Belief, t: Date, p: Params) -> float:
    """An arm pays its mean reward for each pull, and nothing once it is retired."""
    return 0.0


def _success_chance(belief: Belief) -> Array:
    return belief["successes"] / (belief["successes"] + belief["failures"])


def _beta_chances(belief: Belief, p: Params) -> Array:
    return jnp.stack([1 - _success_chance(belief), _success_chance(belief)])


def _beta_mean(belief: Belief, t: Date, p: Params) -> Array:
    return _success_chance(belief)


def _beta_update(belief: Belief, won: Array, t: Date, p: Params) -> Belief:
    return {"successes": belief["successes"] + won, "failures": belief["failures"] + 1 - won}


def _beta_features(belief: Belief, t: Date, p: Params) -> Array:
    mean = _success_chance(belief)
    doubt = 1 / (belief["successes"] + belief["failures"] + 1)
    deviation = jnp.sqrt(mean * (1 - mean) * doubt)
    return jnp.stack([mean, deviation, doubt])


def bernoulli_arm(successes: Number = 1, failures: Number = 1, discount: Number = 0.9) -> Problem:
    """An arm that pays 1 or 0, with a Beta belief whose parameters are `successes` and `failures`.

    >>> jaxos.models.bernoulli_arm(2, 3).params
    {'successes': 2.0, 'failures': 3.0, 'discount': 0.9}
    """
    params = Parameters()
    params.number("successes", successes, POSITIVE)
    params.number("failures", failures, POSITIVE)
    params.discount(discount, steps=None)
    return params.problem(
        init=Partial(_prior, ("successes", "failures")),
        step=_beta_update,
        reward=_retire,
        steps=None,
        discount=Partial(entry, "discount"),
        running=_beta_mean,
        noise=Choice(_beta_chances),
        features=_beta_features,
    )


def _normal_update(belief: Belief, z: Array, t: Date, p: Params) -> Belief:
    count = belief["observations"]
    return {
        "mean": belief["mean"] + p["noise"] * z / jnp.sqrt(count * (count + 1)),
        "observations": count + 1,
    }


def _normal_mean(belief: Belief, t: Date, p: Params) -> Array:
    return belief["mean"]


def _normal_features(belief: Belief, t: Date, p: Params) -> Array:
    return jnp.stack([belief["mean"], belief["observations"] ** -0.5, 1 / belief["observations"]])


def normal_arm(
    mean: Number = 0, observations: Number = 1, noise: Number = 1, discount: Number = 0.95
) -> Problem:
    """An arm with normal rewards, whose `mean` has been estimated from `observations`.

    `noise` is the standard deviation of one reward.

    >>> jaxos.models.normal_arm(observations=3).params["observations"]
    3.0
    """
    params = Parameters()
    params.number("mean", mean)
    params.number("observations", observations, POSITIVE)
    params.number("noise", noise, NON_NEGATIVE)
    params.discount(discount, steps=None)
    return params.problem(
        init=Partial(_prior, ("mean", "observations")),
        step=_normal_update,
        reward=_retire,
        steps=None,
        discount=Partial(entry, "discount"),
        running=_normal_mean,
        noise=Normal(),
        features=_normal_features,
    )
