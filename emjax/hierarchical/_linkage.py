"""Agglomerative clustering, by the algorithms of Müllner (2011), arXiv:1109.2378."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import cond, fori_loop, jit, while_loop
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_option, check_memory
from emjax._inputs.arrays import Data
from emjax._kernels import native
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.dispatch import with_native
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.merges import LinkageMatrix, Merges
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax._kernels.pairs.spanning import spanning_tree
from emjax.hierarchical._clusters import (
    GEOMETRIC,
    METHODS,
    TABLED,
    Centroids,
    ImpliedCentroids,
    Table,
)
from emjax.hierarchical._connectivity import as_edges
from emjax.hierarchical._linked import linked_tree
from emjax.hierarchical._tree import Tree, check_enough_rows, delivered, tree_of


def linkage(
    x: Data,
    method: str = "ward",
    *,
    connectivity: Data | Graph | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
    progress: bool = False,
) -> LinkageMatrix:
    """Merge the two closest clusters until one is left, in O(n²) time.

    Args:
        x: Rows, (n, d), where a vector is one feature; or, with metric="precomputed", distances,
            (n, n) or condensed.
        method: The distance between clusters A and B, with means a and b.

            - "single", "complete", "average": the least, greatest or mean distance of their rows.
            - "weighted": the mean of the distances from the two parts of A.
            - "centroid": ‖a - b‖. "median": the same, with each centre midway between its parts'.
              These two can merge lower than they did before, and are O(n²) on typical data only.
            - "ward": ‖a - b‖ √(2 |A| |B| / (|A| + |B|)).
        connectivity: A graph, (n, n): dense, SciPy's or JAX's sparse, or a `spectral.Graph`. Only
            clusters with an entry other than 0 between them, either way, may merge, and the first
            four methods look at those pairs alone, as scikit-learn's do. Memory follows the edges,
            and heights need not rise. Separate components merge last, with a warning.
        metric, p: As in `emjax.pairwise`. The last three methods need Euclidean or Mahalanobis,
            and take given distances to be Euclidean.
        sample_weight: Weights, (n,), which are the sizes of the rows. Weight 0 means absent.
        max_memory: The most bytes for the n x n table of "complete", "average" and "weighted".
            From rows, the other methods need O(n·d) memory.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Returns:
        A tree, (n - 1, 4), as the module describes.

    Examples:
        >>> from emjax import hierarchical
        >>> hierarchical.linkage([0, 1, 5], method="single").tolist()
        [[0.0, 1.0, 1.0, 2.0], [2.0, 3.0, 4.0, 3.0]]
    """
    method = as_option(method, "method", METHODS)
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    check_enough_rows(rows)
    needs_rows = method in GEOMETRIC and distance.kind == "precomputed"
    if connectivity is not None and needs_rows:
        raise ValueError(f"method={method!r} with connectivity needs the rows, not distances.")
    if connectivity is None and (method in TABLED or needs_rows):
        alternative = "pass rows with method='ward' or 'single', which need no such array"
        check_memory((rows.n, rows.n), rows.dtype, max_memory, alternative)
    euclidean = "euclidean", "seuclidean", "mahalanobis", "precomputed"
    if method in GEOMETRIC and distance.kind not in euclidean:
        raise ValueError(
            f"method={method!r} takes means of rows, so it needs a Euclidean metric, not "
            f"{metric!r:.40}. Use method='average' or 'complete'."
        )
    if connectivity is not None:
        return linked_tree(rows, distance, as_edges(connectivity, rows.n), method, progress)
    work = Work.on_all_pairs(is_square=distance.kind == "precomputed")
    work = Work.on_pairs(rows, distance) if method in ("single", "ward") else work
    tree = launch_padded(_linkage, work, rows, distance, progress=progress, method=method)
    return delivered(tree, rows)


@functools.partial(jit, static_argnames="method")
def _linkage(rows: Rows, metric: Metric, method: str) -> Tree:
    space, valid = space_of(lax.stop_gradient(rows), metric, least_rows=2)
    count = space.present.sum(dtype=jnp.int32) - 1
    if method == "single":
        merges = spanning_tree(space, None)
    elif method in TABLED:
        merges = _chain(Table.of(space, method)).by_height()
    elif space.matrix is not None:
        scale = safe_scale(space.matrix.max())
        clusters = ImpliedCentroids.of(space, method, scale)
        merges = _chain(clusters).by_height() if method == "ward" else _lazily(clusters, count)
        merges = merges._replace(heights=jnp.sqrt(merges.heights) / scale)
    elif method == "ward":
        merges = _ward(space).by_height()
    else:
        merges = _lazily(Centroids.of(space, method), count)
    if method not in TABLED:
        merges = merges._replace(heights=space.distance(merges.heights))
    return tree_of(merges, rows, space.present, valid)


def _native_ward(space: MetricSpace) -> Merges:
    return Merges(*native.call("ward", Merges.shapes(space.weights), space.points, space.weights))


@with_native(_native_ward)
def _ward(space: MetricSpace) -> Merges:
    return _chain(Centroids.of(space, "ward"))


class _Chain(NamedTuple):
    """This is a chain of clusters, each of which is the nearest to the one before it.

    Attributes:
        top: The last of them.
        before: For each slot in the chain, the one before it, or itself for the first; else -1.
        links: For each slot in the chain, the distance to the one before.
        formed: The height at which each slot's cluster was formed.
    """

    top: Array
    before: Array
    links: Array
    formed: Array


def _chain(clusters: Centroids | ImpliedCentroids | Table) -> Merges:
    """Follow nearest neighbours until two are each other's, and merge those: under 3n searches."""
    n, dtype = len(clusters.sizes), clusters.sizes.dtype

    def begun(chain: _Chain, sizes: Array) -> _Chain:
        first = lax.argmax(sizes > 0, 0, jnp.int32)
        before, links = chain.before.at[first].set(first), chain.links.at[first].set(jnp.inf)
        return _Chain(first, before, links, chain.formed)

    def merge(step: Array, carry: tuple[Any, _Chain, Merges]) -> tuple[Any, _Chain, Merges]:
        clusters, chain, merges = carry

        def extend(carry: tuple[_Chain, Array]) -> tuple[_Chain, Array]:
            chain, _ = carry
            # Leaving out the chain keeps rounding from closing it into a ring.
            distances = jnp.where(chain.before < 0, clusters.distances(chain.top), jnp.inf)
            distance, nearest = lowest_entry(distances)
            closer = distance < chain.links[chain.top]
            place = jnp.where(closer, nearest, n)
            before = chain.before.at[place].set(chain.top, mode="drop")
            links = chain.links.at[place].set(distance, mode="drop")
            top = jnp.where(closer, nearest, chain.top)
            return _Chain(top, before, links, chain.formed), closer

        chain, _ = while_loop(lambda carry: carry[1], extend, (chain, jnp.bool_(True)))
        pair = jnp.stack([chain.top, chain.before[chain.top]])
        gone, kept, rest = pair.min(), pair.max(), chain.before[pair[1]]
        height = jnp.maximum(chain.links[chain.top], chain.formed[pair].max())
        clusters = clusters.merged(gone, kept)
        chain = _Chain(
            rest, chain.before.at[pair].set(-1), chain.links, chain.formed.at[kept].set(height)
        )
        chain = cond(rest == pair[1], begun, lambda chain, _: chain, chain, clusters.sizes)
        return clusters, chain, merges.record(checkpoint(step, n - 1, n), gone, kept, height)

    zeros = jnp.zeros(n, dtype)
    chain = begun(_Chain(jnp.int32(0), jnp.full(n, -1, jnp.int32), zeros, zeros), clusters.sizes)
    # The last cluster merges with itself: under vmap, a varying count would copy the table.
    start = clusters, chain, Merges.blank(n, dtype)
    return fori_loop(jnp.int32(0), jnp.int32(n - 1), merge, start)[2]


