"""Runs a command line. A mistake is one line on stderr, and exit status 2."""

import gc
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

from jaxos.cli import sources
from jaxos.cli.parser import parse

_MISTAKE = 2
_INTERRUPTED = 130
# The library raises these for what a user can mend. Any other is a bug, and keeps its traceback.
_USERS_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the words `argv`, and return its exit status."""
    source = ""
    try:
        options = parse(list(sys.argv[1:] if argv is None else argv))
        source = getattr(options, "source", "")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if "source" in options:  # A mistake in it is found before JAX is imported.
                with sources.stdout_kept_clean():
                    options.model = sources.find(options)
            return pkgutil.resolve_name(options.function)(options) or 0
    except KeyboardInterrupt:
        print("jaxos: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        place = sources.place_in(source, error) if source else ""
        if not place and not isinstance(error, _USERS_ERRORS):
            raise
        first_paragraph, _, _ = str(error).partition("\n\n")
        print(f"jaxos: {place}{' '.join(first_paragraph.split())}", file=sys.stderr)
        return _MISTAKE


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"jaxos: warning: {message}", file=sys.stderr)


def process() -> int:
    """`main` as a whole process, with settings that a library may not make."""
    # Importing and tracing make many objects and little garbage, so collect seldom.
    gc.set_threshold(1_000_000, 20, 100)
    # OpenBLAS's idle threads would spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    status = main()
    gc.freeze()  # Python would otherwise go through all those objects once more as it exits.
    return status
