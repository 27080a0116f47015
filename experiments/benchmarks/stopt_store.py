"""The gas store of `workloads.py` by regression in EDF's StOpt. It needs `pystopt`, and no JAX.

It regresses values, as Tsitsiklis and Van Roy do: regressions on cash flows gave a worse rule.
The basis is StOpt's local linear one, as its global polynomials took a hundred times as long. The
best move is found by NumPy on whole arrays, since the package has no optimizer for a store.

    python stopt_store.py PATHS FRESH_PATHS
"""

import functools
import json
import sys
import time

import numpy as np
from pystopt import regression

DAYS = np.arange(365)
PERSISTENCE = np.array([np.exp(-12 / 365), 1, 1])[:, None]
SHOCKS = np.array([0.9, 0.2, 0.15])[:, None] / 365**0.5
SEASON = -0.5 * np.cos(2 * np.pi * (DAYS - 105) / 365)
CURVE = np.array([28, 27.5, 27.3, 27.6, 28, 29, 31, 33, 34.5, 35, 34.5, 32])
VARIANCE = SHOCKS[0] ** 2 * (1 - PERSISTENCE[0] ** (2 * DAYS)) / (1 - PERSISTENCE[0] ** 2)
VARIANCE += DAYS * (SHOCKS[1] ** 2 + SEASON**2 * SHOCKS[2] ** 2)
CELLS = np.array([4, 2, 2], np.int32)  # Along each factor.
LEVELS = np.arange(61)
# Each level's next levels: to stay, to buy one, and to sell one or, past the ratchet, two.
KEPT = np.stack([LEVELS, LEVELS + 1, LEVELS - 1, LEVELS - 2 * (LEVELS > 20)]).clip(0, 60)


def factors(random, paths):
    """At each day in turn, in antithetic pairs."""
    x = np.zeros((3, paths))
    for _ in DAYS:
        yield x
        z = random.normal(size=(3, paths // 2))
        x = PERSISTENCE * x + SHOCKS * np.hstack([z, -z])


def cash(x, sold, t):
    price = CURVE[min(t * 12 // 365, 11)] * np.exp(x[0] + x[1] + SEASON[t] * x[2] - VARIANCE[t] / 2)
    return np.exp(-0.03 * t / 365) * (sold * price - 0.15 * np.abs(sold))


def fit(x):
    """For each day, a regressor, each level's coefficients, and the levels that can still empty."""
    values = np.zeros((len(LEVELS), x[0].shape[1]))
    viable = LEVELS == 0
    rule = []
    for t in DAYS[::-1]:
        day = regression.LocalLinearRegression(bool(t == 0), x[t], CELLS)
        coefficients = day.getCoordBasisFunctionMultiple(values)
        onward = np.where(viable[:, None], day.reconstructionMultiple(coefficients), -np.inf)
        rule.insert(0, (day, coefficients, viable))
        options = (cash(x[t], (LEVELS - kept)[:, None], t) + onward[kept] for kept in KEPT)
        viable = viable[KEPT].any(axis=0)
        values = np.where(viable[:, None], functools.reduce(np.maximum, options), 0)
    return rule


def follow(rule, days):
    """What the rule earns on each antithetic pair of fresh paths."""
    earned = held = 0
    for t, (x, (day, coefficients, viable)) in enumerate(zip(days, rule, strict=True)):
        held = np.broadcast_to(held, x.shape[1])
        onward = np.full((len(KEPT), len(held)), -np.inf)
        for level in np.unique(held):
            (these,) = np.nonzero(held == level)
            for move, kept in enumerate(KEPT[:, level]):
                if viable[kept]:
                    onward[move, these] = day.getValues(x[:, these], coefficients[kept])
        paid = cash(x, held - KEPT[:, held], t)
        chosen = (paid + onward).argmax(axis=0), np.arange(len(held))
        earned, held = earned + paid[chosen], KEPT[:, held][chosen]
    return earned.reshape(2, -1).mean(axis=0)


if __name__ == "__main__":
    paths, fresh_paths = map(int, sys.argv[1:])
    random = np.random.default_rng(0)
    started = time.perf_counter()
    rule = fit(list(factors(random, paths)))
    fitted = time.perf_counter()
    pairs = follow(rule, factors(random, fresh_paths))
    seconds = {"fit": fitted - started, "follow": time.perf_counter() - fitted}
    print(json.dumps({"mean": pairs.mean(), "stderr": pairs.std() / len(pairs) ** 0.5, **seconds}))
