"""Sums over the rows of a data set: by cluster, and as a whole.

Where a pass takes `labels`, None puts every row in cluster 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.linalg import matmul
from emjax._base.rows import Centered, Rows, lookup
from emjax._inputs.labels import Groups
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks, sum_blocks
from emjax._kernels.by_label import add_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.sparse import centers as sparse


def sum_offsets(rows: Rows, centers: Array, labels: Array | None) -> Array:
    """Return Σ w (x - centre) for each cluster, with Σ w as a last column: (k, d + 1).

    Offsets stay small, and so accurate, where sums of x would not.
    """
    if rows.is_sparse:
        return sparse.sum_offsets(rows, centers, labels)
    return rows.shards.sum(_sum_offsets(rows.local, centers, labels))


def inertia_and_counts(rows: Rows, centers: Array, labels: Array | None) -> tuple[Array, Array]:
    """Return the inertia, and the weight in each cluster, (k,)."""
    if rows.is_sparse:
        return sparse.inertia_and_counts(rows, centers, labels)
    return rows.shards.sum(_measure(rows.local, centers, labels))


def assigned_distances(rows: Rows, centers: Array, labels: Array | None) -> Array:
    """Return the squared distance from each row to the centre that its label names, (n,)."""
    return (sparse.assigned_distances if rows.is_sparse else _assigned_distances)(
        rows, centers, labels
    )


def column_means(rows: Rows) -> Array:
    """Return the weighted mean of the rows, (d,), adding offsets from one row for accuracy."""
    anchor = rows.take(rows.shards.argmax(rows.weights) if rows.is_weighted else 0)
    sums = sum_offsets(rows, anchor[None], None)[0]
    return anchor + sums[:-1] / sums[-1]


@tuned
def scatter_matrix(tuning: Tuning, rows: Rows, mean: Array) -> Array:
    """Return Σ w (x - mean)(x - mean)ᵀ, (d, d)."""

    def visit(part: Rows) -> Array:
        offsets = part.masked(part.x - mean[None])
        return matmul(offsets.T * part.weights[None], offsets)

    return sum_blocks(visit, rows, block=tuning.block(2 * rows.d))


def mean_square(rows: Centered) -> Array:
    """Return the mean squared distance of the rows from their origin.

    If the origin is their mean, this is the total variance.
    """
    total, weight = inertia_and_counts(rows, rows.origin[None], None)
    return total / weight[0]


def add_offsets(tuning: Tuning, part: Rows, centers: Array, labels: Array | None) -> Array:
    """Return the `sum_offsets` of one block of rows, (k, d + 1)."""
    # A column of ones lets one sum take the weights as well.
    offsets = jnp.pad(_offsets(part, centers, labels), ((0, 0), (0, 1)), constant_values=1)
    return add_by_label(tuning, part.masked(offsets) * part.weights[:, None], labels, len(centers))


def group_sizes(groups: Groups, weights: Array) -> Array:
    return group_totals(groups, jnp.ones_like(weights)[:, None], weights)[:, 0]


@tuned
def group_totals(tuning: Tuning, groups: Groups, values: Array, weight: Array | None) -> Array:
    """Return the weighted sum of `values`, (n, m), in each group: (slots, m)."""
    rows, k = Rows(values, weight), groups.slots

    def visit(part: Rows, groups: Array) -> Array:
        return add_by_label(tuning, part.weights[:, None] * part.masked(part.x), groups, k)

    return sum_blocks(visit, rows, groups.codes, block=max(k // 8, tuning.block(2 * rows.d)))


@tuned
def average(tuning: Tuning, rows: Rows, values: Array) -> Array:
    """Return the weighted mean of `values`, (n,)."""
    total, weight = sum_blocks(
        lambda part, values: (part.total(values), part.weights.sum()),
        rows,
        values,
        block=tuning.block(1),
    )
    return total / weight


def _block_size(tuning: Tuning, rows: Rows) -> int:
    """Return the rows in a block of offsets; an accelerator adds them without storing them."""
    return tuning.block(1 + rows.d // 8 if tuning.launches else 4 * rows.d)


def _offsets(part: Rows, centers: Array, labels: Array | None) -> Array:
    return part.x - (centers[:1] if labels is None else lookup(centers, labels))


def _native_offsets(rows: Rows, centers: Array, labels: Array | None) -> Array:
    sums = native.shaped(rows.dtype, len(centers), rows.d + 1)
    given = *native.operands(rows), centers, native.optional(labels, np.int32)
    return native.call("offsets", [sums], *given)[0]


@with_native(_native_offsets)
@tuned
def _sum_offsets(tuning: Tuning, rows: Rows, centers: Array, labels: Array | None) -> Array:
    def visit(part: Rows, labels: Array | None) -> Array:
        return add_offsets(tuning, part, centers, labels)

    return sum_blocks(visit, rows, labels, block=_block_size(tuning, rows))


def _native_measure(by_row: bool) -> Callable[..., Any]:
    """Make the native body of `_assigned_distances` if `by_row`, and else that of `_measure`."""

    def body(rows: Rows, centers: Array, labels: Array | None) -> Any:
        shapes = (), (len(centers),), (rows.n * by_row,)
        inertia, counts, distances = native.call(
            "measure",
            [native.shaped(rows.dtype, *shape) for shape in shapes],
            *native.operands(rows),
            centers,
            native.optional(labels, np.int32),
        )
        return distances if by_row else (inertia, counts)

    return body


@with_native(_native_measure(by_row=False))
@tuned
def _measure(
    tuning: Tuning, rows: Rows, centers: Array, labels: Array | None
) -> tuple[Array, Array]:
    def visit(part: Rows, labels: Array | None) -> tuple[Array, Array]:
        counts = add_by_label(tuning, part.weights[:, None], labels, len(centers))[:, 0]
        return part.total((part.masked(_offsets(part, centers, labels)) ** 2).sum(1)), counts

    return sum_blocks(visit, rows, labels, block=_block_size(tuning, rows))


@with_native(_native_measure(by_row=True))
@tuned
def _assigned_distances(tuning: Tuning, rows: Rows, centers: Array, labels: Array | None) -> Array:
    return map_blocks(
        lambda part, labels: (_offsets(part, centers, labels) ** 2).sum(1),
        rows,
        labels,
        block=_block_size(tuning, rows),
    )


def by_cluster(rows: Rows, values: Array, labels: Array, k: int) -> Array:
    """Return the weighted sum of `values`, (n,), in each of k clusters: (k,)."""
    column = Rows(values[:, None], rows.weight, shards=rows.shards)
    return sum_offsets(column, jnp.zeros((k, 1), rows.dtype), labels)[:, 0]


def shared_offsets(
    tuning: Tuning, part: Centered, centers: Array, shares: Array, labels: Array
) -> Array:
    """Return `add_offsets` for rows that are divided among the clusters by `shares`, (k, b).

    Most shares are added by a matrix product about the origin. That product cancels, so a row's
    largest share, whose cluster `labels` names, is added as an offset from the centre instead.
    """
    shares = part.masked(shares.T).T * part.weights[None]
    is_main = labels[None] == jnp.arange(len(centers), dtype=jnp.int32)[:, None]
    main = part.replace(weight=jnp.where(is_main, shares, 0).sum(0))
    rest = jnp.where(is_main, 0, shares)
    counts = rest.sum(1, keepdims=True)
    offsets = matmul(rest, part.masked(part.x - part.origin[None]))
    offsets -= counts * (centers - part.origin[None])
    return add_offsets(tuning, main, centers, labels) + jnp.hstack([offsets, counts])
