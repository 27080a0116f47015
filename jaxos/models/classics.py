"""Named problems from probability and statistics."""

from __future__ import annotations

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.kinds.checking import check_problem
from jaxos.models import payoffs, processes
from jaxos.models.arguments import NON_NEGATIVE, PROBABILITY, Domain, Number, Numbers
from jaxos.models.parameters import Parameters, Params, state_itself
from jaxos.models.parts import compose
from jaxos.problem.noise import Normal, Uniform
from jaxos.problem.problem import Partial, Problem

_MOST_LOG_LIKELIHOOD = 60  # Its exponential is finite in float32.
_ROOT_OFFSET = 1e-3  # It keeps the slope of a square root finite.


def fractional_brownian(hurst: Number = 0.3, steps: int = 100) -> Problem:
    """When to stop a fractional Brownian motion on [0, 1].

    >>> jaxos.models.fractional_brownian(0.1).params
    {'hurst': 0.1}
    """
    return compose(processes.fractional_brownian(hurst, steps), payoffs.level())


def gaussian_process(mean: Numbers, covariance: Numbers, start: Number | None = None) -> Problem:
    """When to stop a Gaussian process, given its mean and covariance on the dates from 1 on.

    >>> covariance = [[2, 1, 0], [1, 2, 0], [0, 0, 0]]
    >>> bridge = jaxos.models.gaussian_process([0, 0, 0], covariance, start=0)
    """
    return compose(processes.gaussian(mean, covariance, start), payoffs.level())


def iid_uniform(n: int = 54, discount: Number = 1) -> Problem:
    """Keep one of `n` uniform draws, seen on the dates 1 to `n`.

    >>> jaxos.models.iid_uniform(3).stop_at
    (1, 2, 3)
    """
    return compose(processes.iid(n, discount=discount), payoffs.level())


def markov_chain(
    transition: Numbers, rewards: Numbers, steps: int | None, start: int = 0, discount: Number = 1
) -> Problem:
    """When to stop a Markov chain that pays `rewards[state]`, or `rewards[t, state]`.

    With `steps=None` there is no last date. Then `discount` must lie below 1, and the rewards
    cannot depend on the date.

    >>> transition = [[0.5, 0.5], [0.2, 0.8]]
    >>> chain = jaxos.models.markov_chain(transition, rewards=[0, 1], steps=4)
    >>> for_ever = jaxos.models.markov_chain(transition, [0, 1], steps=None, discount=0.9)
    """
    chain = processes.markov_chain(transition, steps, start, discount)
    problem = compose(chain, payoffs.table(rewards))
    check_problem(problem)  # Tracing it checks the rewards against the chain.
    return problem


def _is_best_so_far(previous: Bool[Array, ""], u: Array, t: Date, p: Params) -> Bool[Array, ""]:
    return u * t < 1


def _chance_of_best(n: int, best_so_far: Bool[Array, ""], t: Date, p: Params) -> Array:
    return jnp.where(best_so_far, t / n, 0)


def secretary(n: int = 100) -> Problem:
    """The chance of hiring the best of `n` candidates, seen one by one.

    The state says whether the candidate at date `t` is the best so far.

    >>> jaxos.models.secretary(10).steps
    10
    """
    n = checks.integer("n", n)
    return Problem(
        init=False,
        step=_is_best_so_far,
        reward=Partial(_chance_of_best, n),
        steps=n,
        noise=Uniform(),
        params={},
        stop_at=range(1, n + 1),
        features=state_itself,
    )


def _detection_step(
    state: dict[str, Array], z: Float[Array, " 2"], t: Date, p: Params
) -> dict[str, Array]:
    """Bayes' rule on the scaled sum of the readings.

    The first normal is its noise. The second decides whether the change has come.
    """
    prior = state["posterior"] + (1 - state["posterior"]) * p["hazard"]
    signal = p["shift"] * jnp.sqrt(p["sensors"].astype(float))
    reading = z[0] + signal * (z[1] < ndtri(jnp.minimum(prior, 1)))
    log_likelihood = signal * (reading - signal / 2)
    changed = prior * jnp.exp(jnp.clip(log_likelihood, -_MOST_LOG_LIKELIHOOD, _MOST_LOG_LIKELIHOOD))
    return {
        "posterior": changed / (changed + (1 - prior)),
        "delay": state["delay"] + state["posterior"],
    }


def _cost_of_delay(state: dict[str, Array], t: Date, p: Params) -> Array:
    return p["delay_cost"] * state["delay"]


def _alarm_cost(state: dict[str, Array], t: Date, p: Params) -> Array:
    return 1 - state["posterior"] + _cost_of_delay(state, t, p)


def _detection_features(state: dict[str, Array], t: Date, p: Params) -> Array:
    unchanged = jnp.maximum(1 - state["posterior"], 0)
    return jnp.stack([state["posterior"], jnp.sqrt(unchanged + _ROOT_OFFSET)])


def quickest_detection(
    steps: int = 1000,
    sensors: int = 20,
    shift: Number = 0.1,
    hazard: Number = 0.005,
    delay_cost: Number = 0.01,
) -> Problem:
    """When to raise an alarm about a change that only noisy sensors show.

    A change comes with probability `hazard` at each step, and moves every sensor's standard normal
    reading by `shift`. An alarm costs the chance that it is false, plus `delay_cost` for each step
    of expected delay. The state has that `delay` and the `posterior` chance of a change. The
    readings matter only through their sum, so a step draws the sum.

    >>> jaxos.models.quickest_detection(steps=100).minimize
    True
    """
    params = Parameters()
    params.integer("sensors", sensors, Domain(1))
    params.number("shift", shift)
    params.number("hazard", hazard, PROBABILITY)
    params.number("delay_cost", delay_cost, NON_NEGATIVE)
    return params.problem(
        init={"posterior": 0.0, "delay": 0.0},
        step=_detection_step,
        reward=_alarm_cost,
        paid=_cost_of_delay,
        steps=steps,
        noise=Normal(2),
        minimize=True,
        features=_detection_features,
    )
