"""The cluster that would serve each row best, once the centres have followed the row there.

A row pulls its own centre towards itself. With many columns and few rows in a cluster, as among
short documents, that pull alone makes the centre its nearest, and so Lloyd's steps stall.
"""

import jax.numpy as jnp
from jax import Array

from emjax._base.records import record, static
from emjax._base.rows import Centered, Rows
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum
from emjax._kernels.sparse import centers as sparse
from emjax._kernels.sparse.products import block_size

_LEAST_SIZE = 0.5  # of the mean size; a row that would join a lighter cluster is priced as for this


@record
class Clusters:
    """These are the centres of a partition, (k, d), and how firmly its rows hold each in place.

    Attributes:
        sizes: The weight of each cluster, (k,); on the sphere, the length of the sum of its rows.
        on_sphere: Whether rows and centres have length 1.
    """

    centers: Array
    sizes: Array
    on_sphere: bool = static()


@tuned
def best_moves(tuning: Tuning, rows: Centered, clusters: Clusters, labels: Array) -> Array:
    """Return the cluster in which each row would add least to the inertia if it alone moved, (n,).

    A weight above 1 stands for copies of the row, of which one moves. No row joins an empty
    cluster, and none leaves a cluster that it has to itself.
    """
    centers, true_sizes = clusters.centers, clusters.sizes[:, None]
    # A light cluster is cheap for any one row to join, but not for all the rows that would.
    floored = jnp.maximum(true_sizes, _LEAST_SIZE * true_sizes.mean())
    places = jnp.arange(len(centers), dtype=jnp.int32)[:, None]

    def visit(part: Rows, labels: Array, weights: Array) -> Array:
        if part.is_sparse:
            distances = sparse.distances(sparse.table_of(part), centers).T
        else:
            distances = squared_distances(tuning, part, centers)
        is_own = labels[None] == places
        sizes = jnp.where(is_own, true_sizes, floored)
        change = jnp.where(is_own, -weights[None], weights[None])
        after = sizes + change
        if clusters.on_sphere:
            length = jnp.sqrt(jnp.maximum(after**2 - change * sizes * distances, 0))
            after = (after + length) / 2
        can_follow = (after > 0) & (true_sizes > 0)
        costs = distances * sizes / jnp.where(can_follow, after, 1)
        return first_minimum(jnp.where(can_follow, costs, jnp.where(is_own, 0, jnp.inf)))

    k = len(centers)
    block = (
        block_size(tuning, sparse.table_of(rows), k)
        if rows.is_sparse
        else tuning.block(2 * k + rows.d)
    )
    return map_blocks(visit, rows, labels, jnp.minimum(rows.weights, 1), block=block)
