"""`filter_jit`, with the compiler set for the kind of work that a program does."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxopt_amer.support.tracing import is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA uses only half of a processor's 512-bit registers unless it is told otherwise.
WIDE = {"xla_cpu_prefer_vector_width": 512}
# Its older code generator takes half the time, but its kernels that work in place are not
# vectorised. That is little loss where a program has few of them, or does little work.
SHORT = WIDE | {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
# On a few numbers, a call to a library costs more than the arithmetic.
SCALAR = SHORT | {"xla_backend_optimization_level": 1, "xla_cpu_experimental_ynn_fusion_type": ""}
# For a program that runs in less time than Python takes to call it.
TINY = SCALAR | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}


def options_for(kind: dict[str, Any]) -> dict[str, Any] | None:
    """XLA refuses an unknown option, so most are kept to the version that they were tried on."""
    if jax.default_backend() != "cpu":
        return None
    return kind if jax.__version__.startswith("0.10.") else WIDE


def compiled(
    kind: dict[str, Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator. Under a caller's transformation the options are the caller's."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        inner = eqx.filter_jit(function)

        @functools.cache
        def outer() -> Callable[Arguments, Result]:
            # Through `inner`, the function is traced once for both ways.
            @functools.wraps(function)
            def through(*given: Any, **named: Any) -> Result:
                return inner(*given, **named)

            return eqx.filter_jit(through, compiler_options=options_for(kind))  # pyright: ignore[reportCallIssue]

        @functools.wraps(function)
        def run(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
            return (inner if is_transformed() else outer())(*given, **named)

        return run

    return decorate


def as_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """For plain arithmetic on a few numbers, with no library calls and under no transformation."""
    inner, options = jax.jit(function), options_for(SCALAR)
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"} if options is SCALAR else {}
    return jax.jit(lambda *x: set_xla_metadata(inner(*x), **marks), compiler_options=options)


tiny = compiled(TINY)
