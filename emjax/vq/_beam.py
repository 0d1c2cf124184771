"""The search for a residual quantiser's codes."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import scan
from emjax._base.linalg import squared_norms
from emjax._base.records import Size, choose
from emjax._base.rows import Rows, lookup
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.beam import best_pairs
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.hardware import Tuning, tuned


class Beam(NamedTuple):
    """The b best partial codes of each row, the best first.

    Attributes:
        residuals: What each leaves of the row, (n, b, d).
        codes: Their entries in each of the m codebooks, (n, b, m).
        filled: How many of the b there are so far.
    """

    residuals: Array
    codes: Array
    filled: Array

    @classmethod
    def start(cls, x: Array, stages: int, width: int) -> "Beam":
        n, d = x.shape
        residuals = jnp.broadcast_to(x[:, None], (n, width, d))
        return cls(residuals, jnp.zeros((n, width, stages), jnp.int32), jnp.int32(1))

    def extended(self, stage: Array, centers: Array, labels: Array | None = None) -> "Beam":
        """Extend the codes by the codebook `centers`, and keep the b best for each row.

        A greedy search, with b = 1, takes the residuals' nearest centres from `labels` if given.
        """
        residuals, codes, count = self
        k, width = len(centers), codes.shape[1]
        if width > 1:
            pairs = best_pairs(residuals, count, centers)
            parents = jnp.maximum(pairs, 0)[:, :, None] // k
            residuals, codes = (
                jnp.take_along_axis(field, parents, 1, "clip") for field in self[:2]
            )
            labels = jnp.where(pairs < 0, -1, pairs % k)
        elif labels is None:
            labels = nearest(Rows(residuals[:, 0]).about(centers.mean(0)), centers)
        labels = labels.reshape(-1, width)
        codes = lax.dynamic_update_index_in_dim(codes, labels, stage, 2)
        return Beam(residuals - lookup(centers, labels), codes, jnp.minimum(count * k, width))


@tuned
def _search(tuning: Tuning, rows: Rows, books: Array, width: Size) -> Array:
    stages = jnp.arange(len(books), dtype=jnp.int32)

    def extend(beam: Beam, stage_and_book: tuple[Array, Array]) -> tuple[Beam, None]:
        return beam.extended(*stage_and_book), None

    def visit(part: Rows) -> Array:
        return scan(extend, Beam.start(part.x, len(books), width), (stages, books))[0].codes[:, 0]

    return map_blocks(visit, rows, block=tuning.block(width * rows.d // 2 + 1))


def search(rows: Rows, books: Array, width: int) -> tuple[Array, Array]:
    """Return the rows' codes, (n, m), in codebooks, (m, k, d), and their residuals, (n, d)."""
    return finished(rows, books, _search(rows, books, Size(width)), width)


def finished(rows: Rows, books: Array, codes: Array, width: int) -> tuple[Array, Array]:
    """Return what `search` does, given the best codes of a beam of that width."""

    def residuals(codes: Array) -> Array:
        # The beam's own are not used, since taking a huge entry off a row rounds the row away.
        terms = (lookup(book, labels) for book, labels in zip(books, codes.T, strict=True))
        return rows.scaled(rows.x) - functools.reduce(jnp.add, terms)

    if width > 1:
        # A beam may drop the greedy code midway, although that would have ended better.
        greedy = _search(rows, books, Size(1))
        is_better = squared_norms(residuals(greedy)) < squared_norms(residuals(codes))
        codes = choose(is_better, greedy, codes)
    return codes, residuals(codes)
