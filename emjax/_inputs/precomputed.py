"""Matrices of distances or similarities that are passed in place of rows."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete, is_readable
from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._base.status import warn
from emjax._inputs.arrays import HostArray, as_square, present_mask
from emjax._inputs.sparse import stored_entries

_NOISE = 1e-5  # of the largest entry
_LEAST_SUSPECT, _SAMPLE = 5, 32  # rows


@dataclasses.dataclass(frozen=True)
class NotNegative:
    """This `Domain` allows entries that are not negative; `what` names them in errors.

    They must be finite too, unless infinity stands for a pair that `is_partial` distances lack.
    """

    what: str
    is_partial: bool = False
    gaps: bool = False
    restricts: bool = True

    def admits(self, x: Array) -> Array:
        return (x >= 0) if self.is_partial else jnp.isfinite(x) & (x >= 0)

    def advice(self, value: float, column: int) -> str:
        other = ", or infinite between rows that are not neighbours" * self.is_partial
        return f"Precomputed {self.what} must be finite and not negative{other}. "


def expanded(x: Array | np.ndarray) -> HostArray:
    """Expand a vector in SciPy's condensed form to a square matrix; leave a matrix as it is."""
    if x.ndim != 1:
        return x
    if (n := _side(len(x))) is None:
        raise ValueError(
            f"x is a vector of {len(x)} distances, but the condensed form of n rows has "
            "n(n - 1)/2. Pass that form, or a square matrix."
        )
    if not is_concrete(x):
        upper = jnp.zeros((n, n), x.dtype).at[jnp.triu_indices(n, 1)].set(x)
        return upper + upper.T
    square, is_upper = np.zeros((n, n), x.dtype), ~np.tri(n, dtype=bool)
    square[is_upper] = square.T[is_upper] = np.asarray(x)
    return square


def as_not_negative(rows: Rows, name: str, what: str, is_partial: bool = False) -> Rows:
    """Check that a matrix is square, and zero the entries that rounding has made negative."""
    rows = as_square(rows, name).replace(domain=NotNegative(what, is_partial))
    if rows.is_sparse or (is_readable(rows) and np.asarray(rows.x).min() >= 0):
        return rows
    on_host = all(isinstance(array, np.ndarray | None) for array in (rows.x, rows.weight))
    xp = np if on_host else jnp
    counted = rows.x if rows.weight is None else xp.where(rows.weight[:, None] > 0, rows.x, 0)
    is_noise = (rows.x < 0) & (rows.x >= -_NOISE * _largest(counted))
    return rows.replace(x=xp.where(is_noise, 0, rows.x))


def as_distances(rows: Rows, is_partial: bool = False) -> Rows:
    """Check a precomputed matrix of distances, and raise if a concrete one is not symmetric.

    One that `is_partial` may hold infinity. It may also be sparse, and then need not be symmetric,
    since a graph of nearest neighbours is not.
    """
    rows = as_not_negative(rows, "metric", "distances", is_partial)
    if not is_concrete(rows):
        return rows
    if isinstance(rows.x, Sparse):
        sources, targets, values = stored_entries(rows.x)
        if (values[sources == targets] > _NOISE * _largest(np.append(values, 0))).any():
            raise ValueError(
                "Precomputed distances must have zeros on the diagonal, or nothing. If x holds "
                "similarities, convert them."
            )
        return rows
    present = present_mask(rows.weight, rows.n)
    matrix = np.where(present[:, None], rows.x, 0)
    is_allowed = matrix.min() >= 0 and (is_partial or matrix.max() < np.inf)
    if is_allowed and is_lopsided(matrix).any():
        raise ValueError(
            "Precomputed distances must be symmetric, with zeros on the diagonal. If x holds "
            "similarities, convert them; if it is nearly right, pass (x + x.T) / 2."
        )
    return rows


def is_lopsided(matrix: Array | np.ndarray) -> Array | np.ndarray:
    """Flag where a matrix is asymmetric, and columns whose diagonal is not 0, beyond rounding."""
    noise = _NOISE * _largest(matrix)
    with np.errstate(invalid="ignore"):  # two infinities agree, and their NaN compares as false
        lopsided = abs(matrix - matrix.T) > 1e-3 * matrix + noise
    return lopsided | (matrix.diagonal() > noise)[None]


def stores_diagonal(rows: Rows) -> bool:
    """Tell whether distances have a diagonal. Only a concrete sparse matrix is known to lack it."""
    if not (isinstance(rows.x, Sparse) and is_concrete(rows.x)):
        return True
    sources, targets, _ = stored_entries(rows.x)
    return bool((sources == targets).any())


def needs_all_pairs() -> TypeError:
    """Return the error for a sparse matrix of distances, where a method needs every one."""
    return TypeError(
        "x is a sparse matrix or lists of neighbours, but this method needs the distance between "
        "every two rows, and toarray() would make the missing ones 0. Pass the rows, or all the "
        "distances. dbscan, hdbscan, leiden, optics and spectral take sparse distances."
    )


def _largest(matrix: Any) -> Any:
    """Return the largest finite entry, or 0."""
    return matrix.max(where=matrix < np.inf, initial=0)


def warn_if_distances(x: Array) -> None:
    """Warn if an x that is about to be read as rows looks like precomputed distances.

    Only the entries for its first few rows are examined.
    """
    n = _side(len(x)) if x.ndim == 1 else len(x) if x.shape[0] == x.shape[1] else None
    if n is None or n < _LEAST_SUSPECT or not is_readable(x):
        return
    m, values = min(n, _SAMPLE), np.asarray(x)
    if x.ndim == 1:
        i, j = np.triu_indices(m, 1)
        values = expanded(values[i * n - i * (i + 1) // 2 + j - i - 1])
    corner = values[:m, :m].astype(float)
    if not (np.isfinite(corner).all() and corner.min() >= -_NOISE * corner.max() and corner.any()):
        return
    if x.ndim == 2 and not is_lopsided(corner).any():
        warn("x is read as rows, but looks like a matrix of pairs. If so, say it is 'precomputed'.")
    if x.ndim == 1 and _obeys_triangles(corner):
        warn(
            "x is read as one feature, but looks like condensed distances. If it is, pass "
            "metric='precomputed'; if not, pass x[:, None]."
        )


def _obeys_triangles(matrix: np.ndarray) -> bool:
    """Tell whether the square roots of the entries obey the triangle inequality.

    Taking roots lets squared Euclidean and cosine distances pass too.
    """
    roots = np.sqrt(np.maximum(matrix, 0))
    return bool((roots[:, None] <= roots[:, :, None] + roots[None] + 1e-3 * roots.max()).all())


def _side(pairs: int) -> int | None:
    """Return the n for which n(n - 1)/2 equals `pairs`, or None if there is none."""
    n = (1 + math.isqrt(1 + 8 * pairs)) // 2
    return n if n * (n - 1) == 2 * pairs else None
