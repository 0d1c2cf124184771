"""The rows in the kernel's space, known by their products with each other or with landmarks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import while_loop
from emjax._base.linalg import matmul, squared_norms
from emjax._base.rows import Rows
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.pairs.metric import all_pairs
from emjax._kernels.random.kmeans_plus_plus import distinct_rows
from emjax._kernels.validity import with_stand_ins
from emjax.kernel_kmeans._kernels import Kernel
from emjax.kernel_kmeans._model import KernelKMeans

_ROUNDING_EPSILONS = 64  # a squared distance under this many eps of ‖φ(x)‖² counts as 0


class FeatureSpace(NamedTuple):
    """The rows, as points φ(x) in the space in which the kernel is a dot product.

    Attributes:
        table: The kernel matrix, (n, n); or, with a whitener, the rows' coordinates, (m, n).
        row_norms: The squared length of each point, ‖φ(x)‖², which is its kernel with itself, (n,).
        weights: The rows' weights, (n,).
        landmarks: The rows that new ones are compared with, or None for a precomputed kernel.
        whitener: For Nyström's approximation, the map from a row's kernel with the m landmarks to
            its coordinates, (m, m); else None.
    """

    table: Array
    row_norms: Array
    weights: Array
    landmarks: Array | None
    whitener: Array | None
    kernel: Kernel

    def distances_from_rows(self, index: Array) -> Array:
        """Return the squared distances from the t rows at `index` to all rows, (t, n)."""
        if self.whitener is None:
            return self.row_norms[index, None] - 2 * self.table[index] + self.row_norms[None]
        chosen = self.table[:, index].T
        return (
            squared_norms(chosen)[:, None] - 2 * matmul(chosen, self.table) + self.row_norms[None]
        )

    def means(self, labels: Array, k: int) -> tuple[KernelKMeans, Array]:
        """Return the model of these clusters, and the squared distances to its centres, (k, n)."""
        members = jax.nn.one_hot(labels, k, dtype=self.weights.dtype, axis=0) * self.weights[None]
        counts = members.sum(1)
        coefficients = members / jnp.where(counts > 0, counts, 1)[:, None]
        if self.whitener is None:
            products = matmul(coefficients, self.table)
            norms = (coefficients * products).sum(1)
        else:
            centers = matmul(coefficients, self.table.T)
            products, norms = matmul(centers, self.table), squared_norms(centers)
            coefficients = matmul(centers, self.whitener)
        model = KernelKMeans(
            self.landmarks, coefficients, norms, counts, self.whitener, self.kernel
        )
        return model, scores(model, products) + self.row_norms[None]

    def filled(self, labels: Array, costs: Array, k: int) -> Array:
        """Return labels in which each empty cluster has taken the costliest row and its copies.

        `costs`, (n,), are the squared distances of the rows from their centres.
        """

        def is_empty(labels: Array) -> Array:
            return ~(jax.nn.one_hot(labels, k, dtype=bool) & (self.weights > 0)[:, None]).any(0)

        def fill_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, costs = carry
            row, empty = jnp.argmax(costs), jnp.argmax(is_empty(labels)).astype(jnp.int32)
            copies = (
                (costs == costs[row])
                & (labels == labels[row])
                & (self.row_norms == self.row_norms[row])
            )
            return jnp.where(copies, empty, labels), jnp.where(copies, 0, costs)

        rounding = _ROUNDING_EPSILONS * jnp.finfo(costs.dtype).eps * jnp.abs(self.row_norms)
        return while_loop(
            lambda carry: is_empty(carry[0]).any() & (carry[1].max() > 0),
            fill_one,
            (labels, jnp.where((self.weights > 0) & (costs > rounding), costs, 0)),
        )[0]


def scores(model: KernelKMeans, products: Array) -> Array:
    """Return squared distances less ‖φ(x)‖², (k, n), from the rows' products with the centres.

    An empty cluster is infinitely far from every row.
    """
    return jnp.where(model.counts[:, None] > 0, model.norms[:, None] - 2 * products, jnp.inf)


def choose_landmarks(key: Array, rows: Rows, kernel: Kernel, m: int) -> tuple[Array, Array]:
    """Draw m landmarks for Nyström's approximation, and return them and their whitener.

    A ridge keeps the landmarks' kernel matrix positive definite in spite of rounding.
    """
    landmarks = rows.x[distinct_rows(key, rows.weights, m)]
    matrix = kernel(landmarks, landmarks)
    ridge = 8 * float(jnp.finfo(rows.dtype).eps) * math.sqrt(m) * jnp.abs(matrix).sum(1).max()
    _, whitener = cholesky_and_inverse((matrix + ridge * jnp.eye(m, dtype=rows.dtype))[None])
    return landmarks, whitener[0]


def embed(
    rows: Rows, kernel: Kernel, landmarks: Array | None, whitener: Array | None
) -> FeatureSpace:
    """Build the rows' `FeatureSpace`: exactly, or by Nyström's method if there is a whitener."""
    weights, (x, _) = rows.weights, with_stand_ins(rows)
    if whitener is None:
        landmarks = None if kernel.kind == "precomputed" else x
        table = rows.masked(x).T if landmarks is None else all_pairs(kernel, x, x)
        return FeatureSpace(table, jnp.diagonal(table), weights, landmarks, None, kernel)
    row_norms = jax.vmap(lambda row: kernel(row[None], row[None])[0, 0])(x)
    table = matmul(whitener, all_pairs(kernel, x, landmarks).T)
    return FeatureSpace(table, row_norms, weights, landmarks, whitener, kernel)
