"""Named problems from probability and statistics, and two small trees that can be enumerated."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.kinds.checking import check_problem
from jaxos.models import arguments, grid, payoffs, processes
from jaxos.models.curve import Times, integral, times_of
from jaxos.models.parts import Params, Process, compose
from jaxos.problem.noise import Choice, Normal, Uniform
from jaxos.problem.problem import Partial, Problem


def fractional_brownian(hurst: Any = 0.3, steps: int = 100) -> Problem:
    """When to stop a fractional Brownian motion on [0, 1].

    >>> jaxos.models.fractional_brownian(0.1).params
    {'hurst': 0.1}
    """
    return compose(processes.fractional_brownian(hurst, steps), payoffs.level())


def gaussian_process(mean: Any, covariance: Any, start: Any = None) -> Problem:
    """When to stop a Gaussian process, given its mean and covariance on the dates from 1 on.

    >>> bridge = jaxos.models.gaussian_process([0, 0, 0], [[2, 1, 0], [1, 2, 0], [0, 0, 0]], start=0)
    """
    return compose(processes.gaussian(mean, covariance, start), payoffs.level())


def iid_uniform(n: int = 54, discount: Any = 1) -> Problem:
    """Keep one of `n` uniform draws, seen on the dates 1 to `n`.

    >>> jaxos.models.iid_uniform(3).stop_at
    (1, 2, 3)
    """
    return compose(processes.iid(n, discount=discount), payoffs.level())


def markov_chain(
    transition: Any, rewards: Any, steps: int, start: int = 0, discount: Any = 1
) -> Problem:
    """When to stop a Markov chain that pays `rewards[state]`, or `rewards[t, state]`.

    >>> chain = jaxos.models.markov_chain([[0.5, 0.5], [0.2, 0.8]], rewards=[0, 1], steps=4)
    """
    problem = compose(
        processes.markov_chain(transition, steps, start, discount), payoffs.table(rewards)
    )
    check_problem(problem)  # Tracing it checks the rewards against the chain.
    return problem


def _is_best(best: Array, u: Array, t: Array, p: None) -> Array:
    return u * t < 1


def _chance_of_best(n: int, best: Array, t: Array, p: None) -> Array:
    return jnp.where(best, t / n, 0)


def _itself(state: Array, t: Array, p: Any) -> Array:
    return state


def secretary(n: int = 100) -> Problem:
    """The chance of hiring the best of `n` candidates, seen one by one.

    The state says whether the candidate at date `t` is the best so far.

    >>> jaxos.models.secretary(10).steps
    10
    """
    n = checks.integer("n", n)
    return Problem(
        False,
        _is_best,
        Partial(_chance_of_best, n),
        n,
        Uniform(),
        {},
        range(1, n + 1),
        features=_itself,
    )


def _detection_step(state: Tree, z: Array, t: Array, p: Params) -> Tree:
    prior = state["posterior"] + (1 - state["posterior"]) * p["hazard"]
    signal = p["shift"] * jnp.sqrt(p["sensors"].astype(float))
    reading = z[0] + signal * (z[1] < ndtri(jnp.minimum(prior, 1)))
    changed = prior * jnp.exp(jnp.clip(signal * (reading - signal / 2), -60, 60))
    return {
        "posterior": changed / (changed + (1 - prior)),
        "delay": state["delay"] + state["posterior"],
    }


def _alarm_cost(state: Tree, t: Array, p: Params) -> Array:
    return 1 - state["posterior"] + p["delay_cost"] * state["delay"]


def _detection_features(state: Tree, t: Array, p: Params) -> Array:
    return jnp.stack([state["posterior"], jnp.sqrt(jnp.maximum(1 - state["posterior"], 0) + 1e-3)])


def quickest_detection(
    steps: int = 1000,
    sensors: int = 20,
    shift: Any = 0.1,
    hazard: Any = 0.005,
    delay_cost: Any = 0.01,
) -> Problem:
    """When to raise an alarm about a change that only noisy sensors show.

    A change comes with probability `hazard` at each step, and moves every sensor's standard normal reading by
    `shift`. An alarm costs the chance that it is false, plus `delay_cost` for each step of expected delay. The state
    has that `delay` and the `posterior` chance of a change. The readings matter only through their sum, so a step
    draws the sum.

    >>> jaxos.models.quickest_detection(steps=100).minimize
    True
    """
    params = {
        "sensors": checks.integer("sensors", sensors),
        "shift": arguments.number("shift", shift),
        "hazard": arguments.number("hazard", hazard, 0, 1),
        "delay_cost": arguments.number("delay_cost", delay_cost, 0),
    }
    start = {"posterior": 0.0, "delay": 0.0}
    return Problem(
        start,
        _detection_step,
        _alarm_cost,
        steps,
        Normal(2),
        params,
        None,
        True,
        _detection_features,
    )


def _tree_move(steps: int, p: Params) -> Array:
    return p["vol"] * jnp.sqrt(p["maturity"] / steps)


def _tree_probabilities(steps: int, p: Params) -> Array:
    move = _tree_move(steps, p)
    up = (jnp.expm1((p["rate"] - p["dividend"]) * p["maturity"] / steps) - jnp.expm1(-move)) / (
        2 * jnp.sinh(move)
    )
    return jnp.stack([1 - up, up])


def _tree_step(steps: int, spot: Array, up: Array, t: Array, p: Params) -> Array:
    return spot * jnp.exp((2 * up - 1) * _tree_move(steps, p))


def _at_first(function: Any, steps: int, p: Params) -> Array:
    return function(
        steps, p | {name: jnp.reshape(p[name], -1)[0] for name in ("rate", "dividend", "vol")}
    )


def _curved_step(
    steps: int, curves: tuple[Times, ...], spot: Array, up: Array, t: Array, p: Params
) -> Array:
    """The chances stay those of the curves' first values, and the two moves are scaled to give the right mean."""
    dt, given = (
        p["maturity"] / steps,
        zip(curves, (p["rate"], p["dividend"], p["vol"] ** 2), strict=True),
    )
    rate, dividend, variance = (
        integral(times, values, (t - 1) * dt, dt) for times, values in given
    )
    moves = jnp.exp(jnp.sqrt(variance) * np.array([-1, 1]))
    return (
        spot
        * jnp.exp(rate - dividend)
        * moves[up]
        / (moves * _at_first(_tree_probabilities, steps, p)).sum()
    )


