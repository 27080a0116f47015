"""Known values and times on this machine's device: `python accelerator.py [ROW ...] [--small]`.

It first checks a known value for every kind of problem and every method, and that two processes
give one interval. It then times each row beside its peer: a first call with a cold cache, and the
best of those that follow. Every row runs in a fresh process, and is printed as soon as it ends.
What is left after `--seconds` is reported as out of time. The status is 0 only if all rows passed.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import controls
import endless
import games
import jax
import jax.numpy as jnp
import launches
import longstaff_schwartz as peer
import numpy as np
import report
import results
import workloads

import jaxos
from jaxos import methods, models
from jaxos.sampling import quantiles, streams
from jaxos.tracing.batched import Batched

SURE = 0.9999  # So that a miss means a fault.
LOOSE = 0.01  # The relative width of a check. It fails if the interval is ten times as wide.
SECONDS = 470
SECONDS_OF_ROW = 90
CORES_OF_CHECK = 2  # Checks are not timed, and spend their time compiling, so several run at once.
TWO_CORES = "two cores"


class Known(NamedTuple):
    """A problem whose value was found without jaxos."""

    problem: Callable
    value: Callable | float | tuple[float, float]  # A pair is an interval that holds it.
    method: methods.Method | None = None


def free_switch(discount=0.9):
    """A plant earns a uniform number less a half on each date that it is on."""
    return jaxos.Switching(
        0.5,
        endless.draw,
        lambda x, held, kept, t, p: kept * (x - 0.5),
        None,
        jaxos.Uniform(),
        moves=[(0, 0), (0, 1), (1, 0), (1, 1)],
        discount=discount,
    )


def offers_in_numpy():
    return jaxos.from_numpy(
        0.0, lambda x, rng, t, p: rng.uniform(size=len(x)), lambda x, t, p: x, 4
    )


def best_of_four():
    return functools.reduce(lambda onward, _: (1 + onward**2) / 2, range(4), 0)


LINE = methods.Custom(lambda key: 1.0, lambda slope, state, t: slope * state)
KNOWN = {
    "spline": Known(models.put, 4.47781, methods.Spline()),
    "least-squares": Known(models.put, 4.47781, methods.LeastSquares()),
    "grid": Known(lambda: models.max_call(2), results.MAX_CALLS[2], methods.Grid()),
    "shallow": Known(models.max_call, results.MAX_CALLS[5], methods.Shallow()),
    "network": Known(models.max_call, results.MAX_CALLS[5], methods.Network()),
    "table": Known(workloads.ab_test, 159.93986, methods.Table()),
    "chebyshev": Known(workloads.daily_store, 64.2801, methods.Chebyshev()),
    "mean": Known(controls.forest, 0.41771, methods.Mean()),
    "custom": Known(lambda: models.iid_uniform(4), best_of_four, LINE),
    "barrier": Known(models.barrier_option, (2.3555, 2.3565)),
    "jumps": Known(models.merton_put, 3.23602),
    "numpy": Known(offers_in_numpy, best_of_four),
    "endless": Known(lambda: endless.offers(0.9), (1 - 0.19**0.5) / 0.9),
    "modes": Known(lambda: models.swing(3), 8.69118),
    "endless-modes": Known(free_switch, 0.9 / (1 - 0.9) / 8),
    "game": Known(games.game_put, lambda: games.on_a_grid(110, 5, 8, games.YEARS / 8)),
    "endless-game": Known(
        lambda: games.game_put(250.0, 15.0, None, 1.0), lambda: games.on_a_grid(250, 15, 300, 1.0)
    ),
    "control": Known(controls.seats, 1231.314),
    "endless-control": Known(controls.separation, 46.76565),
}
DIGITS = 1e-5  # The relative error of a known value.


def check_known(known, key):
    value = known.value() if callable(known.value) else known.value
    least, most = np.broadcast_to(value, 2) * np.array([1 - DIGITS, 1 + DIGITS])
    solution = jaxos.solve(key, known.problem(), rtol=LOOSE, confidence=SURE, method=known.method)
    low, high = solution.interval
    holds = solution.reliable and low <= most and least <= high and high - low < 10 * LOOSE * most
    return holds, f"[{low:.6g}, {high:.6g}] for {np.round(value, 5)}"


def check_expansion(key):
    """The second term by nested paths, and the third bound by fitted levels, beside a tree's."""
    tree = models.binomial_put(steps=6)
    exact = jaxos.exact.expand(tree, depth=3)
    term = jaxos.expand(key, tree, paths=2**12, inner=4096).terms[1]
    bound = jaxos.expand(key, tree, depth=3, method="fitted").bounds[2]
    holds = abs(term.mean - exact.terms[1]) < 4 * term.stderr
    holds &= exact.optimum - 4 * bound.stderr < bound.mean < exact.bounds[0]
    return holds, f"{term} for {exact.terms[1]:.4f}; {bound} above {exact.optimum:.4f}"


