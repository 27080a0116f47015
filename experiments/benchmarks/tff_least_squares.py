"""The 5-asset max call by tf-quant-finance's least squares, which gives a lower bound.

It is run in an environment of its own, with Python 3.11:
`pip install tf-quant-finance "tensorflow-cpu==2.15.*" tensorflow-probability==0.23`.
"""

import json
import os

os.environ["PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION"] = "python"  # It cannot be imported otherwise.

import numpy as np
import tensorflow as tf
import tf_quant_finance as tff

ASSETS = 5
DATES = 9
PATHS = 100_000
RUNS = 5  # It gives no standard error, so that comes from independent runs.
STUDENT_QUANTILE = 2.776  # For 95%, with that many runs.
TIMES = np.linspace(0, 3, DATES + 1)[1:]


def payoff(paths, t):
    return 100 * tf.nn.relu(paths[:, t, :1] - 1)


def price(seed):
    z = tf.random.stateless_normal([PATHS, DATES, ASSETS], seed, dtype=tf.float64)
    # They are in units of the strike, and in float64, as its regression does not scale the basis.
    prices = tf.exp(tf.cumsum((0.05 - 0.1 - 0.02) / 3 + 0.2 / 3**0.5 * z, axis=1))
    three_largest = tf.math.top_k(prices, 3).values
    lsm = tff.models.longstaff_schwartz
    return lsm.least_square_mc(
        three_largest,
        exercise_times=np.arange(DATES),
        payoff_fn=payoff,
        basis_fn=lsm.make_polynomial_basis(2),
        discount_factors=np.exp(-0.05 * TIMES),
        num_calibration_samples=PATHS // 4,
        dtype=tf.float64,
    )


if __name__ == "__main__":
    values = np.array([price(tf.constant([0, run])).numpy().item() for run in range(RUNS)])
    margin = STUDENT_QUANTILE * values.std(ddof=1) / RUNS**0.5
    print(json.dumps({"interval": [values.mean() - margin, values.mean() + margin]}))
