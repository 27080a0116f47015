"""Problems in which both sides may stop, against backward induction on a grid."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from games import VOL, YEARS, cancel, exercise, game_put, on_a_grid
from known import KEY, SURE, holds, near, spoiled

import jaxos


def small_value(spot=110.0, penalty=5.0, vol=VOL):
    return on_a_grid(spot, penalty, 8, YEARS / 8, vol)


@functools.cache
def solved():
    return jaxos.solve(KEY, game_put(), confidence=SURE)


@pytest.mark.slow
def test_a_cancellable_put_holds_its_value_and_has_two_rules():
    solution = solved()
    assert solution.converged and holds(solution, small_value())
    assert solution.policy(60.0, 3) and not solution.policy(100.0, 3)
    assert solution.cancel_policy(100.0, 1) and not solution.cancel_policy(140.0, 1)


def test_a_saved_game_keeps_both_rules():
    jaxos.save("game.npz", solved())
    loaded = jaxos.load("game.npz", game_put())
    prices = np.linspace(60, 140, 81)
    assert loaded.cancel_policy(prices, 2).any()
    np.testing.assert_array_equal(
        loaded.cancel_policy(prices, 2), solved().cancel_policy(prices, 2)
    )


def test_an_untrained_fit_gives_a_wide_interval_that_holds():
    rough = jaxos.solve(KEY, game_put(), fit=spoiled(solved().fit), confidence=SURE, max_work=3e9)
    assert holds(rough, small_value()) and np.diff(rough.interval) > 10 * np.diff(solved().interval)


def test_a_writer_who_may_never_cancel_changes_nothing():
    never = jaxos.solve(KEY, game_put(penalty=np.inf), confidence=SURE)
    assert never.converged and holds(never, small_value(penalty=np.inf))


@pytest.mark.slow
def test_a_writer_who_may_never_cancel_gives_the_bounds_of_the_plain_problem():
    game = game_put(penalty=np.inf)
    never, plain = (jaxos.solve(KEY, p) for p in (game, dataclasses.replace(game, cancel=None)))
    np.testing.assert_allclose(never.interval, plain.interval, rtol=3e-4)
    assert plain.cancel_policy is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spot", "penalty", "published"),
    [(80.0, 5.0, 20.8330), (100.0, 5.0, 5), (110.0, 5.0, 4.0612), (90.0, 2.0, 10.9201)],
)
def test_cancellable_puts_with_fifty_dates(spot, penalty, published):
    exact = on_a_grid(spot, penalty, 50, YEARS / 50)
    assert exact == pytest.approx(published, abs=2e-4)
    solution = jaxos.solve(KEY, game_put(spot, penalty, dates=50), confidence=SURE)
    assert solution.converged and holds(solution, exact)


@pytest.mark.slow
def test_a_game_with_no_last_date():
    solution = jaxos.solve(KEY, game_put(200.0, 25.0, dates=None, dt=1.0), confidence=SURE)
    assert solution.converged and holds(solution, on_a_grid(200.0, 25.0, 400, 1.0))


@pytest.mark.slow
def test_the_writer_sees_the_same_game_as_a_cost_with_the_roles_swapped():
    def writer_pays(price, t, p):
        return jnp.where(t < 8, cancel(price, t, p), exercise(price, t, p))

    swapped = dataclasses.replace(game_put(), reward=writer_pays, cancel=exercise, minimize=True)
    solution = jaxos.solve(KEY, swapped, confidence=SURE)
    assert solution.converged and holds(solution, small_value())


@pytest.mark.slow
def test_evaluate_plays_both_rules():
    solution, game = solved(), game_put()
    both = jaxos.evaluate(KEY, game, solution.policy, warm_start=solution.fit, paths=4096)
    assert near(both, small_value(), slack=2e-3)
    at_once = jaxos.evaluate(KEY, game, solution.policy, cancel_policy=lambda price, t: True)
    assert at_once.mean == pytest.approx(5)
    with pytest.raises(ValueError, match="cancel_policy"):
        jaxos.evaluate(KEY, game, lambda price, t: price < 80)


@pytest.mark.slow
def test_derivatives_of_a_game():
    found = jaxos.greeks(KEY, game_put(), fit=solved().fit, first=["penalty", "vol"], paths=2**16)
    by_penalty = (small_value(penalty=5.01) - small_value(penalty=4.99)) / 0.02
    by_vol = (small_value(vol=0.401) - small_value(vol=0.399)) / 0.002
    assert near(found.first["penalty"], by_penalty) and near(found.first["vol"], by_vol)


@pytest.mark.slow
def test_the_picture_shows_where_each_side_stops():
    ax = jaxos.plot.region(KEY, game_put(), solved().policy)
    legend = ax.get_legend() or ax.figure.legends[0]
    labels = {text.get_text() for text in legend.get_texts()}
    assert labels == {"the holder stops", "go on", "the other side stops"}


@pytest.mark.slow
def test_a_fault_in_cancel_is_named():
    game = dataclasses.replace(game_put(), cancel=lambda price, t, p: jnp.log(price - 90))
    with pytest.raises(ValueError, match="cancel gave NaN"):
        jaxos.solve(KEY, game)


@pytest.mark.parametrize(
    "call",
    [
        lambda game: jaxos.expand(KEY, game),
        lambda game: jaxos.terms(KEY, game),
        lambda game: jaxos.multiple(game, 2),
        lambda game: jaxos.threshold_policy(game, depth=1),
        lambda game: jaxos.boundary(KEY, game, None),
    ],
)
def test_calls_for_one_side_refuse_a_game(call):
    with pytest.raises((TypeError, ValueError), match="both sides may stop"):
        call(game_put())
