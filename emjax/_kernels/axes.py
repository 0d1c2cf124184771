"""The axes of covariance matrices, by Jacobi's rotations.

Unlike LAPACK's methods, these find small variances beside huge ones, as columns in different units
have them. Axes are the columns of an orthogonal matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import scan
from emjax._base.linalg import diagonal, matmul, symmetric_eigen
from emjax._kernels import native
from emjax._kernels.dispatch import with_native

# A sweep rotates every pair of axes once. These are the numbers of sweeps that are made:
_COMMON_SWEEPS = 2  # to improve axes that several matrices share
_POLISHING_SWEEPS = 4  # to refine LAPACK's eigenvectors
_MOST_SWEEPS = 50  # at most, to find eigenvectors from the identity


def along(matrices: Array, axes: Array) -> Array:
    """Express matrices, (m, d, d), in the basis of the `axes` U, (d, d): return each Uᵀ M U."""
    return matmul(axes.T[None], matmul(matrices, axes[None]))


def _native_turn(
    matrices: Array, weights: Array, axes: Array, sweeps: int = _COMMON_SWEEPS
) -> tuple[Array, ...]:
    return tuple(native.call("turn", [axes, weights], matrices, weights, axes, np.int32(sweeps)))


def _turn(
    matrices: Array, weights: Array, axes: Array, sweeps: int = _COMMON_SWEEPS
) -> tuple[Array, Array]:
    """Rotate the axes u so as to lower Σⱼ Σₐ weights[j, a] uₐᵀ matrices[j] uₐ.

    Returns the new axes, (d, d), and each matrix's variances along them, (m, d).
    """
    d = len(axes)
    index = jnp.arange(d, dtype=jnp.int32)

    def turn_pairs(state: tuple[Array, Array], total: Array) -> tuple[tuple[Array, Array], None]:
        """Rotate, all at once, the disjoint pairs of axes whose indices add up to `total` mod d."""
        axes, projected = state
        partner = (total - index) % d
        weight_differences, variances = weights - weights[:, partner], diagonal(projected)
        # As a function of the angle θ, a pair's cost is a cos 2θ + b sin 2θ plus a constant.
        a = (weight_differences * (variances - variances[:, partner])).sum(0) / 2
        b = (weight_differences * projected[:, index, partner]).sum(0)
        size = lax.stop_gradient(jnp.abs(a) + jnp.abs(b))
        a, b = (coefficient / jnp.where(size > 0, size, 1) for coefficient in (a, b))
        angles = jnp.arctan2(-b, jnp.where(size > 0, -a, 1)) / 2
        angles = jnp.where(index <= partner, angles, -angles[partner])
        cosines, sines = jnp.cos(angles)[None, None], jnp.sin(angles)[None, None]

        def rotated(columns: Array) -> Array:
            return cosines * columns + sines * columns[:, :, partner]

        return (rotated(axes[None])[0], rotated(rotated(projected).mT)), None

    axes, projected = scan(turn_pairs, (axes, along(matrices, axes)), jnp.tile(index, sweeps))[0]
    # The derivative of the array body is used with the value of the native body, so both must
    # choose the same sign for each axis.
    sides = (axes * np.sqrt(np.arange(2, d + 2), dtype=axes.dtype)[:, None]).sum(0, keepdims=True)
    return jnp.where(sides < 0, -axes, axes), diagonal(projected)


turned_axes = with_native(_native_turn)(_turn)


def _native_principal_axes(matrix: Array) -> tuple[Array, Array]:
    start = jnp.eye(len(matrix), dtype=matrix.dtype)
    axes, variances = _native_turn(matrix[None], _ranks(matrix), start, _MOST_SWEEPS)
    return axes, variances[0]


@with_native(jax.vmap(_native_principal_axes))
def principal_axes(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvectors, (k, d, d), and descending eigenvalues, (k, d), of covariances."""

    def polished(matrix: Array) -> tuple[Array, Array]:
        rough = symmetric_eigen(lax.stop_gradient(matrix))[1][:, ::-1]
        axes, variances = _turn(matrix[None], _ranks(matrix), rough, _POLISHING_SWEEPS)
        return axes, variances[0]

    return jax.vmap(polished)(matrices)


def _ranks(matrix: Array) -> Array:
    """Return the weights 0, ..., d - 1, (1, d), with which `_turn` finds sorted eigenvectors."""
    return jnp.arange(len(matrix), dtype=matrix.dtype)[None]
