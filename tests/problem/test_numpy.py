"""`from_numpy`: problems from plain Python functions of a batch."""

import dataclasses
import random
import threading
import time

import jax
import numpy as np
import pytest
from known import KEY, SURE, holds, near, put_value, uniform_optimum
from scipy import stats

import jaxos
from jaxos.problem.generator import DrawPlan, StepGenerator, StepNoise

DATES = 4
MARKET = {"spot": 36.0, "rate": 0.06, "vol": 0.2}


def grown(spots, z, p):
    return spots * np.exp((p["rate"] - p["vol"] ** 2 / 2) / DATES + p["vol"] * z / DATES**0.5)


def lognormal_step(spots, rng, t, p):
    return grown(spots, rng.normal(size=len(spots)), p)


def put_reward(spots, t, p):
    return np.exp(-p["rate"] * t / DATES) * np.maximum(40 - spots, 0)


def put(step=lognormal_step, reward=put_reward):
    return jaxos.from_numpy(lambda p: p["spot"], step, reward, DATES, params=MARKET)


def add_normal(x, rng, t, p):
    return x + rng.normal(size=x.shape)


def itself(x, t, p):
    return x


def walk(step=add_normal, reward=itself, init=0.0, steps=3, **options):
    return jaxos.from_numpy(init, step, reward, steps, **options)


def adding(draw):
    """A walk whose moves are `draw(rng, paths)`."""
    return walk(lambda x, rng, t, p: x + draw(rng, len(x)))


def never(state, t):
    return t < 0


@pytest.mark.slow
def test_a_put_holds_its_value_and_its_rule_can_be_saved():
    problem = put()
    solution = jaxos.solve(KEY, problem, confidence=SURE)
    assert holds(solution, put_value(dates=DATES))
    assert solution.converged
    jaxos.save("put.npz", solution)
    policy = jaxos.load("put.npz", problem).policy
    assert policy(np.array([30.0, 39.0, 39.0]), np.array([1, 1, 4])).tolist() == [True, False, True]


@pytest.mark.slow
def test_draws_that_the_library_cannot_supply_give_the_right_value_too():
    offers = walk(lambda x, rng, t, p: stats.beta.rvs(1, 1, size=len(x), random_state=rng), steps=4)
    assert offers.noise == StepNoise(normal=None, uniform=None, key=jaxos.Keys())
    assert holds(jaxos.solve(KEY, offers, rtol=0.01, confidence=SURE), uniform_optimum(4))


@pytest.mark.slow
def test_running_rewards_a_discount_and_no_last_date():
    """Offers are uniform and waiting costs 0.1, so v = E max(u, c) with c = 0.9 v - 0.1."""

    def fee(x, t, p):
        assert t is None
        return np.full(len(x), -0.1)

    offers = walk(
        lambda x, rng, t, p: rng.random(len(x)),
        steps=None,
        params={"rate": -np.log(0.9)},
        discount=lambda p: np.exp(-p["rate"]),
        running=fee,
    )
    threshold = np.roots([0.45, -1, 0.35]).min()
    assert holds(jaxos.solve(KEY, offers, rtol=0.01, confidence=SURE), threshold)


@pytest.mark.slow
def test_derivatives_are_by_differences():
    delta = (put_value(spot=36.1, dates=DATES) - put_value(spot=35.9, dates=DATES)) / 0.2
    found = jaxos.greeks(KEY, put(), first=["spot"], paths=2048).first["spot"]
    assert near(found, delta)
    assert found.stderr < 0.01


@pytest.mark.slow
def test_the_other_side_may_stop_on_some_dates():
    """Going on from date 1 is worth 0.5, so it pays 0.3 there unless the holder takes more."""
    game = walk(
        lambda x, rng, t, p: rng.random(len(x)),
        steps=2,
        cancel=lambda x, t, p: np.full(len(x), 0.3 if t == 1 else np.inf),
    )
    assert holds(jaxos.solve(KEY, game, rtol=0.01, confidence=SURE), 0.3**2 + (1 - 0.3**2) / 2)


def test_jax_is_refused_a_derivative_by_name():
    problem = put()

    def last_spot(spot):
        moved = dataclasses.replace(problem, params=MARKET | {"spot": spot})
        return jaxos.simulate(KEY, moved, paths=1).states[0, -1]

    with pytest.raises(TypeError, match=r"cannot differentiate.*from_numpy.*jaxos\.greeks"):
        jax.eval_shape(jax.grad(last_spot), 36.0)


def test_the_step_gets_large_batches_from_one_thread_at_a_time_and_repeats_for_a_key():
    sizes = []
    dates = set()
    inside = threading.Lock()

    def step(x, rng, t, p):
        assert inside.acquire(blocking=False)
        time.sleep(1e-3)
        inside.release()
        sizes.append(len(x))
        dates.add(t)
        x += rng.normal(size=len(x)) + rng.gamma(2.0, size=len(x))
        return x

    problem = walk(step)
    sizes.clear()
    first, again, other = (
        jaxos.evaluate(key, problem, never, paths=2**17) for key in (KEY, KEY, jax.random.key(1))
    )
    assert near(first, 6)
    assert first.mean == again.mean != other.mean
    assert min(sizes) >= 1000
    assert dates == {1, 2, 3}


