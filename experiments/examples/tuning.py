"""Tunes a search by gradient: how thorough should each of six trials be, if we stop at the best moment?

A trial with some effort gives a result that is uniform between 0 and that effort, at a cost that grows with its
square. Only the latest result can be kept.
"""

import dataclasses

import jax
import optax
from scipy import optimize

import jaxos

TRIALS, COST = 6, 0.1
SEARCH = jaxos.Problem(
    init=0.0,
    step=lambda result, u, t, effort: effort * u,
    reward=lambda result, t, effort: result - COST * effort**2 * t,
    steps=TRIALS,
    noise=jaxos.Uniform(),
    params=0.5,
    stop_at=range(1, TRIALS),
)


def exact_value(effort):
    onward = effort / 2 - COST * effort**2
    for _ in range(TRIALS - 1):
        onward = (effort**2 + max(onward, 0) ** 2) / (2 * effort) - COST * effort**2
    return onward


def tune(rounds=6, updates=3):
    problem, learned, optimizer = SEARCH, None, optax.sgd(1.5)
    memory, slope = optimizer.init(problem.params), jax.jit(jax.grad(jaxos.value, argnums=1))
    for key in jax.random.split(jax.random.key(0), rounds):
        learned = jaxos.fit(key, problem, start=learned, paths=2048)
        for i in range(updates):
            change, memory = optimizer.update(
                -slope(jax.random.fold_in(key, i), problem, learned).params, memory
            )
            problem = dataclasses.replace(problem, params=float(problem.params + change))
    return problem.params


def best_effort():
    return optimize.minimize_scalar(lambda effort: -exact_value(effort), bounds=(0.1, 4)).x


if __name__ == "__main__":
    print(f"Gradient ascent finds an effort of {tune():.3f}. The best is {best_effort():.3f}.")
