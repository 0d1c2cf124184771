"""The passes of `_kernels.centers`, for sparse rows and dense centres."""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import Size
from emjax._base.rows import Rows, lookup
from emjax._base.sparse import Sparse
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum
from emjax._kernels.sparse.entries import Entries, sum_by_row, sum_entries, sum_unstored
from emjax._kernels.sparse.products import block_size, by_pairs, call


def table_of(rows: Rows) -> Sparse:
    """Return the `Sparse` table of the rows, in their scaled units."""
    return cast(Sparse, rows.scaled(rows.x))


def _by_differences(tuning: Tuning, x: Sparse, centers: Array, labels: Array | None) -> Array:
    """Return squared distances to all centres, (n, k), or to those of `labels`, (n, 1)."""

    def square(entries: Entries, center_values: Array) -> Array:
        return (entries.values[:, None] - center_values) ** 2

    stored = sum_by_row(tuning, square, x, centers, labels)
    return stored + sum_unstored(tuning, x, centers**2, labels)


@with_native(functools.partial(by_pairs, "distances"))
@tuned
def distances(tuning: Tuning, x: Sparse, centers: Array) -> Array:
    """Return the squared distance from each row to each centre, (n, k)."""
    return _by_differences(tuning, x, centers, None)


def nearest(rows: Rows, centers: Array) -> Array:
    x = table_of(rows)
    labels = _nearest(x, centers)
    return jnp.where(x.factors > 0, labels, -1) if rows.directional else labels


def _native_nearest(x: Sparse, centers: Array) -> Array:
    return call("nearest", [native.shaped(np.int32, len(x))], x, centers)[0]


@with_native(_native_nearest)
@tuned
def _nearest(tuning: Tuning, x: Sparse, centers: Array) -> Array:
    def visit(part: Rows) -> Array:
        return first_minimum(_by_differences(tuning, table_of(part), centers, None).T)

    return map_blocks(visit, Rows(cast(Array, x)), block=block_size(tuning, x, len(centers)))


def assigned_distances(rows: Rows, centers: Array, labels: Array | None) -> Array:
    return _assigned_distances(table_of(rows), centers, jnp.maximum(_all_labels(rows, labels), 0))


def _native_assigned_distances(x: Sparse, centers: Array, labels: Array) -> Array:
    result = native.shaped(x.dtype, len(x))
    return call("own_distances", [result], x, centers, labels)[0]


@with_native(_native_assigned_distances)
@tuned
def _assigned_distances(tuning: Tuning, x: Sparse, centers: Array, labels: Array) -> Array:
    return _by_differences(tuning, x, centers, labels)[:, 0]


def inertia_and_counts(rows: Rows, centers: Array, labels: Array | None) -> tuple[Array, Array]:
    counts = sum_by_label(rows.weights, _all_labels(rows, labels), len(centers))
    return rows.total(assigned_distances(rows, centers, labels)), counts


def sum_offsets(rows: Rows, centers: Array, labels: Array | None) -> Array:
    return _sum_offsets(table_of(rows), rows.weights, centers, _all_labels(rows, labels))


def sum_squares(rows: Rows, centers: Array, labels: Array | None) -> Array:
    """Return Σ w (x - centre)² by cluster and column, with Σ w as a last column: (k, d + 1)."""
    return _sum_powers(table_of(rows), rows.weights, centers, _all_labels(rows, labels), Size(2))


def _native_offsets(x: Sparse, *given: Array) -> Array:
    result = native.shaped(x.dtype, len(given[1]), x.d + 1)
    return call("offsets", [result], x, *given)[0]


@with_native(_native_offsets)
def _sum_offsets(x: Sparse, weights: Array, centers: Array, labels: Array) -> Array:
    return _sum_powers(x, weights, centers, labels, Size(1))


@tuned
def _sum_powers(
    tuning: Tuning, x: Sparse, weights: Array, centers: Array, labels: Array, power: Size
) -> Array:
    """Return Σ w (x - centre)^power by cluster and column, and then Σ w: (k, d + 1).

    Only the stored entries are visited. The rest of a cluster's weight in a column is at x = 0.
    """
    k, d = centers.shape

    def terms(entries: Entries) -> tuple[Array, Array]:
        slots = lookup(labels, entries.rows) * d + entries.columns
        offsets, row_weights = (
            entries.values - lookup(centers.ravel(), slots),
            lookup(weights, entries.rows),
        )
        return slots, jnp.stack([row_weights * offsets ** int(power), row_weights], 1)

    x, counts = x.only((weights > 0) & (labels >= 0)), sum_by_label(weights, labels, k)[:, None]
    stored, seen = sum_entries(tuning, terms, x, k * d, 2).T.reshape(2, k, d)
    return jnp.hstack([stored + (counts - seen) * (-centers) ** int(power), counts])


def _all_labels(rows: Rows, labels: Array | None) -> Array:
    return jnp.zeros(rows.n, jnp.int32) if labels is None else labels
