import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import lowering
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType
from known import KEY, put_value

import jaxos
from jaxos import models
from jaxos.batching import chunks, devices, runner
from jaxos.batching.compiling import ANY_KEY, ANY_SPAN
from jaxos.expansion.fitted_bounds import LevelsKernel
from jaxos.expansion.levels import Levels
from jaxos.expansion.term import Term
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_problem
from jaxos.limits import Cost
from jaxos.methods.network import Network

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_expansion_lowers_for_accelerators_and_only_its_sums_cross_devices(platform):
    problem = check_problem(models.max_call(20, vol=np.linspace(0.1, 0.3, 20))).on(platform)
    mesh = AbstractMesh((4,), (chunks.AXIS,), (AxisType.Auto,))
    warm_start = ControlVariate.of(
        problem, ValueTable.blank(Network().for_problem(problem), problem.steps), 2
    )
    for kernel in (
        Term(problem, warm_start, (8, 8), 16),
        LevelsKernel.of(Levels.blank(problem, None, 3)),
    ):
        text = lowering.text(
            chunks.chunk.trace(kernel, ANY_KEY, ANY_SPAN, mesh=mesh, width=4, room=1),
            platform,
        )
        assert "stablehlo.while" in text and "callback" not in text and "f64" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        crossing = re.findall(
            r"stablehlo\.(?:all_\w+|collective\w+|reduce_scatter).*-> tensor<(\w+)>", text
        )
        assert crossing == [f"4x7x{chunks.row_count(kernel)}xf32"]


def test_batches_follow_the_kind_of_device_and_the_memory():
    cost = Cost(work=1e6, memory=2**16, cache_bytes=2**14)
    assert (
        devices.batch_width(cost, "gpu")
        > devices.batch_width(cost, "cpu")
        > devices.batch_width(cost, "gpu", 2**18)
        == 4
    )


def test_running_out_of_memory_halves_the_batch_and_goes_on(monkeypatch):
    def mean():
        return jaxos.expand(KEY, models.put(dates=4), depth=1, paths=5000).terms.mean[0]

    unbroken = mean()
    real = runner.Runner._chunks
    widths = []

    def short_of_memory(self, kernel, key, blocks, done, total, width):
        widths.append(width)
        if len(widths) < 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, kernel, key, blocks, done, total, width)

    monkeypatch.setattr(runner.Runner, "_chunks", short_of_memory)
    assert mean() == pytest.approx(unbroken, rel=1e-6)
    assert widths == [widths[0], widths[0] // 2, widths[0] // 4]


def start(folder, *words):
    Path(folder).mkdir(exist_ok=True)
    command = [sys.executable, Path(__file__).with_name("on_devices.py"), *map(str, words)]
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen(
        command, cwd=folder, env=local, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def finish(processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [(json.loads(out.splitlines()[-1]), err) for out, err in outputs]


@slow
def test_results_agree_on_1_3_and_4_devices_and_on_two_processes():
    port = free_port()
    runs = [finish([start(f"{count} devices", count)])[0] for count in (1, 3, 4)]
    runs += finish([start(f"process {i}", i, port) for i in (0, 1)])
    for result, _ in runs:
        np.testing.assert_allclose(result["numbers"], runs[0][0]["numbers"], rtol=1e-6)
        assert result["fitted"] == pytest.approx(put_value(), rel=2e-3)
    assert "pilot" in runs[-2][1] and "pilot" not in runs[-1][1]
    assert os.listdir("process 0") == ["run.npz"] == os.listdir("process 1")


@slow
def test_two_processes_with_their_own_folders_are_killed_and_resume_together():
    def both(name, *fatal):
        port = free_port()
        return [start(f"{name} {i}", i, port, "resuming", *fatal) for i in (0, 1)]

    killed = both("broken", 4)
    for process in killed:
        process.communicate(timeout=400)
    assert killed[0].returncode == -signal.SIGKILL and killed[1].returncode != 0
    assert 0 < len(json.loads(str(np.load("broken 0/run.npz")["header"]))["stages"]) <= 4
    Path("broken 1/run.npz").unlink()  # As on a host that was replaced.
    results = [result for name in ("broken", "unbroken") for result, _ in finish(both(name))]
    assert results == results[:1] * 4
    assert [jaxos.load(f"broken {i}/put.npz", models.put(dates=4)).interval for i in (0, 1)] == [
        tuple(results[0])
    ] * 2


KILLED = """
import os, signal, sys
from jaxos.batching import checkpoint, devices
from jaxos.cli import main

moment = sys.argv[1]
count = int(sys.argv[2])
checkpoint._SECONDS_BETWEEN_WRITES = 0
devices.CPU = devices.CPU._replace(call_work=2e7)
owner, name = (os, "fsync") if moment == "writing" else (checkpoint.Checkpoint, "record")
real = getattr(owner, name)
calls = []

def fatal(*arguments):
    calls.append(1)
    if len(calls) == count:
        if moment == "writing":
            os.ftruncate(arguments[0], 100)
        os.kill(os.getpid(), signal.SIGKILL)
    return real(*arguments)

setattr(owner, name, fatal)
main(sys.argv[3:])
"""


@slow
@pytest.mark.parametrize(
    "command", ["solve put --dates 4", "expand put --dates 4 --paths 200000,20000 --inner 64"]
)
def test_a_run_killed_at_any_moment_resumes_to_the_same_numbers(command):
    def run(moment, count, *words):
        words = [
            sys.executable,
            "-c",
            KILLED,
            moment,
            str(count),
            *command.split(),
            "--json",
            "--quiet",
            *words,
        ]
        return subprocess.run(words, stdout=subprocess.PIPE)

    progress = []
    for moment, count in (("working", 3), ("writing", 5), ("working", 4)):
        assert run(moment, count, "--checkpoint", "run.npz").returncode == -signal.SIGKILL
        progress.append(sum(json.loads(str(np.load("run.npz")["header"]))["stages"].values()))
    assert 0 < progress[0] < progress[1] < progress[2]
    resumed, unbroken = (
        json.loads(run("never", 0, *words).stdout) for words in (["--checkpoint", "run.npz"], [])
    )
    for result in (resumed, unbroken):
        for timed in (result, *result.get("history", [])):
            timed["seconds"] = 0
    assert resumed == unbroken
    assert not list(Path().glob(".*.tmp"))
