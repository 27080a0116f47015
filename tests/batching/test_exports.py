"""Traced programs on disk. The worst fault would be one that serves another problem."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near

import jaxos
from jaxos.batching import compiling, exports, program_keys
from jaxos.batching.chunks import chunk
from jaxos.expansion.term import Term
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_problem
from jaxos.solver.candidates import usual_fits
from jaxos.solver.confidence import Confidence
from jaxos.solver.trial import Setting


def walk(drift=0.0, table=(0.0, 1.0, 2.0, 3.0), **fields):
    problem = jaxos.Problem(
        init=0.0,
        step=lambda x, z, t, p: x + drift + z.sum(),
        reward=lambda x, t, p: x - jnp.asarray(np.array(table))[t] * p,
        steps=3,
        params=1.0,
    )
    return dataclasses.replace(problem, **fields)


def key_of(checked, **static):
    method, *_ = usual_fits(checked, 2**31)
    values = ValueTable.blank(method, checked.steps)
    kernel = Confidence.of(checked, None, None, 0.95).kernel(Setting(method, values))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.asarray(x).dtype), kernel)
    return program_keys.key_of(chunk, (shapes,), static)


def test_functions_written_again_and_other_params_have_the_same_key():
    assert key_of(check_problem(walk())) == key_of(check_problem(walk(params=2.0))) is not None


def test_whatever_changes_the_program_changes_the_key():
    problems = [
        walk(),
        walk(drift=1e-7),
        walk(table=(0.0, 1.0, 2.0, 3.5)),
        walk(steps=2),
        walk(stop_at=[1]),
        walk(stop_at=[2]),
        walk(minimize=True),
        walk(discount=0.9),
        walk(noise=jaxos.Uniform()),
        walk(noise=jaxos.Normal(2)),
        walk(noise=jaxos.Poisson(1.0)),
        walk(noise=jaxos.Poisson(2.0)),
        walk(noise=jaxos.Choice([0.5, 0.5])),
        walk(noise=jaxos.Choice([0.4, 0.6])),
        walk(noise=jaxos.Choice(lambda x, p: jax.nn.softmax(jnp.stack([x, -x])))),
        walk(noise=jaxos.Choice(lambda x, p: jax.nn.softmax(jnp.stack([-x, x])))),
        walk(running=lambda x, t, p: x),
        walk(cancel=lambda x, t, p: x + 1),
        jaxos.multiple(walk(), 2),
        jaxos.multiple(walk(), 2, at_least=1),
    ]
    keys = [key_of(check_problem(problem)) for problem in problems]
    keys.append(key_of(check_problem(walk()), width=2))
    keys.append(key_of(check_problem(walk()).on("gpu")))
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key_of(check_problem(walk())))
    assert None not in keys and len(set(keys)) == len(keys)


def root_of_a_jitted_function(strike):
    gap = jax.jit(lambda y, x: y - (jnp.asarray(np.full(2, strike))[0] - x))

    def reward(x, t, p):
        return jax.lax.custom_root(
            lambda y: gap(y, x), x, lambda f, y: y - f(y), lambda g, y: y / g(1.0)
        )

    return walk(reward=reward)


def large_table_in_a_jitted_function(entry):
    table = np.zeros(10**5, np.float32)
    table[54321] = entry
    return walk(reward=lambda x, t, p: jax.jit(lambda t: jnp.asarray(table)[t])(t))


@pytest.mark.parametrize("make", [root_of_a_jitted_function, large_table_in_a_jitted_function])
def test_a_constant_deep_inside_a_function_is_in_the_key(make):
    first, again, other = (key_of(check_problem(make(number))) for number in (40.0, 40.0, 50.0))
    assert first == again != other


def test_the_exports_that_were_used_longest_ago_make_room(monkeypatch):
    folder = Path("kept")
    shapes = [jax.ShapeDtypeStruct((), np.float32)]

    def keep(number):
        return exports.program(folder, str(number), lambda x: x + number, shapes)

    keep(0)
    monkeypatch.setattr(exports, "_MOST_BYTES", 3.5 * (folder / "0.stablehlo").stat().st_size)
    for number in range(1, 20):
        keep(number)
        os.utime(folder / f"{number}.stablehlo", (number, number))
        keep(0)
    assert sorted(file.stem for file in folder.iterdir()) == ["0", "18", "19"]
    assert keep(18)(np.float32(1)) == 19


def test_an_option_that_xla_does_not_know_stops_nothing(monkeypatch):
    monkeypatch.setitem(compiling._QUICK_COMPILE, "xla_renamed_since", 1)
    problem = jaxos.Problem(0.0, lambda x, u, t, p: u, lambda x, t, p: x, 2, jaxos.Uniform())
    assert near(jaxos.expand(KEY, problem, depth=1, paths=1024).bounds[0], 2 / 3)


def test_what_a_fingerprint_does_not_cover_has_no_key():
    checked = check_problem(walk())
    swapped = dataclasses.replace(checked.given, reward=lambda x, t, p: -x)
    assert key_of(dataclasses.replace(checked, given=swapped)) is None
    assert key_of(checked, optimizer=lambda: None) is None
    assert program_keys.key_of(chunk, (Term(checked, None, (), 1),), {}) is None


SCRIPT = """
import json, sys
import jax, jaxos
from jaxos.batching import chunks

traced = []
sample = chunks._sample_blocks
chunks._sample_blocks = lambda *arguments: traced.append(1) or sample(*arguments)
strike = float(sys.argv[1])
put = jaxos.Problem(
    36.0,
    lambda s, z, t, p: s * jax.numpy.exp(0.01 + 0.1 * z),
    lambda s, t, p: jax.numpy.maximum(strike - s, 0),
    steps=eval(sys.argv[2]),
    discount=0.9,
)
print(json.dumps([jaxos.solve(jax.random.key(0), put, rtol=0.01).value, bool(traced)]))
"""


def in_a_new_process(strike, steps=4):
    """The value, and whether the bounds had to be traced."""
    cache = {"JAX_COMPILATION_CACHE_DIR": "kept", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-c", SCRIPT, str(strike), str(steps)]
    return json.loads(subprocess.check_output(command, env=os.environ | cache))


@pytest.mark.slow
def test_a_later_process_traces_nothing_unless_the_problem_or_the_file_has_changed():
    value, traced = in_a_new_process(40)
    assert traced and in_a_new_process(40) == [value, False]
    for file in Path("kept/jaxos-exports").iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    assert in_a_new_process(40) == [value, True]  # JAX's own entries are still there.
    assert in_a_new_process(50) == [pytest.approx(14, rel=0.01), True]


@pytest.mark.slow
def test_a_kept_program_may_call_lapack():
    value, _ = in_a_new_process(40, steps=None)
    assert in_a_new_process(40, steps=None) == [value, False]


@pytest.mark.slow
def test_the_commands_folder_stays_under_its_limit():
    limit = 60_000
    Path("walk.py").write_text(
        "import jaxos\n"
        "def walk(drift=0.0):\n"
        "    return jaxos.Problem(0.0, lambda x, z, t, p: x + drift + z, lambda x, t, p: x, 2)\n"
    )
    script = """
from jaxos.cli import main
for drift in "12345678":
    main(["expand", "walk.py:walk", "--drift", drift, "--depth", "1", "--paths", "64", "--quiet"])
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_MAX_SIZE": str(limit)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    kept = sum(file.stat().st_size for file in Path("cache/jaxos").rglob("*") if file.is_file())
    assert limit / 4 < kept < limit
