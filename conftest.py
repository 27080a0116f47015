import os

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import jaxos

pyplot.switch_backend("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, tmp_path, monkeypatch):
    """Examples get their usual imports, and no test writes outside its own folder."""
    doctest_namespace.update(jax=jax, jnp=jnp, jaxos=jaxos)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(__file__))
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Thousands of compiled programs would exhaust the process's memory mappings."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 30_000:
                jax.clear_caches()
