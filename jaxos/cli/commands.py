"""Runs a command and prints its result. A mistake is one line on stderr, and exit status 2."""

import argparse
import contextlib
import decimal
import inspect
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxos import plot
from jaxos.cli import sources
from jaxos.cli.parser import parse
from jaxos.core import checks, limits
from jaxos.core.estimate import Estimate
from jaxos.core.problem import Problem
from jaxos.core.profile import profile
from jaxos.expansion import Expansion, expand
from jaxos.guarantee import plan
from jaxos.sensitivity.greeks import Greeks, chosen, greeks
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solve
from jaxos.storage import save


def _plain(value: Any) -> Any:
    """`value` in strict JSON, where an infinite end of an interval is null."""
    if isinstance(value, Estimate):
        value = {"mean": value.mean, "stderr": value.stderr}
    if isinstance(value, Expansion | Greeks | Solution):
        value = {name: part for name, part in vars(value).items() if name != "fit"}
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _report(options: argparse.Namespace, result: Any, derivatives: Greeks | None = None) -> None:
    if jax.process_index() == 0:
        if options.json:
            print(json.dumps(_plain(result) | ({"greeks": _plain(derivatives)} if derivatives else {})))
        else:
            print(f"{result}\n\n{derivatives}" if derivatives else result)


def _use_cache() -> None:
    """Keep compiled programs between runs. Only the command does this: the library leaves JAX's config alone."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxos")
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _check_outputs(options: argparse.Namespace) -> None:
    """Find out now, and not after the work, that a result cannot be written."""
    for name in filter(None, (options.plot, getattr(options, "save", None))):
        if Path(name).is_dir() or not os.access(Path(name).parent, os.W_OK):
            raise ValueError(f"Cannot write {name}: it is a folder, or its folder is missing or read-only.")
    if options.plot:
        plot._pyplot().switch_backend("agg")
        formats = plot._pyplot().figure().canvas.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in formats:
            raise ValueError(f"--plot needs a file name such as picture.png, .svg or .pdf, but got {options.plot}.")


def _draw(file: str, key: Any, problem: Problem, result: Solution | Expansion) -> None:
    solved = isinstance(result, Solution)
    figure, axes = plot._pyplot().subplots(
        1 + solved, 1 + solved, figsize=(10, 7) if solved else None, layout="constrained"
    )
    plot.bounds(result, ax=np.ravel(axes)[0])
    if isinstance(result, Solution):
        size = profile(result.fit._problem).state_size
        count = int(np.clip(limits.MEMORY / (32 * (size + 1) * (problem.steps + 1)), 20, 2000))
        plot.region(key, problem, result.policy, y=1 if size > 1 else None, paths=count, ax=axes[0, 1])
        plot.paths(key, problem, result.policy, ax=axes[1, 0])
        plot.stopping_times(key, problem, result.policy, paths=count, ax=axes[1, 1])
    figure.savefig(file, dpi=120)


def _run(options: argparse.Namespace, words: list[str], own_flags: list[str]) -> None:
    if not options.no_cache:
        _use_cache()
    with contextlib.redirect_stdout(sys.stderr):  # What a user's file prints must not spoil the JSON.
        problem = sources.build(options.source, words, own_flags)
    _check_outputs(options)
    if getattr(options, "greeks", None) is not None:
        chosen("--greeks", options.greeks, problem.params)
    key = np.array(divmod(checks.integer("--seed", options.seed, 0, 2**64 - 1), 2**32), np.uint32)  # As jax.random.key.
    common = {"devices": options.devices, "memory": options.memory, "progress": not options.quiet}
    common |= {} if options.max_work is None else {"max_work": options.max_work}
    names = ("tol", "rtol", "seconds", "confidence") if options.command == "solve" else ("paths", "inner")
    arguments = {name: getattr(options, name) for name in (*names, "depth", "checkpoint")}
    result: Any = None
    derivatives = None
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = (solve if options.command == "solve" else expand)(key, problem, **arguments, **common)
            if getattr(options, "save", None):
                save(options.save, result)
            if getattr(options, "greeks", None) is not None:
                derivatives = greeks(key, problem, second=options.greeks, **common)
    except KeyboardInterrupt as interrupt:
        result = result or getattr(interrupt, "partial", None)
        raise
    finally:
        if result is not None:
            _report(options, result, derivatives)
    if options.plot and jax.process_index() == 0:
        _draw(options.plot, key, problem, result)


def _plan(options: argparse.Namespace) -> None:
    cost = plan(options.epsilon, options.delta, options.dates)
    calls = decimal.Decimal(cost.oracle_calls)  # Python refuses to print a very long int.
    if options.json:
        print(f'{{"depth": {cost.depth}, "oracle_calls": {calls}}}')
    else:
        print(f"depth         {cost.depth}\noracle calls  {f'{calls:,}' if calls < 10**60 else f'{calls:.6e}'}")
        print("jaxos.certify gives the same promise at a cost that can be paid.")


def _models(options: argparse.Namespace) -> None:
    about = {name: (inspect.getdoc(model) or "").splitlines()[0] for name, model in sources.MODELS.items()}
    if options.json:
        print(
            json.dumps(
                {name: {"about": about[name], "flags": list(sources.flags(m))} for name, m in sources.MODELS.items()}
            )
        )
    else:
        print("\n".join(f"{name}: {about[name]}\n    {sources.usage(model)}" for name, model in sources.MODELS.items()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the words `argv`, and return its exit status."""
    source = ""
    try:
        options, words, own_flags = parse(list(sys.argv[1:] if argv is None else argv))
        source = getattr(options, "source", "")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"jaxos: warning: {message}", file=sys.stderr)
            if source:
                _run(options, words, own_flags)
            else:
                (_plan if options.command == "plan" else _models)(options)
    except KeyboardInterrupt:
        print("jaxos: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        place = sources.place_in(source, error) if source else ""
        if not place and not isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError):
            raise
        message = " ".join(str(error).split("\n\n")[0].split())
        print(f"jaxos: {place}{message}", file=sys.stderr)
        return 2
    return 0
