"""SciPy's and JAX's sparse matrices, made into `Sparse` rows. What is given is never changed."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import is_concrete
from emjax._base.sparse import MOST_ENTRIES, Sparse

TAKE_SPARSE = (
    "Sparse rows work in kmeans (Lloyd's and mini-batch), spherical_kmeans, the multinomial, "
    "Bernoulli and von Mises-Fisher mixtures, the silhouette, and features.fit_pca"
)
_COLUMN_STEP = 1024  # `without_empty_columns` rounds the width up to a multiple of this


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy, in any format, or a BCOO or BCSR of JAX."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def todense(self) -> Any: ...


def is_sparse(value: object) -> bool:
    return hasattr(value, "todense") or isinstance(value, Sparse)


def refusal(name: str, who: str = "this function") -> TypeError:
    """Return the error to raise when `who` is given a sparse matrix but needs dense rows."""
    return TypeError(
        f"{name} is a sparse matrix, but {who} needs dense rows. If they fit in memory, pass "
        f"{name}.toarray() ({name}.todense() in JAX); or first reduce the columns, with "
        f"features.fit_pca. {TAKE_SPARSE}."
    )


def as_sparse(x: Any, name: str, dtype: np.dtype) -> Sparse:
    """Convert a SciPy or JAX sparse matrix of any format, adding up duplicate entries."""
    if isinstance(x, Sparse):
        return x
    (n, d), is_scipy = x.shape, hasattr(x, "tocsr")
    if not is_scipy and not hasattr(x, "n_batch"):
        raise TypeError(f"{name} is a {type(x).__name__}. Pass SciPy's formats, a BCOO or a BCSR.")
    if max(n, d, x.nnz if is_scipy else x.data.size) > MOST_ENTRIES:
        raise ValueError(f"{name} has 2^31 or more rows, columns or entries. Split it.")
    if is_scipy:
        x = x.tocsr()
        bounds = np.asarray(x.indptr)
        columns, values = x.indices[: bounds[-1]], x.data[: bounds[-1]]
        if not (bounds[0] == 0 and (np.diff(bounds) >= 0).all() and _are_below(columns, d)):
            raise ValueError(f"{name} has indices outside its shape, {x.shape}. Build it again.")
        if not _is_ordered(columns, bounds):
            # A new matrix has no stale flag that says that it is in order.
            x = type(x)((values, columns, bounds), x.shape, copy=True)
            x.sum_duplicates()
            values, columns, bounds = x.data, x.indices, x.indptr
        return _on_host(values, columns, bounds, d, dtype)
    x = x.to_bcoo() if hasattr(x, "indptr") else x
    if x.n_batch or x.n_dense:
        x = x.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    if not is_concrete(x):
        found = _traced(x.data.astype(dtype), x.indices.astype(jnp.int32), n, d)
        return found.with_values(jnp.sign(found.values)) if x.dtype == bool else found
    rows, columns = np.asarray(x.indices, np.int64).T
    rows, columns = rows + n * (rows < 0), columns + d * (columns < 0)
    # JAX marks the unused entries of a matrix by indices outside its shape.
    inside = (rows >= 0) & (rows < n) & (columns >= 0) & (columns < d)
    return _merged(np.asarray(x.data)[inside], rows[inside], columns[inside], n, d, dtype)


def as_jax_sparse(x: Sparse) -> Any:
    """Convert rows from `as_sparse` to a BCSR matrix, to pass to a user's function."""
    from jax.experimental.sparse import BCSR

    return BCSR((x.values, x.columns, jnp.append(x.starts, x.ends[-1])), shape=x.shape)


def scipy_matrix(values: np.ndarray, columns: np.ndarray, kept: np.ndarray, d: int) -> Any:
    """Build a SciPy CSR matrix, (n, d), of the `kept` entries of tables that are each (n, m)."""
    from scipy.sparse import csr_matrix  # JAX itself needs SciPy, but this part is slow to import

    bounds = np.append(0, np.cumsum(kept.sum(1)))
    return csr_matrix((values[kept], columns[kept], bounds), (len(values), d))


def _are_below(columns: np.ndarray, d: int) -> bool:
    return not len(columns) or (columns.min() >= 0 and columns.max() < d)


