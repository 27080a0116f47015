"""`certify` on ten uniform draws, to 0.001 with probability 1 - 1e-9."""

import jax
import report

import jaxos

if __name__ == "__main__":
    optimum = 0.5
    for _ in range(9):
        optimum = (1 + optimum**2) / 2
    options = {"epsilon": 0.001, "delta": 1e-9, "reward_range": (0, 1), "progress": True}
    result, seconds = report.timed(
        lambda: jaxos.certify(jax.random.key(0), jaxos.models.iid_uniform(10), **options)
    )
    low, high = result.interval
    report.publish(
        "paper.md",
        f"On ten uniform draws, whose optimum is {optimum:.6f}, `epsilon=0.001` and `delta=1e-9` give "
        f"[{low:.5f}, {high:.5f}] with `converged={result.converged}`. That takes {result.paths:,} paths and "
        f"{seconds:.0f} s, compilation included.",
    )
