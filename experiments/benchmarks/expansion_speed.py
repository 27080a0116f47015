"""How much sooner `expand` reaches a given standard error on L_2 than plain `vmap` does."""

import baseline
import jax
import report

import jaxos

INNER, PATHS, BASELINE_PATHS = 256, 2**18, 2**11


def measure():
    key, problem = jax.random.key(0), jaxos.models.max_call(dim=5)

    def ours():
        term = jaxos.expand(key, problem, depth=2, paths=(512, PATHS), inner=INNER).terms[1]
        return term.mean, term.stderr

    runs = {"`jaxos.expand`": (PATHS, ours)}
    runs["plain `vmap`"] = BASELINE_PATHS, lambda: baseline.second_term(key, BASELINE_PATHS, INNER)
    rows, costs = [], []
    for name, (paths, run) in runs.items():
        (mean, error), seconds, compiling = report.warmed(run, repeats=2)
        costs.append(seconds * (error / 0.01) ** 2)
        rows.append(
            [
                name,
                f"{paths:,}",
                f"{mean:.3f} ± {error:.3f}",
                f"{compiling:.1f}",
                f"{seconds:.2f}",
                f"{costs[-1]:.1f}",
            ]
        )
    header = ["", "outer paths", "L_2", "compile, s", "run, s", "run to ± 0.01, s"]
    return f"{report.table(header, rows)}\n\n`expand` reaches an equal error **{costs[1] / costs[0]:.0f} times** sooner."


if __name__ == "__main__":
    oldest = jax.__version__ == "0.7.2"
    report.publish("performance.md", measure(), part=" on the oldest JAX" * oldest)
