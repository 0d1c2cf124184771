"""Agglomeration in which only clusters that an edge joins may merge."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import fori_loop, jit, while_loop
from emjax._base.records import Size, is_concrete
from emjax._base.rows import Rows, lookup
from emjax._base.status import warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work, length_for
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.merges import LinkageMatrix, Merges
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.pairs.space import MetricSpace, space_of
from emjax._kernels.pairs.spanning import spanning_tree
from emjax._kernels.pairs.union_find import components
from emjax.hierarchical._clusters import GEOMETRIC, METHODS, Centroids
from emjax.hierarchical._tree import Tree, delivered, tree_of


def linked_tree(
    rows: Rows, metric: Metric, edges: Array, method: str, progress: bool
) -> LinkageMatrix:
    work = Work.on_pairs(rows, metric, has_long_loops=True)
    # An edge from row 0 to itself is none, so such edges let graphs of many sizes share a program.
    if length := length_for(work, len(edges), edges):
        edges = np.pad(edges, ((0, length - len(edges)), (0, 0)))  # type: ignore[assignment]
    arguments = rows, metric, edges
    found, count = launch_padded(_linked_tree, work, *arguments, progress=progress, method=method)
    tree = delivered(found, rows)
    if is_concrete(count) and (parts := int(count)) > 1:
        warn(
            f"The connectivity graph has {parts} connected components. They merge last, by their "
            "closest rows. Add edges, or cut the tree into at least that many clusters."
        )
    return tree


@functools.partial(jit, static_argnames="method")
def _linked_tree(rows: Rows, metric: Metric, edges: Array, method: str) -> tuple[Tree, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric, least_rows=2)
    merges, count = _merges(space, jnp.maximum(edges, 0), method)
    return tree_of(merges, rows, space.present, valid & (edges >= 0).all()), count


def _merges(space: MetricSpace, edges: Array, method: str) -> tuple[Merges, Array]:
    """Return the merges along a graph's edges, and the number of its connected components.

    Once each component is one cluster, they merge along the edges of the minimum spanning tree that
    lie between them.
    """
    edges = jnp.pad(edges, ((0, 1), (0, 0)))  # so that there is one
    edges = jnp.where(lookup(space.present, edges).all(1, keepdims=True), edges, 0)
    nodes, roots = jnp.arange(space.n, dtype=jnp.int32), components(edges, Size(space.n))
    count = ((roots == nodes) & space.present).sum(dtype=jnp.int32)

    def bridge(_: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = spanning_tree(space, None).pairs
        sides = lookup(roots, pairs)
        return jnp.bool_(False), jnp.where(sides[:, :1] != sides[:, 1:], pairs, 0)

    start = count > 1, jnp.zeros((space.n - 1, 2), jnp.int32)
    edges = jnp.vstack([edges, while_loop(lambda carry: carry[0], bridge, start)[1]])
    is_geometric = method in GEOMETRIC
    lengths = jnp.zeros(len(edges), space.weights.dtype) if is_geometric else _lengths(space, edges)
    pairs, heights = _along(space, edges, lengths, Size(METHODS.index(method)))
    return Merges(pairs, space.distance(heights) if is_geometric else heights), count


@tuned
def _lengths(tuning: Tuning, space: MetricSpace, edges: Array) -> Array:
    block = tuning.block(2 * len(space.points))
    return map_blocks(lambda part: space.between(*part.x.T), Rows(edges), block=block)


def _native_along(space: MetricSpace, edges: Array, lengths: Array, code: Size) -> Merges:
    points = space.points if METHODS[code] in GEOMETRIC else space.weights[None]
    given = points, space.weights, edges, lengths, np.int32(code)
    return Merges(*native.call("linked_merges", Merges.shapes(space.weights), *given))


@with_native(_native_along)
def _along(space: MetricSpace, edges: Array, lengths: Array, code: Size) -> Merges:
    """Merge along the shortest edge, again and again. The last n - 1 wait for all the others.

    Where both parts had an edge to a cluster, the method combines the two; else the one stays.
    """
    method, n, is_geometric = METHODS[code], space.n, METHODS[code] in GEOMETRIC
    is_late = jnp.arange(len(edges), dtype=jnp.int32) > len(edges) - n
    clusters = Centroids.of(space, method)
    if is_geometric:
        sizes = lookup(space.weights, edges)
        factors = 2 * sizes[:, 0] * (sizes[:, 1] / sizes.sum(1)) if method == "ward" else 1
        lengths = factors * (_lengths(space, edges) * space.scale) ** 2
    else:  # only their sizes are used
        zeros = jnp.zeros((1, n), lengths.dtype)
        clusters = Centroids(zeros, zeros, space.weights, method)

    def merge(step: Array, carry: tuple) -> tuple:
        clusters, edges, lengths, merges = carry
        is_open = edges[:, 0] != edges[:, 1]
        is_open &= ~is_late | ~(is_open & ~is_late).any()
        at = jnp.where(is_open, lengths, jnp.inf).argmin()
        (gone, kept), height = edges[at], jnp.where(is_open[at], lengths[at], jnp.inf)
        merged, others = clusters.merged(gone, kept), edges[:, 0] ^ edges[:, 1]

        def lengths_from(slot: Array) -> Array:
            targets = jnp.where((edges == slot).any(1), others ^ slot, n)
            return jnp.full(n, jnp.inf, lengths.dtype).at[targets].min(lengths, mode="drop")

        if is_geometric:
            new = merged.distances(kept)
        else:
            share = 0.5 if method == "weighted" else clusters.sizes[gone] / merged.sizes[kept]
            new = _combined(lengths_from(kept), lengths_from(gone), share, method)
        edges = jnp.where(edges == gone, kept, edges)
        is_changed = (edges == kept).any(1)
        lengths = jnp.where(is_changed, lookup(new, edges[:, 0] ^ edges[:, 1] ^ kept), lengths)
        return merged, edges, lengths, merges.record(checkpoint(step, n - 1, n), gone, kept, height)

    start = clusters, edges, lengths, Merges.blank(n, lengths.dtype)
    return fori_loop(jnp.int32(0), jnp.int32(n - 1), merge, start)[3]


def _combined(first: Array, other: Array, share: Array | float, method: str) -> Array:
    if method == "single":
        return jnp.minimum(first, other)
    both = jnp.maximum(first, other) if method == "complete" else first + share * (other - first)
    return jnp.where(jnp.isfinite(first + other), both, jnp.minimum(first, other))
