"""The condensed tree: a dendrogram in which only a split into two large parts makes clusters."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop
from emjax._base.records import record
from emjax._base.rows import lookup, put
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.cores import less_rounding
from emjax._kernels.pairs.merges import Dendrogram
from emjax._kernels.pairs.union_find import roots_of

_BEYOND = 2**10  # times the greatest finite distance, which stands for an infinite one in logs


@record
class CondensedTree:
    """The clusters that appear as the distance falls. Cluster 0 holds all rows.

    The j-th highest split makes the clusters 2j + 1 and 2j + 2. Their arrays have room for 2n - 1.

    Attributes:
        count: How many clusters there are.
        parents: The cluster that each split from; 0 for cluster 0.
        births: The distance at which it did; infinity for cluster 0.
        sizes: The weight that it had then.
        row_clusters: The last cluster that each row is in, (n,).
        row_exits: The distance at which the row leaves it, (n,).
    """

    count: Array
    parents: Array
    births: Array
    sizes: Array
    row_clusters: Array
    row_exits: Array


def condense(merges: Dendrogram, weights: Array, cores: Array, least: Array) -> CondensedTree:
    """Condense a dendrogram to the clusters that weigh at least `least`.

    A row that weighs so much alone is a cluster down to its core distance, from `cores`, (n,).
    """
    n, children = len(weights), merges.children
    nodes = jnp.arange(2 * n - 1, dtype=jnp.int32)
    above = put(nodes, children, jnp.broadcast_to(nodes[n:, None], children.shape))
    sizes, heights = jnp.append(weights, merges.masses), jnp.append(cores, merges.heights)
    is_large = sizes >= less_rounding(least, sizes)
    # Copies of a row are merged at height 0, and are never split.
    splits = lookup(is_large, children).all(1) & (merges.heights > 0)

    ranks = jnp.cumsum(splits, dtype=jnp.int32)
    born = jnp.where(
        splits[:, None], 2 * (ranks[-1] - ranks)[:, None] + nodes[None, 1:3], len(nodes)
    )
    heads = put(jnp.full_like(nodes, len(nodes) - 1), born, children)
    numbers = put(jnp.zeros_like(nodes), children, jnp.where(splits[:, None], born, 0))
    clusters = lookup(numbers, roots_of(jnp.where(numbers > 0, nodes, above)))
    exits = roots_of(jnp.where(is_large, nodes, above))[:n]

    count, origins = 2 * ranks[-1] + 1, lookup(above, heads)
    is_born = (nodes > 0) & (nodes < count)
    return CondensedTree(
        count,
        jnp.where(is_born, lookup(clusters, origins), 0),
        jnp.where(is_born, lookup(heights, origins), jnp.inf),
        jnp.where(nodes < count, lookup(sizes, heads), 0),
        clusters[:n],
        lookup(heights, exits),
    )


def stabilities(tree: CondensedTree, weights: Array, in_logs: bool = False) -> Array:
    """Return each cluster's stability, Σᵢ wᵢ (λᵢ - λ at birth), up to a common factor.

    λ is 1 / distance, or with `in_logs` its logarithm.
    """
    distances = jnp.append(tree.row_exits, tree.births)
    owners, masses = jnp.append(tree.row_clusters, tree.parents), jnp.append(weights, tree.sizes)
    births = lookup(tree.births, owners)
    if in_logs:  # a distance of 0, between copies, counts as the least positive one
        far = _BEYOND * jnp.where(jnp.isfinite(distances), distances, 0).max()
        distances, births = (jnp.minimum(each, far) for each in (distances, births))
        lives = jnp.log(
            births / jnp.maximum(distances, jnp.where(distances > 0, distances, births).min())
        )
    else:  # distances are taken in units that keep the sums in range
        unit = jnp.where(jnp.isfinite(distances), distances, 0).max()
        unit = jnp.where(unit > 0, unit, 1)
        lives = unit / distances - unit / births
    return sum_by_label(
        jnp.where(masses > 0, masses / weights.max() * lives, 0), owners, len(tree.parents)
    )


def last_exits(tree: CondensedTree, least: float) -> Array:
    """Return the least distance above `least` at which a row or a child leaves each cluster.

    A cluster that has none gets the distance of its birth.
    """
    distances = jnp.append(tree.row_exits, tree.births)
    counted = jnp.where(distances > least, distances, jnp.inf)
    owners = jnp.append(tree.row_clusters, tree.parents)
    return tree.births.at[owners].min(counted, mode="drop", wrap_negative_indices=False)


def upward(tree: CondensedTree, values: Array, combine: Callable[..., Array]) -> Array:
    """From the leaves up, set each cluster's value to `combine(cluster, value, left, right)`."""

    def fold(step: Array, values: Array) -> Array:
        right = tree.count - 1 - 2 * step
        parent = lookup(tree.parents, right)
        return put(
            values,
            parent,
            combine(parent, *(lookup(values, at) for at in (parent, right - 1, right))),
        )

    return fori_loop(jnp.int32(0), tree.count // 2, fold, values)


def nearest_flagged(tree: CondensedTree, flags: Array) -> Array:
    """Return each cluster's nearest flagged ancestor, itself included, or 0 if it has none."""
    return roots_of(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), tree.parents))
