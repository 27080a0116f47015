"""The pages of docs/reference say what the docstrings say, for every public name."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxos

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "experiments" / "docs" / "reference.py"))
PAGES = {
    page.name: page.read_text(encoding="utf-8") for page in (ROOT / "docs/reference").glob("*.md")
}


def public_names(module):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from public_names(thing)
        elif callable(thing):
            yield f"{module.__name__}.{name}"


@pytest.mark.parametrize("name", sorted(PAGES | SCRIPT["PAGES"]))
def test_a_page_of_the_reference_is_current(name):
    is_current = PAGES[name] == SCRIPT["text_of"](SCRIPT["PAGES"][name])
    assert is_current, "Run `python experiments/docs/reference.py`."


def test_the_reference_has_every_public_name_once():
    entries = re.findall(r"^### `(.*)`$", "\n".join(PAGES.values()), flags=re.M)
    assert sorted(entries) == sorted(public_names(jaxos))


def test_an_entry_has_the_signature_the_arguments_and_the_example():
    _, entry = PAGES["solving.md"].split("### `jaxos.solve`")
    entry, *_ = entry.split("###")
    assert "confidence: float = 0.95" in entry and ") -> Solution" in entry
    assert "\n- `tol`, `rtol`: " in entry and "\n```pycon\n>>> " in entry
