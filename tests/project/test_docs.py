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
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page].read_text(), flags=re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_of_a_page_run(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("line", blocks("command.md", "sh")[0].splitlines())
def test_the_commands_of_the_manual_run(line, capsys):
    words = shlex.split(line)[1:]
    assert (
        main(words + ["--no-cache"] * (words[0] in ("solve", "expand", "gittins", "implied"))) == 0
        and capsys.readouterr().out
    )


@pytest.mark.slow
def test_the_notebook_runs():
    notebook = nbformat.read(ROOT / "experiments" / "examples" / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, timeout=600)
    shown = [
        kind
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    ]
    assert shown.count("image/png") == 3 and shown.count("text/html") == 2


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
    assert [
        thing for thing in public if callable(thing) and ">>>" not in inspect.getdoc(thing)
    ] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_tests_exist(page):
    text, tests = (
        PAGES[page].read_text(),
        "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py")),
    )
    links = [link for link in re.findall(r"\]\(([^)#]+)", text) if not link.startswith("https:")]
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
