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

_COMMON_SWEEPS, _POLISHING_SWEEPS, _MOST_SWEEPS = 2, 4, 50


def along(matrices: Array, axes: Array) -> Array:
    """Matrices, (m, d, d), as they look along some axes, (d, d)."""
    return matmul(axes.T[None], matmul(matrices, axes[None]))


def _native_turn(
    matrices: Array, weights: Array, axes: Array, sweeps: int = _COMMON_SWEEPS
) -> tuple[Array, ...]:
    return tuple(native.call("turn", [axes, weights], matrices, weights, axes, np.int32(sweeps)))


def _turn(
    matrices: Array, weights: Array, axes: Array, sweeps: int = _COMMON_SWEEPS
) -> tuple[Array, Array]:
    """Turn the axes u so as to lower Σⱼ Σₐ weights[j, a] uₐᵀ matrices[j] uₐ.

    Returns them, (d, d), and the variances along them, (m, d).
    """
    d = len(axes)
    index = jnp.arange(d, dtype=jnp.int32)

    def turn_pairs(state: tuple[Array, Array], total: Array) -> tuple[tuple[Array, Array], None]:
        axes, seen = state
        other = (total - index) % d
        gaps, variances = weights - weights[:, other], diagonal(seen)
        # A pair's cost is a cos 2θ + b sin 2θ.
        a = (gaps * (variances - variances[:, other])).sum(0) / 2
        b = (gaps * seen[:, index, other]).sum(0)
        size = lax.stop_gradient(jnp.abs(a) + jnp.abs(b))
        a, b = (own / jnp.where(size > 0, size, 1) for own in (a, b))
        angles = jnp.arctan2(-b, jnp.where(size > 0, -a, 1)) / 2
        angles = jnp.where(index <= other, angles, -angles[other])
        cosines, sines = jnp.cos(angles)[None, None], jnp.sin(angles)[None, None]

        def rotated(columns: Array) -> Array:
            return cosines * columns + sines * columns[:, :, other]

        return (rotated(axes[None])[0], rotated(rotated(seen).mT)), None

    axes, seen = scan(turn_pairs, (axes, along(matrices, axes)), jnp.tile(index, sweeps))[0]
    # This body's derivative goes with the other's value, so both must choose the same signs.
    sides = (axes * np.sqrt(np.arange(2, d + 2), dtype=axes.dtype)[:, None]).sum(0, keepdims=True)
    return jnp.where(sides < 0, -axes, axes), diagonal(seen)


turned_axes = with_native(_native_turn)(_turn)


def _native_principal_axes(matrix: Array) -> tuple[Array, Array]:
    start = jnp.eye(len(matrix), dtype=matrix.dtype)
    axes, variances = _native_turn(matrix[None], _ranks(matrix), start, _MOST_SWEEPS)
    return axes, variances[0]


@with_native(jax.vmap(_native_principal_axes))
def principal_axes(matrices: Array) -> tuple[Array, Array]:
    """The eigenvectors, (k, d, d), and the descending eigenvalues, (k, d), of covariances."""

    def polished(matrix: Array) -> tuple[Array, Array]:
        rough = symmetric_eigen(lax.stop_gradient(matrix))[1][:, ::-1]
        axes, variances = _turn(matrix[None], _ranks(matrix), rough, _POLISHING_SWEEPS)
        return axes, variances[0]

    return jax.vmap(polished)(matrices)


def _ranks(matrix: Array) -> Array:
    """Under these weights, the best axes are the eigenvectors in order."""
    return jnp.arange(len(matrix), dtype=matrix.dtype)[None]
