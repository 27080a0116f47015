"""Writes docs/reference from the signatures and the docstrings of the public names."""

import ast
import dataclasses
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "reference"
NOTICE = "<!-- Written by experiments/docs/reference.py. Change the docstrings, and run it. -->"
WIDTH = 100  # Of a signature.

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", flags=re.M)
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", flags=re.M)
NAMES = re.compile(r"^([*\w]+(?:, [*\w]+)*): ", flags=re.M)


class Page(NamedTuple):
    title: str
    opening: str
    sections: dict[str, str]  # By their titles: names within `jaxos`. A module stands for its own.


PAGES = {
    "problems.md": Page(
        "Problems and noise",
        "The reference is made from the docstrings, which `help(jaxos.Problem)` and the like also "
        "show. Its examples assume\n`import jax, jaxos` and `import jax.numpy as jnp`. "
        "`jaxos.__version__` is the installed version.\n\n"
        "Its other pages are [solvers and rules](solving.md), [methods](methods.md), "
        "[derivatives](derivatives.md), "
        "[the expansion](expansion.md),\n[models](models.md) and [pictures](plot.md).",
        {
            "Problems": "Problem Switching Control multiple from_numpy from_paths",
            "Noise": "Normal Uniform Poisson Choice Keys",
            "Simulation": "simulate Simulation",
        },
    ),
    "solving.md": Page(
        "Solvers and rules",
        "See [which call to use](../calls.md).",
        {
            "Solvers": "solve Solution solve_many Solutions continuous Limit solve_paths "
            "PathSolution read_paths StoredPaths gittins Index certify Certificate",
            "Fits and rules": "fit Fit evaluate boundary Boundary exercise_profile ExerciseProfile",
            "Files": "save load",
            "Shared types": "Estimate TooExpensive",
        },
    ),
    "methods.md": Page(
        "Methods", "The guide is [how to choose a method](../methods.md).", {"Methods": "methods"}
    ),
    "derivatives.md": Page(
        "Derivatives and implied values",
        "The guides are [greeks](../derivatives.md) and "
        "[optimal stopping in a loss function](../optimum.md).",
        {
            "With error bars": "greeks Greeks implied Implied",
            "Under JAX transformations": "optimum Optimum value terms",
        },
    ),
    "expansion.md": Page(
        "The expansion",
        "The guides are [the fitted expansion](../expansion.md) and [the paper](../paper.md).",
        {
            "By Monte Carlo": "expand Expansion threshold_policy",
            "By enumeration": "exact",
            "With the paper's constants": "guarantee",
        },
    ),
    "models.md": Page(
        "Models, processes and payoffs",
        "The guide is [ready models](../models.md).",
        {"Ready problems": "models", "Processes": "models.processes", "Payoffs": "models.payoffs"},
    ),
    "plot.md": Page("Pictures", "These need the `plot` extra.", {"Functions": "plot"}),
}


def as_list(section):
    """A section such as `Args:`, with an item for each of its entries."""
    title, entries = section.groups()
    items = NAMES.sub(
        lambda names: "- `" + names[1].replace(", ", "`, `") + "`: ", textwrap.dedent(entries)
    )
    return f"**{title}**\n\n{items}"


def description(thing):
    """Its docstring in Markdown."""
    text = SECTION.sub(as_list, inspect.getdoc(thing) or "")
    return EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)


def definition(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def written_types(thing):
    """The annotations as the source spells them. Their values print differently with each JAX."""
    if inspect.isclass(thing):
        owners = [base for base in thing.__mro__[::-1] if base.__module__.startswith("jaxos")]
        lines = [line for owner in owners for line in definition(owner).body]
        types = {
            line.target.id: line.annotation for line in lines if isinstance(line, ast.AnnAssign)
        }
    elif hasattr(thing, "__signature__"):  # A ready option takes the arguments of its process.
        return {"return": "Problem"}
    else:
        function = definition(thing)
        arguments = [node for node in ast.walk(function.args) if isinstance(node, ast.arg)]
        types = {node.arg: node.annotation for node in arguments} | {"return": function.returns}
    return {name: ast.unparse(node) for name, node in types.items() if node is not None}


def default_text(thing, parameter):
    value = parameter.default
    if dataclasses.is_dataclass(thing):
        (field,) = [each for each in dataclasses.fields(thing) if each.name == parameter.name]
        if field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
    if isinstance(value, float):
        return f"{value:g}"
    return value.__name__ if inspect.isfunction(value) else repr(value)


def parameter_texts(thing, types):
    previous = None
    for name, parameter in inspect.signature(thing).parameters.items():
        if name == "self":
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and previous != parameter.kind:
            yield "*"
        previous = parameter.kind
        text = f"**{name}" if parameter.kind == parameter.VAR_KEYWORD else name
        if name in types:
            text += f": {types[name]}"
        if parameter.default is not parameter.empty:
            text += (" = " if name in types else "=") + default_text(thing, parameter)
        yield text


def signature(thing):
    """A block of code. A long one is filled, and breaks only between parameters."""
    types = written_types(thing)
    parameters = list(parameter_texts(thing, types))
    end = f") -> {types['return']}" if "return" in types else ")"
    code = f"{thing.__name__}({', '.join(parameters)}{end}"
    if len(code) > WIDTH:
        lines = ["   "]
        for parameter in parameters:
            if len(lines[-1]) + len(parameter) + 2 > WIDTH:
                lines.append("   ")
            lines[-1] += f" {parameter},"
        code = "\n".join([f"{thing.__name__}(", *lines, end])
    return f"```py\n{code}\n```"


def members(kind):
    """The paragraphs for the public methods and properties of a class."""
    for name, member in vars(kind).items():
        is_field = name in inspect.get_annotations(kind)
        if name.startswith("_") or is_field:
            continue
        if isinstance(member, property):
            yield from [f"#### `{kind.__name__}.{name}`", description(member)]
        elif inspect.isfunction(member):
            yield from [f"#### `{kind.__name__}.{name}`", signature(member), description(member)]


def entry(name):
    """The paragraphs for a public name."""
    thing = pkgutil.resolve_name(name)
    if inspect.ismodule(thing):
        yield description(thing)
        for inner in thing.__all__:
            if not inspect.ismodule(getattr(thing, inner)):
                yield from entry(f"{name}.{inner}")
        return
    yield f"### `{name}`"
    # The example of a class that users construct calls it. The others are results.
    if not inspect.isclass(thing) or f".{thing.__name__}(" in inspect.getdoc(thing):
        yield signature(thing)
    yield description(thing)
    if inspect.isclass(thing):
        yield from members(thing)


def text_of(page):
    paragraphs = [f"# {page.title}", NOTICE, page.opening]
    for title, names in page.sections.items():
        paragraphs.append(f"## {title}")
        for name in names.split():
            paragraphs += entry(f"jaxos.{name}")
    return "\n\n".join(filter(None, paragraphs)) + "\n"


if __name__ == "__main__":
    for file, page in PAGES.items():
        (FOLDER / file).write_text(text_of(page), encoding="utf-8")
