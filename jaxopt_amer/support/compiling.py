"""`filter_jit`, with the compiler set for the kind of work that a program does."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxopt_amer.support.retention import forget
from jaxopt_amer.support.threads import core_count, for_a_thread
from jaxopt_amer.support.tracing import is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA uses only half of a processor's 512-bit registers unless it is told otherwise, and without
# the analysis a loop copies what it carries.
WIDE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Each value that this pass moves out of a loop, however cheap, becomes a kernel of its own.
_HOISTING = "while-loop-invariant-code-motion"
# The first would share each kernel among the cores. The second may take a loop that holds a branch
# for a small one, and then does not vectorise it.
_SHARING = "cpu-parallel-task-assigner,small-while-loop-hoisting"
# For a program of which each core runs its own copy, within its own cache.
PER_CORE = WIDE | {
    "xla_disable_hlo_passes": f"{_SHARING},{_HOISTING}",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# The older code generator takes half the time, but its kernels that work in place are not
# vectorised. That is little loss where a program has few of them, or does little work.
SHORT = WIDE | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(core_count(), 2),
    "xla_disable_hlo_passes": _HOISTING,
}
# On a few rows of numbers, a call to a library costs more than the arithmetic.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For a walk over a block of paths.
PATHS = SHORT | PER_CORE | _NO_LIBRARY
# A reverse pass works in place much of the time.
GRADIENTS = PER_CORE | _NO_LIBRARY
_LEVEL = "xla_backend_optimization_level"
SCALAR = SHORT | _NO_LIBRARY | {_LEVEL: 1}
# For a program that runs in less time than Python takes to call it.
TINY = SCALAR | {_LEVEL: 0, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}


def options_for(kind: dict[str, Any]) -> dict[str, Any] | None:
    """Those of the options that this version of XLA takes."""
    if jax.default_backend() != "cpu":
        return None
    taken = {name: value for name, value in kind.items() if name not in _refused()}
    if "xla_cpu_use_fusion_emitters" in _refused() and kind.get(_LEVEL) == 0:
        # The newer generator saves little at level 0, and its code is then several times slower.
        taken[_LEVEL] = 1
    return taken


@functools.cache
def _refused() -> frozenset[str]:
    """Found by compiling a program that does nothing. XLA's error names the option."""
    options: dict[str, Any] = PATHS | TINY
    with jax.ensure_compile_time_eval():
        lowered = jax.jit(lambda: None).lower()
    while options:
        try:
            lowered.compile(options)
            break
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            named = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in named}
    return frozenset(PATHS | TINY) - set(options)


class Program(Generic[Arguments, Result]):
    """A compiled function. Under a caller's transformation the options are the caller's."""

    def __init__(self, function: Callable[Arguments, Result], kind: dict[str, Any]) -> None:
        self._function, self._kind, self._inner = function, kind, eqx.filter_jit(function)
        self._compiling: dict[Any, Future[Any]] = {}

    def __call__(self, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if is_transformed():
            return self._inner(*given, **named)
        if self._compiling and (compiling := self._compiling.get(key := _shapes(given))):
            wait([compiling])
            self._compiling.pop(key, None)
        return self._outer(*given, **named)

    def prepare(self, *given: Any) -> None:
        """Starts to compile for such arguments on another thread, unless a call would not."""
        if is_transformed() or jax.config.values["jax_disable_jit"]:
            return
        lowered, pool = self._outer.lower(*given), ThreadPoolExecutor(1)
        # Any error is left for the real call to raise.
        self._compiling[_shapes(given)] = pool.submit(for_a_thread(_compile), lowered)
        pool.shutdown(wait=False)

    def clear_cache(self) -> None:
        """Drops all that has been traced and compiled."""
        forget([vars(self).get(name) for name in ("_inner", "_outer")])

    @functools.cached_property
    def _outer(self) -> Any:
        # Through `_inner`, the function is traced once for both ways.
        @functools.wraps(self._function)
        def through(*given: Any, **named: Any) -> Result:
            return self._inner(*given, **named)

        return eqx.filter_jit(through, compiler_options=options_for(self._kind))  # pyright: ignore[reportCallIssue]


def compiled(
    kind: dict[str, Any],
) -> Callable[[Callable[Arguments, Result]], Program[Arguments, Result]]:
    return lambda function: Program(function, kind)


def _shapes(given: Any) -> tuple[Any, ...]:
    return tuple(leaf.shape for leaf in jax.tree.leaves(given) if eqx.is_array(leaf))


def _compile(lowered: Any) -> None:
    lowered.compile()


def as_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """For plain arithmetic on a few numbers, with no library calls and under no transformation."""
    inner, options = jax.jit(function), options_for(SCALAR)
    # The marks are known to be safe only with the older code generator.
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"} if options == SCALAR else {}
    return jax.jit(lambda *x: set_xla_metadata(inner(*x), **marks), compiler_options=options)


tiny = compiled(TINY)
