"""Telling clusters from uniform noise before any fit, by how crowded the place of each row is.

k-means spends its centres on wide noise, and EM does not get them back. So a start with noise also
partitions only the rows that lie denser than noise could (after Byers and Raftery, 1998).
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from emjax._base.control import scan
from emjax._base.linalg import matmul, squared_norms
from emjax._base.records import quotient
from emjax._base.rows import Rows
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.missing import column_ranges
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import split
from emjax._kernels.random.sampling import draw, uniforms
from emjax._kernels.short_axis import positive_sum
from emjax.mixture._start.partition import count_copies

ROUNDS = 2

_NEIGHBORS = 8  # in the sample, that make a row dense
_CONTRAST = 3  # that many are so many times what uniform rows would have
_SAMPLE_EACH, _LEAST_SAMPLE, _MOST_SAMPLE = 64, 512, 2048


def rounds_survived(key: Array, rows: Rows, k: int) -> Array:
    """Trim the sparse rows `ROUNDS` times, and count the rounds that each row survives, (n,).

    Each round looks at the box of the rows that are left, and so sees finer detail. A round that
    would leave too few rows for k clusters trims none.
    """
    rows = lax.stop_gradient(rows)
    size = min(max(_SAMPLE_EACH * k, _LEAST_SAMPLE), _MOST_SAMPLE)

    def trim(weights: Array, key: Array) -> tuple[Array, Array]:
        left = rows.replace(weight=weights)
        dense = left.replace(weight=jnp.where(_is_dense(key, left, size), weights, 0))
        weights = jnp.where(dense.n_present >= _NEIGHBORS * k, dense.weights, weights)
        return weights, weights > 0

    return scan(trim, rows.weights, split(key, ROUNDS))[1].sum(0, dtype=jnp.int32)


def _is_dense(key: Array, rows: Rows, size: int) -> Array:
    """Flag the rows, (n,), that have many rows of a random sample within a small ball."""
    low, high = map(rows.scaled, column_ranges(rows))
    middle, factors = (low + high) / 2, quotient(jnp.ones_like(low), high - low)
    sample = rows.take(draw(rows.weights, uniforms(key, size), rows.shards))
    # A short table is in the sample several times over.
    needed = _NEIGHBORS * jnp.maximum(size / count_copies(rows), 1)
    half = jnp.maximum((high > low).sum(dtype=rows.dtype), 1) / 2
    volume = needed / (_CONTRAST * size)  # of the ball, in a box of volume 1
    squared_radius = jnp.exp((jnp.log(volume) + gammaln(half + 1)) / half) / jnp.pi
    return _count_near(rows.local, sample, middle, factors, squared_radius) >= needed


@tuned
def _count_near(
    tuning: Tuning, rows: Rows, sample: Array, middle: Array, factors: Array, squared_radius: Array
) -> Array:
    def in_box(x: Array) -> Array:
        return jnp.where(jnp.isnan(x), 0, (x - middle[None]) * factors[None])

    others = in_box(sample)

    def visit(part: Rows) -> Array:
        x = in_box(part.x)
        squares = squared_norms(others)[:, None] - 2 * matmul(others, x.T) + squared_norms(x)[None]
        return positive_sum((squares <= squared_radius).astype(rows.dtype), 0)

    return map_blocks(visit, rows, block=tuning.block(len(sample) + rows.d))
