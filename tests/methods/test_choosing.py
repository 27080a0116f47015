"""Methods as users see them: named, sized, refused, written anew and saved."""

import dataclasses
import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, put_value, solved_put

import jaxos
from jaxos import methods, models
from jaxos.cli import main

PUT = models.put(dates=4)


@pytest.mark.parametrize(
    "name", sorted(set(methods.__all__) - {"Custom", "Method", "Regression", "Unsuitable"})
)
def test_a_method_needs_no_arguments_and_prints_as_its_code(name):
    kind = getattr(methods, name)
    assert eval(repr(kind(bounds_inner=64)), vars(methods)) == kind(bounds_inner=64) != kind()


def test_the_interface_of_a_method_is_small():
    members = {name for name in vars(methods.Method) if not name.startswith("_")}
    assert len(members - {field.name for field in dataclasses.fields(methods.Method)}) == 8


def test_a_solution_has_the_method_with_all_its_sizes():
    _, solution = solved_put()
    assert eval(repr(solution.method), vars(methods)) == solution.method
    assert isinstance(solution.method, methods.Spline)
    assert None not in (solution.method.paths, solution.method.inner, solution.method.bounds_inner)
    assert solution.history[-1].method == repr(solution.method)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: methods.Grid(nodes=2), ValueError, "nodes"),
        (lambda: methods.Spline(paths=10), ValueError, "paths"),
        (lambda: methods.Network(hidden=32), TypeError, "hidden must be a list"),
        (lambda: methods.Shallow(hidden=(8, 8)), ValueError, "one layer"),
        (lambda: methods.Network(optimizer="adam"), TypeError, "optax optimizer"),
        (lambda: methods.Custom(jnp.zeros, lambda weights: 0), TypeError, "apply must take 3"),
        (lambda: methods.Grid, TypeError, r"write Grid\(\)"),
        (lambda: "grid", TypeError, "one of jaxos.methods"),
        (methods.Spline, methods.Unsuitable, "Spline does not suit.*5 floats"),
        (methods.Grid, methods.Unsuitable, "Grid does not suit.*5 floats"),
        (lambda: methods.Custom(lambda key: 1, lambda w, x, t: w), TypeError, "some floats"),
        (lambda: methods.Custom(lambda key: 1.0, lambda w, x, t: x), ValueError, r"shape \(5,\)"),
    ],
)
def test_a_mistake_in_a_method_is_named(make, error, message):
    with pytest.raises(error, match=message):
        jaxos.solve(KEY, models.max_call(5), method=make())


def test_a_fit_that_is_used_as_it_is_takes_no_method():
    problem, solution = solved_put()
    with pytest.raises(ValueError, match="give it as start"):
        jaxos.solve(KEY, problem, fit=solution.fit, method=methods.Spline())
    with pytest.raises(ValueError, match="Spline has no hidden"):
        jaxos.fit(KEY, problem, method=methods.Spline(), hidden=(8,))


@dataclasses.dataclass(frozen=True)
class Nothing(methods.Method):
    """It predicts the mean, whatever the state."""

    def initial(self, key):
        return {"level": jnp.zeros(self.outputs)}

    def regress(self, weights, data):
        return {"level": data.targets.mean(axis=1).reshape(self.outputs)}

    def function(self, weights):
        return lambda inputs: jnp.repeat(weights["level"][..., None], inputs.shape[1], axis=-1)


class Transposed(Nothing):
    def function(self, weights):
        return lambda inputs: Nothing.function(self, weights)(inputs).T


class Misshapen(Nothing):
    def regress(self, weights, data):
        return {"level": data.targets}


class Dividing(Nothing):
    def regress(self, weights, data):
        return {"level": data.inputs[0].mean() / data.inputs[0].std()}


@pytest.mark.parametrize(
    ("method", "problem", "message"),
    [
        (Transposed(), jaxos.multiple(PUT, 2), r"which is \[\*outputs, paths\]"),
        (Misshapen(), PUT, r"It gave weights\['level'\] \(1, 2048\)"),
        pytest.param(Dividing(), PUT, "Dividing is not finite at date 0", marks=pytest.mark.slow),
    ],
)
def test_a_mistake_in_a_new_method_is_named(method, problem, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxos.fit(KEY, problem, method=method)


@functools.cache
def poorly_solved():
    method = Nothing(paths=256, inner=8)
    return jaxos.solve(KEY, PUT, method=method, depth=1, max_work=3e10, confidence=SURE)


@pytest.mark.slow
def test_a_useless_method_widens_the_interval_and_keeps_the_sizes_that_were_given():
    solution = poorly_solved()
    assert holds(solution, put_value()) and not solution.converged
    assert (solution.method.paths, solution.method.inner) == (256, 8)
    assert "comes from the fit" in solution.note and "leave method out" in solution.note


@pytest.mark.slow
def test_a_users_method_is_loaded_only_with_the_same_code():
    class Other(Nothing):
        def function(self, weights):
            return lambda inputs: weights["level"] + inputs[0]

    Other.__name__ = "Nothing"
    jaxos.save("own.npz", poorly_solved())
    loaded = jaxos.load("own.npz", PUT, method=Nothing())
    assert loaded.method == poorly_solved().method and loaded.history == poorly_solved().history
    spots = np.linspace(25, 45, 21)
    np.testing.assert_array_equal(loaded.policy(spots, 2), poorly_solved().policy(spots, 2))
    with pytest.raises(ValueError, match="Give the same method again"):
        jaxos.load("own.npz", PUT)
    for other in (Other(), methods.Spline()):
        with pytest.raises(ValueError, match="another method"):
            jaxos.load("own.npz", PUT, method=other)


@pytest.mark.slow
def test_a_model_of_the_right_form_is_learned_in_any_units():
    """One date before the end, the value of waiting for x' = x + z is x ** 2 + 1."""
    problem = jaxos.Problem(0.0, lambda x, z, t, p: x + z, lambda x, t, p: x**2, 2, minimize=True)
    parabola = methods.Custom(lambda key: 1.0, lambda at, x, t: 1e3 * (x - at) ** 2 + 50)
    learned = jaxos.fit(KEY, problem, method=parabola)
    states = jnp.array([-1.0, 0.0, 2.0])
    np.testing.assert_allclose(learned.continuation(states, 1), states**2 + 1, atol=0.01)


@pytest.mark.slow
def test_the_command_takes_a_method_and_a_start(capsys):
    def run(*words):
        assert main(["solve", "put", "--dates", "4", "--json", "--no-cache", *words]) == 0
        return json.loads(capsys.readouterr().out)

    first = run("--method", "Spline(inner=64)", "--save", "first.npz")
    assert "inner=64" in first["method"] and first["history"][0]["stage"] == "fit"
    low, high = run("--spot", "37", "--start", "first.npz", "--confidence", str(SURE))["interval"]
    assert low < put_value(spot=37) < high


@pytest.mark.parametrize(
    ("text", "message"), [("gird", "Did you mean grid"), ("Grid(nodes=x)", "are numbers")]
)
def test_the_command_names_a_mistake_in_a_method(text, message, capsys):
    assert main(["solve", "put", "--no-cache", "--method", text]) == 2
    assert message in capsys.readouterr().err
