"""The search for a residual quantiser's codes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.rows import Rows, lookup
from emjax._kernels.centers.beam import best_pairs
from emjax._kernels.centers.nearest import nearest
from emjax.kmeans import KMeans
from emjax.kmeans.internal import midpoint


class Beam(NamedTuple):
    """The b best partial codes of each row, the best first.

    Attributes:
        residuals: What each leaves of the row, (n, b, d).
        codes: (n, b, m).
        count: How many of the b there are so far.
    """

    residuals: Array
    codes: Array
    count: Array

    @classmethod
    def start(cls, x: Array, stages: int, width: int) -> "Beam":
        n, d = x.shape
        residuals = jnp.broadcast_to(x[:, None], (n, width, d))
        return cls(residuals, jnp.zeros((n, width, stages), jnp.int32), jnp.int32(1))

    def extended(self, stage: Array, book: KMeans, labels: Array | None = None) -> "Beam":
        """By one codebook. A greedy search takes the residuals' `labels`, if they are known."""
        residuals, codes, count = self
        k, width = len(book.centers), codes.shape[1]
        if width > 1:
            pairs = best_pairs(residuals, count, book.centers)
            parents = jnp.maximum(pairs, 0)[:, :, None] // k
            residuals, codes = (jnp.take_along_axis(own, parents, 1, "clip") for own in self[:2])
            labels = jnp.where(pairs < 0, -1, pairs % k)
        elif labels is None:
            labels = nearest(Rows(residuals[:, 0]).about(midpoint(book)), book.centers)
        labels = labels.reshape(-1, width)
        codes = lax.dynamic_update_index_in_dim(codes, labels, stage, 2)
        return Beam(residuals - lookup(book.centers, labels), codes, jnp.minimum(count * k, width))
