"""jaxos beside QuantLib and the plain baseline on the 5-asset max call, each in a fresh process.

It needs the `benchmark` extra. QuantLib takes several minutes. Imports are timed, so each happens
in the process that is measured.
"""

import importlib
import json
import sys
import tempfile

import report

ASSETS = 5
TOLERANCE = 0.02
TOLERANCES = (0.08, 0.04, TOLERANCE, 0.01, 0.005)
NORMAL_QUANTILE = 1.96  # For a 95% interval.


def measurement(mean, error, importing, compiling, running):
    margin = NORMAL_QUANTILE * error
    return {"interval": [mean - margin, mean + margin], "phases": [importing, compiling, running]}


def with_quantlib(samples):
    ql, importing = report.timed(lambda: importlib.import_module("QuantLib"))
    today = ql.Date(1, 1, 2025)
    days = ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.1, days))
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    assets = [
        ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
        for _ in range(ASSETS)
    ]
    independent = [[float(i == j) for j in range(ASSETS)] for i in range(ASSETS)]
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    engine = ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray(assets, independent),
        "pseudorandom",
        antitheticVariate=True,
        seed=1,
        timeSteps=9,
        requiredSamples=samples,
        nCalibrationSamples=samples // 4,
        polynomOrder=3,
    )
    option.setPricingEngine(engine)
    mean, running = report.timed(option.NPV)
    return measurement(mean, option.errorEstimate(), importing, 0, running)


def with_baseline(paths):
    baseline, importing = report.timed(lambda: importlib.import_module("baseline"))
    key = baseline.jax.random.key(0)
    run = report.warmed(lambda: baseline.second_bound(key, paths, inner=256), repeats=1)
    mean, error = run.result
    return measurement(mean, error, importing, run.compile_seconds, run.seconds)


def with_jaxos(tol):
    # jaxos loads each name on first use, so the import is not done until `solve` is there.
    importing = report.timed(lambda: importlib.import_module("jaxos").solve).seconds
    import jax

    import jaxos

    def solve(**changes):
        return jaxos.solve(jax.random.key(0), jaxos.models.max_call(ASSETS, **changes), tol=tol)

    run = report.warmed(solve, repeats=1)
    with report.compiling() as programs:
        solve(spot=105, vol=0.25)
    return {
        "interval": run.result.interval,
        "phases": [importing, run.compile_seconds, run.seconds],
        "programs": len(programs),
    }


JAXOS = "jaxos"
QUANTLIB = "QuantLib (a lower bound)"
BASELINE = "plain vmap (E_2)"
# For each peer: what measures it, and the sizes to give that, of which the table shows the last.
PEERS = {
    JAXOS: (with_jaxos, [TOLERANCE]),
    QUANTLIB: (with_quantlib, [20_000, 400_000]),
    BASELINE: (with_baseline, [256, 1024]),
}


def solve_command(tol, cache=None):
    return report.command(f"solve max-call --dim {ASSETS} --tol {tol}", cache=cache)


def error_of(run, optimum):
    return max(abs(end - optimum) for end in run.result["interval"])


def interval_of(run):
    low, high = run.result["interval"]
    return f"[{low:.4f}, {high:.4f}]"


def peers_table(runs, optimum):
    rows = []
    for name, (*_, run) in runs.items():
        phases = [f"{seconds:.1f}" for seconds in run.result["phases"]]
        error = f"{error_of(run, optimum):.3f}"
        rows.append([name, interval_of(run), error, *phases, f"{run.peak_gb:.2f}"])
    header = ["", "95% interval", "error", "import, s", "compile, s", "run, s", "peak GB"]
    return report.table(header, rows)


def summary(runs, sweep, warm_seconds):
    ours = sweep[TOLERANCE].seconds
    theirs = runs[QUANTLIB][-1].seconds
    programs = runs[JAXOS][-1].result["programs"]
    return (
        f"As whole processes, `jaxos solve max-call --dim 5 --tol {TOLERANCE}` takes {ours:.1f} s "
        f"with a cold cache and QuantLib {theirs:.0f} s: **{theirs / ours:.0f} times** as long. "
        f"With a warm cache jaxos takes {warm_seconds:.1f} s. "
        f"A second `solve` with new `params` compiled {programs} programs."
    )


def sweep_table(sweep):
    rows = [
        [tol, interval_of(run), "yes" if run.result["converged"] else "no", f"{run.seconds:.1f}"]
        for tol, run in sweep.items()
    ]
    return report.table(["`--tol`", "95% interval", "met", "whole process, cold cache, s"], rows)


def draw(runs, sweep, optimum):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    seconds = [run.seconds for run in sweep.values()]
    ax.loglog(seconds, [error_of(run, optimum) for run in sweep.values()], "o-", label=JAXOS)
    for name in (QUANTLIB, BASELINE):
        seconds = [sum(run.result["phases"]) for run in runs[name]]
        ax.loglog(seconds, [error_of(run, optimum) for run in runs[name]], "o-", label=name)
    ax.set(xlabel="seconds from starting Python", ylabel="error", title="The 5-asset max call")
    ax.legend()
    report.keep(figure, "peers.png")


def main():
    for module in ("QuantLib", "matplotlib"):  # If one is missing, fail before the long runs.
        importlib.import_module(module)
    sweep = {tol: solve_command(tol) for tol in TOLERANCES}
    optimum = sweep[min(TOLERANCES)].result["value"]
    with tempfile.TemporaryDirectory() as cache:
        solve_command(TOLERANCE, cache)
        warm = solve_command(TOLERANCE, cache)
    runs = {
        name: [report.fresh_process(__file__, name, size) for size in sizes]
        for name, (_, sizes) in PEERS.items()
    }
    parts = [peers_table(runs, optimum), summary(runs, sweep, warm.seconds), sweep_table(sweep)]
    report.publish("benchmarks/performance.md", "\n\n".join(parts))
    draw(runs, sweep, optimum)


if __name__ == "__main__":
    match sys.argv[1:]:
        case [peer, size]:  # One of the fresh processes that `main` starts.
            measure, _ = PEERS[peer]
            print(json.dumps(measure(json.loads(size))))
        case _:
            main()
