"""`certify` on ten uniform draws, to 0.001 with probability 1 - 1e-9."""

import jax
import report

import jaxos

DRAWS = 10


def optimum():
    value = 0.5
    for _ in range(DRAWS - 1):
        value = (1 + value**2) / 2
    return value


def certify():
    problem = jaxos.models.iid_uniform(DRAWS)
    return jaxos.certify(
        jax.random.key(0), problem, epsilon=0.001, delta=1e-9, reward_range=(0, 1), progress=True
    )


if __name__ == "__main__":
    certificate, seconds = report.timed(certify)
    low, high = certificate.interval
    report.publish(
        "benchmarks/expansion.md",
        f"On ten uniform draws, whose optimum is {optimum():.6f}, `epsilon=0.001` and `delta=1e-9` "
        f"give [{low:.5f}, {high:.5f}] with `converged={certificate.converged}`. That takes "
        f"{certificate.paths:,} paths and {seconds:.0f} s, compilation included.",
    )
