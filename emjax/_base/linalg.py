"""Matrix products, lengths and small factorisations."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

# A product that sums more than `_LONGEST_SUM` terms is split into runs of `_RUN` terms.
_LONGEST_SUM, _RUN = 2**17, 2**13

# The bits after the point that each precision keeps of a product's factors.
MANTISSAS = {"float32": 23, "tf32": 10, "bfloat16": 7}


def matmul(a: Array, b: Array, precision: str = "float32") -> Array:
    """Return `a @ b`, by default at full precision, which accelerators use only if told to.

    A lower `precision` rounds float32 factors, alike on every device. The sums stay in float32.
    """
    if a.shape[-1] > _LONGEST_SUM and min(a.ndim, b.ndim) > 1:
        # A device may add a product's terms one after another, and a long such sum drifts.
        runs = jnp.moveaxis(_in_runs(a, -1), -2, -3), _in_runs(b, -2)
        return matmul(*runs, precision).sum(-3)
    if not is_rounded(precision, a.dtype):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if precision == "tf32":
        return jnp.matmul(rounded(a, precision), rounded(b, precision), precision="high")
    narrow = a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)
    return jnp.matmul(*narrow, precision="default", preferred_element_type=jnp.float32)


def is_rounded(precision: str, dtype: DTypeLike) -> bool:
    """Return whether `matmul` rounds factors of this type at this precision."""
    return precision != "float32" and dtype == jnp.float32


def rounded(values: Array, precision: str) -> Array:
    """Round the values as `matmul` rounds its factors at that precision."""
    if not is_rounded(precision, values.dtype):
        return values
    return lax.reduce_precision(values, exponent_bits=8, mantissa_bits=MANTISSAS[precision])


def _in_runs(values: Array, axis: int) -> Array:
    """Split one axis into two, (runs, `_RUN`), filling the last run with zeros."""
    axis %= values.ndim
    fill = [(0, -size % _RUN * (place == axis)) for place, size in enumerate(values.shape)]
    return jnp.pad(values, fill).reshape(*values.shape[:axis], -1, _RUN, *values.shape[axis + 1 :])


def diagonal(matrices: Array) -> Array:
    """Return the diagonals, (..., d), by a slice, which unlike a gather fuses with its user."""
    *batch, d, _ = matrices.shape
    return lax.slice_in_dim(matrices.reshape(*batch, d * d), 0, d * d, d + 1, axis=-1)


def from_diagonal(entries: Array) -> Array:
    """Return diagonal matrices, (k, d, d), with the given entries, (k, d)."""
    return jnp.where(jnp.eye(entries.shape[-1], dtype=bool)[None], entries[:, None], 0)


@jax.custom_batching.sequential_vmap
def orthonormal_columns(matrix: Array) -> Array:
    """Return the Q of a thin QR factorisation. Under `vmap`, LAPACK gets one matrix at a time."""
    return jnp.linalg.qr(matrix)[0]


@jax.custom_batching.sequential_vmap
def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """Return ascending eigenvalues and their vectors. LAPACK gets one matrix at a time."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@jax.custom_batching.sequential_vmap
def nearest_rotation(matrix: Array) -> Array:
    """Return the orthogonal factor of a polar decomposition. LAPACK gets one matrix at a time."""
    left, _, right = jnp.linalg.svd(matrix)
    return matmul(left, right)


def squared_norms(x: Array) -> Array:
    return (x * x).sum(-1)


def safe_sqrt(squares: Array) -> Array:
    """Return the square root, with a derivative of 0 at 0 in place of infinity."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def unit_length(x: Array) -> Array:
    """Divide rows by their lengths, without overflow at any scale. A row of zeros gives NaN."""
    x = x / lax.stop_gradient(jnp.abs(x).max(1, keepdims=True))
    return x / jnp.sqrt(squared_norms(x))[:, None]
