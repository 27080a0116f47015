"""The manual: its examples run, as do those of the last release, and what it points to exists."""

import inspect
import io
import re
import shlex
import subprocess
import tarfile
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxos
from jaxos.cli import main

ROOT = Path(__file__).parents[2]
FILES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in FILES}
RELEASE = "5bdf9c4"  # Version 0.1.0.


def released_pages():
    """The manual of the last release. A checkout with no history has none."""
    command = ["git", "archive", RELEASE, "README.md", "docs"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True)
    if found.returncode:
        return {}
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        pages = [name for name in archive.getnames() if name.endswith(".md")]
        return {page: archive.extractfile(page).read().decode() for page in pages}


MANUALS = {
    "now": {name: page.read_text() for name, page in PAGES.items()},
    "released": released_pages(),
}


def blocks(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, flags=re.S)


def programs():
    """The Python of each page, now and as released. What has not changed since runs once."""
    names = {}
    for when, manual in MANUALS.items():
        for page, text in manual.items():
            names.setdefault("\n".join(blocks(text, "python")), f"{page} {when}")
    return [pytest.param(code, id=name) for code, name in names.items() if code]


def command_lines():
    pages = [manual["docs/command.md"] for manual in MANUALS.values() if manual]
    return sorted({line for page in pages for line in blocks(page, "sh")[0].splitlines()})


@pytest.mark.slow
@pytest.mark.parametrize("code", programs())
def test_the_examples_of_a_page_run(code):
    exec(code, {})


@pytest.mark.slow
@pytest.mark.parametrize("line", command_lines())
def test_the_commands_of_the_manual_run(line, capsys):
    _, *words = shlex.split(line)
    assert main(words) == 0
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
