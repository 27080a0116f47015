"""`simulate` with a rule, the profile of several decisions, and results as tables."""

import dataclasses
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import gas_schedule
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from known import KEY, near

import jaxos
from jaxos import models
from jaxos.cli import main

PRICES = np.array([[5.0, 3, 8, 9], [5, 6, 2, 1]])
# The state's names are a user's text. One is also the name of one of our columns.
OFFERS = jaxos.Problem(
    init={"=1+1": jnp.zeros(2), "cash": 5.0},
    step=lambda s, z, t, p: {"=1+1": s["=1+1"] + z, "cash": s["cash"] + z[0]},
    reward=lambda s, t, p: s["cash"],
    steps=3,
    noise=jaxos.Normal(2),
    running=lambda s, t, p: -1.0,
    discount=0.5,
    stop_at=[2],
)
HISTORY = {"=1+1": np.arange(16.0).reshape(2, 4, 2), "cash": PRICES}
STORE = jaxos.Switching(
    init=5.0,
    step=lambda price, z, t, p: price + z,
    reward=lambda price, held, kept, t, p: (held - kept) / 10 * price,
    steps=3,
    moves=[(0, 0), (0, 10), (10, 10), (10, 0)],
    end=[0],
)


def above_five(state, t):
    return state["cash"] > 5


def trade(price, t, held):
    return jnp.where((price < 4) & (t < 3), 10, 0)


def test_a_replay_pays_what_the_contract_says_and_becomes_a_table():
    found = jaxos.simulate(KEY, OFFERS, policy=above_five, states=HISTORY)
    # The second path may not stop at date 1, and must at the last.
    expected = {
        "path": [0, 0, 0, 0, 1, 1, 1, 1],
        "date": [0, 1, 2, 3, 0, 1, 2, 3],
        "state.=1+1.0": list(range(0, 16, 2)),
        "state.=1+1.1": list(range(1, 16, 2)),
        "state.cash": PRICES.ravel().tolist(),
        "reward": PRICES.ravel().tolist(),
        "decision": [False, False, True, False, False, False, False, True],
        "cash": [-1, -0.5, 2, 0, -1, -0.5, -0.25, 0.125],
    }
    pd.testing.assert_frame_equal(found.to_pandas(), pd.DataFrame(expected), check_dtype=False)
    np.testing.assert_allclose(found.total, [0.5, -1.625])


def test_what_is_paid_is_cash_on_its_own_date():
    note = jaxos.Problem(
        5.0,
        STORE.step,
        lambda price, t, p: price + t,
        3,
        minimize=True,
        paid=lambda price, t, p: 1.0 * t,
    )
    found = jaxos.simulate(KEY, note, policy=lambda price, t: price > 7, states=PRICES)
    assert found.cash.tolist() == [[0, 1, 1 + 8, 0], [0, 1, 1, 1 + 1]]


