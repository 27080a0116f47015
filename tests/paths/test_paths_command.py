import csv
import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import stored_samples
from known import KEY, put_value
from pyarrow import parquet

import jaxos
from jaxos.cli import main

PUT = stored_samples.put(0, 4000, dates=4)
FACTORS = np.tile(np.exp(-0.06 * np.arange(5) / 4), (4000, 1))


@pytest.fixture
def run(capsys):
    def run(line):
        status = main(["paths", *line.split(), "--no-cache", "--quiet"])
        return status, *capsys.readouterr()

    return run


def write_wide(file, prices, labels=()):
    labels = [*labels, *range(len(labels), len(prices))]
    with open(file, "w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["path", 0, 0.25, 0.5, 0.75, 1])
        writer.writerows([label, *row] for label, row in zip(labels, prices.tolist(), strict=True))


@pytest.mark.filterwarnings("default:An interval needs")
def test_it_gives_the_numbers_of_solve_paths_and_a_rule_for_a_new_file(run):
    write_wide("old.csv", PUT.states)
    line = "old.csv --put 40 --rate 0.06 --martingale --save rule.npz --plot put.png --json"
    status, out, _ = run(line)
    expected = jaxos.solve_paths(KEY, PUT.states, PUT.rewards, martingales=PUT.martingales)
    assert status == 0 and json.loads(out)["interval"] == pytest.approx(expected.interval)
    assert matplotlib.image.imread("put.png").std() > 0.05

    new = stored_samples.put(1, 4000, dates=4)
    write_wide("new.csv", new.states)
    status, out, _ = run("new.csv --rule rule.npz --stops stops.parquet --json")
    earns = json.loads(out)["earns"]
    assert status == 0 and abs(earns["mean"] - put_value()) < 4 * earns["stderr"]
    stops = parquet.read_table("stops.parquet").to_pydict()
    assert stops["step"] == expected.policy.stopping_dates(new.states, new.rewards).tolist()
    assert np.mean(stops["reward"]) == pytest.approx(earns["mean"])

    write_wide("one.csv", new.states[:1])
    _, out, _ = run("one.csv --rule rule.npz")
    assert "interval   [-inf, inf]" in out and "reliable   no" in out


def test_a_deflator_beside_the_index_gives_the_numbers_of_its_rate(run):
    write_wide("index.csv", PUT.states)
    write_wide("deflator.csv", FACTORS)
    _, by_rate, _ = run("index.csv --put 40 --rate 0.06 --json")
    _, by_file, _ = run("index.csv deflator.csv --put 40 --discount deflator --json")
    assert json.loads(by_file)["interval"] == pytest.approx(json.loads(by_rate)["interval"])


def test_a_rule_that_saw_the_deflator_gets_it_though_all_paths_share_it(run):
    states = np.dstack([PUT.states, FACTORS])
    np.savez("put.npz", spot=PUT.states, df=FACTORS)
    jaxos.save("rule.npz", jaxos.solve_paths(KEY, states, PUT.rewards))
    status, out, _ = run("put.npz --put 40 --discount df --rule rule.npz")
    assert status == 0 and "The rule sees spot, df" in out


def test_an_archive_with_the_names_of_the_arguments_needs_no_flags(run):
    np.savez("put.npz", **PUT._asdict())
    _, out, _ = run("put.npz --stop-at 1,3-4 --stops stops.csv")
    assert "a hedge in 1 martingale" in out and "independent" in out
    assert "The rule sees states" in out
    assert set(np.loadtxt("stops.csv", delimiter=",", skiprows=1, usecols=2)) == {1, 3, 4}


def test_labels_stay_text_in_the_table_of_stops(run):
    labels = ["=1+1", "@SUM(A1)", "-2+3", "007", 'a,"b', "-5"]
    write_wide("put.csv", PUT.states, labels)
    assert run("put.csv --put 40 --stops stops.csv")[0] == 0
    with open("stops.csv", newline="") as stream:
        written = [row["path"] for row in csv.DictReader(stream)]
    assert written[:6] == ["'=1+1", "'@SUM(A1)", "'-2+3", "007", 'a,"b', "-5"]
    assert '\n"007",' in Path("stops.csv").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.csv", "missing.csv: There is no such file"),
        ("put.npz --reward rewards --martingale states", "states is not a martingale"),
        ("put.npz --reward payoff", "no column 'payoff' for --reward. There are: states"),
        ("put.npz --put 40 --call 40", "only one of"),
        ("put.npz --rate 0.06", "--maturity"),
        ("put.npz --stop-at 3-1", "expected dates"),
        ("put.npz --stop-at 1-99999999999", "between 0 and 4"),
        ("put.npz --max-bytes 1000", "raise --max-bytes"),
        ("put.npz --save put.npz", "would be overwritten"),
        ("put.npz --stops nowhere/stops.csv", "Cannot write"),
        ("put.npz --rule rule.npz --minimize", "cannot go with --rule"),
        ("put.npz --putt 40", "Did you mean --put?"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(run, line, message):
    np.savez("put.npz", **PUT._asdict())
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err and len(err.splitlines()) == 1
