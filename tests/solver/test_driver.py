"""The order of the fits, deadlines, the history, and notes that are true."""

import math
import re

import factors
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from known import KEY, SURE, holds, put_value, solved_put

import jaxos
from jaxos import methods, models
from jaxos.batching.runner import Runner
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_problem
from jaxos.solver.candidates import Plan, Request, usual_fits

PUT = models.put(dates=4)


@pytest.mark.parametrize(
    ("problem", "order"),
    [
        (PUT, ["Spline", "Shallow", "Network"]),
        (models.basket_put(), ["Shallow", "Network"]),
        (models.heston_put(), ["Shallow", "Grid", "Network"]),
        (factors.heston(4), ["Grid", "Shallow", "Network"]),
        (jaxos.multiple(models.max_call(), 2), ["Network"]),
    ],
)
def test_the_order_of_the_usual_fits(problem, order):
    fits = usual_fits(check_problem(problem), memory=2**31)
    assert list(dict.fromkeys(type(fit).__name__ for fit in fits)) == order


def test_a_deadline_puts_smaller_fits_first_and_keeps_the_sizes_that_were_given():
    problem = check_problem(models.max_call())
    request = Request(methods.Network(inner=64))
    usual = Plan.of(problem, request, Runner()).fits
    hurried = Plan.of(problem, request, Runner(seconds=1e-3)).fits
    assert hurried[-len(usual) :] == usual and {fit.inner for fit in hurried} == {64}
    assert Training(problem, hurried[0]).work < Training(problem, usual[0]).work / 10


@pytest.mark.slow
def test_a_deadline_that_has_passed_still_gives_a_whole_fit():
    """Its 30 regressions take several calls from the host. A fit that was cut ended 48% wide."""
    store = models.storage(capacity=3, steps=30)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Training, "_tasks_per_call", lambda *_: 4)
        hurried = jaxos.solve(KEY, store, seconds=1e-9, rtol=1e-5)
    assert len(hurried.history) == 1 and "seconds=" in hurried.note
    assert hurried.lower.mean > 0.99 * hurried.upper.mean


def test_the_history_has_a_row_for_each_round(capsys):
    problem, _ = solved_put()
    solution = jaxos.solve(KEY, problem, tol=1e-3, progress=True)
    table = solution.history.to_pandas()
    assert table.stage.iloc[0] == "fit" and table.stage.iloc[-1] == "run"
    assert table.width.iloc[-1] == pytest.approx(np.ptp(solution.interval))
    assert table.paths.iloc[-1] == solution.paths
    printed = capsys.readouterr().err
    assert all(str(row) in printed for row in solution.history)


@pytest.mark.slow
def test_the_work_that_a_note_asks_for_meets_the_target():
    short = jaxos.solve(KEY, PUT, tol=3e-4, max_work=2e9, confidence=SURE)
    (asked,) = re.findall(r"max_work=(\w+)", short.note)
    solution = jaxos.solve(KEY, PUT, tol=3e-4, max_work=float(asked), confidence=SURE)
    assert solution.converged and holds(solution, put_value())


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "may_be_zero"), [(0.0, True), (0.15, False)])
def test_only_an_interval_that_holds_0_says_that_the_value_may_be_0(mean, may_be_zero):
    """Both intervals are about 0.2 wide, which is more than either value."""
    problem = jaxos.Problem(
        jnp.zeros(3),
        lambda x, z, t, p: z,
        lambda x, t, p: jnp.sign(x[0] * x[1] * x[2]) + p,
        1,
        jaxos.Normal(3),
        params=mean,
        stop_at=[1],
    )
    solution = jaxos.solve(KEY, problem, max_work=1e9, confidence=SURE)
    low, high = solution.interval
    assert ("may be 0" in solution.note) == (low <= 0 <= high) == may_be_zero


@pytest.mark.slow
def test_a_book_under_a_deadline_has_an_interval_for_every_case():
    book = jaxos.solve_many(KEY, PUT, {"strike": [36, 40]}, seconds=1e-9, confidence=SURE)
    assert all(holds(case, put_value(strike=k)) for case, k in zip(book, [36, 40], strict=True))


def test_a_start_is_tried_as_it_is_only_where_training_on_would_be_long():
    def tries_it(problem):
        checked = check_problem(problem)
        start = ValueTable.blank(usual_fits(checked, math.inf)[0], checked.steps)
        return Plan.of(checked, Request(start=start), Runner()).first_values is start

    assert tries_it(workloads.worst_of()) and not tries_it(models.put())
