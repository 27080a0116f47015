import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_imports_point_down_the_table_of_the_architecture():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text().split("##")[0], flags=re.M
    )
    height = {name: -i for i, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    for file in (ROOT / "jaxos").rglob("*.py"):
        owner = file.relative_to(ROOT / "jaxos").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("jaxos")
                and not owner.startswith("__")
            ):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert height[name] <= height[owner], f"{file} imports {name}"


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
