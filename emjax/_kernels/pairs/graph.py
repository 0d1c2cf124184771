"""A graph of similarities, dense or sparse, and what can be asked of it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from emjax._base.control import fori_loop
from emjax._base.linalg import matmul
from emjax._base.records import Size, axes, per_row, record
from emjax._base.rows import lookup
from emjax._inputs.arguments import MAX_MEMORY, check_memory
from emjax._inputs.sparse import scipy_matrix
from emjax._kernels import native
from emjax._kernels.by_label import range_sums, sorted_by_label, sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.union_find import NOWHERE, components, connect
from emjax._kernels.queue import flagged_indices

_MOST_UNROLLED = 32  # the most neighbours a row for which mutual links are paired and sums unrolled
_CHUNK = 4096  # how many links one scatter adds


@record
class Graph:
    """A symmetric matrix of similarities, A, with zeros on its diagonal.

    Attributes:
        values: A itself, (n, n); or else (n, m), the entries of S, where A = S + Sᵀ.
        neighbors: None, or the columns of those entries, (n, m).
        weights: The weight of each row, (n,), which is already a factor of its entries.
    """

    values: Array = axes(lambda graph: "nn" if graph.neighbors is None else "n")
    neighbors: Array | None = per_row()
    weights: Array = per_row()

    def dense(self, max_memory: int = MAX_MEMORY) -> Array:
        """Return A, (n, n), or raise if that would take more than `max_memory` bytes."""
        if self.neighbors is None:
            return self.values
        n = len(self.values)
        check_memory((n, n), self.values.dtype, max_memory, "read `values` and `neighbors`")
        half = jnp.zeros((n, n), self.values.dtype)
        # A column that is named twice has at most one value, and unlike a sum this has no order.
        half = half.at[jnp.arange(n)[:, None], self.neighbors].max(self.values)
        return half + half.T

    def to_scipy(self) -> Any:
        """Return A as a SciPy CSR matrix, (n, n). Methods take that back as "precomputed"."""
        values, n = np.asarray(self.values), len(self.values)
        if self.neighbors is None:
            return scipy_matrix(values, np.broadcast_to(np.arange(n), (n, n)), values != 0, n)
        half = scipy_matrix(values, np.asarray(self.neighbors), values != 0, n)
        return (half + half.T).tocsr().sorted_indices()


def degrees_of(graph: Graph, kept: Array | bool = True) -> Array:
    """Return the sum of each row of A, (n,), over the entries of `values` that are `kept`."""
    values = jnp.where(kept, graph.values, 0)
    if graph.neighbors is None:
        return values.sum(1)
    return values.sum(1) + sum_by_label(values.ravel(), graph.neighbors.ravel(), len(values))


def at_links(graph: Graph, values: Array) -> Array:
    """Return `values`, (n,), at the far end of each link, to broadcast with `graph.values`."""
    return values[None] if graph.neighbors is None else lookup(values, graph.neighbors)


def multiplier(graph: Graph) -> Partial:
    """Return a function that multiplies vectors, (n, p), by A.

    Gathering is much faster than scattering. Most neighbours are mutual, and their two entries are
    gathered as one; only the others are added up by their target.
    """
    if graph.neighbors is None:
        return Partial(matmul, graph.values)
    (n, m), neighbors, values = graph.values.shape, graph.neighbors, graph.values
    both, is_single = values, values > 0
    if m <= _MOST_UNROLLED:
        returned = lookup(neighbors, neighbors) == jnp.arange(n, dtype=jnp.int32)[:, None, None]
        both = values + jnp.where(returned, lookup(values, neighbors), 0).sum(2)
        is_single &= ~returned.any(2)
    return Partial(_multiply, both, neighbors, _single_links(values, neighbors, is_single))


class _Links(NamedTuple):
    """The links that a product adds up by their target, because it cannot gather them.

    Only the first `size` entries are links, and at least a chunk of unused ones follows. On an
    accelerator they are sorted by target, and `bounds`, (n + 1,), tells where each target starts.
    """

    sources: Array
    targets: Array
    strengths: Array
    size: Array
    bounds: Array


@tuned
def _single_links(tuning: Tuning, values: Array, neighbors: Array, is_single: Array) -> _Links:
    """List the entries of a sparse graph that `is_single`, (n, m), flags."""
    (n, m), targets = values.shape, neighbors.ravel()
    if not tuning.launches:
        order, size = flagged_indices(is_single.ravel(), n * m + _CHUNK + 1)
        bounds = jnp.broadcast_to(size, (n + 1,))
    else:
        order, bounds = sorted_by_label(jnp.where(is_single.ravel(), targets, n), n)
        order, size = jnp.pad(order, (0, _CHUNK + 1), constant_values=n * m), bounds[-1]
    strengths = jnp.where(order < n * m, lookup(values.ravel(), order), 0)
    return _Links(order // m, lookup(targets, order), strengths, size, bounds)


def _native_multiply(values: Array, neighbors: Array, rest: _Links, vectors: Array) -> Array:
    return native.call("graph_product", [vectors], vectors, values, neighbors, *rest[:4])[0]


@with_native(_native_multiply)
@tuned
def _multiply(
    tuning: Tuning, values: Array, neighbors: Array, rest: _Links, vectors: Array
) -> Array:
    """Multiply vectors, (n, p), by A: gather from `neighbors`, then add the `rest` by target."""

    def terms_at(places: Array) -> Array:
        sources = lookup(rest.sources, places)
        return lookup(rest.strengths, places)[..., None] * lookup(vectors, sources)

    def scatter(chunk: Array, product: Array) -> Array:
        places = chunk * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        return product.at[lookup(rest.targets, places)].add(terms_at(places), mode="clip")

    if not tuning.launches and values.shape[1] <= _MOST_UNROLLED:
        columns = zip(values.T, neighbors.T, strict=True)
        terms = [strengths[:, None] * lookup(vectors, index) for strengths, index in columns]
        gathered = functools.reduce(jnp.add, terms)
    else:
        gathered = (values[:, :, None] * lookup(vectors, neighbors)).sum(1)
    if not tuning.launches:
        return fori_loop(jnp.int32(0), -(-rest.size // _CHUNK), scatter, gathered)
    return gathered + range_sums(terms_at, values.size, rest.bounds)


def _native_chebyshev(
    multiply: Partial, diagonal: Array, factor: Array, rounds: Array, vectors: Array
) -> Array:
    if len(multiply.args) == 1:  # a dense graph
        return NotImplemented
    values, neighbors, rest = multiply.args
    given = vectors, diagonal, factor, rounds, values, neighbors, *rest[:4]
    return native.call("chebyshev", [vectors], *given)[0]


@with_native(_native_chebyshev)
def chebyshev(
    multiply: Partial, diagonal: Array, factor: Array, rounds: Array, vectors: Array
) -> Array:
    """Multiply vectors, (n, p), by T(factor · (diag(diagonal) - A)).

    T is the Chebyshev polynomial of degree 2 · rounds + 1, and `multiply` is from `multiplier`.
    """

    def times(vectors: Array) -> Array:
        return factor * (diagonal[:, None] * vectors - multiply(vectors))

    def two_more(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        older = 2 * times(pair[1]) - pair[0]
        return older, 2 * times(older) - pair[1]

    return fori_loop(jnp.int32(0), rounds, two_more, (vectors, times(vectors)))[1]


def lowest_linked(graph: Graph, values: Array, default: float) -> Array:
    """Return for each row the least of `values`, (n,), among its links, or else `default`."""
    linked = graph.values > 0
    lowest = jnp.where(linked, at_links(graph, values), default).min(1)
    if graph.neighbors is None:
        return lowest
    return lowest.at[graph.neighbors].min(jnp.where(linked, values[:, None], default))


def components_of(graph: Graph) -> Array:
    """Return the first row of each row's connected component, (n,)."""
    nodes = jnp.arange(len(graph.values), dtype=jnp.int32)
    if graph.neighbors is not None:
        ends = jnp.broadcast_arrays(
            nodes[:, None], jnp.where(graph.values > 0, graph.neighbors, nodes[:, None])
        )
        return components(jnp.stack(ends, 2).reshape(-1, 2), Size(len(nodes)))
    return connect(nodes, nodes, lambda roots: lowest_linked(graph, roots, NOWHERE))[1]
