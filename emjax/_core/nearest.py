"""The nearest centre of every row, as differences would find it, at the speed of a product.

Labels take the lowest index on a tie, and are -1 for a row that is not finite. A row's *slack* is a
lower bound on how much farther its second centre is than its first: while that is positive, the
label is certain.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from emjax._core import platform
from emjax._core.distances import (
    correct,
    direct_distances,
    product_distances,
    rounding_margin,
    squared_norms,
)
from emjax._core.folds import least
from emjax._core.linalg import matmul
from emjax._core.platform import Tuning, tuned
from emjax._core.rows import Rows
from emjax._core.selection import put, revisit


def nearest(rows: Rows, centers: Array) -> Array:
    """Labels, (n,), for rows that `distances.about` has prepared."""
    return update_nearest(rows, centers, *nothing_known(rows, len(centers)))[0]


def nothing_known(rows: Rows, k: int) -> tuple[Array, Array | None]:
    """Labels and slack to start from. The slack is None where differences are fast enough."""
    slack = jnp.zeros(rows.n, rows.dtype) if platform.uses_products(rows.n, k, rows.d) else None
    return jnp.full(rows.n, -1, jnp.int32), slack


@tuned
def update_nearest(
    tuning: Tuning, rows: Rows, centers: Array, labels: Array, slack: Array | None
) -> tuple[Array, Array | None]:
    """Find the label and the slack again for the rows whose slack is used up."""
    rows, centers, slack = lax.stop_gradient((rows, centers, slack))
    if slack is None:
        return _by_differences(tuning, rows, centers), None

    def look(known: tuple[Array, Array], index: Array) -> tuple[Array, Array]:
        labels, slack = _by_product(tuning, rows.subset(index), centers)
        return put(known[0], index, labels), put(known[1], index, slack)

    def look_again(labels: Array, index: Array) -> Array:
        return put(labels, index, _among_contenders(rows.subset(index), centers))

    block = tuning.product_block(len(centers), rows.d)
    labels, slack = revisit(look, (labels, slack), ~(slack > 0), block)
    return revisit(look_again, labels, ~(slack > 0), tuning.sparse_block), slack


def first_minimum(values: Array) -> Array:
    """`argmin` over axis 0 that skips NaN, and gives -1 where nothing is below infinity."""
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return jnp.where(least(values) < jnp.inf, lax.argmin(values, 0, jnp.int32), -1)


def _by_differences(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    """A running best over the centres. Unrolled, it stays in registers and needs no blocks."""
    if rows.columns is None:
        return first_minimum(direct_distances(rows.scaled(rows.x), centers))

    def compare(
        carry: tuple[Array, Array], candidate: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (best, labels), (label, center) = carry, candidate
        squares = [(column - center[a]) ** 2 for a, column in enumerate(rows.columns)]
        distance = functools.reduce(jnp.add, squares)
        closer = distance < best
        return (lax.select(closer, distance, best), jnp.where(closer, label, labels)), None

    start = (jnp.full(rows.n, jnp.inf, rows.dtype), jnp.full(rows.n, -1, jnp.int32))
    candidates = (jnp.arange(len(centers), dtype=jnp.int32), centers)
    return lax.scan(compare, start, candidates, unroll=tuning.unroll)[0][1]


def _by_product(tuning: Tuning, part: Rows, centers: Array) -> tuple[Array, Array]:
    """The likely label, and a slack that allows for all rounding."""
    info, mask = jnp.finfo(part.dtype), (1 << (len(centers) - 1).bit_length()) - 1
    integer = jnp.dtype(f"int{info.bits}")
    shifted = centers - part.origin[None]
    norms, products = squared_norms(shifted), matmul(2 * shifted, (part.x - part.origin[None]).T)

    def compare(label: Array, top: tuple[Array, Array]) -> tuple[Array, Array]:
        distance = _entry(norms, label) - _entry(products, label) + part.norms
        # Positive floats sort like their bits, so the label can ride along in the lowest ones.
        key = lax.bitcast_convert_type(distance, integer) & ~mask | label.astype(integer)
        first, second = top
        return jnp.minimum(first, key), jnp.minimum(second, jnp.maximum(first, key))

    far = jnp.full(part.n, info.max.view(integer))
    first, second = lax.fori_loop(
        0, len(centers), compare, (far, far), unroll=tuning.product_unroll
    )

    def bound(key: Array, side: int) -> Array:
        distance = jnp.maximum(lax.bitcast_convert_type(key, part.dtype), 0)
        error = rounding_margin(part.d, part.norms, distance) + mask * float(info.eps) * distance
        return jnp.sqrt(jnp.maximum(distance + side * error, 0))

    readable = jnp.isfinite(part.norms)
    labels = jnp.where(readable, (first & mask).astype(jnp.int32), -1)
    return labels, jnp.where(readable, bound(second, -1) - bound(first, +1), jnp.inf)


def _among_contenders(part: Rows, centers: Array) -> Array:
    """The label by differences, among the centres that rounding leaves in the running."""
    distances = product_distances(part, centers)
    best = distances.min(0, keepdims=True)
    contenders = distances <= best + 2 * rounding_margin(part.d, part.norms[None], jnp.abs(best))
    return first_minimum(correct(part.x, centers, jnp.full_like(distances, jnp.inf), contenders))


def _entry(values: Array, index: Array) -> Array:
    """`values[index]` in the form that XLA reads in place, without copying the slice."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
