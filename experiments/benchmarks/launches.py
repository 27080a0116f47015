"""The kernels that a default solve would launch on an NVIDIA H100: `python launches.py [COMMIT]`.

It needs no GPU. The solve runs on the CPU with a GPU's sizes, and each program that it calls is
also compiled for the card. That takes `pip install jax-cuda13-plugin jax-cuda13-pjrt`, in JAX's own
version, and the CUDA toolkit's `nvcc` on the PATH. Nothing is autotuned, so these are counts and
not times. A call into a library, such as a sort or a Cholesky factorisation, counts as one launch.
"""

import argparse
import collections
import contextlib
import json
import os
import re
import shutil
from concurrent.futures import Future
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import report
import waiting
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxos
from jaxos.batching import chunks
from jaxos.batching.devices import DeviceGroup
from jaxos.batching.runner import Runner

H100 = """gpu_device_info {
threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
cuda_compute_capability { major: 9 } registers_per_core_limit: 65536
registers_per_block_limit: 65536 } platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 }
runtime_version { major: 13 minor: 0 patch: 0 } device_description_str: "NVIDIA H100 80GB HBM3" """
H100_MEMORY = 30e9  # What a call takes by default: half of the three quarters that JAX reserves.

_LAUNCHING = {"fusion", "custom-call", "copy", "sort"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\(")


def launches(text, rounds=1):
    """Of a compiled program's `as_text()`. A loop whose count is traced is that over `rounds`."""
    bodies = {}
    for block in re.finditer(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, flags=re.M | re.S):
        bodies["" if block[1] else block[2]] = block[3].splitlines()

    def of_line(line):
        operation = (found := _INSTRUCTION.match(line)) and found[1]
        if operation in _LAUNCHING:
            return 1
        if operation == "while":
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return int(turns[1] if turns else rounds) * of_body(
                re.search(r"body=%([\w.-]+)", line)[1]
            )
        if operation in ("call", "conditional", "async-start"):
            called = [name for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
            return max(map(of_body, called))
        return 0

    def of_body(name):
        return sum(map(of_line, bodies[name]))

    return of_body("")


def allow_compiling_for_a_gpu():
    """Call it before JAX has started a back end."""
    toolkit = Path(shutil.which("nvcc")).resolve().parents[1]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")


def for_h100(program, arguments, static):
    """A jitted `program` of the library, compiled for the card."""
    card = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    mesh = Mesh(np.array(card.devices), ("devices",))

    def shape_of(leaf):
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(
            leaf.shape, dtype, sharding=NamedSharding(mesh, PartitionSpec())
        )

    traced = program.trace(*jax.tree.map(shape_of, arguments), **static, mesh=mesh)
    return traced.lower(lowering_platforms=("cuda",)).compile()


@contextlib.contextmanager
def sized_for_a_gpu():
    """Within it, calls run on the CPU with the sizes and the programs of a GPU."""
    real = DeviceGroup.__init__

    def pretend(self, devices):
        real(self, devices)
        self.platform = "gpu"

    with (
        mock.patch.object(DeviceGroup, "__init__", pretend),
        mock.patch.object(DeviceGroup, "default_memory", lambda self: H100_MEMORY),
    ):
        yield


@contextlib.contextmanager
def recorded_programs():
    """Gives a dictionary with a record of each program that is compiled within it."""
    real = Runner.compile
    records = {}

    def compile_and_record(self, program, *arguments, **static):
        compiling = real(self, program, *arguments, **static)
        static.pop("returns", None)
        record = records.setdefault(compiling, {"of": (program, arguments, static), "calls": []})

        def counted(*arguments):
            record["calls"].append(arguments[0])
            return compiling.result()(*arguments)

        ready = Future()
        compiling.add_done_callback(lambda _: ready.set_result(counted))
        return ready

    with mock.patch.object(Runner, "compile", compile_and_record):
        yield records


def count_here(model):
    """Prints the launches of each part of a default solve, with the package in this folder."""
    allow_compiling_for_a_gpu()
    with sized_for_a_gpu(), recorded_programs() as records:
        jaxos.solve(jax.random.key(0), getattr(jaxos.models, model)())
    counts = collections.Counter(programs=len(records))
    for record in records.values():
        text = for_h100(*record["of"]).as_text()
        part = "bounds" if record["of"][0] is chunks.chunk else "fit"
        for given in record["calls"]:
            counts[part] += launches(text, int(given.control_variate.samples.rounds))
    print(json.dumps(counts))


def count_in(folder, model):
    code = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import launches; "
    return report.fresh_process("-c", f"{code}launches.count_here({model!r})", folder=folder).result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", help="also count at this commit")
    commit = parser.parse_args().commit
    allow_compiling_for_a_gpu()
    rows = []
    for version in [commit, None] if commit else [None]:
        with waiting.installed(version) as folder:
            for name, model in {"put": "put", "max call, 5 assets": "max_call"}.items():
                counts = count_in(folder, model)
                parts = [counts[part] for part in ("fit", "bounds")]
                cells = [f"{count:,}" for count in (*parts, sum(parts), counts["programs"])]
                rows.append(report.shown([name, version or "now", *cells]))
    header = [
        "",
        "version",
        "simulation and fit",
        "all runs of the bounds",
        "whole solve",
        "programs",
    ]
    print(report.table(header, sorted(rows)), f"\n\nWith JAX {jax.__version__}.")


if __name__ == "__main__":
    main()
