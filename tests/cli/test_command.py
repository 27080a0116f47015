import inspect
import json
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.image
import pytest
from known import holds, put_value

import jaxos
from jaxos.batching import chunks
from jaxos.cli import main

MODEL = """
import jax.numpy as jnp, jaxos
print("loading")

problem = jaxos.Problem(
    init=lambda p: p["spot"],
    step=lambda s, z, t, p: s * jnp.exp((0.06 - p["vol"] ** 2 / 2) / 50 + p["vol"] * z / 50**0.5),
    reward=lambda s, t, p: jnp.exp(-0.06 * t / 50) * jnp.maximum(40 - s, 0),
    steps=50,
    params={"spot": 36.0, "vol": 0.2},
)

def draws(count=2):
    return jaxos.models.iid_uniform(count)

def own(method="none", rights=0):
    return jaxos.models.iid_uniform(len(method) + rights)

def broken():
    return 1 / 0

typo = jaxos.Problem(0.0, lambda s, z, t, p: s + p["vol"], lambda s, t, p: s, 2, params={})
number = 3
"""

WITHOUT_JAX = """
import contextlib, sys
from jaxos.cli import main

main(["models"])
main(["solve", "put", "--spt", "3"])
with contextlib.suppress(SystemExit):
    main(["solve", "--help"])
sys.exit("jax" in sys.modules or "numpy" in sys.modules)
"""

# A job in the background inherits a deafness to Ctrl-C.
HEARING_CTRL_C = """
import signal, sys, jaxos.cli

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(jaxos.cli.process())
"""


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(capsys):
    Path("mine.py").write_text(MODEL)
    Path("garbled.py").write_text("def (")

    def run(line):
        words = line.split()
        if words[0] in ("solve", "expand", "gittins", "implied"):
            words.append("--no-cache")
        status = main(words)
        return Ran(status, *capsys.readouterr())

    return run


def test_solve_prints_json_shows_progress_saves_and_plots(run):
    status, out, err = run(
        "solve put --dates=4 --confidence 0.9999 --json --save put.npz --plot put.png"
    )
    result = json.loads(out)
    assert status == 0
    assert {"value", "interval", "lower", "upper", "converged", "seconds"} <= result.keys()
    assert result["interval"][0] <= put_value() <= result["interval"][1] and "bounds" in err
    assert holds(jaxos.load("put.npz", jaxos.models.put(dates=4)), put_value())
    assert matplotlib.image.imread("put.png").std() > 0.05


def test_expand_takes_a_function_from_a_file_with_its_flags(run):
    status, out, _ = run("expand mine.py:draws --count 3 --depth 1 --paths 65536 --json")
    terms = json.loads(out)["terms"]
    assert status == 0 and abs(terms["mean"][0] - 0.75) < 4 * terms["stderr"][0]


@pytest.mark.slow
def test_solve_takes_a_problem_from_a_file(run):
    low, high = run("solve mine.py:problem --confidence 0.9999 --rtol 0.002 --json").json[
        "interval"
    ]
    assert low <= 4.47781 <= high


@pytest.mark.slow
def test_greeks(run):
    result = run("solve put --dates 4 --greeks spot --json").json["greeks"]
    gamma = put_value(spot=36.25) - 2 * put_value() + put_value(spot=35.75)
    assert result["first"]["spot"]["mean"] < 0
    assert result["second"]["spot"]["mean"] == pytest.approx(16 * gamma, rel=0.05)


def test_a_models_own_argument_keeps_its_flag(run):
    terms = run("expand mine.py:own --method abc --depth 1 --paths 65536 --json").json["terms"]
    assert abs(terms["mean"][0] - 0.75) < 4 * terms["stderr"][0]


@pytest.mark.slow
def test_curves_profiles_and_books(run):
    result = run("solve put --dates 4 --rate 0.5:0.06,1:0.06 --profile --boundary --json").json
    assert result["value"] == pytest.approx(put_value(), rel=1e-3)
    assert sum(result["profile"]["stops"]["mean"]) == pytest.approx(1)
    assert result["boundary"][2][0][0] is None and 30 < result["boundary"][2][0][1] < 40
    book = run(
        "solve put --dates 4 --vary strike=38,42 --vary vol=0.3,0.2 --json --plot book.png"
    ).json
    values = [put_value(strike=38, vol=0.3), put_value(strike=42)]
    assert book["cases"]["strike"] == [38, 42]
    assert [solution["value"] for solution in book["solutions"]] == pytest.approx(values, rel=1e-3)


