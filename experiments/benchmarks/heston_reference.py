"""The Heston puts of results.py by QuantLib's finite differences, on two grids and extrapolated."""

import QuantLib as ql

STRIKE = 10
RATE = 0.1
VARIANCE = 0.0625
REVERSION = 5
LONG_RUN_VARIANCE = 0.16
VOL_OF_VOL = 0.9
CORRELATION = 0.1
TODAY = ql.Date(1, 1, 2025)
EXERCISE_DATES = [TODAY + 9 * k for k in range(1, 11)]  # Ten, over a quarter of 360 days.


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))


def put(spot, fineness):
    ql.Settings.instance().evaluationDate = TODAY
    process = ql.HestonProcess(
        flat_curve(RATE),
        flat_curve(0),
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        VARIANCE,
        REVERSION,
        LONG_RUN_VARIANCE,
        VOL_OF_VOL,
        CORRELATION,
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, STRIKE)
    option = ql.VanillaOption(payoff, ql.BermudanExercise(EXERCISE_DATES))
    nodes = [fineness * count for count in (100, 200, 100)]  # In time, price and variance.
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), *nodes))
    return option.NPV()


if __name__ == "__main__":
    for spot in (9, 10, 11):
        coarse = put(spot, fineness=1)
        fine = put(spot, fineness=2)
        extrapolated = fine + (fine - coarse) / 3
        print(f"spot {spot}: {coarse:.6f}, {fine:.6f}, extrapolated {extrapolated:.6f}")
