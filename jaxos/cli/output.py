"""What a command leaves behind: a report on stdout, and a picture."""

import argparse
import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxos
from jaxos import limits
from jaxos.batching import archive
from jaxos.fitting.result import rule_inside
from jaxos.sampling.estimate import Estimate


def _plain(value: Any) -> Any:
    """`value` in strict JSON, where an infinite end of an interval is null."""
    if isinstance(value, Estimate):
        value = {"mean": value.mean, "stderr": value.stderr}
    if hasattr(value, "cases"):
        value = {"cases": value.cases, "solutions": list(value)}
    if dataclasses.is_dataclass(value):
        parts = vars(value) | {"rights": getattr(value, "rights", None)}
        value = {
            name: part
            for name, part in parts.items()
            if name not in ("fit", "levels") and part is not None
        }
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(options: argparse.Namespace, result: Any, extras: dict[str, Any]) -> None:
    if jax.process_index() == 0:
        print(
            json.dumps(_plain(result) | _plain(extras))
            if options.json
            else "\n\n".join(map(str, [result, *extras.values()]))
        )


def check_files(options: argparse.Namespace) -> None:
    """Find out now, and not after the work, that a result cannot be written."""
    for name in filter(None, (options.plot, options.save)):
        if name is options.save and "://" in name:
            archive.File("--save", name)
        elif Path(name).is_dir() or not os.access(Path(name).parent, os.W_OK):
            raise ValueError(
                f"Cannot write {name}: it is a folder, or its folder is missing or read-only."
            )
    if options.plot:
        jaxos.plot.pyplot_module().switch_backend("agg")
        formats = jaxos.plot.pyplot_module().figure().canvas.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in formats:
            raise ValueError(
                f"--plot needs a file name such as picture.png, .svg or .pdf, but got {options.plot}."
            )


def draw(file: str, key: Any, problem: Any, result: Any, extras: dict[str, Any]) -> None:
    plot, shown = jaxos.plot, [name for name in ("profile", "boundary") if name in extras]
    panels = 4 + len(shown) if isinstance(result, jaxos.Solution) else 1
    figure = plot.pyplot_module().figure(
        layout="constrained", figsize=(10, 3.8 * -(-panels // 2)) if panels > 1 else None
    )
    axes = [figure.add_subplot(-(-panels // 2), min(panels, 2), i + 1) for i in range(panels)]
    if isinstance(result, jaxos.Solutions):
        name, column = next(iter(result.cases.items()))
        values, ends = np.array([s.value for s in result]), np.array([s.interval for s in result]).T
        axes[0].errorbar(
            column, values, np.nan_to_num(np.abs(ends - values), posinf=0), fmt="o", capsize=3
        )
        axes[0].set(xlabel=name, ylabel="value")
    else:
        plot.bounds(result, ax=axes[0])
    if isinstance(result, jaxos.Solution):
        size, several = (
            rule_inside(result.fit).problem.facts.state_size,
            isinstance(problem, jaxos.Switching),
        )
        count = int(
            np.clip(limits.MEMORY / (32 * (size + 1) * ((problem.steps or 200) + 1)), 20, 2000)
        )
        plot.region(key, problem, result.policy, y=1 if size > 1 else None, paths=count, ax=axes[1])
        (plot.modes if several else plot.paths)(key, problem, result.policy, ax=axes[2])
        plot.stopping_times(key, problem, result.policy, paths=count, ax=axes[3])
        for name, ax in zip(shown, axes[4:], strict=True):
            (plot.exercise_profile if name == "profile" else plot.boundary)(extras[name], ax=ax)
    figure.savefig(file, dpi=120)
