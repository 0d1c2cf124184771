"""Squared Euclidean distances from a block of rows to a few centres, laid out (k, b).

With many features they come from a matrix product, |x|² - 2 x·c + |c|², which is fast but cancels.
Its rounding error is bounded, and the pairs for which the bound matters are computed again from
differences.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond, while_loop
from emjax._base.linalg import matmul, squared_norms
from emjax._base.rows import Centered, Rows, lookup
from emjax._base.scaling import safe_scale
from emjax._base.spare import is_spare
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.sums import column_means
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import DIRECT_FEATURES, Tuning, tuned
from emjax._kernels.short_axis import least

ACCURACY = {"float32": 1e-4, "float64": 1e-12}  # the relative error allowed in a squared distance
_CENTERS_AT_ONCE = 8  # a gradient holds a block's differences from this many centres at a time


def for_distances(rows: Rows, magnitude: Array) -> Centered:
    """Scale valid rows so that `magnitude` can be squared, and make their mean the origin."""
    rows = rows.replace(scale=safe_scale(magnitude))
    return rows.about(column_means(rows))


def rounding_margin(d: int, row_norms: Array, distances: Array | float) -> Array:
    """Bound the rounding error of a squared distance that comes from a matrix product.

    `row_norms` are squared distances from the origin of the product. A centre at distance D from
    a row y has |c| ≤ |y| + D, so the terms add up to at most 5|y|² + 3D² in size; and d roundings
    of a sum grow as √d.
    """
    unit = float(jnp.finfo(row_norms.dtype).eps) / 2
    return (2 + math.sqrt(d)) * unit * (5 * row_norms + 3 * distances)


def product_scores(x: Array, centers: Array, precision: str) -> Array:
    """Return |c|² - 2 x·c, (b, k), which ranks the centres as the squared distances do."""
    return squared_norms(centers)[None] - matmul(x, 2 * centers.T, precision)


def product_distances(part: Centered, centers: Array) -> Array:
    """Return squared distances by a product, (k, b), each right to within `rounding_margin`."""
    scores = product_scores(part.x - part.origin[None], centers - part.origin[None], part.precision)
    return scores.T + origin_norms(part)


def origin_norms(part: Centered) -> Array:
    """Return the squared distance of each row of a block from its `origin`, (1, b)."""
    return squared_norms(part.x - part.origin[None])[None]


def correct(x: Array, centers: Array, distances: Array, doubtful: Array) -> Array:
    """Recompute the `doubtful` entries of `distances`, (k, b), from differences.

    Each trip of the loop corrects one entry of every row that still has a doubtful one.
    """
    k = len(centers)
    candidates = jnp.where(doubtful, jnp.arange(k, dtype=jnp.int32)[:, None], k)

    def correct_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        distances, current = carry
        exact = squared_norms(x - lookup(centers, current))
        hit = doubtful & (candidates == current[None])
        following = jnp.where(candidates > current[None], candidates, k).min(0)
        return jnp.where(hit, exact[None], distances), following

    start = (distances, candidates.min(0))
    return while_loop(lambda carry: (carry[1] < k).any(), correct_one, start)[0]


def direct_distances(x: Array, centers: Array) -> Array:
    """Return squared distances from differences, (k, b), for x, (b, d), and centres, (k, d)."""
    if x.shape[1] > DIRECT_FEATURES:
        return squared_norms(x[:, None] - centers[None]).T  # each row is read once
    squares = [(x[None, :, a] - centers[:, a, None]) ** 2 for a in range(x.shape[1])]
    return functools.reduce(jnp.add, squares)


def squared_distances(tuning: Tuning, part: Rows, centers: Array) -> Array:
    """Return all squared distances, (k, b), each with a relative error under `ACCURACY`."""
    if not tuning.uses_products(part.n, *centers.shape):
        return direct_distances(part.x, centers)
    return _corrected_distances(part, centers)


@jax.custom_jvp
def _corrected_distances(part: Centered, centers: Array) -> Array:
    distances = product_distances(part, centers)
    doubtful = (
        rounding_margin(part.d, origin_norms(part), 0.0) > ACCURACY[part.dtype.name] * distances
    )
    return correct(part.x, centers, distances, doubtful)


@_corrected_distances.defjvp
def _corrected_distances_jvp(
    primals: tuple[Centered, Array], tangents: tuple[Centered, Array]
) -> tuple[Array, Array]:
    # The loop of corrections has no reverse derivative, so a form without it is differentiated.
    (part, centers), (dpart, dcenters) = primals, tangents
    distances = _corrected_distances(part, centers)

    def by_differences(x: Array, centers: Array) -> Array:
        to_one = jax.checkpoint(lambda center: squared_norms(x - center[None]))
        return lax.map(to_one, centers, batch_size=_CENTERS_AT_ONCE)

    def by_products(x: Array, centers: Array) -> Array:
        return product_distances(part.replace(x=x), centers)

    # The derivative of a squared distance is a length, not a square, so it cancels far less.
    errors = math.sqrt(part.d) * float(jnp.finfo(part.dtype).eps) / ACCURACY[part.dtype.name]
    is_doubtful = (distances < errors**2 * origin_norms(part)).any()
    either = functools.partial(cond, is_doubtful, by_differences, by_products)
    return distances, jax.jvp(either, (part.x, centers), (dpart.x, dcenters))[1]


def runner_up_distances(rows: Rows, centers: Array, labels: Array, counts: Array | None) -> Array:
    """Return the squared distance from each row to the nearest centre other than its own, (n,).

    With `counts`, each distance is first multiplied by count / (count + w), for the row's weight w.
    That is the rise in inertia, for each unit of w, if the row joined that cluster and the centre
    followed.
    """
    if counts is not None:
        counts = jnp.where(is_spare(centers), rows.weights.max(), counts)
    return _runner_up_distances(rows, centers, labels, counts)


def _native_runner_up_distances(
    rows: Rows, centers: Array, labels: Array, sizes: Array | None
) -> Array:
    given = *native.operands(rows), centers, labels, native.optional(sizes, rows.dtype)
    return native.call("rivals", [native.shaped(rows.dtype, rows.n)], *given)[0]


@with_native(_native_runner_up_distances)
@tuned
def _runner_up_distances(
    tuning: Tuning, rows: Rows, centers: Array, labels: Array, sizes: Array | None
) -> Array:
    others = jnp.arange(len(centers), dtype=jnp.int32)[:, None]

    def visit(part: Rows, labels: Array, weights: Array) -> Array:
        distances = squared_distances(tuning, part, centers)
        if sizes is not None:
            distances *= sizes[:, None] / (sizes[:, None] + weights[None])
        return least(jnp.where(labels[None] == others, jnp.inf, distances))

    return map_blocks(visit, rows, labels, rows.weights, block=tuning.block(len(centers) + rows.d))
