"""Infinite horizons and Gittins indices with the defaults, and the cost by the discount."""

import jax
import report

import jaxos
from jaxos import models

KEY = jax.random.key(0)

# The right indices: by successes, failures and discount, and by the observations so far.
BERNOULLI = {
    (1, 1, 0.9): 0.70289,
    (2, 2, 0.9): 0.63463,
    (10, 2, 0.9): 0.86949,
    (3, 2, 0.5): 0.62890,
    (1, 1, 0.99): 0.86986,
}
NORMAL = {1: 0.9956, 2: 0.6343, 3: 0.4781}


def revert(x, z, t, params):
    return 0.9 * x + z


def draw(x, u, t, params):
    return u


def penalty(x, t, params):
    return -1.0


def the_state(x, t, params):
    return x


def the_params(params):
    return params


def abandoning(discount=0.95):
    """A project pays a reverting profit, and costs 1 to close. No discount compiles anew."""
    return jaxos.Problem(
        init=0.0,
        step=revert,
        reward=penalty,
        steps=None,
        params=discount,
        discount=the_params,
        running=the_state,
    )


def offers(discount=0.95):
    """Uniform offers, of which one can be taken."""
    return jaxos.Problem(
        init=0.0, step=draw, reward=the_state, steps=None, noise=jaxos.Uniform(), discount=discount
    )


def index_row(name, arm, right):
    index = jaxos.gittins(KEY, arm)
    verdict = report.verdict(vars(index), right)
    low, high = index.interval
    cells = [verdict.interval, f"{high - low:.5f}", verdict.right, verdict.holds]
    return report.shown([name, *cells, f"{index.seconds:.0f}"])


def indices():
    rows = []
    for arm, right in BERNOULLI.items():
        rows.append(index_row(f"Bernoulli{arm}", models.bernoulli_arm(*arm), right))
    for count, right in NORMAL.items():
        arm = models.normal_arm(observations=count)
        rows.append(index_row(f"normal, after {count}", arm, right))
    return report.table(["arm", "95% interval", "width", "right index", "holds", "seconds"], rows)


def by_discount():
    rows = []
    for discount in (0.9, 0.99, 0.999):
        solution = jaxos.solve(KEY, abandoning(discount), rtol=2e-3)
        verdict = report.verdict(vars(solution), None)
        rows.append([discount, verdict.interval, verdict.width, f"{solution.seconds:.1f}"])
    header = ["abandoning at `rtol=2e-3`, compiled: discount", "95% interval", "width", "seconds"]
    return report.table(header, rows)


if __name__ == "__main__":
    problems = {
        "perpetual put": (models.perpetual_put(), 23.1638),
        "uniform offers": (offers(), 0.723947),
        "abandoning": (abandoning(), 7.52481),
    }
    report.publish(
        "benchmarks/decisions.md", "\n\n".join([report.solved(problems), indices(), by_discount()])
    )
