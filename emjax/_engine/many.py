"""Running many fits that are independent, in bounded memory.

Under `vmap`, fits that end early wait for the slowest, and a CPU gains nothing in return. So there
each fit is a call of its own, and each core takes the next one when it is free. An accelerator
needs large operations, and gets the fits in groups under `vmap`.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax._base.fits import Restarted
from emjax._base.machine import usable_cores
from emjax._base.process import ONLY_CPU, runs_at_once
from emjax._base.records import is_concrete
from emjax._engine import progress
from emjax._inputs.arguments import as_count
from emjax._kernels import hardware, native

T = TypeVar("T")

_MOST_SHARED = 2**22  # numbers in a fit; a larger one keeps all cores busy by itself
_HELD_FOR_EACH = 32  # numbers that a fit is taken to hold, for each of its arguments and results

# JAX keeps these for each thread, so a worker must be given the caller's.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    native.REQUESTED,
    ONLY_CPU,
)


def map_fits(
    function: Callable[..., T], *batches: Any, batch_size: int | None = None, progress: bool = False
) -> T:
    """Do as `jax.vmap(function)(*batches)` does, in bounded memory and with no fit left waiting.

    On CPU each core takes the next item when it is free. Each is then an ordinary call, which
    shares the program of a single fit, and raises or warns as that would. An accelerator runs
    groups of items under `vmap`. Under a trace, the items or the groups run in a compiled loop.

    Args:
        function: Any function that `vmap` could map, such as `lambda key: gmm.fit(key, x, 3)`.
        batches: Its arguments, such as keys, weights or tables, with the items along a first axis.
        batch_size: The most items that run at once. By default a CPU runs one on each core, and
            an accelerator as many as its memory for restarts allows.
        progress: Whether to show a bar, outside a trace.

    Returns:
        The results, stacked along a first axis.

    Examples:
        >>> import emjax, jax
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> fits = emjax.map_fits(lambda key: emjax.kmeans.fit(key, [0, 1, 8, 9], 2), keys)
        >>> fits.inertia.tolist()
        [1.0, 1.0, 1.0]
    """
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "batches must be arrays with the same number of items along their first axes, but "
            f"those have the shapes {sorted(lengths)}. Stack any lists, and let `function` close "
            "over what all fits share."
        )
    (count,), tuning = lengths.pop(), hardware.expected()
    most = None if batch_size is None else as_count(batch_size, "batch_size")
    if most is None and tuning.launches:
        first = jax.tree.map(lambda leaf: leaf[0], batches)
        arrays = jax.tree.leaves((first, jax.eval_shape(function, *first)))
        most = max(
            1, tuning.restart_elements // (_HELD_FOR_EACH * sum(leaf.size for leaf in arrays))
        )
    if not (runs_at_once() and is_concrete(batches)):
        return jax.lax.map(lambda item: function(*item), batches, batch_size=most)
    leaves, structure = jax.tree.flatten(batches)
    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]
    arrays = [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in leaves]

    def call(item: list[Any]) -> T:
        pairs = zip(item, kinds, strict=True)
        given = (
            one if kind is None else jax.random.wrap_key_data(one, impl=kind) for one, kind in pairs
        )
        return function(*jax.tree.unflatten(structure, given))

    found = _run(call, lambda number: [array[number] for array in arrays], count, most, progress)
    return jax.device_put(
        jax.tree.map(_without_log, found, is_leaf=lambda node: isinstance(node, Restarted))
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
    tuning = hardware.expected()
    room = tuning.restart_elements if tuning.launches else _MOST_SHARED * usable_cores()
    return _run(function, item, count, max(1, room // elements), shown)


def _run(function: Callable, item: Callable, count: int, most: int | None, shown: bool) -> Any:
    run, results = _in_groups if hardware.expected().launches else _on_cores, list[Any]()
    with progress.bar(True, total=count, unit="fit") if shown else contextlib.nullcontext() as bar:

        def keep(result: Any) -> None:
            results.append(result)
            if bar is not None:
                bar.update(1)

        run(function, item, count, most or count, keep)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _on_cores(function: Callable, item: Callable, count: int, most: int, keep: Callable) -> None:
    def call(number: int) -> Any:
        return jax.tree.map(np.array, function(item(number)))

    if (workers := min(count, usable_cores(), most)) == 1:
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


def _in_groups(function: Callable, item: Callable, count: int, most: int, keep: Callable) -> None:
    groups = -(-count // most)
    size = -(-count // groups)
    for first in range(0, count, size):
        # The last group repeats an item, so that all groups share one program.
        items = [item(min(number, count - 1)) for number in range(first, first + size)]
        found = jax.vmap(function)(jax.tree.map(lambda *leaves: np.stack(leaves), *items))
        found = jax.tree.map(np.asarray, found)
        for place in range(min(size, count - first)):
            keep(jax.tree.map(functools.partial(np.take, indices=place, axis=0), found))


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _without_log(node: Any) -> Any:
    """Drop from a stack of fits the log of restarts, which is only the first one's."""
    return dataclasses.replace(node, restarts=None) if isinstance(node, Restarted) else node


def _with_settings(function: Callable[[int], T]) -> Callable[[int], T]:
    """Wrap a function so that it runs in any thread as it would in this one."""
    values, context = [setting.value for setting in _SETTINGS], contextvars.copy_context()

    def wrapped(number: int) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(function, number)

    return wrapped
