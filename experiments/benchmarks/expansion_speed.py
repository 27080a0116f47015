"""How much sooner `expand` reaches a given standard error on L_2 than plain `vmap` does."""

import baseline
import jax
import report

import jaxos

KEY = jax.random.key(0)
PROBLEM = jaxos.models.max_call(dim=5)
INNER = 256
TARGET_ERROR = 0.01


def with_jaxos(paths):
    expansion = jaxos.expand(KEY, PROBLEM, depth=2, paths=(512, paths), inner=INNER)
    second_term = expansion.terms[1]
    return second_term.mean, second_term.stderr


def with_vmap(paths):
    return baseline.second_term(KEY, paths, INNER)


def measure(name, second_term, paths):
    """A row of the table, and the seconds that `second_term` would need for the target error."""
    run = report.warmed(lambda: second_term(paths), repeats=1)
    mean, error = run.result
    to_target = run.seconds * (error / TARGET_ERROR) ** 2
    times = [f"{run.compile_seconds:.1f}", f"{run.seconds:.2f}", f"{to_target:.1f}"]
    return [name, f"{paths:,}", f"{mean:.3f} ± {error:.3f}", *times], to_target


def main():
    our_row, ours = measure("`jaxos.expand`", with_jaxos, paths=2**18)
    their_row, theirs = measure("plain `vmap`", with_vmap, paths=2**11)
    header = ["", "outer paths", "L_2", "compile, s", "run, s", f"run to ± {TARGET_ERROR}, s"]
    table = report.table(header, [our_row, their_row])
    summary = f"`expand` reaches an equal error **{theirs / ours:.0f} times** sooner."
    report.publish("benchmarks/performance.md", f"{table}\n\n{summary}")


if __name__ == "__main__":
    main()