def _spot(p: Params) -> Array:
    return p["spot"]


def binomial_put(
    steps: int = 10,
    spot: Any = 36,
    strike: Any = 40,
    rate: Any = 0.06,
    dividend: Any = 0,
    vol: Any = 0.2,
    maturity: Any = 1,
) -> Problem:
    """A put on the Cox-Ross-Rubinstein tree, which `exact.expand` can enumerate.

    >>> round(jaxos.exact.expand(jaxos.models.binomial_put(), depth=1).optimum, 4)
    4.4704
    """
    steps = checks.integer("steps", steps)
    p = processes.geometric_brownian(None, spot, rate, dividend, vol, 0, maturity).params
    curves, first = (
        tuple(map(times_of, (rate, dividend, vol))),
        jax.tree.map(lambda x: x[0] if np.ndim(x) else x, p),
    )
    if not checks.is_traced(p) and first["vol"] <= abs(
        first["rate"] - first["dividend"]
    ) * math.sqrt(p["maturity"] / steps):
        raise ValueError(
            f"With vol={vol} and {steps} steps the tree has no probabilities. Raise vol or steps."
        )
    discount = Partial(grid.discount, arguments.schedule(steps, 1, usual=1)[0], curves[0])
    step, chances = Partial(_tree_step, steps), Partial(_tree_probabilities, steps)
    if any(curves):
        step, chances = (
            Partial(_curved_step, steps, curves),
            Partial(_at_first, _tree_probabilities, steps),
        )
    tree = Process(_spot, step, steps, Choice(chances), p, discount=discount)
    return compose(tree, payoffs.put(strike))


def _chance(p: Params) -> Array:
    return p["k"] / (p["k"] + 1)


def _lottery(p: Params) -> Array:
    return jnp.stack([1 / (p["k"] + 1), _chance(p)])


def _outcome(state: Array, won: Array, t: Array, p: Params) -> Array:
    return won


def hard_instance(k: Any = 2) -> Problem:
    """The paper's two dates on which E_k converges most slowly.

    Date 0 pays `k / (k + 1)`. Date 1 pays 1 with that probability, and else 0.

    >>> tree = jaxos.exact.expand(jaxos.models.hard_instance(3), depth=3)
    >>> print(f"{tree.bounds[-1] - tree.optimum:.5f}")
    0.10547
    """
    params = {"k": arguments.number("k", k, 1)}
    return Problem(_chance, _outcome, _itself, 1, Choice(_lottery), params, features=_itself)
