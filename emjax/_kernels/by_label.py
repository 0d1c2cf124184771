"""Sums of the values that share a label, in a fixed order on every device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.records import Size
from emjax._base.rows import lookup
from emjax._kernels.hardware import Tuning, tuned

_ROWS_PER_BUCKET = 256  # about how many rows of a cluster one running sum of a scatter takes
# With up to this many labels, or sums in all, an accelerator tests every row against every label.
_FEW_LABELS, _FEW_SUMS = 8, 2048
_FAN = 32  # in a tree of sums, this many entries of one level add up to one of the next


def sum_by_label(values: Array, labels: Array, k: int) -> Array:
    """Add up the values, (n,) or (n, m), that share a label, and return (k,) or (k, m).

    This is `add_by_label` for callers that have no `Tuning`. It takes all rows in one block.
    """
    sums = _sum_by_label(values.reshape(len(values), -1), labels, Size(k))
    return sums.reshape(k, *values.shape[1:])


@tuned
def _sum_by_label(tuning: Tuning, values: Array, labels: Array, k: Size) -> Array:
    return add_by_label(tuning, values, labels, k)


def add_by_label(tuning: Tuning, values: Array, labels: Array | None, k: int) -> Array:
    """Add up the rows of `values`, (b, m), that share a label, and return the sums, (k, m).

    A label out of range is left out, and None puts every row in cluster 0.
    """
    if labels is None:
        return jnp.pad(values.sum(0, keepdims=True), ((0, k - 1), (0, 0)))
    if not tuning.launches:
        return _by_scatter(values, labels, k)
    is_few = k <= _FEW_LABELS or k * values.shape[1] <= _FEW_SUMS
    if is_few or k * values.size < 2 * tuning.direct_work:
        members = labels[:, None] == jnp.arange(k, dtype=labels.dtype)[None]
        return jnp.where(members[:, :, None], values[:, None], 0).sum(0)
    return _by_sorting(values, labels, k)


def _by_scatter(values: Array, labels: Array, k: int) -> Array:
    # A scatter adds one row after another. Dealing a cluster's rows over several buckets keeps
    # each running sum short, and so accurate.
    lanes = 1 << (len(labels) // (k * _ROWS_PER_BUCKET)).bit_length()
    buckets = labels * lanes + (jnp.arange(len(labels), dtype=labels.dtype) & (lanes - 1))
    return jax.ops.segment_sum(values, buckets, k * lanes).reshape(k, lanes, -1).sum(1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _by_sorting(values: Array, labels: Array, k: int) -> Array:
    order, bounds = sorted_by_label(labels, k)
    return range_sums(lambda places: lookup(values, lookup(order, places)), len(order), bounds)


@_by_sorting.defjvp
def _by_sorting_jvp(k: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The transpose of a scatter is one gather, which keeps reverse mode cheap.
    return _by_sorting(*primals, k), jax.ops.segment_sum(tangents[0], primals[1], k)


def sorted_by_label(labels: Array, k: int) -> tuple[Array, Array]:
    """Return the row indices sorted by label, (n,), and where each label starts, (k + 1,)."""
    labels, order = lax.sort_key_val(labels, jnp.arange(len(labels), dtype=jnp.int32))
    wanted = jnp.arange(k + 1, dtype=labels.dtype)
    return order, jnp.searchsorted(labels, wanted, method="scan_unrolled")


def range_sums(read: Callable[[Array], Array], n: int, bounds: Array) -> Array:
    """Add up n entries in the ranges between consecutive `bounds`, (k + 1,), to give (k, m).

    `read(places)` gives the entries, (..., m), at any places. They are added in groups, and those
    in groups again. A range takes the whole groups that it covers, and single entries at its ends.
    """
    starts, ends, parts = bounds[None, :-1], bounds[None, 1:], []
    steps = jnp.arange(2 * _FAN, dtype=jnp.int32)[:, None]
    while n:
        first, last = (starts + _FAN - 1) // _FAN, ends // _FAN
        head = jnp.minimum(first * _FAN, ends) - starts
        places = steps + jnp.where(steps < head, starts, jnp.maximum(first, last) * _FAN - head)
        parts.append(jnp.where((places < ends)[:, :, None], read(places), 0).sum(0))
        n, starts, ends = n // _FAN, first, last
        if n:
            groups = jnp.arange(n * _FAN, dtype=jnp.int32).reshape(n, _FAN)
            read = functools.partial(lookup, read(groups).sum(1))
    return functools.reduce(jnp.add, parts)
