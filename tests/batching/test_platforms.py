"""What an accelerator, or a script written for one, does differently. It all runs on a CPU."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import launches
import lowering
import numpy as np
import optax
import pytest
from known import KEY, SURE, holds, put_value, solved_put

import jaxos
from jaxos import models
from jaxos.batching import devices, runner
from jaxos.expansion.term import plan_terms
from jaxos.kinds.checking import check_problem
from jaxos.limits import Cost

slow = pytest.mark.slow
PUT = models.put(dates=4)
MIX = np.array([[1.0, 0.1], [0.2, 1.0]], np.float32)


def mixed(precision=None):
    def reward(x, t, p):
        return jnp.einsum("i,i", MIX[0], x, precision=precision)

    return jaxos.Problem(
        np.ones(2),
        lambda x, z, t, p: jnp.matmul(MIX, x, precision=precision) + z,
        reward,
        3,
        jaxos.Normal(2),
    )


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_a_solve_lowers_with_precise_products_and_no_date_waits_for_the_host(platform):
    for name, program in lowering.programs(mixed(), platform, devices=4).items():
        text = lowering.text(program, platform)
        assert "callback" not in text and "f64" not in text and "dot_general" in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        # The bounds wait once for each round of inner samples, which all dates take together.
        assert lowering.waits(program.jaxpr.jaxpr) == (name == "bounds"), name


def test_a_precision_that_the_user_chose_is_kept():
    def lowered(problem):
        traced = jax.jit(lambda: jaxos.simulate(KEY, problem, paths=2)).trace()
        return [line for line in lowering.text(traced, "tpu").splitlines() if "dot_general" in line]

    assert all("HIGHEST" in line for line in lowered(mixed()))
    assert not any("HIGHEST" in line for line in lowered(mixed("default")))


@pytest.fixture
def as_on(monkeypatch):
    """Runs on the CPU with the sizes and the programs of another platform."""

    smaller = devices.ACCELERATOR._replace(batch_bytes=2**24, call_work=2e10)
    monkeypatch.setattr(devices, "ACCELERATOR", smaller)
    real = devices.DeviceGroup.__init__

    def become(platform):
        def pretend(self, chosen):
            real(self, chosen)
            self.platform = platform

        monkeypatch.setattr(devices.DeviceGroup, "__init__", pretend)

    return become


@slow
def test_the_programs_for_an_accelerator_give_right_answers(as_on):
    as_on("gpu")
    options = {"rtol": 0.01, "confidence": SURE}
    with launches.recorded_programs() as programs:
        assert holds(jaxos.solve(KEY, PUT, **options), put_value())
    assert len(programs) <= 4 and all(program["calls"] for program in programs.values())
    assert holds(
        jaxos.solve(KEY, PUT, fit=jaxos.fit(KEY, PUT, hidden=[16], paths=4096), **options),
        put_value(),
    )
    book = jaxos.solve_many(KEY, PUT, {"strike": [38, 42]}, **options)
    assert holds(book[0], put_value(strike=38)) and holds(book[1], put_value(strike=42))


@slow
def test_a_level_of_the_expansion_is_the_same_with_its_dates_in_one_batch(as_on):
    def second_term():
        return jaxos.expand(KEY, PUT, depth=2, paths=64, inner=8).terms.mean

    date_by_date = second_term()
    as_on("gpu")
    (_, (kernel, _)) = plan_terms(check_problem(PUT).on("gpu"), 2, 64, 8, None, 1e12, 1e9)
    assert kernel.together == PUT.steps
    np.testing.assert_allclose(second_term(), date_by_date, rtol=1e-5)


def test_a_problem_that_calls_the_host_is_not_sized_for_a_gpu():
    in_numpy = jaxos.from_numpy(0.0, lambda x, rng, t, p: rng.random(len(x)), lambda x, t, p: x, 2)
    assert check_problem(PUT).on("gpu").for_accelerator
    assert not check_problem(in_numpy).on("gpu").for_accelerator


def test_an_accelerators_batch_is_no_wider_than_the_blocks(as_on):
    as_on("gpu")
    assert runner.Runner().width(Cost(1, 8, 8), blocks=100) == 128


@slow
def test_a_tpu_gets_a_wider_margin_for_rounding_and_no_advice_to_use_float64(as_on):
    # Nothing is random, so only rounding errs.
    certain = jaxos.Problem(1.0, lambda x, z, t, p: x * jnp.exp(0.01 * x), lambda x, t, p: x, 4)
    on_cpu = jaxos.solve(KEY, certain, tol=1e-9, max_work=2e10)
    as_on("tpu")
    on_tpu = jaxos.solve(KEY, certain, fit=on_cpu.fit, tol=1e-9, max_work=2e10)
    assert np.ptp(on_tpu.interval) > 10 * np.ptp(on_cpu.interval) > 0
    assert "x64" in on_cpu.note and "Rounding" in on_tpu.note and "x64" not in on_tpu.note


def expanded(problem=PUT, path="run.npz"):
    return jaxos.expand(KEY, problem, depth=1, paths=5000, checkpoint=path).terms.mean[0]


def test_a_checkpoint_resumes_on_another_platform_and_another_jax(as_on, monkeypatch):
    def walk(size=1.0, shape=jnp.abs):
        return jaxos.Problem(0.0, lambda x, z, t, p: x + size * z, lambda x, t, p: shape(x), 2)

    as_on("gpu")
    first = expanded(walk())
    as_on("cpu")
    monkeypatch.setattr(jax, "__version__", "99.0")
    for other in (walk(1.0001), walk(shape=jnp.square)):
        with pytest.raises(ValueError, match="another problem"):
            expanded(other)
    monkeypatch.delattr(runner.Runner, "place")
    assert expanded(walk()) == first
    assert json.loads(str(np.load("run.npz")["header"]))["platform"] == "gpu"


@pytest.mark.parametrize("moment", ["prepare", "_chunks"])
def test_out_of_memory_as_a_value_error_or_while_compiling_halves_the_batch(moment, monkeypatch):
    unbroken = expanded(path=None)
    real = getattr(runner.Runner, moment)
    widths = []

    def short(self, *arguments, **options):
        if moment == "_chunks" or "width" in options:
            widths.append(options.get("width") or arguments[-1])
            if len(widths) == 1:
                raise ValueError("RESOURCE_EXHAUSTED: Error allocating device buffer")
        return real(self, *arguments, **options)

    monkeypatch.setattr(runner.Runner, moment, short)
    assert expanded(path=None) == pytest.approx(unbroken, rel=1e-6)
    assert widths == [widths[0], widths[0] // 2]


@slow
def test_a_reward_with_no_forward_mode_is_solved():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    problem = dataclasses.replace(PUT, reward=lambda s, t, p: PUT.reward(same(s), t, p))
    assert holds(jaxos.solve(KEY, problem, confidence=SURE), put_value())


def test_a_fault_is_named_with_no_callback(monkeypatch):
    for name in ("jax.debug.callback", "jax.pure_callback", "jax.experimental.io_callback"):
        monkeypatch.setattr(name, None)
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        expanded(jaxos.Problem(1.0, lambda x, z, t, p: z, lambda x, t, p: jnp.log(x), 2), None)


def test_files_keep_their_mode_and_urls_go_through_fsspec(monkeypatch):
    solution = solved_put()[1]
    jaxos.save("put.npz", solution)
    os.chmod("put.npz", 0o640)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    for path in ("put.npz", "other.npz", "memory://bucket/put.npz"):
        jaxos.save(path, solution)
        assert jaxos.load(path, PUT).interval == solution.interval
    assert os.stat("put.npz").st_mode & 0o777 == 0o640
    assert sorted(os.listdir()) == ["other.npz", "put.npz"]
    monkeypatch.setattr(jax, "process_index", lambda: 0)
    assert expanded(path="memory://bucket/run.npz") == expanded(path="memory://bucket/run.npz")
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(ImportError, match="needs fsspec"):
        jaxos.save("memory://bucket/put.npz", solution)


def test_progress_in_a_log_is_plain_lines(capsys):
    jaxos.expand(KEY, PUT, depth=1, paths=5000, progress=True)
    shown = capsys.readouterr().err
    assert shown.startswith("L_1: 157/157 in ")
    assert "\r" not in shown


def test_odd_keys_and_mutable_arrays_get_clear_errors():
    assert jaxos.simulate(np.array([7], np.uint32), PUT, paths=2).states.shape == (2, 5)
    with pytest.raises(TypeError, match="is a random key"):
        jaxos.simulate(KEY, dataclasses.replace(PUT, params=PUT.params | {"key": KEY}))
    with pytest.raises(TypeError, match="new_ref"):
        jaxos.simulate(KEY, dataclasses.replace(PUT, reward=lambda s, t, p: jax.new_ref(s)[...]))


@slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.01), 5, 0.5), optax.contrib.sophia(0.01), optax.lbfgs()],
)
def test_unusual_optimizers_fit(optimizer):
    assert jaxos.fit(KEY, PUT, optimizer=optimizer, updates=30, paths=4096).value(
        36.0, 0
    ) == pytest.approx(put_value(), rel=0.01)


SCRIPT = """
import jax, jaxos
from jaxos.batching.runner import Runner
jax.config.update("jax_num_cpu_devices", 2)
key = jax.random.key(0)
put = jaxos.models.put(dates=4)
with jax.default_device(jax.devices()[1]):
    assert Runner().mesh.devices.tolist() == jax.devices()[1:]
with jax.set_mesh(jax.make_mesh((2,), ("mine",), (jax.sharding.AxisType.Explicit,))):
    found = jaxos.solve(key, put, checkpoint="run.npz")
    assert found.policy(30.0, 2) and jaxos.simulate(key, put, paths=3).states.shape == (3, 5)
    assert jaxos.boundary(key, put, found.fit)[2]
    assert jaxos.exact.expand(jaxos.models.hard_instance(), depth=1)
    print(found.value, jaxos.value(key, put, found.fit))
    print(jaxos.solve_many(key, put, {"strike": [40, 41, 42]})[0].value)
    print(jaxos.evaluate(key, put, found.policy, warm_start=found.fit, paths=4096).mean)
    print(jaxos.expand(key, put, depth=2, method="fitted", warm_start=found.fit).bounds.mean[1])
"""


@slow
def test_calls_work_under_a_scripts_mesh_and_follow_its_default_device():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), put_value(), rtol=1e-3)