def _lazily(clusters: Centroids | ImpliedCentroids, count: Array) -> Merges:
    """Keep a lower bound on each slot's distance to the later ones, and refresh only the least."""
    n, dtype = len(clusters.sizes), clusters.sizes.dtype
    slots = jnp.arange(n, dtype=jnp.int32)

    def refreshed(
        bounds: Array, nearest: Array, slot: Array, distances: Array
    ) -> tuple[Array, Array]:
        distance, other = lowest_entry(jnp.where(slots > slot, distances, jnp.inf))
        return bounds.at[slot].set(distance), nearest.at[slot].set(other)

    def merge(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        clusters, bounds, nearest, merges = carry

        def refresh(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bounds, nearest, slot = carry
            bounds, nearest = refreshed(bounds, nearest, slot, clusters.distances(slot))
            return bounds, nearest, checkpoint(lowest_entry(bounds)[1], rows=n)

        start = (bounds, nearest, lowest_entry(bounds)[1])
        bounds, nearest, gone = while_loop(lambda c: c[1][c[2]] < 0, refresh, start)
        kept, height = nearest[gone], bounds[gone]
        clusters = clusters.merged(gone, kept)
        distances = clusters.distances(kept)
        closer = (slots < kept) & (distances < bounds)
        is_stale = (nearest == gone) | (nearest == kept)
        nearest = jnp.where(closer, kept, jnp.where(is_stale, -1, nearest))
        bounds = jnp.where(slots == gone, jnp.inf, jnp.where(closer, distances, bounds))
        bounds, nearest = refreshed(bounds, nearest, kept, distances)
        return (
            clusters,
            bounds,
            nearest,
            merges.record(checkpoint(step, count, n), gone, kept, height),
        )

    bounds = jnp.where(clusters.sizes > 0, -jnp.ones(n, dtype), jnp.inf)
    start = (clusters, bounds, jnp.full(n, -1, jnp.int32), Merges.blank(n, dtype))
    return fori_loop(jnp.int32(0), count, merge, start)[3]


def lowest_entry(values: Array) -> tuple[Array, Array]:
    """Return the least entry of a vector without NaN, and the first index that holds it.

    This is faster than `argmin`.
    """
    lowest = values.min()
    index = jnp.arange(len(values), dtype=jnp.int32)
    return lowest, jnp.where(values <= lowest, index, len(values) - 1).min()
