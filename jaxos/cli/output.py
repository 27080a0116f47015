"""What `solve` and `expand` leave behind: a report on stdout, and a picture."""

import argparse
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxos import limits, plot
from jaxos.expansion.expanding import Expansion
from jaxos.problem.problem import Problem
from jaxos.sampling.estimate import Estimate
from jaxos.sensitivity.greeks import Greeks
from jaxos.solver.solution import Solution
from jaxos.warm_start.learned import opened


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


def report(options: argparse.Namespace, result: Any, derivatives: Greeks | None = None) -> None:
    if jax.process_index() == 0:
        if options.json:
            print(json.dumps(_plain(result) | ({"greeks": _plain(derivatives)} if derivatives else {})))
        else:
            print(f"{result}\n\n{derivatives}" if derivatives else result)


def check_files(options: argparse.Namespace) -> None:
    """Find out now, and not after the work, that a result cannot be written."""
    for name in filter(None, (options.plot, getattr(options, "save", None))):
        if Path(name).is_dir() or not os.access(Path(name).parent, os.W_OK):
            raise ValueError(f"Cannot write {name}: it is a folder, or its folder is missing or read-only.")
    if options.plot:
        plot.pyplot_module().switch_backend("agg")
        formats = plot.pyplot_module().figure().canvas.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in formats:
            raise ValueError(f"--plot needs a file name such as picture.png, .svg or .pdf, but got {options.plot}.")


def draw(file: str, key: Any, problem: Problem, result: Solution | Expansion) -> None:
    layout = {"nrows": 2, "ncols": 2, "figsize": (10, 7)} if isinstance(result, Solution) else {}
    figure, axes = plot.pyplot_module().subplots(layout="constrained", **layout)
    plot.bounds(result, ax=np.ravel(axes)[0])
    if isinstance(result, Solution):
        size = opened(result.fit).problem.facts.state_size
        count = int(np.clip(limits.MEMORY / (32 * (size + 1) * (problem.steps + 1)), 20, 2000))
        plot.region(key, problem, result.policy, y=1 if size > 1 else None, paths=count, ax=axes[0, 1])
        plot.paths(key, problem, result.policy, ax=axes[1, 0])
        plot.stopping_times(key, problem, result.policy, paths=count, ax=axes[1, 1])
    figure.savefig(file, dpi=120)