def _is_ordered(columns: np.ndarray, bounds: np.ndarray) -> bool:
    """Return whether the columns rise strictly within each row, so that none is repeated."""
    rises = np.ones(len(columns) + 1, bool)
    np.greater(columns[1:], columns[:-1], out=rises[1:-1])
    rises[bounds] = True
    return bool(rises.all())


def _merged(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int, d: int, dtype: np.dtype
) -> Sparse:
    """Build `Sparse` rows from entries in any order, adding up those in the same place."""
    places = rows.astype(np.int64) * d + columns
    if (places[1:] <= places[:-1]).any():
        order = np.argsort(places, kind="stable")
        places, values = places[order], values[order]
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        places, values = places[firsts], np.add.reduceat(values, firsts, dtype=values.dtype)
        columns = places % d
    return _on_host(values, columns, np.searchsorted(places, np.arange(n + 1) * d), d, dtype)


def _on_host(
    values: np.ndarray, columns: np.ndarray, bounds: np.ndarray, d: int, dtype: np.dtype
) -> Sparse:
    """Build `Sparse` rows from CSR arrays on the host.

    The static sizes are rounded up, so that similar batches share a compiled program.
    """
    count, bounds = len(values), bounds.astype(np.int32)
    step = 1 << max(10, count.bit_length() - (1 if count < 2**20 else 4))
    size = min(max(step, count + -count % step), MOST_ENTRIES)
    stored = np.zeros(size, dtype), np.zeros(size, np.int32)
    with np.errstate(over="ignore"):  # the check of values reports the infinity, with its row
        stored[0][:count], stored[1][:count] = values, columns
    bits = int(np.diff(bounds).max()).bit_length()
    arrays: Any = *stored, bounds[:-1], bounds[1:], np.ones(len(bounds) - 1, dtype)
    longest = min(d, 1 << max(8, bits + bits % 2))
    return Sparse(*arrays, d=d, longest=longest, entries=size)  # type: ignore[misc]


def _traced(values: Array, indices: Array, n: int, d: int) -> Sparse:
    """Build `Sparse` rows from the traced entries of a BCOO matrix, adding up duplicates."""
    values, indices = jnp.pad(values, (0, 1)), jnp.pad(indices, ((0, 1), (0, 0)), constant_values=n)
    rows, columns = (
        jnp.where(index < 0, index + size, index)
        for index, size in zip(indices.T, (n, d), strict=True)
    )
    rows = jnp.where((rows >= 0) & (rows < n) & (columns >= 0) & (columns < d), rows, n)
    rows, columns, values = lax.sort((rows, columns, values), num_keys=2)
    differs = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])

    def add_run(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] | b[0], b[1] + jnp.where(b[0], 0, a[1])

    # The last of the entries in one place holds their total. Sorting moves those to the front.
    totals = lax.associative_scan(add_run, (jnp.append(True, differs), values))[1]
    rows = jnp.where(jnp.append(differs, True), rows, n)
    rows, columns, totals = lax.sort((rows, columns, totals), num_keys=1)
    bounds = jnp.searchsorted(rows, jnp.arange(n + 1, dtype=jnp.int32)).astype(jnp.int32)
    ones, size = jnp.ones(n, values.dtype), len(values)
    return Sparse(totals, columns, bounds[:-1], bounds[1:], ones, d, min(d, size), size)


def stored_entries(x: Sparse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and value of each entry, on the host, for rows from `as_sparse`."""
    starts, ends, columns, values = jax.device_get((x.starts, x.ends, x.columns, x.values))
    return np.repeat(np.arange(len(x)), ends - starts), columns[: ends[-1]], values[: ends[-1]]


def without_empty_columns(x: Sparse) -> Sparse:
    """Renumber the columns so as to leave out the empty ones. Traced rows are left as they are."""
    if not is_concrete(x):
        return x
    numbers = np.cumsum(np.bincount(x.columns, minlength=1) > 0, dtype=np.int32)
    d = min(x.d, _COLUMN_STEP * (int(numbers[-1]) // _COLUMN_STEP + 1))
    return dataclasses.replace(x, columns=numbers[x.columns] - 1, d=d)
