"""Running many fits that are independent, in bounded memory.

Under `vmap`, fits that end early wait for the slowest, and a CPU gains nothing in return. So there
each fit is a call of its own, and each core takes the next one when it is free. An accelerator
needs large operations, and gets the fits in groups under `vmap`.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax._base.fits import Restarted
from emjax._base.machine import usable_cores
from emjax._base.process import ONLY_CPU, runs_at_once
from emjax._base.records import is_concrete
from emjax._base.shards import is_under_mesh
from emjax._engine import progress
from emjax._engine.restarts import MOST_LOGGED, Best, Restarts, winner_in_turn
from emjax._inputs.arguments import as_count
from emjax._kernels import hardware, native

T = TypeVar("T")

_MOST_SHARED = 2**22  # numbers in a fit; a larger one keeps all cores busy by itself
_LEAST_RESTARTS = 2  # for each core, which must repay a call
_HELD_FOR_EACH = 32  # numbers that a fit is taken to hold, for each of its arguments and results

# JAX keeps these for each thread, so a worker must be given the caller's.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    native.REQUESTED,
    native.WATCH,
    ONLY_CPU,
)
_is_worker = contextvars.ContextVar("is_worker", default=False)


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


def cores_for_restarts(count: int, elements: int) -> int:
    """Choose over how many cores to spread restarts, each of which holds so many `elements`."""
    if _is_worker.get() or hardware.expected().launches or is_under_mesh() or count > MOST_LOGGED:
        return 1
    cores = usable_cores()
    return max(1, min(cores, count // _LEAST_RESTARTS, _MOST_SHARED * cores // elements))


def best_on_cores(
    program: Callable[..., Best], cores: int, problem: Any, restarts: Restarts, *rest: Any
) -> Best:
    """Do as `program(problem, restarts, *rest)` does, with a share of the restarts on each core.

    The program's own choice is repeated over all of them, so the cores do not change the result.
    """
    bounds = [int(restarts.in_turn or 0) * share // cores for share in range(cores + 1)]

    def run(first: int, last: int) -> tuple[Any, np.ndarray, np.ndarray]:
        some = dataclasses.replace(restarts, in_turn=np.int32(last - first), done=np.int32(first))
        fit, objectives, costs = program(problem, some, *rest)
        return fit, np.asarray(objectives)[: last - first], np.asarray(costs)[: last - first]

    shares: list[Any] = []
    _on_cores(lambda share: run(*bounds[share : share + 2]), cores, cores, shares.append)
    fits, objectives, costs = zip(*shares, strict=True)
    firsts = zip(bounds, fits, costs, strict=False)
    kept = {first + winner_in_turn(own): fit for first, fit, own in firsts}
    # Among costs that differ by rounding, the winner of all may have lost within its share.
    winner = winner_in_turn(np.concatenate(costs))
    fit = kept[winner] if winner in kept else run(winner, winner + 1)[0]
    return Best(fit, np.concatenate(objectives))  # type: ignore[arg-type]


def _on_cores(call: Callable[[int], T], count: int, workers: int, keep: Callable[[T], Any]) -> None:
    """Call `keep(call(i))` for each i below `count`, in order, with `call` on so many threads."""
    if workers == 1 or _is_worker.get():
        for number in range(count):
            keep(call(number))
        return
    futures = collections.deque(Future[T]() for _ in range(count))
    waiting = collections.deque(enumerate(futures))

    @_as_worker
    def work() -> None:
        with contextlib.suppress(IndexError):  # raised when no call is left
            while True:
                number, future = waiting.popleft()
                try:
                    future.set_result(call(number))
                except BaseException as error:
                    future.set_exception(error)

    try:
        for _ in range(workers):
            # These are plain threads, since an executor refuses work once the main one has ended.
            try:
                threading.Thread(target=work).start()
            except RuntimeError:  # no more threads can start
                work()
        while futures:
            keep(futures.popleft().result())
    finally:
        waiting.clear()


def _run(function: Callable, item: Callable, count: int, most: int | None, shown: bool) -> Any:
    results, most = list[Any](), min(most or count, count)
    with progress.bar(shown, total=count, unit="fit") as bar:

        def call(number: int) -> Any:
            return jax.tree.map(np.array, function(item(number)))

        def keep(result: Any) -> None:
            results.append(result)
            bar.update(1)

        if hardware.expected().launches:
            _in_groups(function, item, count, most, keep)
        else:
            _on_cores(call, count, min(most, usable_cores()), keep)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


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


def _as_worker(function: Callable[[], None]) -> Callable[[], None]:
    """Wrap a function so that it runs in any thread as in this one, but starts no more workers."""
    values, context = [setting.value for setting in _SETTINGS], contextvars.copy_context()

    def in_context() -> None:
        _is_worker.set(True)
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            function()

    return lambda: context.copy().run(in_context)
