import pytest
from known import KEY, SURE, holds, put_value

import jaxos
from jaxos import models

PUT = models.put(dates=4)


@pytest.mark.parametrize(
    ("name", "value", "bounds"), [("vol", 0.45, None), ("rate", -0.01, (-0.1, 0.1))]
)
def test_the_interval_holds_the_parameter(name, value, bounds):
    found = jaxos.implied(
        KEY, PUT, name, put_value(**{name: value}), bounds=bounds, confidence=SURE
    )
    assert holds(found, value) and found.interval[1] - found.interval[0] < 0.002


@pytest.mark.parametrize(
    ("name", "price", "message"),
    [
        ("vol", 4.0, "Many values of vol"),
        ("vol", 3.9, "No value of vol"),
        ("vol", 41, "No value of vol"),
        ("vl", 5, "vl"),
    ],
)
def test_a_price_with_no_single_answer_is_explained(name, price, message):
    with pytest.raises(ValueError, match=message):
        jaxos.implied(KEY, PUT, name, price)
