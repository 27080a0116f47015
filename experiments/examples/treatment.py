"""When to start a treatment, given a noisy history of risk.

A patient's true risk drifts with a hidden trend, and a test each month reads it with noise. An
untreated month does harm that grows with the risk. Treatment costs a fixed amount to start, and a
burden for each month after. All numbers are illustrative, and none is clinical.

A rule sees the whole state, so the true risk must stay out of it. The state holds a Kalman filter's
belief instead, and each reading is drawn from that filter's forecast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxos

MONTHS = 24
READING_NOISE = 0.6

# The hidden pair is the risk and its trend.
MOTION = np.array([[1.0, 1.0], [0.0, 1.0]])
FIRST_COVARIANCE = np.diag([0.3, 0.08]) ** 2
MONTHLY_COVARIANCE = np.diag([0.1, 0.02]) ** 2


class Filter(NamedTuple):
    """The part of the Kalman filter that no reading affects, so that it can be tabulated."""

    spread: np.ndarray  # The standard deviation of a reading about its forecast.
    gain: np.ndarray  # How far the belief moves for each unit of surprise.
    risk_variance: np.ndarray  # After the reading.


def tabulate_filter():
    """A `Filter` with a row for each month from 1."""
    covariance = FIRST_COVARIANCE
    months = []
    for _ in range(MONTHS):
        covariance = MOTION @ covariance @ MOTION.T + MONTHLY_COVARIANCE
        reading_variance = covariance[0, 0] + READING_NOISE**2
        gain = covariance[0] / reading_variance
        covariance = covariance - np.outer(gain, covariance[0])
        months.append(Filter(reading_variance**0.5, gain, risk_variance=covariance[0, 0]))
    return jax.tree.map(lambda *rows: np.array(rows), *months)


FILTER = tabulate_filter()


def step(state, z, t, params):
    month = jax.tree.map(lambda table: jnp.asarray(table)[t - 1], FILTER)
    risk, trend = state["belief"]
    forecast = risk + trend
    surprise = month.spread * z
    belief = jnp.array([forecast, trend]) + month.gain * surprise
    # The harm is exp(risk / 2). This is its mean under the belief.
    harm = params["harm"] * jnp.exp(belief[0] / 2 + month.risk_variance / 8)
    return {
        "readings": state["readings"].at[t].set(forecast + surprise),
        "belief": belief,
        "harm": state["harm"] + harm,
    }


def cost(state, t, params):
    """Of starting the treatment in month `t`. Reaching the last month means never starting it."""
    treatment = params["start"] + params["burden"] * (MONTHS - t)
    return state["harm"] + jnp.where(t < MONTHS, treatment, 0)


problem = jaxos.Problem(
    init={"readings": np.zeros(MONTHS + 1), "belief": np.zeros(2), "harm": 0.0},
    step=step,
    reward=cost,
    steps=MONTHS,
    params={"harm": 1.0, "start": 2.0, "burden": 1.4},
    minimize=True,
    features=lambda state, t, params: state["belief"],
    paid=lambda state, t, params: state["harm"],
)


def treat_above(threshold):
    return lambda state, t: state["readings"][t] > threshold


def compare(thresholds=(0.5, 1.0, 1.5, 2.0, 2.5)):
    """The solution, and what each rule costs."""
    key = jax.random.key(0)
    solution = jaxos.solve(key, problem)
    rules = {"the learned rule": solution.policy, "never treat": lambda state, t: False}
    for threshold in thresholds:
        rules[f"treat at a reading above {threshold}"] = treat_above(threshold)
    costs = {
        name: jaxos.evaluate(key, problem, rule, paths=2**14, warm_start=solution.fit)
        for name, rule in rules.items()
    }
    return solution, costs


def draw(policy):
    """Where the policy starts the treatment in month 10."""
    ax = jaxos.plot.region(
        jax.random.key(1),
        problem,
        policy,
        t=10,
        x=lambda state: state["belief"][0],
        y=lambda state: state["belief"][1],
    )
    ax.set(
        xlabel="estimated risk",
        ylabel="estimated trend",
        title="Month 10: stopping means starting the treatment",
    )
    return ax


if __name__ == "__main__":
    solution, costs = compare()
    print(solution)
    for name, estimate in costs.items():
        print(f"{name}: {estimate}")
    draw(solution.policy).figure.savefig("treatment.png")
