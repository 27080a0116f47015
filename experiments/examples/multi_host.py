"""One solve on several hosts. Start the same script on each.

On a TPU pod or under Slurm it needs no arguments. Elsewhere, give the first host's address,
the number of processes and this one's index. To try it on one machine:

    python experiments/examples/multi_host.py 127.0.0.1:7777 2 0 &
    python experiments/examples/multi_host.py 127.0.0.1:7777 2 1
"""

import sys

import jax

import jaxos

if __name__ == "__main__":
    if sys.argv[1:]:
        address, count, index = sys.argv[1:]
        jax.distributed.initialize(
            address, int(count), int(index), coordinator_bind_address=address
        )
    else:
        jax.distributed.initialize()
    solution = jaxos.solve(jax.random.key(0), jaxos.models.max_call(dim=5), progress=True)
    if jax.process_index() == 0:
        print(f"{jax.device_count()} devices in {jax.process_count()} processes\n{solution}")
