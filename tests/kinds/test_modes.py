import functools
import itertools

import grids
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, near, put_value, solved_put, spoiled

import jaxos
from jaxos import models

slow = pytest.mark.slow
LABELS = [-2, 0, 5]


def random_switching(seed, minimize):
    """A binary tree of two steps, with a reward drawn for every history and move."""
    rng = np.random.default_rng(seed)
    moves = [(a, b) for a in LABELS for b in rng.choice(LABELS, 2, replace=False).tolist()]
    reached = {0}
    for _ in range(3):
        reached = {b for a, b in moves if a in reached}

    def reward(node, a, b, t, p):
        return p[node, jnp.searchsorted(np.array(LABELS), a), jnp.searchsorted(np.array(LABELS), b)]

    pay = rng.normal(size=(7, 3, 3)).astype(np.float32)
    step = lambda node, up, t, p: 2 * node + up + 1  # noqa: E731
    return jaxos.Switching(
        0,
        step,
        reward,
        2,
        jaxos.Choice([0.3, 0.7]),
        pay,
        minimize=minimize,
        moves=moves,
        end=sorted(reached)[:2],
    )


def brute_force(tree):
    """The best of all the rules, each of which names a next mode at each of the 7 nodes."""
    chances, totals = [1, 0.3, 0.7, 0.09, 0.21, 0.21, 0.49], []
    for rule in itertools.product(LABELS, repeat=7):
        made = [(rule[(node - 1) // 2] if node else 0, rule[node]) for node in range(7)]
        if set(made) <= set(tree.moves) and set(rule[3:]) <= set(tree.end):
            totals.append(
                sum(
                    chances[i] * tree.params[i, LABELS.index(a), LABELS.index(b)]
                    for i, (a, b) in enumerate(made)
                )
            )
    return (min if tree.minimize else max)(totals)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_both_bounds_agree_with_brute_force_and_bracket_it_with_spoiled_weights(seed):
    tree = random_switching(seed, minimize=bool(seed % 2))
    solution = jaxos.solve(KEY, tree, tol=0.01, method=jaxos.methods.Spline(), confidence=SURE)
    best = brute_force(tree)
    assert near(solution.lower, best, 1e-4) and near(solution.upper, best, 1e-4)
    loose = [
        jaxos.solve(KEY, tree, fit=spoiled(solution.fit, i), max_work=1e9, confidence=SURE)
        for i in range(4)
    ]
    assert all(holds(found, best) for found in loose)
    assert any(
        found.upper.mean - found.lower.mean > 1e-3 for found in loose
    )  # One may guess so few choices right.


@functools.cache
def solved_plant():
    return jaxos.solve(KEY, models.power_plant(10), confidence=SURE)


def plant_value(steps, start_cost=2):
    moves = list(itertools.product([0, 1], repeat=2))
    return grids.switching(
        grids.reverting(0, 0.9, 1),
        lambda x, a, b: b * x - start_cost * (b > a) - (b < a),
        moves,
        steps,
    )


@slow
def test_a_plant_is_solved_saved_and_followed():
    plant, solution = models.power_plant(10), solved_plant()
    assert solution.converged and holds(solution, plant_value(10)) and solution.rights is None
    jaxos.save("plant.npz", solution)
    policy = jaxos.load("plant.npz", plant).policy
    assert [policy(x, 3, mode) for x, mode in ((3.0, 0), (0.0, 0), (0.0, 1), (-3.0, 1))] == [
        1,
        0,
        1,
        0,
    ]
    assert policy(np.array([3.0, -3.0]), 3, np.array([[0], [1]])).tolist() == [[1, 0], [1, 0]]
    assert near(jaxos.evaluate(KEY, plant, policy, paths=2**14), plant_value(10))
    always = jaxos.evaluate(KEY, plant, lambda x, t, mode: 1, paths=2**12, warm_start=solution.fit)
    assert near(always, -2)
    with pytest.raises(ValueError, match="not one of the moves"):
        jaxos.evaluate(KEY, plant, lambda x, t, mode: jnp.where(x > 2, 7, 0), paths=2**10)


@slow
def test_derivatives_of_a_plant():
    slope, learned = (plant_value(10, 2.05) - plant_value(10, 1.95)) / 0.1, solved_plant().fit
    found = jaxos.greeks(
        KEY, models.power_plant(10), first=["start_cost"], fit=learned, paths=2**14
    ).first["start_cost"]
    traced = jax.grad(
        lambda cost: jaxos.value(KEY, models.power_plant(10, cost), learned, paths=2**14)
    )(2.0)
    assert near(found, slope) and abs(traced - slope) < 4 * found.stderr


@slow
def test_one_right_is_plain_stopping_and_more_are_reported():
    problem, plain = solved_put()
    one = jaxos.solve(KEY, jaxos.multiple(problem, 1), confidence=SURE)
    assert holds(one, put_value()) and near(one.lower, plain.lower.mean, 4 * plain.lower.stderr)
    found, grid = (
        jaxos.solve(KEY, models.swing(3, 12, 1, wait=4), confidence=SURE),
        grids.reverting(0, 0.1, 0.5),
    )
    values = [grids.swing(grid, lambda x: np.exp(x) - 1, rights, 12, 4) for rights in (1, 2, 3)]
    assert holds(found, values[-1]) and "rights" in str(found)
    np.testing.assert_allclose(found.rights.cumsum(), values, rtol=2e-3)
    assert [
        found.policy.stops(2.0, 6, used=used, since=since)
        for used, since in ((0, None), (1, 3), (1, 4), (3, 9))
    ] == [True, False, True, False]
    with pytest.raises(TypeError, match="give since"):
        found.policy.stops(2.0, 6, used=1)


@slow
def test_rights_that_must_be_used_and_a_store():
    forced = jaxos.solve(KEY, models.swing(3, 8, 2, at_least=2), tol=0.002, confidence=SURE)
    moves = [(a, b) for a in range(4) for b in (a, a + 1) if b < 4]
    assert holds(
        forced,
        grids.switching(
            grids.reverting(0, 0.1, 0.5),
            lambda x, a, b: (b - a) * (np.exp(x) - 2),
            moves,
            8,
            end=[2, 3],
        ),
    )
    store, grid = models.storage(), grids.reverting(3, 0.95, 0.1)
    value = grids.switching(
        grid, lambda x, a, b: (a - b) * np.exp(x) - 0.1 * abs(a - b), store.moves, 100, end=[0]
    )
    solution = jaxos.solve(KEY, store, confidence=SURE)
    assert (
        value == pytest.approx(99.2046, abs=0.002) and solution.converged and holds(solution, value)
    )
    with pytest.raises(ValueError, match="No plan can reach end"):
        solution.policy(3.0, 100, 5)


def switching(**options):
    return jaxos.Switching(0.0, lambda x, z, t, p: x + z, lambda x, a, b, t, p: b * x, 2, **options)


MISTAKES = {
    "No plan can reach": lambda: switching(moves=[(i, min(i + 1, 5)) for i in range(6)], end=[5]),
    "Mode 1 has no move": lambda: switching(moves=[(0, 0), (0, 1)]),
    "room for only 2": lambda: jaxos.multiple(models.put(dates=4), 3, wait=3, at_least=3),
    "too many modes": lambda: models.storage(10**7),
    "modes. Use fewer": lambda: jaxos.solve(KEY, models.storage(3000, 2000)),
    "expand is for one stop.*solve": lambda: jaxos.expand(KEY, models.power_plant()),
    "certify is for one stop": lambda: jaxos.certify(
        KEY, models.swing(), epsilon=1, delta=0.1, reward_range=(0, 9)
    ),
    "only depth=1": lambda: jaxos.solve(KEY, models.power_plant(), depth=2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_with_modes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
