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


class FeatureSpace(NamedTuple):
    """`table` is the kernel matrix, (n, n), or with a whitener the rows' coordinates, (m, n)."""

    table: Array
    own: Array
    weights: Array
    landmarks: Array | None
    whitener: Array | None
    kernel: Kernel

    def distances_from_rows(self, index: Array) -> Array:
        """Squared distances from some of the rows to all, (t, n)."""
        if self.whitener is None:
            return self.own[index, None] - 2 * self.table[index] + self.own[None]
        chosen = self.table[:, index].T
        return squared_norms(chosen)[:, None] - 2 * matmul(chosen, self.table) + self.own[None]

    def means(self, labels: Array, k: int) -> tuple[KernelKMeans, Array]:
        """The model of these clusters, and the squared distances to its centres, (k, n)."""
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
        return model, scores(model, products) + self.own[None]

    def filled(self, labels: Array, gaps: Array, k: int) -> Array:
        """Give each empty cluster a row that is far, by `gaps`, from its centre."""

        def is_empty(labels: Array) -> Array:
            return ~(jax.nn.one_hot(labels, k, dtype=bool) & (self.weights > 0)[:, None]).any(0)

        def fill_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, gaps = carry
            row, empty = jnp.argmax(gaps), jnp.argmax(is_empty(labels)).astype(jnp.int32)
            copies = (gaps == gaps[row]) & (labels == labels[row]) & (self.own == self.own[row])
            return jnp.where(copies, empty, labels), jnp.where(copies, 0, gaps)

        rounding = 64 * jnp.finfo(gaps.dtype).eps * jnp.abs(self.own)
        return while_loop(
            lambda carry: is_empty(carry[0]).any() & (carry[1].max() > 0),
            fill_one,
            (labels, jnp.where((self.weights > 0) & (gaps > rounding), gaps, 0)),
        )[0]


def scores(model: KernelKMeans, products: Array) -> Array:
    """Squared distances less ‖φ(x)‖², from products with the centres; an empty one is nowhere."""
    return jnp.where(model.counts[:, None] > 0, model.norms[:, None] - 2 * products, jnp.inf)


def choose_landmarks(key: Array, rows: Rows, kernel: Kernel, m: int) -> tuple[Array, Array]:
    """Nyström's landmarks and their whitener. The ridge covers the rounding of the matrix."""
    landmarks = rows.x[distinct_rows(key, rows.weights, m)]
    matrix = kernel(landmarks, landmarks)
    ridge = 8 * float(jnp.finfo(rows.dtype).eps) * math.sqrt(m) * jnp.abs(matrix).sum(1).max()
    _, whitener = cholesky_and_inverse((matrix + ridge * jnp.eye(m, dtype=rows.dtype))[None])
    return landmarks, whitener[0]


def embed(
    rows: Rows, kernel: Kernel, landmarks: Array | None, whitener: Array | None
) -> FeatureSpace:
    """Exactly, unless there is a whitener."""
    weights, (x, _) = rows.weights, with_stand_ins(rows)
    if whitener is None:
        landmarks = None if kernel.kind == "precomputed" else x
        table = rows.masked(x).T if landmarks is None else all_pairs(kernel, x, x)
        return FeatureSpace(table, jnp.diagonal(table), weights, landmarks, None, kernel)
    own = jax.vmap(lambda row: kernel(row[None], row[None])[0, 0])(x)
    table = matmul(whitener, all_pairs(kernel, x, landmarks).T)
    return FeatureSpace(table, own, weights, landmarks, whitener, kernel)
