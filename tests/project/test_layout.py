import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def rows_of_the_architecture():
    """For each folder or module of the package, its row in the first table, from 0 at the top."""
    before_any_section, *_ = (ROOT / "docs" / "architecture.md").read_text().split("##")
    first_cells = re.findall(r"^\| (`.*?) \|", before_any_section, flags=re.M)
    return {name: row for row, cell in enumerate(first_cells) for name in re.findall(r"\w+", cell)}


def imported_parts(file):
    """The folders and top-level modules of the package that `file` imports from when it runs."""
    module = ast.parse(file.read_text())
    module.body = [s for s in module.body if not ast.unparse(s).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(module):
        if not isinstance(node, ast.ImportFrom):
            continue
        match node.module.split("."):
            case ["jaxos"]:
                yield from (alias.name for alias in node.names)
            case ["jaxos", part, *_]:
                yield part


def test_imports_point_down_the_table_of_the_architecture():
    rows = rows_of_the_architecture()
    for file in (ROOT / "jaxos").rglob("*.py"):
        owner = file.relative_to(ROOT / "jaxos").parts[0].removesuffix(".py")
        if owner in ("__init__", "__main__"):
            continue
        for part in imported_parts(file):
            assert rows[part] >= rows[owner], f"{file} imports {part}"


def test_every_folder_says_what_belongs_there_and_has_its_tests():
    for file in (ROOT / "jaxos").glob("*/__init__.py"):
        assert ast.get_docstring(ast.parse(file.read_text())), file
        assert list((ROOT / "tests" / file.parent.name).glob("test_*.py")), file


def test_importing_starts_no_backend_and_changes_no_config():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxos import *
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized() and "matplotlib" not in sys.modules
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