def check_full_memory(key):
    """A solve beside an array that leaves it too little for its usual batch."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    room = statistics.get("bytes_limit", 0) - statistics.get("bytes_in_use", 0)
    taken = [jnp.zeros(2**26, jnp.uint8) for _ in range(room // 2**26 - 6)]
    holds, text = check_known(KNOWN["spline"], key)
    return holds, f"{text}, with {sum(map(len, taken)) / 1e9:.0f} GB of the device taken"


def intervals(key):
    """To the last digit. The parent compares those of two processes."""
    return True, str([jaxos.solve(key, make()).interval for make in (models.put, models.max_call)])


CHECKS = {name: functools.partial(check_known, known) for name, known in KNOWN.items()}
CHECKS |= {"expansion": check_expansion, "two-processes": intervals, "memory": check_full_memory}


class Timed(NamedTuple):
    """Each function takes whether the sizes are small, and gives the call to time on a key."""

    ours: Callable
    aim: str
    peer: Callable | str | None = None


def solving(make, small_rtol=0.005, **target):
    def call(small):
        problem = make()
        return lambda key: jaxos.solve(key, problem, **({"rtol": small_rtol} if small else target))

    return call


def regressing(option, spot, strike, **target):
    def call(small):
        batch = 2 ** int(np.log2((2**16 if small else 2**24) / (option.assets + 3)))
        sizes = {"training": min(max(batch, 2**10), 2**18), "batch": batch}
        aim = {"rtol": 0.02} if small else target
        return lambda key: peer.price(key, option, spot, strike, **aim, **sizes)

    return call


def strikes(small):
    return np.linspace(36.0, 44.0, 2 if small else 10_000)


def book(small):
    put, cases = models.put(), {"strike": strikes(small)}
    return lambda key: jaxos.solve_many(key, put, cases, rtol=0.01 if small else 0.001)


def peers_book(small):
    sizes = {"rtol": 0.02, "training": 2**12, "batch": 2**12} if small else {"rtol": 0.001}
    return lambda key: peer.book(key, strikes(small), **sizes)[0]


def expanding(full, small_sizes):
    def call(small):
        problem = models.max_call()
        return lambda key: jaxos.expand(key, problem, **(small_sizes if small else full))

    return call


def gradient(value, **small_sizes):
    """In all the weights of `workloads.recurrent`. It shows the derivative in the cost."""

    def call(small):
        weights = workloads.recurrent_weights(4 if small else 32)
        slopes = jax.jit(jax.grad(functools.partial(value, **(small_sizes if small else {}))))
        return lambda key: jax.block_until_ready(slopes(weights, key))["cost"]

    return call


def optimum(weights, key, **sizes):
    return jaxos.optimum(key, workloads.recurrent(weights), **sizes).value


def greeks(small):
    problem = models.put(dates=4) if small else workloads.worst_of()
    return lambda key: jaxos.greeks(key, problem, first=["spot", "vol"]).first["vol"]


def inner_means(batched):
    """The max call's mean reward after one step, from many states that share 32 samples."""

    def call(small):
        def paid(prices, z):
            return jnp.maximum((prices * jnp.exp(0.1 * z - 0.02)).max() - 100, 0)

        def ours(prices, z):
            return Batched(paid, prices[:, 0], z[:, 0])(prices[..., None], z[:, None]).mean()

        def plain(prices, z):
            return jax.vmap(jax.vmap(paid, (None, 0)), (0, None))(prices, z).mean()

        rng = np.random.default_rng(0)
        arrays = rng.uniform(80, 120, (5, 2**12 if small else 2**22)), rng.normal(size=(5, 32))
        arrays = [jnp.asarray(array if batched else array.T) for array in arrays]
        mean = jax.jit(ours if batched else plain)
        return lambda key: mean(*arrays)

    return call


