"""Runs compiled code on several cores at once."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxopt_amer.support.settings import entry_point

Item = TypeVar("Item")
Result = TypeVar("Result")
Share = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""`map`, which may share the items among cores."""

# What a caller may have set by `with jax.enable_x64()` and the like, which no thread inherits.
_CARRIED = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "disable_jit",
    "debug_nans",
    "debug_infs",
    "log_compiles",
)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_a_thread(task: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """`task`, under the JAX settings that hold here, on whichever thread it runs."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}
    settled = entry_point(task)

    def run(item: Item) -> Result:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return settled(item)

    return run


@contextlib.contextmanager
def meanwhile(preparation: Callable[[], object]) -> Iterator[None]:
    """Runs `preparation` beside the body. Any error is left for the real work to raise."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(for_a_thread(lambda _: preparation()), None)
        yield


@contextlib.contextmanager
def sharing() -> Iterator[Share]:
    """For short jobs in NumPy. The caller takes items too, and so never waits for a busy core."""
    # On any other thread, the cores are taken to be shared already.
    helpers = core_count() - 1 if threading.current_thread() is threading.main_thread() else 0

    def share(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        found: list[Any] = [None] * len(items)
        waiting = iter(enumerate(items))

        def work() -> None:
            with np.errstate(all="ignore"):
                for index, item in waiting:
                    found[index] = task(item)

        helping = [pool.submit(work) for _ in range(min(helpers, len(items) - 1))]
        work()
        for helper in helping:
            if not helper.cancel():
                helper.result()
        return found

    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        yield share


def in_order(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map`, with no more than two items waiting for each thread."""
    run, pool = for_a_thread(task), ThreadPoolExecutor(threads)
    waiting: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
