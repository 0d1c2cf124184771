"""Distances between rows, and nearest neighbours.

Every `metric` in emjax is one of these, with SciPy's meaning: "euclidean", "sqeuclidean",
"cityblock" (or "manhattan"), "minkowski" (with `p`), "chebyshev", "cosine", "correlation",
"braycurtis", "canberra", "hamming", "jaccard", "dice", "seuclidean" or "mahalanobis". Or it is
"haversine", the angle between rows of latitude and longitude in radians; a `Mahalanobis`; "gower"
or a `Gower`, for tables with categories and gaps; a JAX function from two rows to a number; or
"precomputed", which makes x distances: a square matrix, or SciPy's condensed vector.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import PerRow, all_finite, cast, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count, check_memory
from emjax._inputs.arrays import Data, present_rows
from emjax._inputs.errors import raise_invalid, raise_unless
from emjax._inputs.neighbors import Neighbors, as_lists
from emjax._inputs.padding import trimmed
from emjax._inputs.precomputed import needs_all_pairs
from emjax._inputs.sparse import is_sparse, scipy_matrix, stored_entries
from emjax._kernels.pairs.metric import Distance, Gower, Mahalanobis, Metric, all_pairs
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import (
    MetricSpace,
    as_metric_rows,
    as_new_rows,
    kept_rows,
    more_rows,
    space_of,
    space_with_new,
)
from emjax._kernels.validity import check_values

__all__ = [
    "Gower",
    "Mahalanobis",
    "Metric",
    "distances",
    "from_scipy",
    "nearest_neighbors",
    "to_scipy",
]


def distances(
    x: Data,
    y: Data | None = None,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    max_memory: int = MAX_MEMORY,
) -> Array:
    """The distance from each row of x, (n, d), to each row of y, (m, d), or of x: (n, m).

    Each has a finite gradient, even between equal rows, and a relative error under 1e-4; angles and
    Mahalanobis distances have that between the normalised or whitened rows, which are rounded.

    Args:
        metric, p: See the module. "mahalanobis" and "seuclidean" take their spread from x.
        max_memory: The most bytes that the result may take.

    Examples:
        >>> from emjax import pairwise
        >>> pairwise.distances([[0, 0], [3, 4]]).tolist()
        [[0.0, 5.0], [5.0, 0.0]]
    """
    if isinstance(metric, str) and metric == "precomputed":
        raise ValueError("With metric='precomputed', x already holds the distances.")
    rows, checked = as_metric_rows(x, None, metric, p)
    named = dataclasses.replace(checked, columns=rows.columns)
    others = rows if y is None else more_rows(named, y, None, name="y")
    if others.d != rows.d:
        raise ValueError(f"x has {rows.d} columns, but y has {others.d}. Pass the same columns.")
    check_memory((rows.n, others.n), rows.dtype, max_memory, "use nearest_neighbors")
    result, valid, others_valid = launch(_distances, Work(), rows, others, checked)
    raise_unless(others_valid | (y is None), others, name="y")
    raise_unless(valid, rows)
    return result


def nearest_neighbors(
    x: Data,
    n_neighbors: int,
    *,
    queries: Data | None = None,
    approximate: bool = False,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> Neighbors:
    """The k = `n_neighbors` nearest others of each row of x, (n, d), in O(n·k) memory.

    The result can take the place of x in `leiden`, `hdbscan`, `spectral`, `dbscan`, `optics` and
    `features.layout`, so that they share one search.

    Args:
        queries: Other rows, (m, d), whose neighbours among x are wanted instead. With a
            precomputed metric they are the distances to x, (m, n).
        approximate: Whether the search may miss a few, for a time about linear in n. It goes on
            until a sample shows a recall above 0.98, and the distances are exact. The search is
            exact anyway where that is as fast, on an accelerator, without the native passes, and
            under a metric that is not a Euclidean, cosine, correlation or Mahalanobis one.
        metric, p: See the module.
        sample_weight: Weights of x, (n,). A row of weight 0 is no one's neighbour, and has none.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Returns:
        Ascending distances and row numbers, each (n, k) or (m, k); infinity and -1 for an absent
        row.

    Examples:
        >>> from emjax import pairwise
        >>> distances, rows = pairwise.nearest_neighbors([0, 1, 5], 1)
        >>> distances.tolist(), rows.tolist()
        ([[1.0], [1.0], [4.0]], [[1], [0], [1]])
        >>> pairwise.nearest_neighbors([0, 1, 5], 2, queries=[4])[1].tolist()
        [[2, 1]]
    """
    rows, checked = as_metric_rows(x, sample_weight, metric, p)
    k = as_count(n_neighbors, "n_neighbors")
    n = len(present_rows(rows)) if is_concrete(rows) and rows.weight is not None else rows.n
    needed = k + (queries is None)
    if needed > n:
        raise ValueError(f"n_neighbors={k} needs more than the {n} rows that have weight.")
    work = Work(in_passes=True) if checked.is_squared else Work.on_pairs(rows, checked)
    work = work.replace(remedy="Lower n_neighbors")
    options: dict[str, Any] = {"k": k, "approximate": bool(approximate), "progress": progress}
    if queries is None:
        result, valid = launch_padded(_among_themselves, work, rows, checked, **options)
        raise_unless(valid, rows, needed)
        return result.values
    new = _as_queries(queries, rows, checked)
    found, valid, new_valid = launch(_among_others, work, rows, new, checked, **options)
    raise_unless(valid, rows, needed)
    raise_unless(new_valid, new, name="queries")
    m = int(new.n if new.count is None else new.count)
    return trimmed(found[0], m), trimmed(found[1], m)


def to_scipy(neighbors: Neighbors, n_columns: int | None = None) -> Any:
    """Lists of neighbours as a SciPy CSR matrix of distances, (n, n), as scikit-learn has them.

    A distance of 0 is stored. For the neighbours of m queries, pass the number of rows that were
    searched as `n_columns`.

    Examples:
        >>> from emjax import pairwise
        >>> pairwise.to_scipy(pairwise.nearest_neighbors([0, 1, 5], 1)).toarray().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """
    if not is_concrete(neighbors):
        raise TypeError("SciPy cannot hold traced values. Convert the neighbours outside of jit.")
    n = None if n_columns is None else as_count(n_columns, "n_columns")
    distances, index = as_lists(neighbors, n)
    return scipy_matrix(distances, index, index >= 0, n or len(index))


def from_scipy(x: Data) -> Neighbors:
    """Lists of neighbours from sparse distances, (n, n), such as scanpy's or scikit-learn's.

    Both results are (n, k), for the most entries k that a row has off the diagonal. Shorter lists
    end in infinity and -1.

    Examples:
        >>> from emjax import pairwise
        >>> matrix = pairwise.to_scipy(pairwise.nearest_neighbors([0, 1, 5], 1))
        >>> pairwise.from_scipy(matrix)[1].tolist()
        [[1], [0], [1]]
    """
    if not (is_sparse(x) and is_concrete(x)):
        raise TypeError(
            f"x must be a sparse matrix of distances that is not traced, but got "
            f"{type(x).__name__}. For a dense one, use nearest_neighbors with metric='precomputed'."
        )
    rows = as_metric_rows(x, None, "precomputed", None, partial=True)[0]
    sources, targets, values = stored_entries(rows.x)  # type: ignore[arg-type]
    if not (values >= 0).all():
        raise_invalid(rows)
    kept = np.flatnonzero((sources != targets) & (values < np.inf))
    kept = kept[np.lexsort((values[kept], sources[kept]))]
    counts = np.bincount(sources[kept], minlength=rows.n)
    is_filled = np.arange(max(1, counts.max())) < counts[:, None]
    distances = np.full(is_filled.shape, np.inf, rows.dtype)
    index = np.full(is_filled.shape, -1, np.int32)
    distances[is_filled], index[is_filled] = values[kept], targets[kept]
    return jax.device_put((distances, index))


def _as_queries(queries: Data, rows: Rows, metric: Metric) -> Rows:
    if metric.kind == "precomputed" and is_sparse(queries):
        raise needs_all_pairs()
    named = dataclasses.replace(metric, columns=rows.columns)
    return as_new_rows(queries, None, rows.x, named, "queries")


@jit
def _distances(rows: Rows, others: Rows, metric: Metric) -> tuple[Array, Array, Array]:
    dtype = max(rows.dtype, others.dtype)
    result = all_pairs(metric, rows.x.astype(dtype), others.x.astype(dtype))
    others_valid = check_values(others)[0]
    valid = check_values(rows)[0] & others_valid & metric.valid & all_finite(result)
    return nan_unless(valid, result), valid, others_valid


@functools.partial(jit, static_argnames=("k", "approximate"))
def _among_themselves(
    rows: Rows, metric: Metric, k: int, approximate: bool
) -> tuple[PerRow, Array]:
    space, valid = space_of(rows, metric, k + 1)
    reduced, index = neighbors_of(space, k, approximate=approximate)
    lengths, present = _lengths(space, reduced, index), space.present[:, None]
    result = jnp.where(present, lengths, jnp.inf), jnp.where(present, index, -1)
    return PerRow(nan_unless(valid, result)), valid


@functools.partial(jit, static_argnames=("k", "approximate"))
def _among_others(
    rows: Rows, new: Rows, metric: Metric, k: int, approximate: bool
) -> tuple[Neighbors, Array, Array]:
    """Return the neighbours of the new rows, and whether each of the two tables is valid."""
    valid = check_values(rows, k)[0]
    kept = cast((kept_rows(rows, metric), rows.weights, metric), new.dtype)
    space, _, new_valid = space_with_new(new, *kept)
    reduced, index = neighbors_of(space, k, new.n, approximate)
    found = _lengths(space, reduced, index), jnp.where(reduced < jnp.inf, index - new.n, -1)
    return nan_unless(valid & new_valid, found), valid, new_valid


@jax.custom_jvp
def _lengths(space: MetricSpace, reduced: Array, index: Array) -> Array:
    """Return the distances that a search found. Only their derivative measures them again."""
    return space.distance(reduced)


@_lengths.defjvp
def _lengths_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    def measured(space: MetricSpace) -> Array:
        return jax.lax.map(space.paired, primals[2].T).T

    return _lengths(*primals), jax.jvp(measured, primals[:1], tangents[:1])[1]
