"""What every test and every docstring example runs in."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import jaxos

pyplot.switch_backend("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")

MEMORY_MAPS = Path("/proc/self/maps")
MOST_MAPPINGS = 30_000  # About half of what Linux allows by default.
MOST_MAPPINGS_IN_A_MODULE = 45_000  # Higher, as the tests of a module share their programs.


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, tmp_path, monkeypatch):
    """Examples get their usual imports, and no test writes outside its own folder."""
    doctest_namespace.update(jax=jax, jnp=jnp, jaxos=jaxos)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(__file__))
    cache = jax.config.jax_compilation_cache_dir
    yield
    jax.config.update("jax_compilation_cache_dir", cache)  # The command sets one.
    pyplot.close("all")


def free_programs(most_mappings):
    """Thousands of compiled programs would exhaust the process's memory mappings."""
    if MEMORY_MAPS.exists() and len(MEMORY_MAPS.read_text().splitlines()) > most_mappings:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _free_programs_between_modules():
    yield
    free_programs(MOST_MAPPINGS)


@pytest.fixture(autouse=True)
def _free_programs_after_a_slow_test(request):
    yield
    if request.node.get_closest_marker("slow"):
        free_programs(MOST_MAPPINGS_IN_A_MODULE)
