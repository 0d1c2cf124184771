"""Rounding the numbers of rows and clusters up to a few sizes, so that one program serves many.

Padding and trimming are done on the host, outside any trace, and so compile nothing.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import DTypeLike

from emjax._base.records import is_concrete
from emjax._base.rows import Rows

LARGE_BYTES = 2**23
_ALIGNMENT = 64
_FREE_WORK = 2**19  # operations, which take about as long as a call does

# Older releases of JAX have it in `jax.core`.
_trace_state = getattr(core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state


def is_eager(tree: Any) -> bool:
    """Whether a call on these arguments would be compiled and run now, and on CPU."""
    with jax.core.eval_context():
        outermost = _trace_state()
    if _trace_state() != outermost or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    return jax.default_backend() == "cpu" and is_concrete(tree)


def can_pad(*given: object) -> bool:
    """Not arrays that are on a mesh, or that are large and would not be copied otherwise."""
    arrays = [own for own in given if isinstance(own, Array)]
    return is_eager(arrays) and all(_is_whole(own) and own.nbytes < LARGE_BYTES for own in arrays)


def rounded_up(n: int, width: int) -> int:
    """A length for n rows, as round as is cheap if each costs `width` operations.

    That is a power of 16, 4 or 2; or else it is at most an eighth more than n.
    """
    bits = (n - 1).bit_length()
    for step in (4, 2, 1):
        length = 1 << max(4, bits + -bits % step)
        if (length - n) * width <= _FREE_WORK:
            return length
    return n + -n % (1 << max(0, bits - 4))


def padded(
    rows: Rows, length: int, dtype: DTypeLike | None = None, like: Array | None = None
) -> Rows:
    """Rows that are where `like` is, by default x."""
    dtype, like = np.dtype(dtype or rows.dtype), rows.x if like is None else like
    weight = np.zeros(length, dtype)
    weight[: rows.n] = 1 if rows.weight is None else rows.weight
    arrays = aligned_copy(np.asarray(rows.x), dtype, length), weight, np.int32(rows.n)
    x, weight, count = _placed(arrays, like)
    return rows.replace(x=x, weight=weight, count=count, only_padded=rows.weight is None)


def extended(array: Array, length: int, fill: float | None = None) -> Array:
    """More entries, which hold `fill`, or else repeat the last."""
    longer = np.asarray(array).take(np.arange(length), 0, mode="clip")
    if fill is not None:
        longer[len(array) :] = fill
    return _placed(longer, array)


def trimmed(array: Any, length: int) -> Any:
    if len(array) == length:
        return array
    if is_eager(array) and _is_whole(array):
        return _placed(np.asarray(array)[:length].copy(), array)
    return array[:length]


def _is_whole(array: Array) -> bool:
    return array.sharding.num_devices == 1 and not isinstance(array.sharding, jax.NamedSharding)


def _placed(tree: Any, like: Array | np.ndarray) -> Any:
    if not isinstance(like, Array):
        return tree
    return jax.device_put(tree, like.sharding if like.committed else None)


def is_aligned(table: np.ndarray) -> bool:
    return table.flags.c_contiguous and table.ctypes.data % _ALIGNMENT == 0


def aligned_copy(table: np.ndarray, dtype: np.dtype, length: int) -> np.ndarray:
    """The table, and zeros up to `length` rows, so that XLA's CPU client reads it where it is.

    Its own copy would cost as much as twenty passes: it takes one thread, and small pages.
    """
    size = length * table.shape[1] * dtype.itemsize
    room = (np.empty if length < 2 * len(table) else np.zeros)(size + _ALIGNMENT, np.uint8)
    copy = room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(length, table.shape[1])
    if length < 2 * len(table):
        copy[len(table) :] = 0

    def fill(target: np.ndarray, source: np.ndarray) -> None:
        with np.errstate(over="ignore"):  # the check of values reports the infinity, with its row
            target[...] = source

    own, parts = copy[: len(table)], min(os.cpu_count() or 1, table.nbytes // LARGE_BYTES + 1)
    if parts == 1:
        fill(own, table)
        return copy
    with ThreadPoolExecutor(parts) as threads:
        list(threads.map(fill, np.array_split(own, parts), np.array_split(table, parts)))
    return copy