def test_a_history_that_ends_early_forces_no_stop():
    so_far = jax.tree.map(lambda leaf: leaf[:, :3], HISTORY)
    found = jaxos.simulate(KEY, OFFERS, policy=above_five, states=so_far, steps=2)
    assert found.decisions.sum(axis=1).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("problem", "arguments", "message"),
    [
        (STORE, {"states": PRICES[0]}, r"states must be shaped \[paths, 4\].* shape \(4,\)"),
        (STORE, {"states": PRICES.T}, r"states must be shaped \[paths, 4\]"),
        (STORE, {"states": PRICES[:0]}, r"states must be shaped \[paths, 4\]"),
        (STORE, {"states": PRICES, "paths": 3}, r"states must be shaped \[3, 4\]"),
        (STORE, {"states": np.where(PRICES == 2, np.nan, PRICES)}, "states.* path 1 at date 2"),
        (OFFERS, {"states": PRICES}, "states must have the structure"),
        (OFFERS, {"states": HISTORY | {"cash": PRICES[:1]}}, r"states\['cash'\].* \[2, 4\]"),
        (OFFERS, {"cancel_policy": above_five}, "cancel_policy needs"),
        (STORE, {"policy": trade, "paths": 10**9}, "raise memory"),
        (STORE, {"policy": trade, "max_work": 1000}, "raise max_work"),
    ],
)
def test_a_mistake_is_refused_by_name(problem, arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxos.simulate(KEY, problem, **arguments)


def test_a_move_that_cannot_reach_the_end_is_refused():
    with pytest.raises(ValueError, match="On 50% of the paths, policy chose"):
        jaxos.simulate(KEY, STORE, policy=lambda price, t, held: 10 * (price < 4), states=PRICES)


def test_a_replay_with_modes_can_be_traced():
    def replay(prices):
        found = jaxos.simulate(KEY, STORE, policy=trade, states=prices)
        return found.total.sum(), found

    units_sold, found = jax.jit(jax.grad(replay, has_aux=True))(PRICES)
    assert found.decisions.tolist() == [[0, 10, 0, 0], [0, 0, 10, 0]]
    assert found.total.tolist() == [5, -1]
    assert units_sold.tolist() == [[0, -1, 1, 0], [0, 0, -1, 1]]


@pytest.mark.slow
def test_a_fault_in_running_is_named():
    problem = dataclasses.replace(OFFERS, running=lambda s, t, p: jnp.log(s["cash"] - 2.5))
    with pytest.raises(ValueError, match="running gave NaN or infinity at date 2"):
        jaxos.simulate(KEY, problem, policy=above_five, states=HISTORY)


class AtARandomDate:
    def init(self, key):
        return jax.random.randint(key, (), 1, 5)

    def decide(self, date, state, t):
        return t == date, date


@pytest.mark.slow
def test_a_path_and_its_decisions_depend_on_neither_the_rule_nor_the_other_paths():
    problem = models.iid_uniform(4)
    few = jaxos.simulate(KEY, problem, policy=AtARandomDate(), paths=50)
    many = jaxos.simulate(KEY, problem, policy=AtARandomDate(), paths=200_001)
    np.testing.assert_array_equal(few.states, jaxos.simulate(KEY, problem, paths=50).states)
    np.testing.assert_array_equal(few.decisions, many.decisions[:50])
    shares = np.mean(many.decisions, axis=0)
    np.testing.assert_allclose(shares[1:], 0.25, atol=4 * (0.25 * 0.75 / 200_001) ** 0.5)


@pytest.mark.slow
def test_a_numpy_problem_is_followed():
    problem = jaxos.from_numpy(
        0.0, lambda x, rng, t, p: rng.uniform(size=len(x)), lambda x, t, p: x, 2
    )
    total = jaxos.simulate(KEY, problem, policy=lambda x, t: x > 0.5, paths=1000).total
    assert total.mean() == pytest.approx(0.625, abs=4 * float(total.std()) / 1000**0.5)


@pytest.mark.slow
def test_the_profile_of_two_rights_is_that_of_the_best_rule():
    """Of three uniform draws, it takes the first above 3/8, and the second above 1/2 or if free."""
    problem = jaxos.multiple(models.iid_uniform(3), 2)
    profile = jaxos.exercise_profile(KEY, problem, jaxos.fit(KEY, problem), paths=2**15)
    takes = [5 / 8, 5 / 8 * 1 / 2 + 3 / 8, 5 / 8 * 1 / 2 + 3 / 8]
    cash = [(1 - (3 / 8) ** 2) / 2, 5 / 8 * 3 / 8 + 3 / 8 * 1 / 2, takes[2] / 2]
    for t in (1, 2, 3):
        assert near(profile.actions[1][t], takes[t - 1], slack=0.02)
        assert near(profile.mode[t], sum(takes[:t]), slack=0.02)
        assert near(profile.cash[t], cash[t - 1], slack=0.02)
        assert near(profile.exposure[t - 1], sum(cash[t - 1 :]), slack=0.02)
    table = profile.to_pandas().set_index("date")
    np.testing.assert_allclose(table.action_0 + table.stops, 1, atol=1e-6)
    np.testing.assert_array_equal(table.cash_stderr, profile.cash.stderr)


def test_a_book_and_its_greeks_become_tables():
    solution = SimpleNamespace(value=2, interval=(1, 3), converged=True, note="=x")
    book = jaxos.Solutions([solution])
    book.cases = {"spot": np.array([[36, 40]])}
    row = {"spot.0": 36, "spot.1": 40, "value": 2, "low": 1, "high": 3, "converged": True}
    assert book.to_pandas().to_dict("records") == [row | {"note": "=x"}]

    slopes = jaxos.Estimate(np.array([3.0, 4.0]), np.array([0.3, 0.4]))
    second = {"vol": jaxos.Estimate(5.0, 0.5)}
    greeks = jaxos.Greeks(jaxos.Estimate(2.0, 0.2), {"spot": slopes, "vol": None}, second)
    assert greeks.to_pandas().to_numpy().tolist() == [
        ["value", 0, 2, 0.2],
        ["spot.0", 1, 3, 0.3],
        ["spot.1", 1, 4, 0.4],
        ["vol", 2, 5, 0.5],
    ]


def test_without_pandas_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        jaxos.Simulation(PRICES, PRICES).to_pandas()


MODEL = """
import jaxos

NAME = '=HYPERLINK("a,b")'
draws = jaxos.Problem(
    {NAME: 0.0}, lambda s, u, t, p: {NAME: u}, lambda s, t, p: s[NAME], 2, jaxos.Uniform()
)
"""


@pytest.mark.slow
def test_the_command_writes_the_table_in_both_formats(capsys):
    Path("model.py").write_text(MODEL)
    for file in ("table.csv", "table.parquet"):
        words = ["--simulate", file, "--paths", "2000", "--rtol", "0.02", "--json"]
        assert main(["solve", "model.py:draws", *words]) == 0
        assert "6,000 rows" in json.loads(capsys.readouterr().out)["simulation"]
    table = pd.read_parquet("table.parquet")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), table, check_dtype=False)
    assert table.columns[2] == 'state.=HYPERLINK("a,b")'
    total = table.groupby("path").cash.sum()
    assert total.mean() == pytest.approx(0.625, abs=4 * float(total.sem()))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--simulate table.csv --paths 100000000", "raise --memory"),
        ("--simulate table.csv --memory 1e5", "5,000 rows"),
        ("--simulate table.csv --paths 0", "--paths must be a count"),
        ("--simulate table.xlsx", ".csv or .parquet"),
        ("--simulate missing/table.csv", "Cannot write"),
        ("--simulate table.csv --save table.csv", "would overwrite"),
        ("--simulate table.csv --vary strike=36,40", "cannot go with --vary"),
        ("--paths 10", "--paths needs --simulate"),
    ],
)
def test_the_command_refuses_a_table_before_it_solves(words, message, capsys, monkeypatch):
    monkeypatch.setattr(jaxos, "solve", lambda *_, **__: pytest.fail("It began to solve."))
    assert main(["solve", "put", "--dates", "4", *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.longest
def test_the_gas_store_sells_what_it_buys_and_its_deltas_price_it():
    solution, monthly, fan, profit = gas_schedule.main(units=2, days=12, paths=2000)
    assert monthly.injected.sum() == pytest.approx(monthly.withdrawn.sum())
    assert (fan.iloc[-1] == 0).all() and fan.max(axis=None) == 2
    assert profit.mean() == pytest.approx(solution.value, abs=4 * float(profit.sem()))
    # But for the fees, the value is homogeneous in the curve. They are discounted by 0.97 to 1.
    fees = 0.985 * 0.15 * 2 * monthly.injected.sum()
    error = np.linalg.norm(monthly.delta_stderr * gas_schedule.CURVE)
    assert monthly.delta @ gas_schedule.CURVE == pytest.approx(solution.value + fees, abs=4 * error)
    assert Path("gas_schedule.png").exists()
