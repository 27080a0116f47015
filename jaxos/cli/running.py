"""What the commands that compute have in common: the key, the files, and the report at the end."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxos
from jaxos import checks
from jaxos.aliases import Key
from jaxos.batching import exports
from jaxos.cli import output, sources
from jaxos.cli.flags import given

_SECONDS_OF_COMPILING_WORTH_KEEPING = 0.05
_MOST_CACHE_BYTES = 2**26  # Some 250 problems. JAX lists the whole folder for each new entry.


@dataclasses.dataclass
class Task:
    """One command on one problem.

    Attributes:
        result: The main result, once there is one.
        extras: Results that follow from it, under their keys in the JSON.
    """

    options: argparse.Namespace
    problem: Any  # Of any kind. Each call refuses those that it cannot take.
    key: Key
    result: Any = None
    extras: dict[str, object] = dataclasses.field(default_factory=dict)

    def arguments(self, *names: str) -> dict[str, Any]:
        """The keywords that every call takes, and those of the options `names` that are given."""
        limits = given(self.options, "devices", "memory", "max_work", *names)
        return {"progress": not self.options.quiet, **limits}

    def steering(self, problem: Any) -> dict[str, Any]:
        """The keywords `method` and `start`. `problem` is the second argument of `load`."""
        method = None if self.options.method is None else sources.method_named(self.options.method)
        file = self.options.start_from or self.options.start
        start = jaxos.load(file, problem, verify=False, method=method) if file else None
        return {"method": method, "start": start}

    def keep(self, result: object) -> None:
        """Take the main result. It is saved at once, as the extras may fail."""
        self.result = result
        if self.options.save:
            jaxos.save(self.options.save, result)


@contextlib.contextmanager
def task_of(options: argparse.Namespace) -> Iterator[Task]:
    """The context of a command's work. However that ends, any result that it has is reported."""
    configure_jax(options)
    with sources.stdout_kept_clean():
        problem = options.model.make()
    output.check_files(options)
    task = Task(options, problem, key_of(options))
    try:
        with sources.stdout_kept_clean():
            yield task
    except KeyboardInterrupt as interrupt:
        if task.result is None:
            task.result = getattr(interrupt, "partial", None)
        raise
    finally:
        if task.result is not None:
            output.report(options, task.result, task.extras)
    if options.plot and jax.process_index() == 0:
        from jaxos.cli import pictures

        pictures.draw(task)


def configure_jax(options: argparse.Namespace) -> None:
    """Only the command does this. The library leaves JAX's config alone."""
    # Only a profiler reads these tracebacks, and they slow the lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if options.no_cache or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    limit = jax.config.values["jax_compilation_cache_max_size"]
    # JAX counts only its own files, so it gets what the exports leave.
    compiled_bytes = int((_MOST_CACHE_BYTES if limit < 0 else limit) / (1 + exports.SHARE))
    with contextlib.suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(home, "jaxos", "programs")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", compiled_bytes)
            jax.config.update(
                "jax_persistent_cache_min_compile_time_secs", _SECONDS_OF_COMPILING_WORTH_KEEPING
            )


def key_of(options: argparse.Namespace) -> Key:
    """The key that `jax.random.key(seed)` would give, without compiling anything."""
    seed = checks.integer("--seed", options.seed, 0, 2**64 - 1)
    return np.array(divmod(seed, 2**32), np.uint32)
