"""Tunes a search by gradient: how thorough should six trials be, if we stop at the best moment?

A trial with some effort gives a result that is uniform between 0 and that effort, at a cost that
grows with its square. Only the latest result can be kept.
"""

import dataclasses

import jax
import optax
from scipy import optimize

import jaxos

TRIALS = 6
COST = 0.1


def run_trial(result, u, t, effort):
    return effort * u


def result_less_costs(result, t, effort):
    return result - COST * effort**2 * t


SEARCH = jaxos.Problem(
    init=0.0,
    step=run_trial,
    reward=result_less_costs,
    steps=TRIALS,
    noise=jaxos.Uniform(),
    params=0.5,  # The effort to start from.
    stop_at=range(1, TRIALS),
)

# A problem is a pytree, so its gradient is a problem too, with the derivatives in `params`.
value_gradient = jax.jit(jax.grad(jaxos.value, argnums=1))


def tune(rounds=6, updates=3):
    """The effort that gradient ascent finds. Each round fits the rule to the present effort."""
    problem = SEARCH
    fit = None
    optimizer = optax.sgd(1.5)
    optimizer_state = optimizer.init(problem.params)
    for key in jax.random.split(jax.random.key(0), rounds):
        fit = jaxos.fit(key, problem, start=fit, paths=2048)
        for update in range(updates):
            slope = value_gradient(jax.random.fold_in(key, update), problem, fit).params
            change, optimizer_state = optimizer.update(-slope, optimizer_state)
            problem = dataclasses.replace(problem, params=float(problem.params + change))
    return problem.params


def exact_value(effort):
    """By backward induction, for comparison."""
    cost = COST * effort**2
    going_on = effort / 2 - cost
    for _ in range(TRIALS - 1):
        going_on = (effort**2 + max(going_on, 0) ** 2) / (2 * effort) - cost
    return going_on


def best_effort():
    return optimize.minimize_scalar(lambda effort: -exact_value(effort), bounds=(0.1, 4)).x


if __name__ == "__main__":
    print(f"Gradient ascent finds an effort of {tune():.3f}. The best is {best_effort():.3f}.")
