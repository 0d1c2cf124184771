"""The seeding "overcluster": settle twice as many centres as are wanted, and merge them down to k.

Among 2k centres, every group in the data is likely to get one. Ward's merges then remove those that
are needed least. Rows move by Hartigan's rule, which does not stall where Lloyd's does, but all at
once, so that a step is a pass.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.linalg import squared_norms
from emjax._base.records import quotient
from emjax._base.rows import Centered, Rows, lookup
from emjax._base.sparse import Sparse
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.seeding import kmeans_plus_plus
from emjax._kernels.centers.distances import product_distances, squared_distances
from emjax._kernels.centers.moves import Clusters, best_moves
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import sum_offsets
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.queue import flagged_indices
from emjax.kmeans._coreset import covering_sample, sample_size
from emjax.kmeans._model import moved_to_means

_SURPLUS = 2  # centres at first, for each that is wanted
_STEPS_BEFORE, _STEPS_AFTER = 12, 20  # the most steps before the merges, and after them


def merged_centers(key: Array, rows: Centered, k: int) -> Array:
    """Choose k centres, (k, d). Many rows are stood in for by a sample."""
    rows, on_sphere = lax.stop_gradient(rows), rows.directional
    if sample_size(rows, k):
        seeds, rows = covering_sample(key, rows, k, _SURPLUS * k)
        # The weights of a sample are no copies, so each of its rows moves as a whole.
        rows = rows.replace(weight=rows.weights / rows.shards.max(rows.weights.max()))
    else:
        seeds = kmeans_plus_plus(key, rows, _SURPLUS * k)
    clusters, labels = _settled(rows, seeds, nearest(rows, seeds), on_sphere, _STEPS_BEFORE)
    distances = _distances_between(rows, clusters.centers)
    kept, groups = _merged(distances, clusters.sizes, k)
    centers, labels = clusters.centers[kept], lookup(groups, labels)
    return _settled(rows, centers, labels, on_sphere, _STEPS_AFTER)[0].centers


def restarts_for(problem: Problem, n_init: int | None) -> int:
    """Count the restarts of a fit. With this seeding, a sparse row costs what its entries do."""
    is_used = problem.start.method == "overcluster"
    return count_restarts(problem, n_init, stored_width(problem.rows) if is_used else None)


def stored_width(rows: Rows) -> int:
    """Return how many columns a dense table would need to cost as much as these rows.

    An accelerator runs restarts side by side, and there the memory of more would not be repaid.
    """
    if not isinstance(rows.x, Sparse) or jax.default_backend() != "cpu":
        return rows.d
    return 1 + (rows.x.entries + rows.d) // rows.n


def _settled(
    rows: Centered, centers: Array, labels: Array, on_sphere: bool, steps: int
) -> tuple[Clusters, Array]:
    """Refit the clusters and move the rows, until none moves or the steps run out."""

    def step(carry: tuple) -> tuple:
        count, clusters, labels, _ = carry
        means = moved_to_means(clusters.centers, sum_offsets(rows, clusters.centers, labels))
        centers, sizes = means.centers, means.counts
        if on_sphere:
            lengths = jnp.sqrt(squared_norms(centers))
            # Rows that cancel out are served equally well by the direction that they had.
            centers, sizes = quotient(centers, lengths, clusters.centers), sizes * lengths
        clusters = Clusters(centers, sizes, on_sphere)
        moved = best_moves(rows, clusters, labels)
        has_moved = rows.shards.any((moved != labels) & rows.present)
        return checkpoint(count + 1), clusters, moved, has_moved

    first = Clusters(centers, jnp.zeros(len(centers), rows.dtype), on_sphere)
    start = jnp.int32(0), first, labels, jnp.bool_(True)
    return while_loop(lambda carry: carry[3] & (carry[0] < steps), step, start)[1:3]


@tuned
def _distances_between(tuning: Tuning, rows: Centered, centers: Array) -> Array:
    points = Rows(centers).about(rows.origin)
    if rows.is_sparse:  # with so many columns, the bound on rounding would doubt every pair
        return jnp.maximum(product_distances(points, centers), 0)
    return squared_distances(tuning, points, centers)


def _merged(distances: Array, sizes: Array, k: int) -> tuple[Array, Array]:
    """Merge m clusters by Ward's rule until k are left, given their squared distances, (m, m).

    Returns one of the clusters in each group, (k,), and the group of each cluster, (m,).
    """
    m = len(sizes)
    places = jnp.arange(m, dtype=jnp.int32)

    # A merge makes no other one cheaper, so the cost that a cluster last had is a lower bound. A
    # trip prices the cluster with the lowest bound again, and merges it if that bound still holds.
    def trip(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, distances, sizes, owners, bounds = carry
        first = lax.argmin(bounds, 0, jnp.int32)
        shares = quotient(sizes, sizes + sizes[first])
        is_other = (owners == places) & (places != first)
        costs = jnp.where(is_other, sizes[first] * shares * distances[first], jnp.inf)
        second = lax.argmin(costs, 0, jnp.int32)
        merges = ~(costs[second] > bounds[first])
        share = jnp.where(merges, shares[second], 0)
        apart = distances[second] - (1 - share) * distances[first, second]
        joined = (1 - share) * distances[first] + share * apart
        leaves = merges & (places == second)
        return (
            count + 1,
            distances.at[first].set(joined).at[:, first].set(joined),
            sizes.at[first].add(jnp.where(merges, sizes[second], 0)),
            jnp.where(merges & (owners == second), first, owners),
            jnp.where(leaves, jnp.inf, bounds.at[first].set(costs[second])),
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return ((carry[3] == places).sum(dtype=jnp.int32) > k) & (carry[0] < min(m * m, 2**30))

    start: tuple[Array, ...] = jnp.int32(0), distances, sizes, places, jnp.zeros_like(sizes)
    owners = while_loop(unfinished, trip, start)[3]
    is_kept = owners == places
    groups = jnp.cumsum(is_kept, dtype=jnp.int32) - 1
    return flagged_indices(is_kept, k + 1)[0][:k], groups[owners]
