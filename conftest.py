"""What every test and every docstring example runs in."""

import gc
import os
import random
import tempfile
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import jaxos
from jaxos.batching import exports

pyplot.switch_backend("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
# As the command does. Tracing makes little garbage, and only a profiler reads these tracebacks.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

MEMORY_MAPS = Path("/proc/self/maps")
MOST_MAPPINGS = 30_000  # About half of what Linux allows by default.
MOST_MAPPINGS_IN_A_MODULE = 45_000  # Higher, as the tests of a module share their programs.


def pytest_addoption(parser):
    parser.addoption("--whole", action="store_true", help="run all sampled cases, and the longest")
    parser.addoption("--share", type=float, default=1, help="run this share of the tests, seeded")


def pytest_configure(config):
    """Workers and the processes that tests start share JAX's cache, for this run or as set."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry that another worker is still writing is only a miss.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def lot(item):
    """A number from 0 to 1 that depends on the test's name alone."""
    return random.Random(item.nodeid).random()


def pytest_collection_modifyitems(config, items):
    """Of a table marked `sampled(by=name)`, keep one case for each value of that parameter."""
    rows = defaultdict(list)
    for item in items:
        if (marker := item.get_closest_marker("sampled")) and not config.getoption("whole"):
            by = marker.kwargs.get("by")
            rows[item.function, by and repr(item.callspec.params[by])].append(item)
    left_out = {item for row in rows.values() for item in sorted(row, key=lot)[1:]}
    if not config.getoption("whole"):
        left_out |= {item for item in items if item.get_closest_marker("longest")}
    left_out |= {item for item in items if lot(item) >= config.getoption("share")}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, tmp_path, monkeypatch):
    """Examples get their usual imports, and no test writes outside its own folder."""
    doctest_namespace.update(jax=jax, jnp=jnp, jaxos=jaxos)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(__file__))
    # An export is named by the library's source, so it would not show what a test has patched.
    monkeypatch.setattr(exports, "folder", lambda: None)
    yield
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
