"""Input that is too large is refused before anything large is built."""

import time
import tracemalloc

import pytest
from known import KEY

import jaxos
from jaxos import models
from jaxos.cli import main
from jaxos.models import processes

HUGE = 50_000_000
LINES = {
    f"put --dates {HUGE}": "dates: 50,000,000",
    "max-call --dim 10000000": "random numbers in one step: 10,000,000",
    "max-call --dim 100000000000": "random numbers in one step",
    "convertible-bond --dates 100000 --call-start 1": "dates in a term sheet: 100,000",
    "put --dates 1000 --rights 500 --wait 2": "It has 1,000 modes",
    "put --dates 200000 --rights 100000": "modes, one for each right",
    f"merton-put --dates {HUGE}": "dates",
    f"binomial-put --steps {HUGE}": "dates",
    f"heston-put --substeps {HUGE}": "substeps",
    "rough-bergomi-put --dates 1000 --substeps 1000": "table for dates and substeps",
    "fractional-brownian --steps 100000": "table for steps",
    f"secretary --n {HUGE}": "dates in stop_at",
    f"iid-uniform --n {HUGE}": "dates in stop_at",
    f"quickest-detection --steps {HUGE}": "The fit needs",
    f"swaption --per-year {HUGE}": "periods in a term sheet",
    f"callable-bond --end {HUGE}": "periods in a term sheet",
    "libor-swaption --per-year 5000": "periods of forward rates",
    "storage --capacity 300000": "modes, one for each level",
    f"swing --steps {HUGE}": "steps with modes",
    f"power-plant --steps {HUGE}": "steps with modes",
}


@pytest.fixture
def soon_and_small():
    tracemalloc.start()
    started = time.process_time()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert time.process_time() - started < 3
    assert peak < 2**29


@pytest.mark.usefixtures("soon_and_small")
@pytest.mark.parametrize("line", LINES)
def test_the_command_refuses_it_and_names_the_size(line, capsys):
    assert main(["solve", *line.split(), "--no-cache"]) == 2
    message = capsys.readouterr().err
    assert LINES[line] in message
    assert "the limit is" in message


DIVIDENDS = [(day / 1000, 0.01) for day in range(1, 1000)]
PROBLEMS = {
    "times of monitoring": lambda: processes.geometric_brownian(monitoring=HUGE),
    "dates: 50,000,000": lambda: models.put(dates=range(1, HUGE + 1)),
    "table for dates, monitoring and cash": lambda: models.put(
        dates=100_000, cash_dividends=DIVIDENDS
    ),
    "pieces in a step": lambda: models.put(dates=1, cash_dividends=DIVIDENDS),
}


@pytest.mark.usefixtures("soon_and_small")
@pytest.mark.parametrize("message", PROBLEMS)
def test_python_gets_too_expensive(message):
    with pytest.raises(jaxos.TooExpensive, match=message):
        jaxos.solve(KEY, PROBLEMS[message]())
