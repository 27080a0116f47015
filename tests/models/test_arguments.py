"""The arguments of the ready models: their signatures, their flags and their ranges."""

import inspect
import math

import numpy as np
import pytest

from jaxos import models
from jaxos.cli import catalog
from jaxos.problem.ranges import check_ranges, range_of

REQUIRED = {
    "markov-chain": {"transition": [[1.0]], "rewards": [1.0], "steps": 2},
    "gaussian-process": {"mean": [0.0], "covariance": [[1.0]]},
}


def maker(name):
    return getattr(models, name.replace("-", "_"))


@pytest.mark.parametrize("name", catalog.models())
def test_the_catalog_reads_the_signature_that_python_shows(name):
    flags = catalog.models()[name].flags
    parameters = inspect.signature(maker(name)).parameters.values()
    assert list(flags) == ["--" + parameter.name.replace("_", "-") for parameter in parameters]
    for text, parameter in zip(flags.values(), parameters, strict=True):
        assert parameter.default == (parameter.empty if text == catalog.REQUIRED else eval(text))


def test_an_option_on_a_process_names_itself_in_a_wrong_call():
    with pytest.raises(TypeError, match=r"heston_put\(\) got an unexpected keyword .*'vol'"):
        models.heston_put(vol=0.2)


@pytest.mark.parametrize("name", catalog.models())
def test_a_number_outside_its_range_is_one_that_the_model_refuses(name):
    required = REQUIRED.get(name, {})
    problem = maker(name)(**required)
    check_ranges(problem)
    arguments = inspect.signature(maker(name)).parameters
    for entry, value in problem.params.items():
        if entry not in arguments or not isinstance(value, float):
            continue
        low, high = range_of(problem, entry)
        for outside in filter(math.isfinite, [low - 1e-3, high + 1e-3]):
            with pytest.raises(ValueError, match=entry):
                maker(name)(**required | {entry: outside})


@pytest.mark.parametrize(
    ("problem", "entry", "ends"),
    [
        (models.put(), "vol", (0, math.inf)),
        (models.put(), "rate", (-math.inf, math.inf)),
        (models.put(vol=models.Curve([1], [0.2])), "vol", (0, math.inf)),
        (models.barrier_option(), "spot", (0, math.inf)),
        (models.max_call(5), "correlation", (-0.25, 1)),
        (models.heston_put(), "correlation", (-1, 1)),
        (models.merton_put(), "intensity", (0, math.inf)),
        (models.quickest_detection(), "hazard", (0, 1)),
        (models.fractional_brownian(), "hurst", (0, 1)),
        (models.swaption(notional=100.0), "notional", (0, math.inf)),
        (models.swing(), "persistence", (-1, 1)),
        (models.storage(), "vol", (0, math.inf)),
        (models.bernoulli_arm(), "discount", (0, 1)),
    ],
)
def test_a_model_declares_its_ranges(problem, entry, ends):
    assert tuple(range_of(problem, entry)) == pytest.approx(ends, abs=1e-6)


def test_an_open_end_stays_open_in_float32():
    low, high = np.float32(range_of(models.normal_arm(), "discount"))
    assert low > 0
    assert high < 1


def test_a_correlation_that_rounds_past_its_end_is_moved_onto_it():
    check_ranges(models.basket_put(4, correlation=-1 / 3 - 1e-12))
    check_ranges(models.basket_put(2, correlation=[[1 + 1e-12, 0], [0, 1]]))
