"""The benchmark table for whatever devices JAX finds here: run it on your GPU or TPU."""

import expansion_speed
import jax
import report

import jaxos

if __name__ == "__main__":
    rows = []
    for dim, tol in ((5, 0.02), (100, 0.05), (500, 0.1)):
        problem = jaxos.models.max_call(dim=dim)
        solution, run, compiling = report.warmed(
            lambda p=problem, tol=tol: jaxos.solve(jax.random.key(0), p, tol=tol), 1
        )
        rows.append([dim, tol, "[{:.3f}, {:.3f}]".format(*solution.interval), f"{compiling:.1f}", f"{run:.1f}"])
    solves = report.table(["max call, assets", "tol", "interval", "compile, s", "run, s"], rows)
    print(f"{solves}\n\n{expansion_speed.measure()}\n\nOn {report.hardware()}.")
