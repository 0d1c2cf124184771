"""Means, variances and distances over the entries that were observed; NaN marks the others."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._kernels import native
from emjax._kernels.blocks import sum_blocks
from emjax._kernels.by_label import add_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import positive_sum
from emjax._kernels.sparse import centers as sparse


def observed(x: Array) -> tuple[Array, Array]:
    """Return x with 0 in its gaps, and a mask of x's type that is 1 where x was observed."""
    seen = ~jnp.isnan(x)
    return jnp.where(seen, x, 0), seen.astype(x.dtype)


def partial_distances(x: Array, centers: Array) -> Array:
    """Return squared distances, (k, b), each over the columns that the row has observed."""
    return positive_sum(observed(x.T[None] - centers[:, :, None])[0] ** 2, 1)


def observed_means(rows: Rows, labels: Array, defaults: Array) -> Array:
    """Return each cluster's mean in each column, (k, d), or `defaults` if it observed none."""
    if rows.is_sparse:
        sums = sparse.sum_offsets(rows, defaults, labels)
        return defaults + quotient(sums[:, :-1], sums[:, -1])
    return defaults + quotient(*_sums_by_cluster(rows, labels, defaults, Partial(jnp.positive)))


def observed_squares(rows: Rows, labels: Array, centers: Array) -> list[Array]:
    """Return the weighted sum of squared offsets and the observed weight, each (k, d)."""
    return _sums_by_cluster(rows, labels, centers, Partial(jnp.square))


@tuned
def _sums_by_cluster(
    tuning: Tuning, rows: Rows, labels: Array, centers: Array, term: Partial
) -> list[Array]:
    """Return Σ w term(x - centre) and Σ w over each cluster's observed entries, each (k, d)."""

    def visit(part: Rows, labels: Array) -> list[Array]:
        offsets, seen = observed(part.masked(part.x - lookup(centers, labels)))
        terms = (part.weights[:, None] * summands for summands in (term(offsets), seen))
        return [add_by_label(tuning, summands, labels, len(centers)) for summands in terms]

    return sum_blocks(visit, rows, labels, block=tuning.block(4 * rows.d))


def observed_variances(rows: Rows, labels: Array, centers: Array) -> Array:
    """Return the mean square of the rows' offsets from their centres in each column, (d,)."""
    if rows.is_sparse:
        sums = sparse.sum_squares(rows, centers, labels).sum(0)
        return quotient(sums[:-1], sums[-1])
    return quotient(*rows.shards.sum(_squares(rows.local, labels, centers)))


def _native_squares(rows: Rows, labels: Array, centers: Array) -> tuple[Array, ...]:
    result = native.shaped(rows.dtype, rows.d)
    return tuple(native.call("squares", [result, result], *native.operands(rows), centers, labels))


@with_native(_native_squares)
def _squares(rows: Rows, labels: Array, centers: Array) -> tuple[Array, ...]:
    return tuple(by_cluster.sum(0) for by_cluster in observed_squares(rows, labels, centers))


def column_moments(rows: Rows) -> tuple[Array, Array]:
    """Return the mean and the variance of the observed entries of each column, each (d,)."""
    one_cluster = jnp.zeros(rows.n, jnp.int32)
    if rows.is_sparse:
        anchor = rows.take(0 if rows.weight is None else rows.shards.argmax(rows.present))
    else:
        first = jax.vmap(rows.shards.argmax, 1)(rows.present[:, None] & ~jnp.isnan(rows.x))
        anchor = rows.scaled(jax.vmap(rows.shards.read, (1, 0))(rows.x, first))
    means = observed_means(rows, one_cluster, jax.lax.stop_gradient(anchor)[None])
    return means[0], observed_variances(rows, one_cluster, means)


def column_ranges(rows: Rows) -> tuple[Array, Array]:
    """Return the least and the greatest observed entry of each column, (d,), with no derivative."""
    rows = jax.lax.stop_gradient(rows)
    seen = rows.present[:, None] & ~jnp.isnan(rows.x)
    low = rows.shards.min(jnp.where(seen, rows.x, jnp.inf).min(0))
    return low, rows.shards.max(jnp.where(seen, rows.x, -jnp.inf).max(0))