def normal_numbers(generator):
    """The mean square of many, so that none is written to memory."""

    def call(small):
        blocks = 2**8 if small else 2**20

        def ours(key):
            keys = streams.block_keys(jax.random.key_data(key), jnp.arange(blocks))
            return quantiles.normal(streams.bits(keys, streams.PATHS, 1, 1, 256))

        def plain(key):
            key = jax.random.key(jax.random.key_data(key)[1], impl=generator)
            return jax.random.normal(key, (blocks, 256))

        return jax.jit(lambda key: ((plain if generator else ours)(key) ** 2).mean())

    return call


MAX_CALL = (peer.Option(), 100.0, 100.0)
TIMED = {
    "max-call-0.005": Timed(
        solving(models.max_call, tol=0.005), "5 times the peer", regressing(*MAX_CALL, tol=0.005)
    ),
    "max-call-0.002": Timed(
        solving(models.max_call, tol=0.002), "0.25 s", regressing(*MAX_CALL, tol=0.002)
    ),
    "put": Timed(solving(models.put), "20 ms", regressing(peer.PUT, 36.0, 40.0, rtol=0.001)),
    "max-call": Timed(solving(models.max_call), "20 ms", regressing(*MAX_CALL, rtol=0.001)),
    "500-assets": Timed(
        solving(lambda: models.max_call(500), rtol=0.0005),
        "0.5 s",
        regressing(peer.Option(assets=500), 100.0, 100.0, rtol=0.0005),
    ),
    "nested-2": Timed(
        expanding({"paths": (512, 2**20), "inner": 256}, {"paths": 512, "inner": 16}),
        "100 times two cores",
        TWO_CORES,
    ),
    "nested-3": Timed(
        expanding(
            {"depth": 3, "paths": (512, 512, 2**15), "inner": 64},
            {"depth": 3, "paths": 64, "inner": 4},
        ),
        "100 times two cores",
        TWO_CORES,
    ),
    "fitted-20": Timed(
        expanding(
            {"depth": 20, "method": "fitted", "paths": 2048},
            {"depth": 1, "method": "fitted", "paths": 64},
        ),
        "20 times two cores",
        TWO_CORES,
    ),
    "gradient": Timed(
        gradient(optimum, paths=256), "50 ms", gradient(workloads.recurrent_by_hand, paths=256)
    ),
    "greeks": Timed(greeks, "1 s"),
    "vmap": Timed(inner_means(batched=True), "", inner_means(batched=False)),
    "threefry": Timed(normal_numbers(None), "", normal_numbers("threefry2x32")),
    "rbg": Timed(normal_numbers(None), "", normal_numbers("rbg")),
    "book": Timed(book, "5 s", peers_book),  # It may take the longest, so it comes last.
}


def described(result):
    if isinstance(result, jaxos.Solutions):
        return (
            f"{sum(case.converged for case in result)} of {len(result)} met, {described(result[0])}"
        )
    if isinstance(result, jaxos.Solution):
        return report.interval_text(*result.interval) + ("" if result.converged else ", missed")
    if isinstance(result, jaxos.Expansion):
        return str(result.terms[-1])
    if isinstance(result, jaxos.Estimate):
        return " ".join(str(result).split())
    return report.interval_text(*result) if result.shape == (2,) else f"{result:.5g}"


def time_call(call, key):
    """Gives its figures after each call, so that a row which is cut short keeps those it has."""

    def once():
        return report.timed(lambda: jax.block_until_ready(call(key)))

    with launches.recorded_programs() as programs:
        first = once()
    figures = {"result": described(first.result), "cold": first.seconds, "programs": len(programs)}
    times = []
    while len(times) < 5 and sum(times) < 1:
        yield figures
        times.append(once().seconds)
        figures = figures | {"compiled": min(times)}
    yield figures


def figures_of(name, small, of_peer=False):
    """Runs one row in this process."""
    key = jax.random.key(0)  # This starts the device, which no row should pay for.
    if name in CHECKS:
        with launches.recorded_programs() as programs:
            holds, result = CHECKS[name](key)
        yield {"holds": bool(holds), "result": result, "programs": len(programs)}
        return
    row = TIMED[name]
    yield from time_call((row.peer if of_peer else row.ours)(small), key)


def run_here(options):
    (name,) = options.rows
    if options.here == TWO_CORES:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-2:])
        jax.config.update("jax_platforms", "cpu")
    with launches.sized_for_a_gpu() if options.gpu_sizes else contextlib.nullcontext():
        for figures in figures_of(name, options.small):
            print(json.dumps({"ours": figures, "device": report.hardware()}), flush=True)
        if options.here == "timed" and callable(TIMED[name].peer):
            for figures in figures_of(name, options.small, of_peer=True):
                print(json.dumps({"peer": figures}), flush=True)


