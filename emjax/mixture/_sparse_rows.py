"""Sparse rows, as the public methods of a family see them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.sparse import Sparse
from emjax._kernels.sparse.products import product, row_sizes, weighted_sums


@jax.tree_util.register_pytree_node_class
class SparseRows:
    """Rows of a sparse table, (b, d), which emjax passes to the methods of a `Family`.

    They multiply dense matrices from either side, at a cost that grows with the stored entries
    alone. `x @ table` takes a table of shape (d, m) and gives (b, m). `weights @ x` takes weights
    of shape (m, b) and gives (m, d).
    """

    __array_ufunc__ = None  # so that NumPy leaves `weights @ x` to this class

    def __init__(self, rows: Sparse, is_scaled: bool = False) -> None:
        self._rows, self._is_scaled = rows, is_scaled

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns, (b, d)."""
        return self._rows.shape

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the entries."""
        return self._rows.dtype

    def __len__(self) -> int:
        return len(self._rows)

    def __matmul__(self, table: ArrayLike) -> Array:
        return product(self._rows, self._as_matrix(table, 0, self.shape[1]).T)

    def __rmatmul__(self, weights: ArrayLike) -> Array:
        return weighted_sums(self._rows, self._as_matrix(weights, 1, len(self)))

    def row_sums(self) -> Array:
        """Return the sum of the entries of each row, (b,)."""
        return row_sizes(self._rows).totals

    def map_stored(self, function: Callable[[Array], Array]) -> "SparseRows":
        """Apply an elementwise function, which must take 0 to 0, to the stored entries."""
        if self._is_scaled:
            raise ValueError("These rows are already scaled. Call map_stored before scale_rows.")
        values = jnp.asarray(function(self._rows.values), self.dtype)
        return SparseRows(self._rows.with_values(values))

    def scale_rows(self, factors: ArrayLike) -> "SparseRows":
        """Multiply each row by its factor, (b,). `map_stored` cannot be called on the result."""
        factors = jnp.broadcast_to(jnp.asarray(factors, self.dtype), (len(self),))
        return SparseRows(self._rows * factors, is_scaled=True)

    def tree_flatten(self) -> tuple[tuple[Sparse], bool]:
        return (self._rows,), self._is_scaled

    @classmethod
    def tree_unflatten(cls, is_scaled: bool, children: tuple[Sparse]) -> "SparseRows":
        return cls(*children, is_scaled)

    def _as_matrix(self, matrix: ArrayLike, axis: int, size: int) -> Array:
        matrix = jnp.asarray(matrix, self.dtype)
        if matrix.ndim != 2 or matrix.shape[axis] != size:
            raise ValueError(
                f"A product with sparse rows of shape {self.shape} needs a matrix with {size} "
                f"{('rows', 'columns')[axis]}, but got shape {matrix.shape}."
            )
        return matrix
