"""jaxos beside QuantLib and the plain baseline on the 5-asset max call, each in a fresh process.

It needs the `benchmark` extra. QuantLib takes several minutes.
"""

import importlib
import json
import sys
import tempfile

import report

TOLERANCES = (0.08, 0.04, 0.02, 0.01, 0.005)


def with_quantlib(samples):
    ql, importing = report.timed(lambda: importlib.import_module("QuantLib"))
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    assets = [
        ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
        for _ in range(5)
    ]
    process = ql.StochasticProcessArray(
        assets, [[float(i == j) for j in range(5)] for i in range(5)]
    )
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    sizes = {
        "timeSteps": 9,
        "requiredSamples": samples,
        "nCalibrationSamples": samples // 4,
        "polynomOrder": 3,
    }
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(process, "pseudorandom", antitheticVariate=True, seed=1, **sizes)
    )
    mean, running = report.timed(option.NPV)
    margin = 1.96 * option.errorEstimate()
    return {"interval": [mean - margin, mean + margin], "phases": [importing, 0, running]}


def with_baseline(paths):
    baseline, importing = report.timed(lambda: importlib.import_module("baseline"))
    key = baseline.jax.random.key(0)
    (mean, error), running, compiling = report.warmed(
        lambda: baseline.second_bound(key, paths, 256), repeats=1
    )
    return {
        "interval": [mean - 1.96 * error, mean + 1.96 * error],
        "phases": [importing, compiling, running],
    }


def with_jaxos(thousandths):
    jaxos, importing = report.timed(
        lambda: importlib.import_module("jaxos").solve and sys.modules["jaxos"]
    )
    import jax

    def solve(**changes):
        return jaxos.solve(
            jax.random.key(0), jaxos.models.max_call(dim=5, **changes), tol=thousandths / 1000
        )

    solution, running, compiling = report.warmed(solve, repeats=1)
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    solve(spot=105, vol=0.25)
    programs = sum(event.endswith("backend_compile_duration") for event in events)
    return {
        "interval": solution.interval,
        "phases": [importing, compiling, running],
        "programs": programs,
    }


def command(tol, cache=None):
    words = "-m", "jaxos", "solve", "max-call", "--dim", 5, "--tol", tol, "--json", "--quiet"
    return report.fresh_process(*words, cache=cache)


def main():
    from matplotlib import pyplot

    importlib.import_module("QuantLib")  # If it is missing, fail before the long runs.
    sweep = {tol: command(tol) for tol in TOLERANCES}
    with tempfile.TemporaryDirectory() as cache:
        warm = [command(0.02, cache) for _ in range(2)][1][1]
    sizes = {"with_jaxos": [20], "with_quantlib": [20_000, 400_000], "with_baseline": [256, 1024]}
    runs = {
        name: [report.fresh_process(__file__, name, n) for n in ns] for name, ns in sizes.items()
    }
    names = {
        "with_jaxos": "jaxos",
        "with_quantlib": "QuantLib (a lower bound)",
        "with_baseline": "plain vmap (E_2)",
    }
    optimum = sweep[TOLERANCES[-1]][0]["value"]

    def error(result):
        return max(abs(end - optimum) for end in result["interval"])

    def interval(result):
        return "[{:.4f}, {:.4f}]".format(*result["interval"])

    rows = [
        [
            names[name],
            interval(result),
            f"{error(result):.3f}",
            *(f"{s:.1f}" for s in result["phases"]),
            f"{peak:.2f}",
        ]
        for name, (*_, (result, _, peak)) in runs.items()
    ]
    ours, theirs = sweep[0.02][1], runs["with_quantlib"][-1][1]
    growth = [
        [tol, interval(r), "yes" if r["converged"] else "no", f"{s:.1f}"]
        for tol, (r, s, _) in sweep.items()
    ]
    report.publish(
        "performance.md",
        report.table(
            ["", "95% interval", "error", "import, s", "compile, s", "run, s", "peak GB"], rows
        )
        + f"\n\nAs whole processes, `jaxos solve max-call --dim 5 --tol 0.02` takes {ours:.1f} s with a cold cache and "
        f"QuantLib {theirs:.0f} s: **{theirs / ours:.0f} times** as long. With a warm cache jaxos takes {warm:.1f} s. "
        f"A second `solve` with new `params` compiled {runs['with_jaxos'][0][0]['programs']} programs.\n\n"
        + report.table(["`--tol`", "95% interval", "met", "whole process, cold cache, s"], growth),
    )
    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    ax.loglog(
        [s for _, s, _ in sweep.values()],
        [error(r) for r, _, _ in sweep.values()],
        "o-",
        label="jaxos",
    )
    for name in ("with_quantlib", "with_baseline"):
        ax.loglog(
            *zip(*((sum(r["phases"]), error(r)) for r, _, _ in runs[name]), strict=True),
            "o-",
            label=names[name],
        )
    ax.set(xlabel="seconds from starting Python", ylabel="error", title="The 5-asset max call")
    ax.legend()
    report.keep(figure, "peers.png")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(globals()[sys.argv[1]](int(sys.argv[2]))))
    else:
        main()
