"""What a command line names: a ready model or `file.py:name` with its flags, and a method."""

import argparse
import ast
import contextlib
import dataclasses
import functools
import importlib.util
import inspect
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxos
from jaxos.cli import catalog
from jaxos.cli.catalog import REQUIRED
from jaxos.cli.flags import flag, nearest

_PAIR = r"[-+.\deE]+:[-+.\deE]+"
_CURVE = re.compile(f"{_PAIR}(,{_PAIR})*")


@dataclasses.dataclass(frozen=True)
class Model:
    """What makes the problem. Finding it has not imported JAX, unless the user's file does."""

    source: str  # As the user typed it.
    found: object  # A problem, or a function that returns one.
    flags: dict[str, str]  # Those of the function, as in `catalog.Listing`.
    texts: dict[str, str]  # The arguments that the command line gave it.

    def make(self, **overrides: object) -> "jaxos.Problem | jaxos.Switching | jaxos.Control":
        """The problem, with `overrides` in place of the command line's arguments."""
        problem = self.found
        if callable(self.found):
            arguments = {name: _literal(text) for name, text in self.texts.items()}
            problem = self.found(**arguments | overrides)
        if not isinstance(problem, jaxos.Problem | jaxos.Switching | jaxos.Control):
            raise TypeError(
                f"{self.source} must be a jaxos.Problem or return one, "
                f"but gave a {type(problem).__name__}."
            )
        return problem


def find(options: argparse.Namespace) -> Model:
    """The model that `options` name. The options that yield to it are taken out of them."""
    source = options.source
    is_file = ":" in source or source.endswith(".py")
    found, flags = _from_file(source) if is_file else _from_catalog(source)
    texts = _read_model_words(options, flags) | _take_yielding(options, flags)
    given = {flag(name) for name in texts}
    missing = [name for name, default in flags.items() if default == REQUIRED and name not in given]
    if missing:
        raise ValueError(f"{source} needs {', '.join(missing)}.")
    return Model(source=source, found=found, flags=flags, texts=texts)


def place_in(source: str, error: BaseException) -> str:
    """Where in the user's file `error` arose, as the start of a message, or nothing."""
    before_name, _, _ = source.rpartition(":")
    file = Path(before_name or source)
    for raised in (error, error.__cause__):
        frames = [] if raised is None else traceback.extract_tb(raised.__traceback__)
        for frame in reversed(frames):
            if Path(frame.filename).resolve() == file.resolve():
                return f"{file}, line {frame.lineno}: {type(error).__name__}: "
    return ""


def _from_catalog(source: str) -> tuple[object, dict[str, str]]:
    name = source.replace("_", "-")
    if name not in catalog.models():
        raise ValueError(
            f"Unknown model {source!r}.{nearest(source, catalog.models())} "
            "`jaxos models` lists them."
        )
    return functools.partial(_ready_model, name), catalog.models()[name].flags


def _ready_model(name: str, /, **arguments: object) -> object:
    return getattr(jaxos.models, name.replace("-", "_"))(**arguments)


def _named_in_file(source: str) -> object:
    """What `file.py:name` stands for."""
    file, _, name = source.rpartition(":")
    module = _run_file(file)
    if not hasattr(module, name):
        raise ValueError(f"{file} has no name {name!r}.{nearest(name, vars(module))}")
    return getattr(module, name)


def _from_file(source: str) -> tuple[object, dict[str, str]]:
    found = _named_in_file(f"{source}:problem" if source.endswith(".py") else source)
    parameters = inspect.signature(found).parameters.values() if callable(found) else []
    flags = {
        flag(parameter.name): REQUIRED if parameter.default is parameter.empty else ""
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    return found, flags


def _run_file(file: str) -> ModuleType:
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"There is no file {file}.")
    spec = importlib.util.spec_from_file_location("jaxos_user_model", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{file} is not a Python file.")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    # As when Python runs it, it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
        ) from None
    return module


def _read_model_words(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, str]:
    """The arguments in words such as `--spot 40` and `--spot=40`."""
    words = list(options.model_words)
    texts = {}
    while words:
        name, equals, text = words.pop(0).partition("=")
        if name.replace("_", "-") not in flags:
            suggestion = nearest(name, [*flags, *options.parser.flags()])
            raise ValueError(f"Unknown flag {name} for {options.source}.{suggestion}")
        if not equals:
            if not words or words[0].startswith("--"):
                raise ValueError(f"{name} needs a value.")
            text = words.pop(0)
        texts[name.removeprefix("--").replace("-", "_")] = text
    return texts


def _take_yielding(options: argparse.Namespace, flags: dict[str, str]) -> dict[str, str]:
    texts = {}
    for name in options.parser.yielding:
        text = getattr(options, name)
        if flag(name) in flags and text is not None:
            texts[name] = text[-1] if isinstance(text, list) else text
            setattr(options, name, None)
    return texts


def _literal(text: str) -> object:
    """A curve such as `1:0.02,5:0.03`, a Python literal, or else the text itself."""
    if _CURVE.fullmatch(text):
        pairs = [map(float, pair.split(":")) for pair in text.split(",")]
        times, values = zip(*pairs, strict=True)
        return jaxos.models.Curve(times, values)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def method_named(text: str) -> Any:
    """What `--method` names."""
    if ".py:" in text:
        return _named_in_file(text)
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


def stdout_kept_clean() -> contextlib.AbstractContextManager[object]:
    """What a user's code prints goes to stderr, where it cannot spoil the JSON."""
    return contextlib.redirect_stdout(sys.stderr)
