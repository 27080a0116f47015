"""The commands that compute."""

import argparse
import contextlib
import decimal
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxos
from jaxos import checks
from jaxos.cli import checkup, output
from jaxos.cli.catalog import flag


def _use_cache() -> None:
    """Keep compiled programs between runs. Only the command does this: the library leaves JAX's config alone."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxos")
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _with_rights(options: argparse.Namespace, problem: Any) -> Any:
    counts = _given(options, "rights", "wait", "at_least")
    for name, text in counts.items():
        if not text.isdigit() or "rights" not in counts:
            raise ValueError(
                f"{flag(name)} needs --rights."
                if text.isdigit()
                else f"{flag(name)} must be a count, but got {text!r}."
            )
    return (
        jaxos.multiple(problem, **{name: int(text) for name, text in counts.items()})
        if counts
        else problem
    )


def _cases(options: argparse.Namespace) -> dict[str, list[float]]:
    if others := _given(options, "seconds", "depth", "greeks", "save", "profile", "boundary"):
        raise ValueError(
            f"{flag(next(iter(others)))} is for one case, so it cannot go with --vary."
        )
    try:
        pairs = [text.split("=") for text in options.vary]
        return {
            name.replace("-", "_"): [float(x) for x in values.split(",")] for name, values in pairs
        }
    except ValueError:
        raise ValueError(
            f"--vary needs a name and numbers, as strike=32,36,40, but got {options.vary}."
        ) from None


def _first(options: argparse.Namespace, key: Any, problem: Any, common: dict[str, Any]) -> Any:
    """The command's main result."""
    names = (
        "tol",
        "rtol",
        "seconds",
        "confidence",
        "depth",
        "checkpoint",
        "paths",
        "inner",
        "method",
        "bounds",
    )
    arguments = common | _given(options, *names)
    if options.command == "implied":
        return jaxos.implied(key, problem, options.name, options.quote, **arguments)
    if getattr(options, "vary", None):
        return jaxos.solve_many(key, problem, _cases(options), **arguments)
    return getattr(jaxos, options.command)(key, problem, **arguments)


def _check_extras(options: argparse.Namespace, problem: Any) -> None:
    """Refuse now, and not after the work, what cannot follow a solve."""
    from jaxos.kinds.checking import check_problem
    from jaxos.policy.exercise import check_scalar_state
    from jaxos.sensitivity.greeks import chosen

    if options.greeks is not None:
        chosen("--greeks", options.greeks, problem.params)
    if options.profile is not None:
        check_problem(problem).only("--profile")
    if options.boundary is not None:
        check_scalar_state("--boundary", problem)


def _compute(options: argparse.Namespace, make: Callable[[], Any]) -> None:
    jax.config.update(
        "jax_traceback_in_locations_limit", 0
    )  # Only a profiler reads them, and they slow the lowering.
    if not options.no_cache:
        _use_cache()
    with contextlib.redirect_stdout(sys.stderr):
        problem = _with_rights(options, make())
    output.check_files(options)
    if wanted := _given(options, "greeks", "profile", "boundary"):
        _check_extras(options, problem)
    key = np.array(
        divmod(checks.integer("--seed", options.seed, 0, 2**64 - 1), 2**32), np.uint32
    )  # As jax.random.key.
    common: dict[str, Any] = {"progress": not options.quiet} | _given(
        options, "devices", "memory", "max_work"
    )
    result: Any = None
    extras: dict[str, Any] = {}
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = _first(options, key, problem, common)
            if options.save:
                jaxos.save(options.save, result)
            if "greeks" in wanted:
                extras["greeks"] = jaxos.greeks(key, problem, second=options.greeks, **common)
            if "profile" in wanted:
                extras["profile"] = jaxos.exercise_profile(key, problem, result.fit, **common)
            if "boundary" in wanted:
                extras["boundary"] = jaxos.boundary(key, problem, result.fit)
    except KeyboardInterrupt as interrupt:
        result = result or getattr(interrupt, "partial", None)
        raise
    finally:
        if result is not None:
            output.report(options, result, extras)
    if options.plot and jax.process_index() == 0:
        output.draw(options.plot, key, problem, result, extras)


def _plan(options: argparse.Namespace) -> None:
    cost = jaxos.guarantee.plan(options.epsilon, options.delta, options.dates)
    calls = decimal.Decimal(cost.oracle_calls)  # Python refuses to print a very long int.
    if options.json:
        print(f'{{"depth": {cost.depth}, "oracle_calls": {calls}}}')
    else:
        print(
            f"depth         {cost.depth}\noracle calls  {f'{calls:,}' if calls < 10**60 else f'{calls:.6e}'}"
        )
        print("jaxos.certify gives the same promise at a cost that can be paid.")


def run(options: argparse.Namespace, make: Callable[[], Any] | None) -> int:
    """The exit status."""
    if options.command == "check":
        return checkup.run(options.json)
    _compute(options, make) if make else _plan(options)
    return 0
