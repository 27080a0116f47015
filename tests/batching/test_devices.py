import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from known import KEY, put_value

import jaxos
from jaxos import models
from jaxos.batching import chunks, runner
from jaxos.expansion.bounds import Bounds
from jaxos.expansion.term import Term
from jaxos.limits import Cost
from jaxos.tracing.admitted import admit
from jaxos.warm_start import training
from jaxos.warm_start.effort import Effort
from jaxos.warm_start.martingale import WarmStart
from jaxos.warm_start.regression import default_optimizer
from jaxos.warm_start.values import Values, architecture

slow = pytest.mark.slow


def programs(problem):
    """Each compiled program of the library for four devices, with its arguments and its static ones."""
    problem, mesh = admit(problem), AbstractMesh((4,), (chunks.AXIS,), (AxisType.Auto,))
    network = architecture(problem, (32, 32))
    warm_start = WarmStart.of(problem, Values.blank(network, problem.steps), 2)
    key, span, static = runner.ANY_KEY, runner.ANY_SPAN, {"mesh": mesh, "width": 4}
    yield chunks.chunk, (Term(problem, warm_start, (8, 8), 16), key, span), static
    yield chunks.chunk, (Bounds(problem, warm_start, 4), key, span), static
    static = static | {"paths": 512}
    yield training.simulate_states, (problem, key), static
    states, _ = training.simulate_states.eval_shape(problem, key, **static)
    spread = NamedSharding(mesh, PartitionSpec(chunks.AXIS))
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=spread), states)
    job = training.Training(problem, network, Effort(512, 10, 2))._job(warm_start, key)
    yield training.fit_dates, (job, states, span), static | {"optimizer": default_optimizer()}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_everything_lowers_for_accelerators_with_no_callback_and_no_float64(platform):
    for program, arguments, static in programs(models.max_call(20, vol=np.linspace(0.1, 0.3, 20))):
        text = program.trace(*arguments, **static).lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text and "callback" not in text and "f64" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        if program is chunks.chunk:  # All that crosses devices is seven numbers for each row.
            crossing = re.findall(r"stablehlo\.(?:all_\w+|collective\w+|reduce_scatter).*-> tensor<(\w+)>", text)
            assert crossing == [f"4x7x{chunks.row_count(arguments[0])}xf32"]


def test_batches_follow_the_kind_of_device_and_the_memory():
    cost = Cost(work=1e6, memory=2**16, hot=2**14)
    assert (
        runner.batch_width(cost, "gpu") > runner.batch_width(cost, "cpu") > runner.batch_width(cost, "gpu", 2**18) == 4
    )


def test_running_out_of_memory_halves_the_batch_and_goes_on(monkeypatch):
    def mean():
        return jaxos.expand(KEY, models.put(dates=4), depth=1, paths=5000).terms.mean[0]

    unbroken, real, widths = mean(), runner.Runner._chunks, []

    def short_of_memory(self, kernel, key, blocks, done, total, width):
        widths.append(width)
        if len(widths) < 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, kernel, key, blocks, done, total, width)

    monkeypatch.setattr(runner.Runner, "_chunks", short_of_memory)
    assert mean() == pytest.approx(unbroken, rel=1e-6) and widths == [widths[0], widths[0] // 2, widths[0] // 4]


def start(folder, *words):
    Path(folder).mkdir()
    command = [sys.executable, Path(__file__).with_name("on_devices.py"), *map(str, words)]
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen(command, cwd=folder, env=local, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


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
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    runs = [finish([start(f"{count} devices", count)])[0] for count in (1, 3, 4)]
    runs += finish([start(f"process {i}", i, port) for i in (0, 1)])
    for result, _ in runs:
        np.testing.assert_allclose(result["numbers"], runs[0][0]["numbers"], rtol=1e-6)
        assert result["fitted"] == pytest.approx(put_value(), rel=2e-3)
    assert "pilot" in runs[-2][1] and "pilot" not in runs[-1][1]
    assert os.listdir("process 0") == ["run.npz"] and not os.listdir("process 1")


KILLED = """
import os, signal, sys
from jaxos.batching import checkpoint, runner
from jaxos.cli import main

moment, count = sys.argv[1], int(sys.argv[2])
checkpoint._SECONDS_BETWEEN_WRITES, runner._CPU = 0, (2**19, 2e7)
owner, name = (os, "fsync") if moment == "writing" else (checkpoint.Checkpoint, "record")
real, calls = getattr(owner, name), []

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
@pytest.mark.parametrize("command", ["solve put --dates 4", "expand put --dates 4 --paths 200000,20000 --inner 64"])
def test_a_run_killed_at_any_moment_resumes_to_the_same_numbers(command):
    def run(moment, count, *words):
        words = [sys.executable, "-c", KILLED, moment, str(count), *command.split(), "--json", "--quiet", *words]
        return subprocess.run(words, stdout=subprocess.PIPE)

    progress = []
    for moment, count in (("working", 3), ("writing", 5), ("working", 4)):
        assert run(moment, count, "--checkpoint", "run.npz").returncode == -signal.SIGKILL
        progress.append(sum(json.loads(str(np.load("run.npz")["header"]))["stages"].values()))
    assert 0 < progress[0] < progress[1] < progress[2]
    resumed, unbroken = (json.loads(run("never", 0, *words).stdout) for words in (["--checkpoint", "run.npz"], []))
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0} and not list(Path().glob(".*.tmp"))
