"""Lists of nearest neighbours that are passed in place of rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete
from emjax._base.sparse import Sparse
from emjax._inputs.arrays import as_type, float_type

# The distances and the row numbers, each (n, k), that `pairwise.nearest_neighbors` returns.
Neighbors = tuple[Array, Array]


def is_neighbors(x: object) -> bool:
    """Tell whether x is a pair of tables. Rows cannot be, since that would be three axes."""
    is_pair = isinstance(x, tuple) and len(x) == 2
    return is_pair and all(isinstance(a, jax.Array | np.ndarray) and a.ndim == 2 for a in x)  # type: ignore[attr-defined]


def as_lists(neighbors: Any, n: int | None = None) -> tuple[Any, Any]:
    """Check lists of neighbours among n rows, by default their own, and return the two arrays."""
    if not is_neighbors(neighbors):
        raise TypeError(
            "neighbors must be the pair (distances, row numbers) that nearest_neighbors returns, "
            f"but got {type(neighbors).__name__}."
        )
    distances, index = map(np.asarray, neighbors) if is_concrete(neighbors) else neighbors
    if distances.shape != index.shape or index.dtype.kind not in "iu" or not index.size:
        raise ValueError(
            "Neighbours are distances and then whole row numbers, of one shape, but got "
            f"{distances.dtype}{list(distances.shape)} and {index.dtype}{list(index.shape)}."
        )
    n = len(index) if n is None else n
    if is_concrete(index) and not -1 <= index.min() <= index.max() < n:
        raise ValueError(
            f"The neighbours' numbers run from {index.min()} to {index.max()}, but there are {n} "
            "rows. Were they found for queries, or before some rows were dropped?"
        )
    return as_type(distances, float_type(distances)), index.astype(np.int32)


def as_stored(neighbors: Any, fitted: int | None = None) -> Any:
    """Lay lists of neighbours out as `Sparse` distances, with zeros on the diagonal.

    If they are those of new rows among so many `fitted` ones, there is no diagonal.
    """
    distances, index = as_lists(neighbors, fitted)
    xp: Any = np if is_concrete(neighbors) else jnp
    n = len(index)
    own = xp.arange(n, dtype=np.int32)[:, None]
    # An empty place repeats the diagonal, or names a column beyond the last.
    is_empty = (index < 0) | (distances == np.inf)
    index = xp.where(is_empty, own if fitted is None else fitted, index)
    distances = xp.where(is_empty & ~xp.isnan(distances), 0, distances)  # NaN marks a failed search
    if fitted is None:
        index, distances = xp.hstack([own, index]), xp.pad(distances, ((0, 0), (1, 0)))
    order, width = xp.argsort(index, 1), index.shape[1]
    index, distances = (xp.take_along_axis(table, order, 1) for table in (index, distances))
    bounds = own[:, 0] * width, (own[:, 0] + 1) * width, xp.ones(n, distances.dtype)
    return Sparse(distances.ravel(), index.ravel(), *bounds, fitted or n, width, index.size)
