"""Moving many centres at once: each leaves a place where it is little needed, to halve a cluster.

That mends the borders of coarse cells, where two cells have both put a seed. It also keeps the
clusters below a size, if one is asked for.
"""

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import squared_norms
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup, put
from emjax._kernels.centers.sums import assigned_distances, sum_offsets
from emjax.kmeans._empty_clusters import farthest_members
from emjax.kmeans._model import KMeans

# Later updates add to the gain of a cut and take from the cost of a merge.
_OPTIMISM = 1.5
_PARTNERS = 4
# A merge that fills more than this share of the limit would soon need a swap itself. So it counts
# as so many times more costly.
_ROOMY, _LAST_RESORT = 0.6, 1e6


def swap_centers(
    model: KMeans, rows: Rows, labels: Array, lists: Array, limit: Array | float, for_gain: Array
) -> tuple[Array, Array, Array]:
    """Halve the clusters that weigh more than `limit`, and if `for_gain`, those where that pays.

    A cluster that gives up its centre joins one of the first on its `lists`, (k, m), of nearby
    centres. Returns the centres, the labels, and whether any centre has moved.
    """
    centers, sizes = model.centers, model.counts
    k, numbers = len(sizes), jnp.arange(len(sizes), dtype=jnp.int32)
    upper, lower, is_upper, gains = _halves(model, rows, labels)
    is_large = (sizes > limit) & (gains > 0)
    halved = jnp.lexsort((-jnp.where(is_large, sizes, gains), ~is_large)).astype(jnp.int32)

    partners, shares, rises = _merges(model, lists[:, :_PARTNERS], limit)
    spared = jnp.argsort(rises).astype(jnp.int32)

    pays = for_gain & (_OPTIMISM * lookup(gains, halved) > lookup(rises, spared))
    is_made = (pays | lookup(is_large, halved)) & (lookup(rises, spared) < jnp.inf)
    heirs = lookup(partners, spared)
    # No cluster takes part in two swaps.
    uses = (
        jnp.zeros(k, jnp.int32)
        .at[jnp.stack([halved, spared, heirs])]
        .add(is_made[None].astype(jnp.int32))
    )
    is_made &= (lookup(uses, spared) == 1) & (lookup(uses, heirs) == 1)

    ends = lookup(centers, spared), lookup(centers, heirs)
    merged = ends[1] + lookup(shares, spared)[:, None] * (ends[0] - ends[1])
    moves = jnp.stack([lookup(lower, halved), lookup(upper, halved), merged])
    places = jnp.where(is_made[None], jnp.stack([halved, spared, heirs]), k)
    after_merges = put(numbers, places[1], heirs)
    if_upper = put(after_merges, places[0], spared)
    moved = jnp.where(is_upper, lookup(if_upper, labels), lookup(after_merges, labels))
    return put(centers, places, moves), jnp.where(labels < 0, labels, moved), is_made.any()


def _merges(model: KMeans, lists: Array, limit: Array | float) -> tuple[Array, Array, Array]:
    """Choose for each cluster a listed one to join, no two the same.

    Returns those partners, each cluster's share of the joint weight, and the rise in inertia, all
    (k,). The rise is infinite for a cluster that must keep its centre.
    """
    centers, sizes = model.centers, model.counts
    numbers = jnp.arange(len(sizes), dtype=jnp.int32)
    others = lookup(sizes, lists)
    joined = sizes[:, None] + others
    rises = quotient(sizes[:, None] * others, joined)
    rises *= squared_norms(centers[:, None] - lookup(centers, lists))
    is_allowed = (lists != numbers[:, None]) & (joined <= limit)
    rises *= jnp.where(joined > _ROOMY * limit, _LAST_RESORT, 1).astype(rises.dtype)
    rises = jnp.where(is_allowed, rises, jnp.inf)
    partners, rises = lists[numbers, rises.argmin(1)], rises.min(1)
    # A merge is kept if it is the cheapest of those that either of its clusters is in.
    ranks = jnp.argsort(jnp.argsort(rises)).astype(jnp.int32)
    cheapest = jnp.minimum(ranks, jax.ops.segment_min(ranks, partners, len(sizes)))
    is_kept = (ranks == cheapest) & (ranks == lookup(cheapest, partners))
    shares = quotient(sizes, sizes + lookup(sizes, partners))
    return partners, shares, jnp.where(is_kept, rises, jnp.inf)


def _halves(model: KMeans, rows: Rows, labels: Array) -> tuple[Array, Array, Array, Array]:
    """Cut each cluster through its centre, across the direction of its farthest row.

    Returns the means of the upper and the lower halves, (k, d); which rows lie in an upper one,
    (n,); and what each cut takes off the inertia, (k,), which is 0 if a half is empty.
    """
    centers, k = model.centers, len(model.centers)
    distances = assigned_distances(rows, centers, labels)
    index, reach = farthest_members(rows, distances, labels, k)
    # By the law of cosines, these rows make an acute angle with the farthest one.
    is_upper = assigned_distances(rows, rows.take(index), labels) < distances + lookup(
        reach, labels
    )
    sums = sum_offsets(rows, centers, jnp.where(is_upper, labels, -1))
    offsets, above = sums[:, :-1], sums[:, -1]
    below = model.counts - above
    up, down = quotient(offsets, above), quotient(offsets, below)
    gains = jnp.where(below > 0, (offsets * (up + down)).sum(1), 0)
    return centers + up, centers - down, is_upper, gains
