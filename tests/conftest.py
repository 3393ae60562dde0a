import gc
import importlib.metadata
import os
from pathlib import Path

# Test workers share the cores, and OpenBLAS's threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers, notebooks and commands compile many of the same programs, so they share one cache.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(
    Path(__file__).parents[1] / ".pytest_cache" / "jaxopt-amer"
)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# Most of the suite's time is compilation, which XLA's older code generator does twice as fast.
# XLA aborts on a flag that it does not know, so this is limited to versions known to have it.
if "USERS_FLAGS" not in os.environ and importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    )
# XLA starts a thread for each core that it may use, so each worker gets its own share of them.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    _workers, _cores = int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, _cores[_worker % _workers :: _workers] or _cores)

import jax
import pytest
from hypothesis import settings

from jaxopt_amer.support import compiling, retention

jax.config.update("jax_enable_x64", True)
gc.set_threshold(1_000_000)
# Most programs run once, on little, and so are not worth optimising. The package's hot loops are.
_SAVES_COMPILING = "USERS_FLAGS" not in os.environ
_UNOPTIMISED = "jax_disable_most_optimizations"
if _SAVES_COMPILING:
    jax.config.update(_UNOPTIMISED, True)
    for _kind in (
        compiling.WIDE,
        compiling.PER_CORE,
        compiling.SHORT,
        compiling.PATHS,
        compiling.GRADIENTS,
    ):
        _kind.update(xla_backend_optimization_level=3, xla_llvm_disable_expensive_passes=False)
# The tests share programs, and dropping them would only make the suite slower.
retention.MOST_NEW = 10**6

CACHE = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
os.environ["JAXOPT_AMER_CACHE"] = str(CACHE.parent)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def frozen_garbage():
    """Each collection would walk all that JAX has cached, and pytest makes several at its end."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each kernel takes memory maps, and Linux by default kills a process at 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture
def float32():
    """Runs a test in JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimised():
    """For a test that does much work under a `jit` of its own."""
    jax.config.update(_UNOPTIMISED, False)
    yield
    jax.config.update(_UNOPTIMISED, _SAVES_COMPILING)


@pytest.fixture
def key():
    return jax.random.key(0)
