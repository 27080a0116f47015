"""Several decisions with the defaults, and how the cost grows with the moves."""

import jax
import report
from matplotlib import pyplot

import jaxos
from jaxos import models

KEY = jax.random.key(0)

# For each family: its problem with some number of rights, and the right values by that number.
FAMILIES = {
    "swing, 100 steps": (
        models.swing,
        {1: 3.25954, 2: 6.09470, 3: 8.69118, 4: 11.12215, 5: 13.42668},
    ),
    "swing, strike 1, 50 steps": (
        lambda rights: models.swing(rights, 50, 1),
        {2: 3.31237, 4: 5.60069, 10: 10.02048},
    ),
    "the same, `wait=4`": (
        lambda rights: models.swing(rights, 50, 1, wait=4),
        {2: 3.23306, 4: 5.13331, 10: 6.74950},
    ),
    "put, 12 dates": (
        lambda rights: jaxos.multiple(models.put(dates=12), rights),
        {1: 4.45018, 2: 8.80571, 3: 13.06230},
    ),
    "put at the money, `wait=5`": (
        lambda rights: jaxos.multiple(models.put(100, 100, 0.05, 0, 0.3), rights, wait=5),
        {1: 9.85739, 2: 19.23110, 3: 28.09296, 4: 36.40943, 5: 44.13853},
    ),
    "max call, 5 assets": (lambda rights: jaxos.multiple(models.max_call(), rights), {3: None}),
}
LONG_SWINGS = {1: 4.77189, 10: 37.39718, 100: 245.66432}  # By rights, over 1,000 steps.


def cases():
    found = {}
    for family, (make, right_values) in FAMILIES.items():
        for rights, right in right_values.items():
            noun = "right" if rights == 1 else "rights"
            found[f"{family}: {rights} {noun}"] = (make(rights), right)
    found["storage"] = (models.storage(), 99.2046)
    found["power plant"] = (models.power_plant(), 43.6017)
    return found


def by_moves():
    rows = []
    for rights, right in LONG_SWINGS.items():
        run = report.command(f"solve swing --steps 1000 --rights {rights}")
        verdict = report.verdict(run.result, right)
        rows.append([rights, 2 * rights + 1, *verdict, f"{run.seconds:.0f}", f"{run.peak_gb:.2f}"])
    header = ["rights over 1,000 steps", "moves", "95% interval", "width", "right value", "holds"]
    return report.table([*header, "whole process, s", "GB"], rows)


def draw_storage():
    store = models.storage()
    policy = jaxos.fit(KEY, store).policy
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    jaxos.plot.region(KEY, store, policy, ax=left)
    left.set(xlabel="units held", ylabel="log price", ylim=(2.6, 3.6))
    jaxos.plot.modes(KEY, store, policy, paths=3, ax=right)
    right.set(ylabel="units held", title="Three paths")
    report.keep(figure, "storage.png")


if __name__ == "__main__":
    report.publish("benchmarks/decisions.md", f"{report.solved(cases())}\n\n{by_moves()}")
    draw_storage()
