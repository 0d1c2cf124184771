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

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import PerRow, all_finite, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count, check_memory
from emjax._inputs.arrays import Data, present_rows
from emjax._inputs.errors import raise_unless
from emjax._kernels.pairs.metric import Distance, Gower, Mahalanobis, Metric, all_pairs
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import as_metric_rows, more_rows, space_of
from emjax._kernels.validity import check_values

__all__ = ["Gower", "Mahalanobis", "Metric", "distances", "nearest_neighbors"]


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
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> tuple[Array, Array]:
    """The k = `n_neighbors` nearest others of each row of x, (n, d), exactly, in O(n·k) memory.

    Args:
        metric, p: See the module.
        sample_weight: Weights, (n,). A row of weight 0 is no one's neighbour, and has none.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Returns:
        Ascending distances, (n, k), and row numbers, (n, k); infinity and -1 for an absent row.

    Examples:
        >>> from emjax import pairwise
        >>> distances, rows = pairwise.nearest_neighbors([0, 1, 5], 1)
        >>> distances.tolist(), rows.tolist()
        ([[1.0], [1.0], [4.0]], [[1], [0], [1]])
    """
    rows, checked = as_metric_rows(x, sample_weight, metric, p)
    k = as_count(n_neighbors, "n_neighbors")
    n = len(present_rows(rows)) if is_concrete(rows) and rows.weight is not None else rows.n
    if k >= n:
        raise ValueError(f"n_neighbors={k} needs more than the {n} rows that have weight.")
    work = Work() if checked.is_squared else Work.on_pairs(rows, checked)
    work = work.replace(remedy="Lower n_neighbors")
    result, valid = launch_padded(_nearest_neighbors, work, rows, checked, progress=progress, k=k)
    raise_unless(valid, rows, k + 1)
    return result.values


@jit
def _distances(rows: Rows, others: Rows, metric: Metric) -> tuple[Array, Array, Array]:
    dtype = max(rows.dtype, others.dtype)
    result = all_pairs(metric, rows.x.astype(dtype), others.x.astype(dtype))
    others_valid = check_values(others)[0]
    valid = check_values(rows)[0] & others_valid & metric.valid & all_finite(result)
    return nan_unless(valid, result), valid, others_valid


@functools.partial(jit, static_argnames="k")
def _nearest_neighbors(rows: Rows, metric: Metric, k: int) -> tuple[PerRow, Array]:
    space, valid = space_of(rows, metric, k + 1)
    _, index = neighbors_of(space, k)
    # Measured again, by differences, which also gives them a derivative.
    lengths = jax.lax.map(space.paired, index.T).T
    present = space.present[:, None]
    result = jnp.where(present, lengths, jnp.inf), jnp.where(present, index, -1)
    return PerRow(nan_unless(valid, result)), valid
