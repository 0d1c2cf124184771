"""Running many fits that are independent, in bounded memory.

Under `vmap`, fits that end early wait for the slowest, and a CPU gains nothing in return. So there
each fit is a call of its own, and each core takes the next one when it is free. An accelerator
needs large operations, and gets the fits in groups under `vmap`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from emjax._base.machine import usable_cores
from emjax._base.process import ONLY_CPU
from emjax._engine import progress
from emjax._kernels import hardware, native

T = TypeVar("T")

_MOST_SHARED = 2**22  # numbers in a fit; a larger one keeps all cores busy by itself

# JAX keeps these for each thread, so a worker must be given the caller's.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    native.REQUESTED,
    ONLY_CPU,
)


def run_many(
    function: Callable[[Any], Any],
    item: Callable[[int], Any],
    count: int,
    elements: int,
    shown: bool = False,
) -> Any:
    """Return `function(item(i))` for each i below `count`, stacked into NumPy arrays.

    `item` runs on the host, and `function` must be traceable. One call holds about so many
    `elements`. The results do not depend on the number of cores.
    """
    tuning, results = hardware.expected(), list[Any]()
    run = _in_groups if tuning.launches else _on_cores
    with progress.bar(True, total=count, unit="fit") if shown else contextlib.nullcontext() as bar:

        def keep(result: Any) -> None:
            results.append(result)
            if bar is not None:
                bar.update(1)

        run(function, item, count, elements, keep)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _on_cores(
    function: Callable, item: Callable, count: int, elements: int, keep: Callable
) -> None:
    def call(number: int) -> Any:
        return jax.tree.map(np.array, function(item(number)))

    if (workers := min(count, usable_cores())) == 1 or elements > _MOST_SHARED:
        for number in range(count):
            keep(call(number))
        return
    pool, in_worker = ThreadPoolExecutor(workers), _with_settings(call)
    try:
        keep(pool.submit(in_worker, 0).result())  # alone, so that the program is compiled once
        for result in pool.map(in_worker, range(1, count)):
            keep(result)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_groups(
    function: Callable, item: Callable, count: int, elements: int, keep: Callable
) -> None:
    groups = -(-count // max(1, hardware.expected().restart_elements // elements))
    size = -(-count // groups)
    for first in range(0, count, size):
        # The last group repeats an item, so that all groups share one program.
        items = [item(min(number, count - 1)) for number in range(first, first + size)]
        found = jax.vmap(function)(jax.tree.map(lambda *leaves: np.stack(leaves), *items))
        found = jax.tree.map(np.asarray, found)
        for place in range(min(size, count - first)):
            keep(jax.tree.map(functools.partial(np.take, indices=place, axis=0), found))


def _with_settings(function: Callable[[int], T]) -> Callable[[int], T]:
    """Wrap a function so that it runs in any thread as it would in this one."""
    values, context = [setting.value for setting in _SETTINGS], contextvars.copy_context()

    def wrapped(number: int) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(function, number)

    return wrapped
