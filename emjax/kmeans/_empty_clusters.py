"""The repair of an empty cluster: it takes the row that is farthest from its own centre.

`fit_stream` does the same over its batches, in `_stream.py`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond, while_loop
from emjax._base.records import all_finite
from emjax._base.rows import Rows, lookup, put
from emjax._base.spare import is_spare, mark_spare
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.partition import Partition
from emjax._kernels.centers.sums import assigned_distances, sum_offsets
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.queue import flagged_indices
from emjax.kmeans._model import KMeans


def repair(rows: Rows, centers: Array, partition: Partition) -> tuple[Array, Array, Partition]:
    """Repair empty clusters, and return the centres, their `sum_offsets` and the partition.

    The caller moves the centres to the means by those sums. In a loop on an accelerator, the sums
    after a repair are left for the next pass to take: the offsets are then 0, and the partition is
    marked `repaired`.
    """
    sums = rows.shards.sum(partition.sums)
    if partition.bounds is None:  # outside a loop
        # A loop of unknown length has no gradient, so after a repair the sums are taken again.
        moved, labels, _ = fill_empty(*lax.stop_gradient((rows, centers, partition.labels, sums)))
        again = functools.partial(sum_offsets, rows, moved, labels)
        return moved, cond(is_empty(centers, sums).any(), again, lambda: sums), partition
    return _repair_in_loop(rows, centers, sums, partition)


@tuned
def _repair_in_loop(
    tuning: Tuning, rows: Rows, old: Array, sums: Array, partition: Partition
) -> tuple[Array, Array, Partition]:
    labels, empty = partition.labels, is_empty(old, sums)
    if tuning.favors_branches():
        # A repair changes labels, so a copy of them is made only inside its branch.
        filled = cond(
            empty.any(), lambda: fill_empty(rows, old, labels, sums)[::2], lambda: (old, sums)
        )
        return *filled, partition
    if tuning.is_launch_bound(rows.n, *old.shape):
        distances = assigned_distances(rows, old, labels)
        centers, labels, repaired = fill_one(rows, old, labels, distances, empty)
    else:
        centers, labels, _ = fill_empty(rows, old, labels, sums[:, -1:], _has_rows)
        repaired = (centers != old).any()
    sums = jnp.hstack([jnp.where(repaired, 0, sums[:, :-1]), sums[:, -1:]])
    return centers, sums, dataclasses.replace(partition, labels=labels, repaired=repaired)


def _has_rows(rows: Rows, centers: Array, labels: Array) -> Array:
    """Return a column, (k, 1), that is positive for the clusters that have a present row."""
    found = put(jnp.zeros(len(centers), rows.dtype), jnp.where(rows.present, labels, -1), 1)
    return rows.shards.sum(found[:, None])


def revive_empty(model: KMeans, rows: Rows) -> KMeans:
    """Move the centres that no row is nearest to, for methods that could never bring them back."""

    # A centre that arrives may take all the rows of another.
    def revive(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, centers, _ = carry
        moved, _, _ = fill_empty(rows, centers, nearest(rows, centers))
        return count + 1, moved, (moved != centers).any()

    start = (jnp.int32(0), model.centers, all_finite(model))
    k = len(model.centers)
    _, centers, _ = while_loop(lambda carry: carry[2] & (carry[0] < k), revive, start)
    return KMeans(centers, model.counts)


def is_empty(centers: Array, sums: Array) -> Array:
    """Flag the clusters that are not spare and have no weight, by the last column of `sums`."""
    return (sums[:, -1] == 0) & ~is_spare(centers)


def fill_one(
    rows: Rows, centers: Array, labels: Array, distances: Array, empty: Array
) -> tuple[Array, Array, Array]:
    """Give the first `empty` cluster the row that is farthest from its centre, with all its copies.

    `distances`, (n,), are the squared distances of the rows from their centres. Returns the
    centres, the labels, and whether a cluster was filled.
    """
    distances = rows.masked(distances)
    # Under vmap this also runs on invalid rows, which are no copy even of themselves.
    farthest = rows.shards.argmax(jnp.where(jnp.isnan(distances), jnp.inf, distances))
    distance, place = rows.shards.read(distances, farthest), lax.argmax(empty, 0, jnp.int32)
    row = rows.take(farthest)
    copies = assigned_distances(rows, row[None], None) == 0
    filled = (
        empty.any() & (distance > 0) & (distance < jnp.inf) & rows.shards.read(copies, farthest)
    )
    is_place = jnp.arange(len(centers), dtype=jnp.int32) == place
    centers = jnp.where(filled & is_place[:, None], row[None], centers)
    return centers, jnp.where(filled & copies, place, labels), filled


def fill_empty(
    rows: Rows,
    centers: Array,
    labels: Array,
    sums: Array | None = None,
    add_up: Callable[[Rows, Array, Array], Array] = sum_offsets,
) -> tuple[Array, Array, Array]:
    """Repeat `fill_one` until no cluster is empty, or none can be filled.

    Returns the centres, the labels, and their sums by `add_up`, whose last column must be 0 for an
    empty cluster. The first trip of the loop only measures the distances, and each later one
    settles a cluster for good. Usually there are no trips.
    """

    def any_to_fill(carry: tuple[Array, ...]) -> Array:
        centers, _, sums, _, _, possible = carry
        return is_empty(centers, sums).any() & possible

    def fill(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, old, sums, distances, is_first, _ = carry
        moved, labels, filled = fill_one(rows, centers, old, distances, is_empty(centers, sums))
        # These are measured from the old centres, so that XLA can read the rows once for them and
        # for the search for copies.
        distances = jnp.where(labels == old, assigned_distances(rows, centers, old), 0)
        return (
            moved,
            labels,
            add_up(rows, moved, labels),
            distances,
            jnp.bool_(False),
            filled | is_first,
        )

    sums = add_up(rows, centers, labels) if sums is None else sums
    distances, true = jnp.zeros(rows.n, rows.dtype), jnp.bool_(True)
    start: tuple[Array, ...] = centers, labels, sums, distances, true, true
    centers, labels, sums, *_ = while_loop(any_to_fill, fill, start)
    return centers, labels, sums


def fill_many(rows: Rows, centers: Array, labels: Array, counts: Array) -> tuple[Array, Array]:
    """Fill any number of empty clusters at once, each with the farthest row of another cluster.

    That takes a few passes where `fill_empty` takes two for each. The rows must be on one device.
    Returns the centres and the labels; those that were the nearest centres still are.
    """
    k = len(centers)

    def fill(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, centers, labels, is_empty = carry
        distances = assigned_distances(rows, centers, labels)
        index, reach = farthest_members(rows, distances, labels, k)
        donors, places = jnp.argsort(-reach), flagged_indices(is_empty, k + 1)[0][:k]
        places = jnp.where(lookup(reach, donors) > 0, places, k)
        taken = rows.take(lookup(index, donors))
        # The spare centres come last, where a search skips them.
        winners = nearest(rows, mark_spare(taken, places == k))
        offers, rivals = assigned_distances(rows, taken, winners), lookup(places, winners)
        moves = (rivals < k) & ((offers < distances) | ((offers == distances) & (rivals < labels)))
        labels = jnp.where(moves, rivals, labels)
        is_empty = (_has_rows(rows, centers, labels)[:, 0] == 0) & (places < k).any()
        return count + 1, put(centers, places, taken), labels, is_empty

    start: tuple[Array, ...] = jnp.int32(0), centers, labels, counts == 0
    return while_loop(lambda carry: carry[3].any() & (carry[0] < k), fill, start)[1:3]  # type: ignore[return-value]


def farthest_members(rows: Rows, distances: Array, labels: Array, k: int) -> tuple[Array, Array]:
    """Return the first row of each cluster with the greatest of the `distances`, and that: (k,)."""
    labels = jnp.where(rows.present, labels, k)
    reach = jnp.maximum(jax.ops.segment_max(distances, labels, k), 0)
    is_farthest = distances >= lookup(reach, labels)
    numbers = jnp.where(is_farthest, jnp.arange(rows.n, dtype=jnp.int32), rows.n - 1)
    return jnp.minimum(jax.ops.segment_min(numbers, labels, k), rows.n - 1), reach
