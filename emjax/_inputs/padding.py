"""Rounding the numbers of rows and clusters up to a few sizes, so that one program serves many.

Padding and trimming are done on the host, outside any trace, and so compile nothing.
"""

import dataclasses
import math
import threading
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.given import Given
from emjax._base.machine import usable_cores
from emjax._base.process import put_beside, runs_at_once
from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse

LARGE_BYTES = 2**23
_ALIGNMENT = 64
_FREE_WORK = 2**19  # operations, which take about as long as a call does


def is_eager(tree: Any) -> bool:
    """Tell whether a call on these arguments would be compiled and run now, and on CPU."""
    return runs_at_once() and jax.default_backend() == "cpu" and is_concrete(tree)


def can_pad(*given: object) -> bool:
    """Tell whether padding these arguments on the host is possible, and costs little.

    A JAX array on a mesh cannot be padded there, and a large one would not be copied otherwise.
    """
    arrays = [array for array in given if isinstance(array, Array)]
    return is_eager(arrays) and all(
        _is_whole(array) and array.nbytes < LARGE_BYTES for array in arrays
    )


def rounded_up(n: int, row_cost: float = math.inf) -> int:
    """Choose a length for n rows, as round as is cheap if each adds `row_cost` operations.

    The length is a power of 16, 4 or 2 if that adds no noticeable work. Otherwise it is one of a
    few steps between two powers of 2. The steps get finer as the rows begin to outweigh the fixed
    cost of a call: from 2048 rows on, the length is at most an eighth more than n.
    """
    bits = (n - 1).bit_length()
    for step in (4, 2, 1):
        length = 1 << max(4, bits + -bits % step)
        if length == n or (length - n) * row_cost <= _FREE_WORK:
            return length
    steps = 2 if n <= 256 else 4 if n <= 2048 else 8
    return n + -n % max(16, (1 << bits) // (2 * steps))


def padded(
    rows: Rows,
    length: int,
    dtype: DTypeLike | None = None,
    like: Array | None = None,
    is_square: bool = False,
) -> Rows:
    """Add rows of weight 0, and as many columns of zeros if the table `is_square`.

    The result is on the device of `like`, which is `rows.x` by default.
    """
    dtype, like = np.dtype(dtype or rows.dtype), rows.x if like is None else like
    weight = np.zeros(length, dtype)
    weight[: rows.n] = 1 if rows.weight is None else rows.weight
    rows = rows.replace(given=rows.given and padded_given(rows.given, length))
    if isinstance(rows.x, Sparse):
        empty_rows = rows.x.part(lambda values: extended(values, length, 0), repeats=False)
        longer: Any = dataclasses.replace(empty_rows, entries=rows.x.entries)
        return rows.replace(x=longer, weight=weight)
    table = (
        np.pad(np.asarray(rows.x), ((0, 0), (0, length - rows.n)))
        if is_square
        else np.asarray(rows.x)
    )
    arrays = aligned_copy(table, dtype, length), weight, np.int32(rows.n)
    x, weight, count = placed_like(arrays, like)
    return rows.replace(x=x, weight=weight, count=count, only_padded=rows.weight is None)


def padded_given(given: Given, length: int) -> Given:
    """Lengthen what is given with the rows, with zeros."""
    return given.map_rows(lambda values: extended(values, length, 0))


def extended(array: Array, length: int, fill: float | None = None) -> Array:
    """Lengthen an array with entries that hold `fill`, or else repeat its last."""
    longer = np.asarray(array).take(np.arange(length), 0, mode="clip")
    if fill is not None:
        longer[len(array) :] = fill
    return placed_like(longer, array)


def trimmed(array: Any, length: int) -> Any:
    """Return the first `length` entries of an array, cutting it on the host if possible."""
    if len(array) == length:
        return array
    if can_trim(array):
        return placed_like(np.asarray(array)[:length].copy(), array)
    return array[:length]


def can_trim(array: Any) -> bool:
    """Tell whether an array can be cut on the host, which saves JAX a compilation."""
    return is_eager(array) and (isinstance(array, np.ndarray) or _is_whole(array))


def _is_whole(array: Array) -> bool:
    """Tell whether an array lies on a single device, and on no mesh."""
    return array.sharding.num_devices == 1 and not isinstance(array.sharding, jax.NamedSharding)


def placed_like(tree: Any, like: Array | np.ndarray) -> Any:
    """Put host arrays on the device of `like`, or leave them on the host if that is there too."""
    if not isinstance(like, Array):
        return tree
    return jax.tree.map(lambda values: put_beside(values, like), tree)


def is_aligned(table: np.ndarray) -> bool:
    return table.flags.c_contiguous and table.ctypes.data % _ALIGNMENT == 0


def aligned_copy(table: np.ndarray, dtype: np.dtype, length: int) -> np.ndarray:
    """Copy a table, with zeros up to `length` rows, to where XLA can read it without a copy.

    XLA's own copy would cost as much as twenty passes: it takes one thread, and small pages.
    """
    size = length * table.shape[1] * dtype.itemsize
    room = (np.empty if length < 2 * len(table) else np.zeros)(size + _ALIGNMENT, np.uint8)
    copy = room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(length, table.shape[1])
    if length < 2 * len(table):
        copy[len(table) :] = 0

    def fill(target: np.ndarray, source: np.ndarray) -> None:
        with np.errstate(over="ignore"):  # the check of values reports the infinity, with its row
            target[...] = source

    parts = min(usable_cores(), table.nbytes // LARGE_BYTES + 1)
    if parts == 1:
        fill(copy[: len(table)], table)
        return copy
    # These are plain threads, since an executor refuses work once the main thread has ended.
    threads = []
    for pair in zip(
        *(np.array_split(side, parts) for side in (copy[: len(table)], table)), strict=True
    ):
        thread = threading.Thread(target=fill, args=pair)
        try:
            thread.start()
            threads.append(thread)
        except RuntimeError:  # no more threads can start
            fill(*pair)
    for thread in threads:
        thread.join()
    return copy
