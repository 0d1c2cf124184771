"""The mean distance from each sparse row to each cluster, for the silhouette."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.linalg import safe_sqrt
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.labels import Groups
from emjax._inputs.sparse import refusal, without_empty_columns
from emjax._kernels.blocks import map_blocks
from emjax._kernels.by_label import add_by_label
from emjax._kernels.centers.sums import assigned_distances, by_cluster, sum_offsets
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Distance, Metric, as_metric
from emjax._kernels.pairs.space import compared_by
from emjax._kernels.sparse.centers import distances, table_of
from emjax._kernels.sparse.products import block_size, unit_rows
from emjax._kernels.validity import check_values
from emjax.metrics._checks import inside_and_nearest

_METRICS = ("euclidean", "l2", "sqeuclidean", "cosine")
_MOST_MEANS = 256  # up to this many clusters, squared distances come from their dense means
_BLOCK = 64  # otherwise, this many rows at a time are made dense and compared with all


def as_sparse_rows(
    x: Data, sample_weight: Data | None, metric: Distance, p: ArrayLike | None
) -> tuple[Rows, Metric]:
    if getattr(metric, "kind", metric) not in _METRICS:
        raise refusal("x", "a metric other than 'euclidean', 'sqeuclidean' and 'cosine'")
    rows = as_rows(x, sample_weight, sparse=True)
    checked = as_metric(metric, p, rows)
    return compared_by(checked, rows), checked


def compacted(rows: Rows) -> Rows:
    """Drop the empty columns, which changes no distance and shrinks the blocks made dense."""
    return rows.replace(x=without_empty_columns(table_of(rows)))


def in_safe_units(rows: Rows) -> tuple[Rows, Array]:
    """Return the rows scaled so that they can be squared, and whether they are valid."""
    valid, magnitude = check_values(rows, least_rows=1)
    rows = rows.cleared()
    x = unit_rows(rows.x) if rows.directional else rows.x * safe_scale(magnitude)
    return Rows(x, rows.weight), valid


@tuned
def mean_distances(
    tuning: Tuning, rows: Rows, metric: Metric, groups: Groups, sizes: Array, shares: Array
) -> tuple[Array, Array]:
    """Return each row's mean distance to its own cluster and to the nearest other, each (n,).

    Both are right up to a common factor. `sizes` is the weight of each cluster, and `shares`, (n,),
    is each row's weight over that of its cluster.
    """
    x, k, is_squared = table_of(rows), groups.slots, metric.kind != "euclidean"
    if is_squared and k <= _MOST_MEANS:
        # A mean of squared distances is that to the cluster's mean, plus the cluster's variance.
        centers = jnp.zeros((k, rows.d), rows.dtype)
        centers = quotient(sum_offsets(rows, centers, groups.codes)[:, :-1], sizes)
        spreads = by_cluster(rows, assigned_distances(rows, centers, groups.codes), groups.codes, k)
        spreads, block = quotient(spreads, sizes)[:, None], block_size(tuning, x, k)

        def to_clusters(part: Rows) -> Array:
            return distances(table_of(part), centers).T + spreads
    else:
        block = _BLOCK

        def to_clusters(part: Rows) -> Array:
            found = distances(x, part.take(jnp.arange(part.n, dtype=jnp.int32)))
            found = found if is_squared else safe_sqrt(found)
            return add_by_label(tuning, shares[:, None] * found, groups.codes, k)

    def visit(part: Rows, labels: Array) -> tuple[Array, Array]:
        return inside_and_nearest(to_clusters(part), labels, sizes)

    return map_blocks(visit, rows, groups.codes, block=block)
