"""Products of sparse rows with dense tables, and the sizes of the rows."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base import linalg
from emjax._base.records import quotient
from emjax._base.rows import lookup
from emjax._base.sparse import Sparse, Table
from emjax._kernels import native
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.sparse.entries import Entries, fold_entries, sum_by_row, sum_entries


def call(name: str, results: Sequence[Any], x: Sparse, *arrays: Array) -> Sequence[Array]:
    """Call the native body `sparse_<name>` with the arrays of x, followed by `arrays`."""
    given = x.values, x.columns, x.starts, x.ends, x.factors, *arrays
    return native.call(f"sparse_{name}", results, *given)


def by_pairs(name: str, x: Sparse, table: Array) -> Array:
    """Call a native body that gives a number for each row of x and each of `table`: (n, k)."""
    return call(name, [native.shaped(x.dtype, len(x), len(table))], x, table)[0]


def block_size(tuning: Tuning, x: Sparse, k: int) -> int:
    """Return how many rows make a block, when each has k results.

    A block must be long enough to repay the k·d work on the table, which every block repeats.
    """
    return max(tuning.block(k), x.d, x.entries // k)


@with_native(functools.partial(by_pairs, "product"))
@tuned
def product(tuning: Tuning, x: Sparse, table: Array) -> Array:
    """Return x · tableᵀ, (n, k), for a table, (k, d)."""
    return sum_by_row(tuning, lambda entries, found: entries.values[:, None] * found, x, table)


def _native_weighted_sums(x: Sparse, weights: Array) -> Array:
    result = native.shaped(x.dtype, len(weights), x.d)
    return call("sums", [result], x, weights)[0]


@with_native(_native_weighted_sums)
@tuned
def weighted_sums(tuning: Tuning, x: Sparse, weights: Array) -> Array:
    """Return weights · x, (k, d), for weights, (k, n), and finite rows."""
    by_row = weights.T

    def terms(entries: Entries) -> tuple[Array, Array]:
        return entries.columns, entries.values[:, None] * lookup(by_row, entries.rows)

    return sum_entries(tuning, terms, x, x.d, len(weights)).T


class RowSizes(NamedTuple):
    """The sum, the sum of squares and the largest magnitude of each row's entries, each (n,).

    `largest` is infinity for a row with NaN, and has no derivative.
    """

    totals: Array
    squares: Array
    largest: Array


def _native_row_sizes(x: Sparse) -> RowSizes:
    return RowSizes(*call("sizes", 3 * [native.shaped(x.dtype, len(x))], x))


@with_native(_native_row_sizes)
@tuned
def row_sizes(tuning: Tuning, x: Sparse) -> RowSizes:
    def powers(entries: Entries) -> tuple[Array, Array]:
        return entries.rows, jnp.stack([entries.values, entries.values**2], 1)

    def enlarge(largest: Array, entries: Entries) -> Array:
        sizes = jnp.where(jnp.isnan(entries.values), jnp.inf, jnp.abs(entries.values))
        return largest.at[entries.rows].max(sizes[:, None], mode="drop")

    largest = fold_entries(tuning, enlarge, jnp.zeros((len(x), 1), x.dtype), lax.stop_gradient(x))
    return RowSizes(*sum_entries(tuning, powers, x, len(x), 2).T, largest[:, 0])  # type: ignore[call-arg]


def unit_rows(x: Table) -> Table:
    """Divide dense or sparse rows by their lengths. A sparse row of zeros gets the factor 0."""
    if not isinstance(x, Sparse):
        return linalg.unit_length(x)
    largest, ones = lax.stop_gradient(row_sizes(x).largest), jnp.ones_like(x.factors)
    x *= quotient(ones, largest)
    x *= quotient(ones, linalg.safe_sqrt(row_sizes(x).squares))
    # A row that is not zero, but whose factor has underflowed to 0, is marked invalid by NaN.
    return x * jnp.where((largest > 0) & (x.factors == 0), jnp.nan, ones)
