"""The report on stdout, as text or as JSON, and the check that files can be written."""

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
from jaxos.batching.files import File
from jaxos.sampling.estimate import Estimate
from jaxos.solver.history import Round

# These fields hold what was learned, and for which problem. `--save` keeps them.
_NOT_IN_JSON = ("fit", "levels", "policy", "made_for")


def report(options: argparse.Namespace, result: object, extras: dict[str, object]) -> None:
    if jax.process_index() != 0:
        return
    if options.json:
        print(json.dumps(_as_json(result) | _as_json(extras)))
    else:
        print("\n\n".join(str(part) for part in [result, *extras.values()]))


def _as_json(value: object) -> Any:
    """`value` in the types of strict JSON, where an infinite end of an interval is null."""
    if isinstance(value, Estimate):
        return _as_json({"mean": value.mean, "stderr": value.stderr})
    if isinstance(value, jaxos.Solutions):
        return _as_json({"cases": value.cases, "solutions": list(value)})
    if isinstance(value, jaxos.methods.Method):
        return repr(value)
    if isinstance(value, Round):
        return _as_json(value._asdict())
    if dataclasses.is_dataclass(value):
        return _as_json(_shown_fields(value))
    if isinstance(value, dict):
        return {str(name): _as_json(part) for name, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [_as_json(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _shown_fields(result: object) -> dict[str, object]:
    fields = vars(result) | {"rights": getattr(result, "rights", None)}  # That one is a property.
    return {
        name: value
        for name, value in fields.items()
        if name not in _NOT_IN_JSON and value is not None
    }


def check_files(options: argparse.Namespace) -> None:
    """Find out now, and not after the work, that a result cannot be written."""
    if options.plot:
        check_writable(options.plot)
    if options.save and "://" in options.save:
        File("--save", options.save)  # It looks for the URL's driver.
    elif options.save:
        check_writable(options.save)
    if options.plot:
        from jaxos.cli import pictures

        pictures.check_format(options.plot)


def check_writable(file: str) -> None:
    if Path(file).is_dir() or not os.access(Path(file).parent, os.W_OK):
        raise ValueError(
            f"Cannot write {file}: it is a folder, or its folder is missing or read-only."
        )
