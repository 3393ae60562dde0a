import os
import runpy
import sys
from pathlib import Path

import jax
import pytest

SCRIPTS = sorted((Path(__file__).parents[1] / "experiments").glob("[a-z]*.py"))


@pytest.fixture(autouse=True)
def shared_cache(monkeypatch):
    """A benchmark switches the cache off, and its worker would go on without it."""
    monkeypatch.setenv("JAXOPT_AMER_CACHE", os.environ["JAXOPT_AMER_CACHE"])
    # JAX settles at its first compilation whether there is a cache.
    jax.numpy.zeros(())
    yield
    jax.config.update("jax_enable_compilation_cache", True)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
@pytest.mark.slow
def test_quick_mode_writes_a_table(script, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    tables = [table.read_text(encoding="utf-8") for table in tmp_path.glob("*.md")]
    assert tables
    assert all(table.count("\n|") >= 2 and "| nan" not in table for table in tables)
