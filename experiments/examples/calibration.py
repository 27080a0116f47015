"""Calibrates a volatility to the prices of three Bermudan puts, with optax and `jaxos.value`.

`jaxos.value` is what the rule of a fit earns, as a pure function of the problem, so `jax.grad`
goes through it. A fit suits the volatility that it saw, so every few updates it is made again.
For one jitted update with no refits, use `jaxos.optimum`, as `local_volatility.py` does.
"""

import jax
import optax

import jaxos

PRICES = {36.0: 4.47781, 40.0: 2.31407, 44.0: 1.10987}  # By spot: exact for a volatility of 0.2.


def squared_error(vol, key, spot, price, fit):
    put = jaxos.models.put(spot=spot, vol=vol)
    return (jaxos.value(key, put, fit, paths=128) - price) ** 2


slope_in_vol = jax.jit(jax.grad(squared_error))


def calibrate(vol=0.3, rounds=3, updates=12):
    keys = iter(jax.random.split(jax.random.key(0), 1000))
    fits = dict.fromkeys(PRICES)
    optimizer = optax.sgd(8e-4)
    optimizer_state = optimizer.init(vol)
    for _ in range(rounds):
        for spot, last_fit in fits.items():
            put = jaxos.models.put(spot=spot, vol=vol)
            fits[spot] = jaxos.fit(next(keys), put, start=last_fit)
        for _ in range(updates):
            gradient = 0
            for spot, price in PRICES.items():
                gradient += slope_in_vol(vol, next(keys), spot, price, fits[spot])
            change, optimizer_state = optimizer.update(gradient, optimizer_state)
            vol = float(optax.apply_updates(vol, change))
    return vol


if __name__ == "__main__":
    print(f"The calibrated volatility is {calibrate():.5f}, and the true one 0.2.")
