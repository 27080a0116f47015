"""Runs a command. A mistake is one line on stderr, and exit status 2."""

import argparse
import contextlib
import decimal
import inspect
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxos import checks
from jaxos.cli import output, sources
from jaxos.cli.parser import parse
from jaxos.expansion.expanding import expand
from jaxos.guarantee import plan
from jaxos.sensitivity.greeks import chosen, greeks
from jaxos.solver.solving import solve
from jaxos.storage import save


def _use_cache() -> None:
    """Keep compiled programs between runs. Only the command does this: the library leaves JAX's config alone."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxos")
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _run(options: argparse.Namespace, words: list[str], own_flags: list[str]) -> None:
    if not options.no_cache:
        _use_cache()
    with contextlib.redirect_stdout(sys.stderr):  # What a user's file prints must not spoil the JSON.
        problem = sources.build(options.source, words, own_flags)
    output.check_files(options)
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
            output.report(options, result, derivatives)
    if options.plot and jax.process_index() == 0:
        output.draw(options.plot, key, problem, result)


def _plan(options: argparse.Namespace) -> None:
    cost = plan(options.epsilon, options.delta, options.dates)
    calls = decimal.Decimal(cost.oracle_calls)  # Python refuses to print a very long int.
    if options.json:
        print(f'{{"depth": {cost.depth}, "oracle_calls": {calls}}}')
    else:
        print(f"depth         {cost.depth}\noracle calls  {f'{calls:,}' if calls < 10**60 else f'{calls:.6e}'}")
        print("jaxos.certify gives the same promise at a cost that can be paid.")


def _models(options: argparse.Namespace) -> None:
    listed = {
        name: {"about": (inspect.getdoc(model) or "").splitlines()[0], "flags": list(sources.flags(model))}
        for name, model in sources.MODELS.items()
    }
    if options.json:
        print(json.dumps(listed))
    else:
        for name, model in sources.MODELS.items():
            print(f"{name}: {listed[name]['about']}\n    {sources.usage(model)}")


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
