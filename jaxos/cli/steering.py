"""`--method` and `--start`: which method fits, and from which weights."""

import argparse
import ast
import re
from typing import Any

import jaxos
from jaxos.cli import sources
from jaxos.cli.flags import Parser, nearest


def add_flags(parser: Parser) -> None:
    parser.add_yielding(
        "--method", help="a name such as grid, a call such as 'Grid(nodes=96)', or file.py:name"
    )
    parser.add_yielding("--start", metavar="FILE", help="a saved result to go on from")
    parser.add_yielding(
        "--start-from", metavar="FILE", help="the same, for a model that has a --start of its own"
    )


def arguments(options: argparse.Namespace, problem: Any) -> dict[str, Any]:
    """The keywords for a call that fits. `problem` is the second argument of `load`."""
    method = None if options.method is None else _method(options.method)
    file = options.start_from or options.start
    start = jaxos.load(file, problem, verify=False, method=method) if file else None
    return {"method": method, "start": start}


def _method(text: str) -> Any:
    if ".py:" in text:
        return sources.named_in_file(text)
    classes = {
        re.sub(r"(?<=.)([A-Z])", r"-\1", name).lower(): found
        for name in jaxos.methods.__all__
        if issubclass(found := getattr(jaxos.methods, name), jaxos.methods.Method)
        and name not in ("Method", "Custom")
    }
    name, bracket, rest = text.partition("(")
    by_letters = {known.replace("-", ""): found for known, found in classes.items()}
    found = by_letters.get(re.sub(r"[-_ ]", "", name).lower())
    if found is None:
        raise ValueError(
            f"Unknown method {name!r}.{nearest(name.lower(), classes)} The methods are "
            f"{', '.join(classes)}, and file.py:name for your own."
        )
    try:
        call = ast.parse(f"method({rest}" if bracket else "method()", mode="eval").body
        if not isinstance(call, ast.Call):
            raise SyntaxError
        given = [ast.literal_eval(argument) for argument in call.args]
        fields = {str(field.arg): ast.literal_eval(field.value) for field in call.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(
            f"--method takes fields that are numbers, as in 'Grid(nodes=96)', but got {text}."
        ) from None
    return found(*given, **fields)
