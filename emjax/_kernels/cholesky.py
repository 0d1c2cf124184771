"""Cholesky factors of a batch of small matrices.

On CPU, LAPACK is avoided on purpose: in JAX 0.10, two batched factorisations in one program can
wait for each other's threads forever.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import fori_loop, scan
from emjax._base.linalg import diagonal, matmul
from emjax._kernels import native
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned

_PANEL = 16  # the most rows that are eliminated together
_MOST_UNROLLED = 4  # up to this size, an accelerator gets a formula for each entry


def _native_cholesky(matrix: Array) -> tuple[Array, ...]:
    return tuple(native.call("cholesky", [matrix, matrix], matrix))


@jax.custom_jvp
def cholesky_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """Return the lower triangular L with L Lᵀ = matrix, and L⁻¹, for matrices, (k, d, d).

    Only the upper triangles are read. A matrix that is not positive definite gives values that are
    not finite.
    """
    return _factors(matrices)


@cholesky_and_inverse.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Use dL = L Φ and dL⁻¹ = -Φ L⁻¹, where Φ + Φᵀ = L⁻¹ dΣ L⁻ᵀ and Φ is lower triangular.

    This is a far smaller program than the derivative of the elimination.
    """
    lower, inverse = cholesky_and_inverse(*primals)
    d = lower.shape[1]
    halving = (np.tri(d) - np.eye(d) / 2).astype(lower.dtype)[None]
    half = matmul(matmul(inverse, halving.mT * tangents[0]), inverse.mT)
    phi = halving * (half + half.mT)
    return (lower, inverse), (matmul(lower, phi), -matmul(phi, inverse))


@with_native(jax.vmap(_native_cholesky))
@tuned
def _factors(tuning: Tuning, matrices: Array) -> tuple[Array, Array]:
    if not tuning.launches:
        return jax.vmap(_by_elimination)(matrices)
    return jax.vmap(_by_entry if matrices.shape[1] <= _MOST_UNROLLED else _by_library)(matrices)


def _by_library(matrix: Array) -> tuple[Array, Array]:
    mirrored = jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
    lower = lax.linalg.cholesky(mirrored, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lower, lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _by_entry(matrix: Array) -> tuple[Array, Array]:
    """Factor by a formula for each entry, which XLA fuses with the operations around it."""
    d, zero = len(matrix), jnp.zeros((), matrix.dtype)
    lower, inverse = ([[zero] * d for _ in range(d)] for _ in range(2))
    for i in range(d):
        for j in range(i + 1):
            rest = matrix[j, i] - sum(lower[i][a] * lower[j][a] for a in range(j))
            lower[i][j] = jnp.sqrt(rest) if i == j else rest / lower[j][j]
        for j in range(i + 1):
            known = sum(lower[i][a] * inverse[a][j] for a in range(j, i))
            inverse[i][j] = (int(i == j) - known) / lower[i][i]
    return jnp.array(lower), jnp.array(inverse)


def _by_elimination(matrix: Array) -> tuple[Array, Array]:
    d = len(matrix)
    if d <= _PANEL:
        upper, inverse = jnp.hsplit(_eliminate_by_row(matrix), 2)
    else:
        panels = -(-d // _PANEL)
        width = -(-d // panels)
        padded = jnp.eye(panels * width, dtype=matrix.dtype).at[:d, :d].set(matrix)
        upper, inverse = jnp.hsplit(_eliminate_by_panel(padded, width), 2)
    return jnp.tril(upper[:d, :d].T), inverse[:d, :d]


def _beside_identity(matrix: Array) -> Array:
    return jnp.hstack([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)])


def _eliminate_by_row(matrix: Array) -> Array:
    """Turn [A | I] into [Lᵀ | L⁻¹], (d, 2d), by Gaussian elimination, one row at a time."""
    d = len(matrix)
    index = jnp.arange(d, dtype=jnp.int32)

    def eliminate(j: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, allow_negative_indices=False)
        return table - jnp.where(index > j, row[:d] / pivot, 0)[:, None] * row[None]

    table = fori_loop(np.int32(0), np.int32(d - 1), eliminate, _beside_identity(matrix))
    return table / jnp.sqrt(diagonal(table[:, :d]))[:, None]


def _eliminate_by_panel(matrix: Array, width: int) -> Array:
    """Do what `_eliminate_by_row` does, `width` rows at a time, by matrix products."""
    d = len(matrix)
    index = jnp.arange(d, dtype=jnp.int32)

    def eliminate(table: Array, start: Array) -> tuple[Array, None]:
        panel = lax.dynamic_slice_in_dim(table, start, width)
        pivot = lax.dynamic_slice_in_dim(panel, start, width, axis=1)
        panel = matmul(_eliminate_by_row(pivot)[:, width:], panel)
        table -= matmul(jnp.where(index[:, None] >= start + width, panel[:, :d].T, 0), panel)
        return lax.dynamic_update_slice_in_dim(table, panel, start, axis=0), None

    return scan(eliminate, _beside_identity(matrix), index[::width])[0]
