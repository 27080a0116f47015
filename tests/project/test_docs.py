"""The manual: its examples run, and what it points to exists."""

import inspect
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxos
from jaxos.cli import main

ROOT = Path(__file__).parents[2]
FILES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in FILES}
COMMANDS_WITH_A_CACHE = ("solve", "expand", "gittins", "implied")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page].read_text(), flags=re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_of_a_page_run(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("line", blocks("docs/command.md", "sh")[0].splitlines())
def test_the_commands_of_the_manual_run(line, capsys):
    _, command, *arguments = shlex.split(line)
    if command in COMMANDS_WITH_A_CACHE:
        arguments.append("--no-cache")
    assert main([command, *arguments]) == 0
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_notebook_runs():
    notebook = nbformat.read(ROOT / "experiments" / "examples" / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [kind for output in outputs for kind in output.get("data", {})]
    assert shown.count("image/png") == 7
    assert shown.count("text/html") == 1


def test_every_public_name_has_an_example():
    modules = (
        jaxos,
        jaxos.exact,
        jaxos.guarantee,
        jaxos.plot,
        jaxos.models,
        jaxos.models.payoffs,
        jaxos.models.processes,
    )
    public = [getattr(module, name) for module in modules for name in module.__all__]
    without = [thing for thing in filter(callable, public) if ">>>" not in inspect.getdoc(thing)]
    assert without == []


def test_the_reference_has_every_public_name():
    """An entry for a module shows all of its `__all__`, except for the modules among those."""
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    entries = re.findall(r"^::: (\S+)$", pages, flags=re.M)
    expected = [f"jaxos.{name}" for name in jaxos.__all__ if name != "__version__"]
    for module in (jaxos.models, jaxos.exact, jaxos.guarantee, jaxos.plot):
        inner = [name for name in module.__all__ if inspect.ismodule(getattr(module, name))]
        expected += [f"{module.__name__}.{name}" for name in inner]
    assert sorted(entries) == sorted(expected)


def test_each_passage_of_figures_stands_once():
    manual = "".join(page.read_text() for page in FILES)
    starts = re.findall(r"<!-- (\w+\.py.*?) -->", manual)
    assert starts == re.findall(r"<!-- end of (.*?) -->", manual)
    assert len(set(starts)) == len(starts) > 0


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_tests_exist(page):
    text = PAGES[page].read_text()
    links = [link for link in re.findall(r"\]\(([^)#]+)", text) if not link.startswith("https:")]
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []

    scripts = re.findall(r"experiments/[\w/]+\.py", text)
    assert [script for script in scripts if not (ROOT / script).exists()] == []

    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
