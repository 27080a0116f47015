"""Calibrates a volatility to the prices of three Bermudan puts, with optax and `jaxos.value`."""

import jax
import optax

import jaxos

PRICES = {36.0: 4.47781, 40.0: 2.31407, 44.0: 1.10987}  # By spot: exact for a volatility of 0.2.


@jax.jit
@jax.grad
def slope(vol, key, spot, price, learned):
    return (jaxos.value(key, jaxos.models.put(spot=spot, vol=vol), learned, paths=128) - price) ** 2


def calibrate(vol=0.3, rounds=3, updates=12):
    keys, fits = iter(jax.random.split(jax.random.key(0), 1000)), dict.fromkeys(PRICES)
    optimizer = optax.sgd(8e-4)
    memory = optimizer.init(vol)
    for _ in range(rounds):
        # A fit suits the volatility that it saw, so each round refits from the last.
        for spot, earlier in fits.items():
            problem = jaxos.models.put(spot=spot, vol=vol)
            fits[spot] = jaxos.fit(
                next(keys), problem, start=earlier, paths=2048, updates=100, inner=32
            )
        for _ in range(updates):
            gradient = sum(
                slope(vol, next(keys), spot, price, fits[spot]) for spot, price in PRICES.items()
            )
            change, memory = optimizer.update(gradient, memory)
            vol = float(optax.apply_updates(vol, change))
    return vol


if __name__ == "__main__":
    print(f"The calibrated volatility is {calibrate():.5f}, and the true one 0.2.")
