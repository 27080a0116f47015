"""What the commands that compute have in common: the key, the files, and the report at the end."""

import argparse
import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxos
from jaxos.cli import sources
from jaxos.cli.flags import given

if TYPE_CHECKING:
    from jaxos.aliases import Key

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
    model: sources.Model
    problem: Any  # A `Problem` or a `Switching`. Each call refuses the kind that it cannot take.
    key: "Key"
    result: Any = None
    extras: dict[str, object] = dataclasses.field(default_factory=dict)

    def arguments(self, *names: str) -> dict[str, Any]:
        """The keywords that every call takes, and those of the options `names` that are given."""
        limits = given(self.options, "devices", "memory", "max_work", *names)
        return {"progress": not self.options.quiet, **limits}

    def keep(self, result: object) -> None:
        """Take the main result. It is saved at once, as the extras may fail."""
        self.result = result
        if self.options.save:
            jaxos.save(self.options.save, result)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The context of the work. However that ends, whatever result there is gets reported."""
        import jax

        from jaxos.cli import output

        try:
            with _stdout_kept_clean():
                yield
        except KeyboardInterrupt as interrupt:
            if self.result is None:
                self.result = getattr(interrupt, "partial", None)
            raise
        finally:
            if self.result is not None:
                output.report(self.options, self.result, self.extras)
        if self.options.plot and jax.process_index() == 0:
            from jaxos.cli import pictures

            pictures.draw(self)


def start(options: argparse.Namespace) -> Task:
    """Make the problem, and find the mistakes that can be found before the work."""
    with _stdout_kept_clean():
        model = sources.find(options)
        configure_jax(options)
        problem = model.make()

    from jaxos.cli import output

    output.check_files(options)
    return Task(options=options, model=model, problem=problem, key=key_of(options))


def configure_jax(options: argparse.Namespace) -> None:
    """Only the command does this. The library leaves JAX's config alone."""
    import jax

    from jaxos.batching import exports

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


def key_of(options: argparse.Namespace) -> "Key":
    """The key that `jax.random.key(seed)` would give, without compiling anything."""
    import numpy as np

    from jaxos import checks

    seed = checks.integer("--seed", options.seed, 0, 2**64 - 1)
    return np.array(divmod(seed, 2**32), np.uint32)


def _stdout_kept_clean() -> contextlib.AbstractContextManager[object]:
    """What a user's code prints goes to stderr, where it cannot spoil the JSON."""
    return contextlib.redirect_stdout(sys.stderr)
