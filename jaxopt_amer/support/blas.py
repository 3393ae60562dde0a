"""Keeps the BLAS libraries to one thread while any fit runs.

A fit's matrices are too small to gain from more, and on a busy machine OpenBLAS's spinning
threads make a solve hundreds of times slower.
"""

import contextlib
import functools
import importlib
import threading

from threadpoolctl import ThreadpoolController

_TURN = threading.Lock()


@functools.cache
def loaded_blas(with_jax: bool = True) -> ThreadpoolController:
    """NumPy's, and that behind JAX's LAPACK, which must be loaded to be limited."""
    if with_jax:
        importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


def limit_until_closed(blas: ThreadpoolController, stack: contextlib.ExitStack) -> None:
    """Sets the limit unless some fit holds it. Call it often, to take over from a fit that ends.

    The limit is the whole process's, and only the thread that set it can put the old one back.
    """
    if _TURN.acquire(blocking=False):
        stack.callback(_TURN.release)
        stack.enter_context(blas.limit(limits=1))
