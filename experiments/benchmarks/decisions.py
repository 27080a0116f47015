"""Several decisions with the defaults, and how the cost grows with the moves."""

import jax
import report
from matplotlib import pyplot

import jaxos
from jaxos import models

KEY = jax.random.key(0)


def cases():
    found = {}
    for name, make, values in (
        (
            "swing, 100 steps",
            lambda n: models.swing(n),
            {1: 3.25954, 2: 6.09470, 3: 8.69118, 4: 11.12215, 5: 13.42668},
        ),
        (
            "swing, strike 1, 50 steps",
            lambda n: models.swing(n, 50, 1),
            {2: 3.31237, 4: 5.60069, 10: 10.02048},
        ),
        (
            "the same, `wait=4`",
            lambda n: models.swing(n, 50, 1, wait=4),
            {2: 3.23306, 4: 5.13331, 10: 6.74950},
        ),
        (
            "put, 12 dates",
            lambda n: jaxos.multiple(models.put(dates=12), n),
            {1: 4.45018, 2: 8.80571, 3: 13.06230},
        ),
        (
            "put at the money, `wait=5`",
            lambda n: jaxos.multiple(models.put(100, 100, 0.05, 0, 0.3), n, wait=5),
            {1: 9.85739, 2: 19.23110, 3: 28.09296, 4: 36.40943, 5: 44.13853},
        ),
        ("max call, 5 assets", lambda n: jaxos.multiple(models.max_call(), n), {3: None}),
    ):
        found |= {
            f"{name}: {n} right{'s' * (n > 1)}": (make(n), value) for n, value in values.items()
        }
    return found | {
        "storage": (models.storage(), 99.2046),
        "power plant": (models.power_plant(), 43.6017),
    }


def by_moves():
    rows = []
    for rights, right in {1: 4.77189, 10: 37.39718, 100: 245.66432}.items():
        words = (
            "-m",
            "jaxos",
            "solve",
            "swing",
            "--steps",
            1000,
            "--rights",
            rights,
            "--json",
            "--quiet",
        )
        result, seconds, peak = report.fresh_process(*words)
        rows.append(
            [
                rights,
                2 * rights + 1,
                *report.verdict(result, right),
                f"{seconds:.0f}",
                f"{peak:.2f}",
            ]
        )
    return report.table(
        [
            "rights over 1,000 steps",
            "moves",
            "95% interval",
            "width",
            "right value",
            "holds",
            "whole process, s",
            "GB",
        ],
        rows,
    )


def picture():
    store = models.storage()
    policy, (figure, (left, right)) = (
        jaxos.fit(KEY, store).policy,
        pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained"),
    )
    jaxos.plot.region(KEY, store, policy, ax=left).set(
        xlabel="units held", ylabel="log price", ylim=(2.6, 3.6)
    )
    jaxos.plot.modes(KEY, store, policy, paths=3, ax=right).set(
        ylabel="units held", title="Three paths"
    )
    report.keep(figure, "storage.png")


if __name__ == "__main__":
    report.publish("decisions.md", f"{report.solved(cases())}\n\n{by_moves()}")
    picture()
