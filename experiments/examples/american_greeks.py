"""An American put: its price, and the greeks and exercise boundary of a Bermudan one close to it.

`continuous` extrapolates to exercise at any time. `greeks` and `boundary` need discrete dates.
"""

import jax

import jaxos


def put(dates):
    return jaxos.models.put(spot=36, strike=40, rate=0.06, vol=0.2, dates=dates)


def main():
    key = jax.random.key(0)
    american = jaxos.continuous(key, put)
    print(american)

    bermudan = put(american.steps[-1])
    fit = american.solutions[-1].fit
    greeks = jaxos.greeks(key, bermudan, first=["spot", "vol"], second=["spot"], paths=8192)
    print("delta", greeks.first["spot"])
    print("gamma", greeks.second["spot"])
    print("vega ", greeks.first["vol"])

    ax = jaxos.plot.boundary(jaxos.boundary(key, bermudan, fit))
    ax.set(ylabel="price", title="Where to exercise the put")
    ax.figure.savefig("american_greeks.png")
    return american


if __name__ == "__main__":
    main()
