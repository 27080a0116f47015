"""Prints what each call gives on this process's devices. test_devices.py runs it afresh."""

import json
import os
import signal
import sys
from pathlib import Path

import jax

import jaxos
from jaxos.batching import checkpoint


def resume(key, problem, fatal):
    """Solve and save, unless killed at the `fatal`-th entry in the journal."""
    real = checkpoint.Checkpoint.record
    calls = []

    def record(*arguments):
        calls.append(real(*arguments))
        if len(calls) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    checkpoint._SECONDS_BETWEEN_WRITES = 0
    checkpoint.Checkpoint.record = record
    solution = jaxos.solve(key, problem, tol=2e-4, checkpoint="run.npz")
    jaxos.save("put.npz", solution)
    print(json.dumps(solution.interval))


if __name__ == "__main__":
    if len(sys.argv) > 2:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
        devices = None
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        devices = int(sys.argv[1])

    key = jax.random.key(0)
    problem = jaxos.models.put(dates=4)
    if "resuming" in sys.argv:
        resume(key, problem, int(sys.argv[4]) if sys.argv[4:] else 0)
        sys.exit()
    learned = jaxos.load(Path(__file__).parents[1] / "data" / "put-version-1.npz", problem).fit
    options = {"devices": devices, "progress": True}
    solution = jaxos.solve(
        key, problem, fit=learned, tol=0.01, seconds=600, checkpoint="run.npz", **options
    )
    numbers = [
        *solution.interval,
        jaxos.expand(key, problem, depth=1, paths=5000, **options).terms.mean[0],
        jaxos.evaluate(key, problem, lambda spot, t: spot < 33, paths=5000, **options).mean,
        jaxos.greeks(key, problem, first=["spot"], fit=learned, paths=2048, **options)
        .first["spot"]
        .mean,
        *jaxos.certify(
            key, problem, epsilon=0.5, delta=0.1, reward_range=(0, 40), fit=learned, **options
        ).interval,
    ]
    print(
        json.dumps(
            {
                "numbers": numbers,
                "fitted": jaxos.fit(key, problem, paths=2000, **options).value(36.0, 0),
            }
        )
    )
