"""A graph as the list of each node's links, in memory that follows their number."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import all_finite, record
from emjax._base.rows import Rows, lookup, put
from emjax._base.scaling import safe_scale
from emjax._base.sparse import MOST_ENTRIES, Sparse
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.precomputed import as_not_negative
from emjax._kernels import native
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.stored import owners_of
from emjax._kernels.validity import check_values


@record
class Adjacency:
    """A symmetric matrix of similarities, A, without its diagonal.

    The nodes may be in another order than the rows, in which linked ones are close in memory.

    Attributes:
        places: The node of each row, (n,).
        bounds: The links of node i are those from `bounds[i]` up to `bounds[i + 1]`; (n + 1,).
        targets: The node that each link leads to, (z,). A node may have several links to one other.
        strengths: Theirs, (z,), times `scale`. They are positive, and 0 after the last link.
        degrees: The sum of each node's strengths, (n,).
        weights: The weight of each node, (n,), which is already a factor of its strengths.
        scale: A power of two that keeps sums of strengths in range.
    """

    places: Array
    bounds: Array
    targets: Array
    strengths: Array
    degrees: Array
    weights: Array
    scale: Array

    @property
    def n(self) -> int:
        return len(self.degrees)

    @property
    def sources(self) -> Array:
        """The node that each link leads from, (z,)."""
        return jnp.minimum(owners_of(self.bounds[1:], len(self.targets)), self.n - 1)


def as_similarities(x: Data, sample_weight: Data | None) -> Rows:
    """Read a square matrix of similarities, dense or sparse."""
    return as_not_negative(as_rows(x, sample_weight, sparse=True), "affinity", "similarities")


def adjacency_of(graph: Graph | Rows) -> tuple[Adjacency, Array]:
    """List the links of a `Graph` or of `as_similarities`, and say whether those are valid.

    A matrix is averaged with its transpose. An invalid graph gets no links.
    """
    graph, weights = lax.stop_gradient((graph, graph.weights))
    x: Any = graph.x if isinstance(graph, Rows) else graph.values
    if isinstance(graph, Rows):
        valid, largest = check_values(graph, 1)
        factors, share = weights, 0.5
    else:
        valid, largest = all_finite(graph) & (x >= 0).all() & (weights > 0).any(), x.max()
        factors, share = jnp.sign(weights), 0.5 if graph.neighbors is None else 1
    half = _compressed(x, getattr(graph, "neighbors", None))
    if 2 * len(half[0]) > MOST_ENTRIES:
        raise ValueError("The graph has 2^30 or more entries. Lower n_neighbors, or split it.")
    of_values, of_factors = safe_scale(largest), safe_scale(factors.max())
    factors = jnp.where(valid, factors * of_factors, 0)
    found = _symmetrized(half[0] * (of_values * share), *half[1:], factors)
    fields = *found, put(weights, found[0], weights), of_values * of_factors**2
    return Adjacency(*fields), valid


def _compressed(x: Array | Sparse, columns: Array | None) -> tuple[Array, ...]:
    """Return the values and columns of a matrix's entries, and where its rows start and end."""
    if isinstance(x, Sparse):
        return x.values, x.columns, x.starts, x.ends
    starts = jnp.arange(len(x), dtype=jnp.int32) * x.shape[1]
    columns = lax.broadcasted_iota(jnp.int32, x.shape, 1) if columns is None else columns
    return x.ravel(), columns.ravel(), starts, starts + x.shape[1]


def _native_symmetrized(values: Array, *others: Array) -> tuple[Array, ...]:
    factors, size = others[-1], 2 * len(values)
    counts = [native.shaped(np.int32, length) for length in (len(factors), len(factors) + 1, size)]
    results = [*counts, native.shaped(values.dtype, size), factors]
    return tuple(native.call("adjacency", results, values, *others))


@with_native(_native_symmetrized)
def _symmetrized(
    values: Array, columns: Array, starts: Array, ends: Array, factors: Array
) -> tuple[Array, ...]:
    """Return the first fields of the `Adjacency` of S + Sᵀ, for Sᵢⱼ = value · factorᵢ · factorⱼ."""
    n, rows = len(factors), owners_of(ends, len(values))
    values *= lookup(factors, rows) * lookup(factors, columns)
    is_link = (rows < n) & (rows != columns) & (values >= jnp.finfo(values.dtype).tiny)
    is_link, values = jnp.tile(is_link, 2), jnp.tile(values, 2)
    sources = jnp.where(is_link, jnp.append(rows, columns), n)
    others = (jnp.where(is_link, each, 0) for each in (jnp.append(columns, rows), values))
    sources, targets, strengths = lax.sort((sources, *others), num_keys=1)
    bounds = jnp.searchsorted(sources, jnp.arange(n + 1, dtype=jnp.int32)).astype(jnp.int32)
    return (
        jnp.arange(n, dtype=jnp.int32),
        bounds,
        targets,
        strengths,
        sum_by_label(strengths, sources, n),
    )