def test_a_pytree_state_keeps_its_dtypes_and_each_mapped_case_gets_its_params():
    def step(state, rng, t, p):
        assert state["count"].dtype == np.int64
        assert isinstance(p["by"], float)
        return {"count": state["count"] + t, "x": state["x"] + p["by"]}

    problem = walk(
        step,
        reward=lambda state, t, p: [row.sum() for row in state["x"]],
        init={"count": 0, "x": np.array([0, 1])},
        params={"by": 0.5},
        features=lambda state, t, p: state["x"],
    )

    def simulated(by):
        return jaxos.simulate(KEY, dataclasses.replace(problem, params={"by": by}), paths=2)

    states, rewards = jax.vmap(simulated)(np.array([0.5, 2.0]))
    assert states["count"].dtype == np.int32
    assert (states["count"] == np.array([[[0, 1, 3, 6]]])).all()
    np.testing.assert_allclose(rewards[:, 1], [[1, 2, 3, 4], [1, 5, 9, 13]])


@pytest.mark.slow
def test_float64_set_for_one_thread_reaches_the_functions_and_comes_back_whole():
    tiny = 1 + 2.0**-40
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
        offers = walk(
            lambda x, rng, t, p: 1 + 2.0**-30 * rng.random(len(x)),
            reward=lambda x, t, p: (x - 1) * 2.0**30 * (p == tiny),
            init=lambda p: p,
            params=tiny,
            steps=2,
        )
        assert holds(jaxos.solve(KEY, offers, rtol=0.01, confidence=SURE), uniform_optimum(2))


def test_an_integer_start_is_a_float_if_the_step_scales_it_in_place():
    def step(state, rng, t, p):
        state["spot"] *= np.array([1.5, 0.25])[state["regime"]]
        state["regime"] ^= 1
        return state

    problem = walk(step, lambda state, t, p: state["spot"], init={"spot": 36, "regime": 0})
    states, rewards = jaxos.simulate(KEY, problem, paths=1)
    assert rewards[0].tolist() == [36, 54, 13.5, 20.25]
    assert states["regime"].dtype == np.int32


class Outage(Exception):
    pass


@pytest.mark.parametrize("init", [0.0, 0], ids=["floats", "integers"])
def test_an_exception_comes_back_as_itself_with_the_date(init):
    outages = []

    def step(x, rng, t, p):
        if outages and t == 2:
            raise outages.pop()
        return x + rng.integers(2, size=len(x))

    problem = walk(step, init=init)
    outage = Outage()
    outages.append(outage)
    with pytest.raises(Outage) as caught:
        jaxos.evaluate(KEY, problem, never, paths=1024)
    assert caught.value is outage
    assert outage.__notes__ == ["This was raised in the step function at date 2."]
    assert near(jaxos.evaluate(KEY, problem, never, paths=1024), 1.5)


@pytest.mark.slow
def test_an_exception_in_the_fit_or_in_the_policy_comes_back_too():
    def reward(x, t, p):
        if x.max() > 50 or (broken and t == 2):
            raise Outage
        return x

    broken = False
    problem = walk(reward=reward)
    policy = jaxos.fit(KEY, problem).policy
    with pytest.raises(Outage, match="reward function at date 1"):
        policy(100.0, 1)
    broken = True
    with pytest.raises(Outage, match="reward function at date 2"):
        jaxos.solve(KEY, problem)


def test_a_rare_infinity_is_named_with_its_date_and_never_passed_on():
    def step(x, rng, t, p):
        assert np.isfinite(x).all()
        return np.where((rng.random(len(x)) < 1e-3) & (t == 2), np.inf, x)

    with pytest.raises(ValueError, match="step gave NaN or infinity at date 2"):
        jaxos.simulate(KEY, walk(step), paths=20_000)


@pytest.mark.slow
def test_a_checkpoint_tells_one_numpy_function_from_another():
    def solved(strike):
        problem = put(reward=lambda spots, t, p: np.maximum(strike - spots, 0))
        return jaxos.solve(KEY, problem, rtol=0.05, checkpoint="run.npz")

    assert solved(40).interval == solved(40).interval
    with pytest.raises(ValueError, match="comes from another problem"):
        solved(44)


def rarely_global(rng, n):
    return rng.normal(size=n) + (np.random.random(n) < 1e-9)


def overwriting(x, rng, t, p):
    x[:] = x * np.exp(0.1 * rng.normal(size=len(x)))
    return x