def in_fresh_process(name, role, options, deadline):
    """The last figures that it printed, with an `error` if it did not end well."""
    flags = ["--small"] * options.small + ["--gpu-sizes"] * options.gpu_sizes
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if role == "shared":
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    seconds = deadline - time.monotonic()
    if role != TWO_CORES:  # That one keeps no other row waiting.
        seconds = min(seconds, options.seconds * SECONDS_OF_ROW / SECONDS)
    if seconds <= 0:
        return {"error": "out of time"}
    command = [sys.executable, __file__, name, "--here", role, *flags]
    try:
        process = subprocess.run(command, env=environment, stdout=subprocess.PIPE, timeout=seconds)
        output, found = process.stdout, {"error": "failed"} if process.returncode else {}
    except subprocess.TimeoutExpired as expired:
        output, found = expired.stdout or b"", {"error": "out of time"}
    for line in output.splitlines():
        found |= json.loads(line)
    return found


def check(run, name):
    found = run(name, "alone" if name == "memory" else "shared")
    figures = found.get("ours", {})
    if name == "two-processes" and figures:
        again = run(name, "shared").get("ours", {}).get("result")
        figures["holds"] = again == figures["result"]
        figures["result"] += " twice" if figures["holds"] else f", and then {again}"
    holds = figures.get("holds", False)
    cells = [found.get("error") or figures["result"], report.yes_or_no(holds)]
    report.shown([name, *cells])
    return holds, [name, *cells, figures.get("programs", "")], found.get("device")


def time_cells(figures):
    seconds = (f"{figures[time]:.3g}" if time in figures else "" for time in ("cold", "compiled"))
    return [figures.get("result", ""), *seconds]


def timed_row(name, found):
    ours, theirs = found.get("ours", {}), found.get("peer", {})
    both = "compiled" in ours and "compiled" in theirs
    ratio = f"{theirs['compiled'] / ours['compiled']:.3g}" if both else ""
    cells = [*time_cells(ours), ours.get("programs") or "", *time_cells(theirs), ratio]
    return [name, TIMED[name].aim, *cells, found.get("error", "")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    rows = [*CHECKS, *TIMED]
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"checks, timed, {', '.join(rows)}")
    parser.add_argument("--small", action="store_true", help="time sizes that suit a CPU")
    parser.add_argument("--gpu-sizes", action="store_true", help="run a GPU's programs on a CPU")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for all rows")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(options)
    groups = {"checks": CHECKS, "timed": TIMED}
    names = [name for row in options.rows or rows for name in groups.get(row, [row])]
    if unknown := [name for name in names if name not in rows]:
        parser.error(f"There is no row {unknown[0]}. Choose from {', '.join(rows)}.")
    deadline = time.monotonic() + options.seconds
    run = functools.partial(in_fresh_process, options=options, deadline=deadline)

    shared = [name for name in names if name in CHECKS and name != "memory"]
    with ThreadPoolExecutor(max(min(os.cpu_count() // CORES_OF_CHECK, 6), 1)) as pool:
        checked = list(pool.map(functools.partial(check, run), shared))
    checked += [check(run, name) for name in names if name == "memory"]

    found = {name: {} for name in names if name in TIMED}
    has_spare_cores = os.cpu_count() > 2 and hasattr(os, "sched_setaffinity")
    beside = [name for name in found if TIMED[name].peer == TWO_CORES and has_spare_cores]
    with ThreadPoolExecutor(1) as pool:
        on_two_cores = pool.map(lambda name: run(name, TWO_CORES), beside)
        for name in found:
            found[name] = run(name, "timed")
            report.shown(timed_row(name, found[name]))
        for name, reference in zip(beside, on_two_cores, strict=True):
            found[name]["peer"] = reference.get("ours", {})

    if checked:
        print(
            report.table(["", "result", "holds", "programs"], [row for _, row, _ in checked]), "\n"
        )
    if found:
        figures = ["cold, s", "compiled, s"]
        header = ["", "aim", "jaxos", *figures, "programs", "peer", *figures, "times sooner", ""]
        print(report.table(header, [timed_row(*row) for row in found.items()]), "\n")
    devices = {device for *_, device in checked} | {row.get("device") for row in found.values()}
    print("On", *devices - {None}, "with a GPU's sizes" * options.gpu_sizes)
    sys.exit(not all(holds for holds, *_ in checked) or any("error" in x for x in found.values()))


if __name__ == "__main__":
    main()
