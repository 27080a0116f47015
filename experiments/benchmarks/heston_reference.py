"""The Heston puts of results.py by QuantLib's finite differences, on two grids and extrapolated."""

import QuantLib as ql


def put(spot, fineness):
    today, days = ql.Date(1, 1, 2025), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0))
    process = ql.HestonProcess(
        rate, dividend, ql.QuoteHandle(ql.SimpleQuote(spot)), 0.0625, 5, 0.16, 0.9, 0.1
    )
    exercise = ql.BermudanExercise([today + 9 * k for k in range(1, 11)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), exercise)
    option.setPricingEngine(
        ql.FdHestonVanillaEngine(
            ql.HestonModel(process), 100 * fineness, 200 * fineness, 100 * fineness
        )
    )
    return option.NPV()


if __name__ == "__main__":
    for spot in (9, 10, 11):
        coarse, fine = put(spot, 1), put(spot, 2)
        print(
            f"spot {spot}: {coarse:.6f}, {fine:.6f}, extrapolated {fine + (fine - coarse) / 3:.6f}"
        )