FOREIGN = "step draws from something other than its rng"
SHARED = "step gives all paths the same draw"
MISTAKES = [
    (FOREIGN, lambda: adding(lambda rng, n: np.random.normal(size=n))),
    (FOREIGN, lambda: adding(lambda rng, n: stats.norm.rvs(size=n))),
    (FOREIGN, lambda: adding(lambda rng, n: np.random.default_rng().normal(size=n))),
    (FOREIGN, lambda: adding(lambda rng, n: np.random.default_rng(1).normal(size=n))),
    (FOREIGN, lambda: adding(lambda rng, n: [random.random() for _ in range(n)])),
    (FOREIGN, lambda: adding(rarely_global)),
    (FOREIGN, lambda: adding(lambda rng, n: rng.random(n) + np.random.default_rng(1).random(n))),
    (SHARED, lambda: adding(lambda rng, n: rng.normal())),
    (SHARED, lambda: adding(lambda rng, n: rng.normal() + rng.normal(size=n))),
    ("reward draws from a random", lambda: walk(reward=lambda x, t, p: np.random.normal(x))),
    ("depends on the other paths", lambda: walk(reward=lambda x, t, p: x - x.mean())),
    (r"reward must return shape \(37,\).*shape \(\)", lambda: walk(reward=lambda x, t, p: x.max())),
    (r"step must return shape \(37, 2\)", lambda: walk(lambda x, rng, t, p: x.T, init=np.ones(2))),
    ("step must keep the structure", lambda: walk(lambda x, rng, t, p: x[0], init=[0.0, 1.0])),
    ("step must give real numbers", lambda: walk(lambda x, rng, t, p: None)),
    (r"step\(states, rng, t, params\)", lambda: walk(lambda x, rng: x)),
    ("params must hold only real numbers", lambda: walk(params={"kind": "put"})),
    ("writes fractions into a part", lambda: walk(overwriting, init=36)),
    (
        "step gives a path a result that depends on the other",
        lambda: walk(lambda x, rng, t, p: np.maximum(add_normal(x, rng, t, p), x.mean())),
    ),
    ("init must hold at least one number", lambda: walk(init=None)),
    ("cannot be traced", lambda: jax.eval_shape(lambda x: walk(init=x), 0.0)),
]


@pytest.mark.parametrize(("message", "make"), MISTAKES)
def test_a_mistake_is_named_when_the_problem_is_made(message, make):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_another_generator_may_be_seeded_from_rng():
    def draw(rng, n):
        np.random.seed(rng.integers(2**32))
        return np.random.normal(size=n)

    assert adding(draw).noise.key == jaxos.Keys()


def matched(rng, n):
    z = rng.normal(size=n)
    return z / z.std()


@pytest.mark.parametrize(
    ("draw", "normals", "uniforms", "needs_key"),
    [
        (lambda rng, n: stats.norm.rvs(size=(2, n), random_state=rng).sum(axis=0), 2, 0, False),
        (lambda rng, n: rng.multivariate_normal([0, 0], np.eye(2), n)[:, 0], 2, 0, False),
        (lambda rng, n: rng.choice(2, size=n, p=[0.3, 0.7]) * rng.normal(size=n), 1, 1, False),
        (lambda rng, n: rng.poisson(0.1, n) * rng.normal(size=n), 1, 0, True),
        (lambda rng, n: [rng.normal() for _ in range(n)], 0, 0, True),
        (lambda rng, n: rng.normal(size=n)[::-1], 0, 0, True),
        (lambda rng, n: rng.normal(size=(n, 2)).reshape(2, n)[0], 0, 0, True),
        (matched, 0, 0, True),
    ],
)
def test_draws_are_supplied_only_where_each_path_keeps_its_own(draw, normals, uniforms, needs_key):
    assert adding(draw).noise == StepNoise(
        normal=jaxos.Normal(normals) if normals else None,
        uniform=jaxos.Uniform(uniforms) if uniforms else None,
        key=jaxos.Keys() if needs_key else None,
    )


@pytest.mark.parametrize(
    ("method", "parameters", "law"),
    [
        ("standard_normal", (), stats.norm()),
        ("normal", (1, 2), stats.norm(1, 2)),
        ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("noncentral_chisquare", (2.5, 3), stats.ncx2(2.5, 3)),
        ("random", (), stats.uniform()),
        ("uniform", (1, 3), stats.uniform(1, 2)),
        ("exponential", (2,), stats.expon(scale=2)),
    ],
)
def test_a_supplied_draw_has_numpys_law(method, parameters, law):
    paths = 5000
    listening = StepGenerator(np.random.PCG64(0))
    plain = getattr(listening, method)(*parameters, size=paths)
    plan = DrawPlan.of([listening.requests], paths)
    rng = np.random.default_rng(1)
    noise = StepNoise(normal=rng.normal(size=(paths, 1)), uniform=rng.random((paths, 1)), key=None)
    supplied = getattr(StepGenerator(np.random.PCG64(0), plan, noise), method)(
        *parameters, size=paths
    )
    assert (supplied != plain).all()
    assert stats.kstest(plain, law.cdf).pvalue > 1e-4
    assert stats.kstest(supplied, law.cdf).pvalue > 1e-4
