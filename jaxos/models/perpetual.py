"""Problems with no last date: a perpetual put, and arms for `jaxos.gittins`."""

import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.parts import Params
from jaxos.problem.noise import Choice, Normal
from jaxos.problem.problem import Partial, Problem, checked_discount


def _entry(name: str, p: Params) -> Array:
    return p[name]


def _entries(names: tuple[str, ...], p: Params) -> Tree:
    return dict(zip(names, operator.itemgetter(*names)(p), strict=True))


def _price_step(dt: float, spot: Array, z: Array, t: Array, p: Params) -> Array:
    return spot * jnp.exp(
        (p["rate"] - p["dividend"] - p["vol"] ** 2 / 2) * dt + p["vol"] * dt**0.5 * z
    )


def _shortfall(spot: Array, t: Array, p: Params) -> Array:
    return jnp.maximum(p["strike"] - spot, 0)


def _interest(dt: float, p: Params) -> Array:
    return jnp.exp(-p["rate"] * dt)


def _capped(spot: Array, t: Array, p: Params) -> Array:
    return 1 / (1 + spot / p["strike"])


def perpetual_put(
    spot: Any = 100,
    strike: Any = 100,
    rate: Any = 0.05,
    vol: Any = 0.3,
    dividend: Any = 0,
    per_year: int = 12,
) -> Problem:
    """A put that never expires, and may be exercised `per_year` times a year.

    >>> jaxos.models.perpetual_put().steps is None
    True
    """
    params = {
        name: arguments.number(name, x, 0, strict=True)
        for name, x in {"spot": spot, "strike": strike, "rate": rate}.items()
    }
    params |= {
        "vol": arguments.number("vol", vol, 0),
        "dividend": arguments.number("dividend", dividend),
    }
    dt = 1 / checks.integer("per_year", per_year)
    return Problem(
        Partial(_entry, "spot"),
        Partial(_price_step, dt),
        _shortfall,
        None,
        Normal(),
        params,
        features=_capped,
        discount=Partial(_interest, dt),
    )


def _retire(state: Tree, t: Array, p: Params) -> float:
    return 0.0


def _arm(
    state: tuple[str, ...],
    step: Any,
    noise: Any,
    params: Params,
    discount: Any,
    features: Any,
    running: Any,
) -> Problem:
    params["discount"] = (
        discount if checks.is_traced(discount) else checked_discount(discount, None)
    )
    return Problem(
        Partial(_entries, state),
        step,
        _retire,
        None,
        noise,
        params,
        None,
        False,
        features,
        Partial(_entry, "discount"),
        running,
    )


def _success(belief: Tree, t: Any, p: Params) -> Array:
    return belief["successes"] / (belief["successes"] + belief["failures"])


def _outcomes(belief: Tree, p: Params) -> Array:
    return jnp.stack([1 - _success(belief, None, p), _success(belief, None, p)])


def _counted(belief: Tree, won: Array, t: Array, p: Params) -> Tree:
    return {"successes": belief["successes"] + won, "failures": belief["failures"] + 1 - won}


def _beta_features(belief: Tree, t: Array, p: Params) -> Array:
    mean, doubt = _success(belief, t, p), 1 / (belief["successes"] + belief["failures"] + 1)
    return jnp.stack([mean, jnp.sqrt(mean * (1 - mean) * doubt), doubt])


def bernoulli_arm(successes: Any = 1, failures: Any = 1, discount: Any = 0.9) -> Problem:
    """An arm that pays 1 or 0, with a Beta belief whose parameters are `successes` and `failures`.

    >>> jaxos.models.bernoulli_arm(2, 3).params
    {'successes': 2.0, 'failures': 3.0, 'discount': 0.9}
    """
    params = {
        name: arguments.number(name, x, 0, strict=True)
        for name, x in {"successes": successes, "failures": failures}.items()
    }
    return _arm(
        tuple(params), _counted, Choice(_outcomes), params, discount, _beta_features, _success
    )


def _observed(belief: Tree, z: Array, t: Array, p: Params) -> Tree:
    count = belief["observations"]
    return {
        "mean": belief["mean"] + p["noise"] * z / jnp.sqrt(count * (count + 1)),
        "observations": count + 1,
    }


def _mean(belief: Tree, t: Array, p: Params) -> Array:
    return belief["mean"]


def _normal_features(belief: Tree, t: Array, p: Params) -> Array:
    return jnp.stack([belief["mean"], belief["observations"] ** -0.5, 1 / belief["observations"]])


def normal_arm(
    mean: Any = 0, observations: Any = 1, noise: Any = 1, discount: Any = 0.95
) -> Problem:
    """An arm with normal rewards of standard deviation `noise`, whose mean has been estimated from `observations`.

    >>> jaxos.models.normal_arm(observations=3).params["observations"]
    3.0
    """
    params = {
        "mean": arguments.number("mean", mean),
        "observations": arguments.number("observations", observations, 0, strict=True),
        "noise": arguments.number("noise", noise, 0),
    }
    return _arm(
        ("mean", "observations"), _observed, Normal(), params, discount, _normal_features, _mean
    )
