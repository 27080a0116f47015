"""A compiled value and gradient through a recurrent network, beside one written by hand."""

import jax
import numpy as np
import report
import workloads

import jaxos

KEYS = 5


def by_optimum(**options):
    def value(weights, key):
        return jaxos.optimum(key, workloads.recurrent(weights), **options).value

    return value


def row(name, value):
    """The best time of a few calls, and means over a few keys."""
    weights = workloads.recurrent_weights()
    compiled = jax.jit(jax.value_and_grad(value))
    keys = jax.random.split(jax.random.key(0), KEYS)
    runs = [report.timed(lambda key=key: jax.device_get(compiled(weights, key))) for key in keys]
    seconds = min(run.seconds for run in runs)
    values, slopes = np.transpose([(run.result[0], run.result[1]["cost"]) for run in runs])
    cells = [f"{values.mean():.3f}", f"{slopes.mean():.2f} ± {slopes.std(ddof=1):.2f}"]
    return report.shown([name, f"{seconds:.2f}", f"{runs[0].seconds - seconds:.1f}", *cells])


def main():
    quick = jaxos.methods.LeastSquares(paths=4096)
    rows = [
        row("Longstaff-Schwartz by hand, 4,096 paths", workloads.recurrent_by_hand),
        row("`LeastSquares(paths=4096)`, `paths=4096`", by_optimum(method=quick, paths=4096)),
        row("no method, `paths=256`", by_optimum(paths=256)),
    ]
    header = ["", "seconds", "compiling", "value", "derivative in `cost`"]
    report.publish("optimum.md", report.table(header, rows))


if __name__ == "__main__":
    main()
