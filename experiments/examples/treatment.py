"""When to start a treatment, given a noisy history of risk. All numbers are illustrative, and none is clinical.

A patient's true risk drifts with a hidden trend, and a test each month reads it with noise. An untreated month
does harm that grows with the risk. Treatment costs a fixed amount to start and a burden for each month after.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxos

MONTHS, READING_NOISE = 24, 0.6
MOTION = np.array([[1.0, 1.0], [0.0, 1.0]])  # Of the hidden risk and its trend.


def kalman_tables():
    """For each month: the spread of a reading about its forecast, the filter's gain, and the risk's variance."""
    covariance, rows = np.diag([0.3, 0.08]) ** 2, []
    for _ in range(MONTHS):
        covariance = MOTION @ covariance @ MOTION.T + np.diag([0.1, 0.02]) ** 2
        variance = covariance[0, 0] + READING_NOISE**2
        gain = covariance[0] / variance
        covariance = covariance - np.outer(gain, covariance[0])
        rows.append([variance**0.5, *gain, covariance[0, 0]])
    return np.array(rows)


TABLES = kalman_tables()


def step(state, z, t, params):
    # A rule sees the whole state, so the true risk must stay out of it. Readings come from their forecast instead.
    spread, *gain, variance = jnp.asarray(TABLES)[t - 1]
    forecast = jnp.array([state["belief"].sum(), state["belief"][1]])
    belief = forecast + jnp.array(gain) * spread * z
    return {
        "readings": state["readings"].at[t].set(forecast[0] + spread * z),
        "belief": belief,
        "harm": state["harm"] + params["harm"] * jnp.exp(belief[0] / 2 + variance / 8),
    }


def cost(state, t, params):
    return state["harm"] + jnp.where(
        t < MONTHS, params["start"] + params["burden"] * (MONTHS - t), 0
    )


problem = jaxos.Problem(
    init={"readings": np.zeros(MONTHS + 1), "belief": np.zeros(2), "harm": 0.0},
    step=step,
    reward=cost,
    steps=MONTHS,
    params={"harm": 1.0, "start": 2.0, "burden": 1.4},
    minimize=True,
    features=lambda state, t, params: state["belief"],
)


def compare(thresholds=(0.5, 1.0, 1.5, 2.0, 2.5)):
    """The solution, and what each rule costs."""
    key = jax.random.key(0)
    solution = jaxos.solve(key, problem)
    rules = {"the learned rule": solution.policy, "never treat": lambda state, t: False}
    for level in thresholds:
        rules[f"treat at a reading above {level}"] = lambda state, t, level=level: (
            state["readings"][t] > level
        )
    options = {"paths": 2**14, "warm_start": solution.fit}
    return solution, {
        name: jaxos.evaluate(key, problem, rule, **options) for name, rule in rules.items()
    }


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