@pytest.mark.slow
def test_check_reports_that_every_interval_holds(run):
    status, out, _ = run("check")
    assert status == 0
    assert "cpu" in out and "matrix product" in out
    assert out.count("| yes | yes |") == 5


def test_help_models_and_typos_need_no_jax_and_the_catalog_is_the_library(run):
    assert subprocess.run([sys.executable, "-c", WITHOUT_JAX], capture_output=True).returncode == 0
    functions = {
        name: f
        for name in jaxos.models.__all__
        if inspect.isfunction(f := getattr(jaxos.models, name)) and name != "compose"
    }
    listed = {
        name.replace("-", "_"): len(entry["flags"])
        for name, entry in run("models --json").json.items()
    }
    assert listed == {name: len(inspect.signature(f).parameters) for name, f in functions.items()}


def test_plan_models_and_version(run, capsys):
    planned = run("plan --epsilon 0.99 --delta 0.1 --dates 2 --json").json
    assert planned["oracle_calls"] == 50_767_716_954_997_548
    assert "e+" in run("plan --epsilon 0.02 --delta 0.1 --dates 10").out
    assert "max-call" in run("models").out
    assert "--hurst" in run("models --json").json["fractional-brownian"]["flags"]
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxos {jaxos.__version__}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sovle put", "Did you mean solve?"),
        ("solve max-cal", "Did you mean max-call?"),
        ("solve max-call --dimm 3", "Did you mean --dim?"),
        ("solve put --second 3", "Did you mean --seconds?"),
        ("solve put --spot", "--spot needs a value"),
        ("solve put --spot abc", "spot must be a real number"),
        ("solve put --tol x", "invalid float"),
        ("solve put --greeks sopt", "sopt"),
        ("solve markov-chain", "needs --transition"),
        ("solve put --plot nowhere/a.png", "Cannot write"),
        ("solve put --plot a.doc", "--plot needs"),
        ("solve missing.py:problem", "no file missing.py"),
        ("solve mine.py:problme", "Did you mean problem?"),
        ("solve mine.py:number", "must be a jaxos.Problem"),
        ("solve mine.py:broken", "mine.py, line 20: ZeroDivisionError"),
        ("solve mine.py:typo", "mine.py, line 22: KeyError"),
        ("solve garbled.py", "line 1: SyntaxError"),
        ("expand put --depth 8", "max_work"),
        ("solve put --wait 2", "--wait needs --rights"),
        ("solve put --vary strike", "--vary needs"),
        ("solve put --rate 2:0.1,1:0.2", "rising order"),
        ("solve max-call --boundary", "one number"),
        ("gittins put", "An arm needs"),
        ("plan --epsilon 2 --delta 0.1 --dates 2", "epsilon must lie"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.replace("loading\n", "").splitlines()) == 1


def test_an_interrupt_reports_what_there_is(run, monkeypatch):
    real = chunks.moments
    calls = []

    def interrupted(sums):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(sums)

    monkeypatch.setattr(chunks, "moments", interrupted)
    status, out, err = run("solve put --dates 4 --tol 0.0002 --confidence 0.9999 --json")
    result = json.loads(out)
    assert status == 130 and "interrupted" in err and not result["converged"]
    assert result["interval"][0] <= put_value() <= result["interval"][1]


@pytest.mark.slow
def test_a_real_ctrl_c_ends_cleanly():
    line = "expand put --dates 4 --paths 4096,100000000 --json"
    words = [sys.executable, "-c", HEARING_CTRL_C, *line.split()]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        shown = b""
        while b"L_2" not in shown and child.poll() is None:
            shown += child.stderr.read1()
        child.send_signal(signal.SIGINT)
        out, err = child.communicate(timeout=120)
    assert child.returncode == 130
    assert b"Traceback" not in err
    assert json.loads(out)["terms"]["mean"][0] > 0
