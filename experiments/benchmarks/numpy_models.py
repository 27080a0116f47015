"""Default solves of two puts that are written in NumPy and SciPy, beside their right values."""

import numpy as np
import report
from scipy import stats

import jaxos

DATES = 12
DT = 1 / DATES
PUT_VALUE = 4.45018

# The Heston model. Spot and strike are 100, and the variance starts at its long-run level.
RATE = 0.04
LONG_RUN = 0.05
REVERSION = 2.0
VOL_OF_VOL = 0.4
CORRELATION = -0.6


def put():
    def step(spots, rng, t, params):
        return spots * np.exp(rng.normal((0.06 - 0.2**2 / 2) * DT, 0.2 * DT**0.5, len(spots)))

    def reward(spots, t, params):
        return np.exp(-0.06 * t * DT) * np.maximum(40 - spots, 0)

    return jaxos.from_numpy(36.0, step, reward, DATES)


def next_variance_law(variance):
    """The arguments of `stats.ncx2` for the exact law of the variance one date later."""
    decay = np.exp(-REVERSION * DT)
    scale = VOL_OF_VOL**2 * (1 - decay) / (4 * REVERSION)
    df = 4 * REVERSION * LONG_RUN / VOL_OF_VOL**2
    return {"df": df, "nc": variance * decay / scale, "scale": scale}


def log_return_law(variance, next_variance):
    """Its mean and variance, with the trapezoid rule for the integral of the variance."""
    integral = (variance + next_variance) / 2 * DT
    shock = (next_variance - variance + REVERSION * (integral - LONG_RUN * DT)) / VOL_OF_VOL
    return RATE * DT - integral / 2 + CORRELATION * shock, (1 - CORRELATION**2) * integral


def heston_reward(state, t, params):
    return np.exp(-RATE * t * DT) * np.maximum(100 - state["spot"], 0)


def heston_put():
    def step(state, rng, t, params):
        variance = stats.ncx2.rvs(**next_variance_law(state["variance"]), random_state=rng)
        mean, spread = log_return_law(state["variance"], variance)
        log_return = stats.norm.rvs(mean, np.sqrt(spread), random_state=rng)
        return {"spot": state["spot"] * np.exp(log_return), "variance": variance}

    return jaxos.from_numpy({"spot": 100.0, "variance": LONG_RUN}, step, heston_reward, DATES)


def heston_on_a_grid(cells, nodes=1024):
    """By dynamic programming, with cells for the variance and an FFT over the log of the spot."""
    edges = np.linspace(0, 0.8, cells + 1) ** 2
    variances = (edges[:-1] + edges[1:]) / 2
    spacing = 6 / nodes
    spots = 100 * np.exp(spacing * (np.arange(nodes) - nodes // 2))
    frequencies = 2 * np.pi * np.fft.rfftfreq(nodes, spacing)[None]

    def continuation(variance, spectra):
        chances = np.diff(stats.ncx2.cdf(edges, **next_variance_law(variance)))
        likely = chances > 1e-12
        mean, spread = log_return_law(variance, variances[likely, None])
        characteristic = np.exp(1j * frequencies * mean - frequencies**2 * spread / 2)
        return np.fft.irfft(chances[likely] @ (characteristic * spectra[likely]))

    values = np.tile(heston_reward({"spot": spots}, DATES, None), (cells, 1))
    for t in range(DATES - 1, 0, -1):
        spectra = np.fft.rfft(values)
        going_on = [continuation(variance, spectra) for variance in variances]
        values = np.maximum(going_on, heston_reward({"spot": spots}, t, None))
    return continuation(LONG_RUN, np.fft.rfft(values))[nodes // 2]


def heston_value():
    """The error of the cells is of the second order, so it is extrapolated away."""
    return (4 * heston_on_a_grid(200) - heston_on_a_grid(100)) / 3


if __name__ == "__main__":
    cases = {
        "put, by `rng.normal`": (put(), PUT_VALUE),
        "Heston put, by `stats.ncx2` and `stats.norm`": (heston_put(), round(heston_value(), 3)),
    }
    report.publish("benchmarks/sources.md", report.solved(cases))
