"""Problems with no last date and Gittins indices, with the defaults, and how the cost grows with the discount."""

import sys

import jax
import report

import jaxos
from jaxos import models

KEY = jax.random.key(0)
BERNOULLI = {
    (1, 1, 0.9): 0.70289,
    (2, 2, 0.9): 0.63463,
    (10, 2, 0.9): 0.86949,
    (3, 2, 0.5): 0.62890,
    (1, 1, 0.99): 0.86986,
}
NORMAL = {1: 0.9956, 2: 0.6343, 3: 0.4781}


def drift(x, z, t, params):
    return 0.9 * x + z


def penalty(x, t, params):
    return -1.0


def profit(x, t, params):
    return x


def itself(params):
    return params


def abandoning(discount=0.95):
    return jaxos.Problem(
        0.0, drift, penalty, None, params=discount, discount=itself, running=profit
    )


def offers(discount=0.95):
    return jaxos.Problem(
        0.0, lambda x, u, t, params: u, profit, None, jaxos.Uniform(), discount=discount
    )


def indices():
    arms = {
        f"Bernoulli{arm}": (models.bernoulli_arm(*arm), right) for arm, right in BERNOULLI.items()
    }
    arms |= {
        f"normal, after {n}": (models.normal_arm(observations=n), right)
        for n, right in NORMAL.items()
    }
    rows = []
    for name, (arm, right) in arms.items():
        index = jaxos.gittins(KEY, arm)
        interval, _, *rest = report.verdict(vars(index), right)
        rows.append(
            [
                name,
                interval,
                f"{index.interval[1] - index.interval[0]:.5f}",
                *rest,
                f"{index.seconds:.0f}",
            ]
        )
        print(*rows[-1], file=sys.stderr)
    return report.table(["arm", "95% interval", "width", "right index", "holds", "seconds"], rows)


def by_discount():
    solutions = {
        discount: jaxos.solve(KEY, abandoning(discount), rtol=2e-3)
        for discount in (0.9, 0.99, 0.999)
    }
    rows = [
        [discount, *report.verdict(vars(s), None)[:2], f"{s.seconds:.1f}"]
        for discount, s in solutions.items()
    ]
    return report.table(
        ["abandoning at `rtol=2e-3`, compiled: discount", "95% interval", "width", "seconds"], rows
    )


if __name__ == "__main__":
    problems = {
        "perpetual put": (models.perpetual_put(), 23.1638),
        "uniform offers": (offers(), 0.723947),
        "abandoning": (abandoning(), 7.52481),
    }
    report.publish("endless.md", "\n\n".join([report.solved(problems), indices(), by_discount()]))
