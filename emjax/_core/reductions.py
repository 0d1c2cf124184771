"""Sums over the rows of a data set: by cluster, and as a whole."""

import jax
import jax.numpy as jnp
from jax import Array

from emjax._core.linalg import matmul
from emjax._core.platform import Tuning, tuned
from emjax._core.rows import Rows, sum_blocks

_ROWS_PER_BUCKET = 256
_MOST_ONE_HOT = 256


def add_by_label(tuning: Tuning, values: Array, labels: Array, k: int) -> Array:
    """Add the rows of `values`, (b, m), that share a label: (k, m). Label -1 is left out."""
    if not tuning.scatter:
        members = labels[None] == jnp.arange(k, dtype=labels.dtype)[:, None]
        return matmul(members.astype(values.dtype), values)
    # A scatter adds one row after another. Dealing a cluster's rows over several buckets keeps
    # each running sum short, and so accurate.
    lanes = 1 << (len(labels) // (k * _ROWS_PER_BUCKET)).bit_length()
    buckets = labels * lanes + (jnp.arange(len(labels), dtype=labels.dtype) & (lanes - 1))
    return jax.ops.segment_sum(values, buckets, k * lanes).reshape(k, lanes, -1).sum(1)


@tuned
def group_totals(tuning: Tuning, rows: Rows, groups: Array, like: Array) -> Array:
    """The weighted sum of the rows in each of `len(like)` groups, however many they are."""
    k = len(like)
    tuning = tuning if tuning.scatter else tuning.for_groups(k, _MOST_ONE_HOT)

    def visit(part: Rows, groups: Array) -> Array:
        return add_by_label(tuning, part.weights[:, None] * part.masked(part.x), groups, k)

    return sum_blocks(visit, rows, groups, block=max(k // 8, tuning.block(2 * rows.d)))


@tuned
def column_means(tuning: Tuning, rows: Rows) -> Array:
    anchor = rows.take(rows.shards.argmax(rows.weights))
    weight, offset = sum_blocks(
        lambda part: (part.weights.sum(), part.total(part.x - anchor[None])),
        rows,
        block=tuning.block(2 * rows.d),
    )
    return anchor + offset / weight


@tuned
def average(tuning: Tuning, rows: Rows, values: Array) -> Array:
    """The weighted mean of one value a row."""
    total, weight = sum_blocks(
        lambda part, values: (part.total(values), part.weights.sum()),
        rows,
        values,
        block=tuning.block(1),
    )
    return total / weight
