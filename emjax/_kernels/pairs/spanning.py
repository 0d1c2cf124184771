"""Trees that reach every row: the minimum spanning tree, and the walk of OPTICS."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop
from emjax._base.records import Size
from emjax._base.rows import lookup
from emjax._base.sparse import Sparse
from emjax._kernels import native
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import DIRECT_FEATURES, extra_neighbors
from emjax._kernels.pairs.cores import Neighborhoods
from emjax._kernels.pairs.merges import Merges
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.pairs.stored import Links, spanning_forest
from emjax._kernels.pairs.union_find import components
from emjax._kernels.queue import flagged_indices

_FEWEST_SAMPLED = 2048  # rows, among which an approximate tree is exact


class Walk(NamedTuple):
    """This records a walk that visits every row once.

    Attributes:
        order: The rows in the order of their visits, (n,), with the absent ones last.
        heights: The reduced height of the step to each row; infinity if none led there.
        sources: The row that the step came from, or -1.
    """

    order: Array
    heights: Array
    sources: Array


def _native_spanning_tree(space: MetricSpace, near: Neighborhoods | None) -> Merges:
    if not space.has_native_search:
        return NotImplemented
    if near is None:
        m = min(extra_neighbors(len(space.points)), space.n - 1)
        near = Neighborhoods(jnp.zeros_like(space.weights), *neighbors_of(space, m))
    given = space.points, space.weights, *near
    return Merges(*native.call("spanning_tree", Merges.shapes(space.weights), *given))


@with_native(_native_spanning_tree)
def spanning_tree(space: MetricSpace, near: Neighborhoods | None) -> Merges:
    """Return the edges of the minimum spanning tree, in ascending order of height.

    An edge's height is its reduced length or, if `near` is given, the greatest of that and the core
    distances of its two rows. Of edges with one height the shorter comes first, so the order of the
    rows has no say.
    """
    if isinstance(space.matrix, Sparse) and near is not None:
        return _forest_of(Links.of(space.matrix, space.present), near.cores)

    def heights_from(row: Array, reduced: Array) -> Array:
        if near is None:
            return reduced
        return _at_least(jnp.maximum(near.cores, near.cores[row]), reduced)

    (order, heights, sources), lengths = _walk(space, heights_from, near is not None)
    rows = order[1:]
    sources = jnp.maximum(sources[rows], 0)
    ends = jnp.minimum(rows, sources), jnp.maximum(rows, sources)
    heights, _, *pairs = lax.sort((heights[rows], lengths[rows], *ends), num_keys=4)
    return Merges(jnp.where(heights[:, None] < jnp.inf, jnp.stack(pairs, 1), 0), heights)


def gains_from_approximation(space: MetricSpace) -> bool:
    """Tell whether `approximate_tree` can be faster than the exact one."""
    has_few_features = space.has_native_search and len(space.points) <= DIRECT_FEATURES
    return space.matrix is None and space.n > 4 * _FEWEST_SAMPLED and not has_few_features


def approximate_tree(space: MetricSpace, near: Neighborhoods) -> Merges:
    """Do as `spanning_tree` does, over only some of the pairs.

    Those are the listed neighbours, and the exact tree of a sample that has a row of each of their
    components. The links between components may therefore be somewhat too high.
    """
    (n, m), rows = near.rows.shape, jnp.arange(space.n, dtype=jnp.int32)
    lengths = jnp.where(space.present[:, None], near.reduced, jnp.inf)
    listed = Links(jnp.repeat(rows, m), near.rows.ravel(), lengths.ravel())
    ends = listed.sources, jnp.where(listed.lengths < jnp.inf, listed.targets, listed.sources)
    is_root = space.present & (components(jnp.stack(ends, 1), Size(n)) == rows)
    # A component has more than m rows, so the sample has room for all the roots.
    size = max(_FEWEST_SAMPLED, n // (m + 1))
    step = n // jnp.maximum(size - is_root.sum(dtype=jnp.int32), 1) + 1
    ranks = jnp.cumsum(space.present, dtype=jnp.int32)
    chosen = flagged_indices(is_root | (space.present & (ranks % step == 0)), size + 1)[0][:size]
    points, weights = lookup(space.points.T, chosen).T, (chosen < n).astype(lengths.dtype)
    pairs, spans = spanning_tree(dataclasses.replace(space, points=points, weights=weights), None)
    bridges = *lookup(jnp.minimum(chosen, n - 1), pairs).T, spans
    return _forest_of(Links(*map(jnp.append, listed, bridges)), near.cores)


def _forest_of(links: Links, cores: Array) -> Merges:
    larger = jnp.maximum(lookup(cores, links.sources), lookup(cores, links.targets))
    return spanning_forest(links, _at_least(larger, links.lengths), len(cores))


def _native_optics_walk(space: MetricSpace, cores: Array, limit: Array) -> Walk:
    if not space.has_native_search:
        return NotImplemented
    rows = native.shaped(jnp.int32, space.n)
    given = space.points, space.weights, cores, limit, _tie(cores)
    return Walk(*native.call("optics_order", (rows, cores, rows), *given))


@with_native(_native_optics_walk)
def optics_walk(space: MetricSpace, cores: Array, limit: Array) -> Walk:
    """Visit the rows in the order of OPTICS.

    A step's height is its length, or the core distance of its source if that is greater. A step
    that is longer than both `limit` and that core distance is not taken.
    """

    def heights_from(row: Array, reduced: Array) -> Array:
        heights = _at_least(cores[row], reduced)
        return jnp.where((heights <= limit) | (heights == cores[row]), heights, jnp.inf)

    return _walk(space, heights_from, False)[0]


def _tie(like: Array) -> Array:
    """Return the factor within which a distance counts as equal to a core distance.

    The two may be the same sum, added up in different orders.
    """
    return jnp.asarray(1 + 8 * jnp.finfo(like.dtype).eps, like.dtype)


def _at_least(cores: Array, reduced: Array) -> Array:
    """Return the greater of a core distance and a distance, or the core if they nearly tie."""
    return jnp.where(reduced <= cores * _tie(cores), cores, reduced)


def _walk(
    space: MetricSpace, heights_from: Callable[[Array, Array], Array], by_length: bool
) -> tuple[Walk, Array]:
    """Run Prim's algorithm, and return the walk and the length of the step to each row.

    `heights_from(row, reduced)` gives the heights of the steps from a row to all others, and the
    lowest step is taken next. A tie goes to the shorter step, if `by_length`, and then to the first
    row.
    """
    rows = jnp.arange(space.n, dtype=jnp.int32)

    def visit(step: Array, carry: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        (order, heights, sources), lengths, is_open = carry
        best = is_open & (heights <= jnp.where(is_open, heights, jnp.inf).min())
        if by_length:
            best &= lengths <= jnp.where(best, lengths, jnp.inf).min()
        row = jnp.where(best, rows + space.n * (~space.present).astype(jnp.int32), 2 * space.n)
        row = row.min() % space.n
        is_open &= rows != row
        reduced = space.from_row(row)
        offers = heights_from(row, reduced)
        gains = offers < heights
        if by_length:
            gains |= (offers == heights) & (reduced < lengths)
        gains &= is_open & space.present & (offers < jnp.inf)
        heights, sources = jnp.where(gains, offers, heights), jnp.where(gains, row, sources)
        lengths = jnp.where(gains, reduced, lengths) if by_length else lengths
        return (
            Walk(order.at[checkpoint(step, space.n, space.n)].set(row), heights, sources),
            lengths,
            is_open,
        )

    far = jnp.full_like(space.weights, jnp.inf)
    start = Walk(rows, far, jnp.full_like(rows, -1)), far, jnp.ones(space.n, bool)
    return fori_loop(jnp.int32(0), jnp.int32(space.n), visit, start)[:2]
