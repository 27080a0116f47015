"""Reads a command, and answers what needs no JAX. A mistake is one line on stderr, and exit status 2."""

import argparse
import contextlib
import gc
import json
import os
import sys
import warnings
from collections.abc import Sequence

from jaxos.cli import catalog, sources
from jaxos.cli.parser import parse


def _models(options: argparse.Namespace) -> None:
    if options.json:
        print(
            json.dumps(
                {
                    name: {"about": about, "flags": list(flags)}
                    for name, (about, flags) in catalog.models().items()
                }
            )
        )
    else:
        for name, (about, flags) in catalog.models().items():
            print(
                f"{name}: {about}\n    {' '.join(f'{flag} {default}' for flag, default in flags.items())}"
            )


def _dispatch(options: argparse.Namespace, words: list[str], own_flags: list[str]) -> int:
    if options.command == "models":
        _models(options)
        return 0
    with contextlib.redirect_stdout(
        sys.stderr
    ):  # What a user's file prints must not spoil the JSON.
        make = sources.maker(options, words, own_flags) if "source" in options else None
    from jaxos.cli import running

    return running.run(options, make)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the words `argv`, and return its exit status."""
    source = ""
    try:
        options, words, own_flags = parse(list(sys.argv[1:] if argv is None else argv))
        source = getattr(options, "source", "")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(
                f"jaxos: warning: {message}", file=sys.stderr
            )
            return _dispatch(options, words, own_flags)
    except KeyboardInterrupt:
        print("jaxos: interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        place = sources.place_in(source, error) if source else ""
        if not place and not isinstance(
            error, ValueError | TypeError | OSError | ImportError | MemoryError
        ):
            raise
        message = " ".join(str(error).split("\n\n")[0].split())
        print(f"jaxos: {place}{message}", file=sys.stderr)
        return 2


def process() -> int:
    """`main` as a whole process. Importing and tracing make many objects and little garbage, so it collects seldom."""
    gc.set_threshold(1_000_000, 20, 100)
    os.environ.setdefault(
        "OPENBLAS_THREAD_TIMEOUT", "4"
    )  # Its idle threads would spin on the cores that XLA needs.
    status = main()
    gc.freeze()  # Python would otherwise go through them all once more as it exits.
    return status
