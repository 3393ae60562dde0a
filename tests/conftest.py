import importlib.metadata
import os
from pathlib import Path

# Test workers share the cores, and OpenBLAS's threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXOPT_AMER_CACHE"] = "off"
# Workers, notebooks and subprocesses compile many of the same programs.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Most of the suite's time is compilation, which XLA's older code generator does twice as fast,
# and faster again with LLVM's costliest passes left out.
# XLA aborts on a flag that it does not know, so this is limited to versions known to have it.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true",
    )

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    """Runs a test in JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(autouse=True)
def shared_cache():
    """Tests of the commands switch JAX's cache off, and their worker would go on without it."""
    jax.config.update("jax_enable_compilation_cache", True)
    # JAX settles at its first compilation whether there is a cache.
    jax.numpy.zeros(())
