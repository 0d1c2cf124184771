"""Labels from spectral coordinates, (n, k), by turning them until each row lies along an axis.

An absent row is all zeros, and has no say.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop, jit, scan
from emjax._base.linalg import matmul, squared_norms
from emjax._base.records import quotient
from emjax._kernels.random.sampling import draw, uniforms

_MOST_TURNS = 30  # how many times `by_rotation` alternates


@jit
def by_pivots(x: Array) -> Array:
    """Label each row by its nearest axis, after Damle, Minden and Ying (2019).

    The axes are the orthogonal ones nearest to the k rows that a pivoted QR factorisation picks.
    """
    axes = _nearest_rotation(_spanning_rows(x, jnp.argmax(squared_norms(x))))
    return lax.argmax(jnp.abs(matmul(x, axes.T)), 1, jnp.int32)


@jit
def by_rotation(key: Array, x: Array) -> Array:
    """Alternate between the best labels and the best rotation of unit rows (Yu and Shi, 2003)."""
    x = quotient(x.T, jnp.sqrt(squared_norms(x.T))).T
    x = quotient(x, jnp.sqrt(squared_norms(x)))

    def labels_for(axes: Array) -> Array:
        return lax.argmax(matmul(x, axes.T), 1, jnp.int32)

    def turn(_: Array, labels: Array) -> Array:
        members = jax.nn.one_hot(labels, x.shape[1], dtype=x.dtype, axis=0)
        return labels_for(_nearest_rotation(matmul(members, x)))

    first = draw(squared_norms(x), uniforms(key, 1))[0]
    return fori_loop(0, _MOST_TURNS, turn, labels_for(_spanning_rows(x, first)))


def _spanning_rows(x: Array, first: Array) -> Array:
    """Pick k rows, (k, k), starting from `first`, each farthest from the span of those before."""

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, row = state
        along = quotient(matmul(rest, rest[row][:, None]), squared_norms(rest[row]))
        rest -= along * rest[row][None]
        return (rest, jnp.argmax(squared_norms(rest)).astype(row.dtype)), x[row]

    return scan(pick, (x, first), length=x.shape[1])[1]


def _nearest_rotation(matrix: Array) -> Array:
    """Return the orthogonal matrix nearest to a square one."""
    left, _, right = jnp.linalg.svd(matrix)
    return matmul(left, right)
