"""Each row's nearest neighbours. The array body finds them exactly, from blocks of distances."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond
from emjax._base.records import Size
from emjax._base.rows import Rows, lookup
from emjax._base.sparse import Sparse
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import (
    ACCURACY,
    origin_norms,
    product_distances,
    rounding_margin,
)
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import UNROLLED_FEATURES, Tuning, tuned
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.pairs.stored import nearest_stored

_GROUP = 32  # `_least` first selects among groups of this many candidates, by their minima


def neighbors_of(
    space: MetricSpace, m: int, count: int | None = None, approximate: bool = False
) -> tuple[Array, Array]:
    """Return the reduced distances and indices, (n, m), of each row's m nearest other rows.

    Absent rows are no one's neighbours. Where a row has fewer than m, the distance is infinite and
    the index is the row's own. With a `count`, only the first `count` rows get neighbours. An
    `approximate` search may miss about one in a hundred, and may give absent rows none.
    """
    if isinstance(space.matrix, Sparse):
        return nearest_stored(lax.stop_gradient(space.matrix), space.present, m)
    search = _approximate_neighbors if approximate else _exact_neighbors
    return search(lax.stop_gradient(space), Size(m), Size(count or space.n))


def _native_neighbors(name: str, space: MetricSpace, m: Size, count: Size) -> tuple[Array, ...]:
    if not space.has_native_search:
        return NotImplemented
    results = [native.shaped(dtype, count, m) for dtype in (space.points.dtype, jnp.int32)]
    points = space.points if name == "neighbors" else space.points.T
    return tuple(native.call(name, results, points, space.weights))


@tuned
def _neighbors(tuning: Tuning, space: MetricSpace, m: Size, count: Size) -> tuple[Array, Array]:
    extra, row_ids = -space.n % _GROUP, jnp.arange(space.n, dtype=jnp.int32)
    others = jnp.pad(space.points, ((0, 0), (0, extra)), mode="edge")
    numbers = jnp.pad(jnp.where(space.present, row_ids, -1), (0, extra), constant_values=-1)[None]

    def nearest(reduced: Array, ids: Array) -> tuple[Array, Array]:
        return _least(jnp.where((numbers >= 0) & (numbers != ids[:, None]), reduced, jnp.inf), m)

    def directly(part: Rows, ids: Array) -> tuple[Array, Array]:
        return nearest(space.reduced(part.x.T, others), ids)

    def by_product(part: Rows, ids: Array) -> tuple[Array, Array]:
        """Select by a product and measure by differences, unless rounding could mislead it."""
        rough, index = nearest(product_distances(everyone, part.x), ids)
        sizes = origin_norms(part.about(everyone.origin))[0]
        doubtful = rounding_margin(part.d, sizes, 0.0) > ACCURACY[part.dtype.name] * rough[:, -1]
        exact = ((lookup(space.points.T, index) - part.x[:, None]) ** 2).sum(2)
        exact, index = lax.sort((jnp.where(rough < jnp.inf, exact, jnp.inf), index))
        return cond(doubtful.any(), lambda: directly(part, ids), lambda: (exact, index))

    wide = space.metric.is_squared and len(others) > UNROLLED_FEATURES
    everyone = Rows(others.T).about(others.mean(1))
    reduced, index = map_blocks(
        by_product if wide else directly,
        Rows(space.points.T[:count]),
        row_ids[:count],
        block=tuning.pair_block(space.n),
    )
    return reduced, jnp.where(reduced < jnp.inf, index, row_ids[:count, None])


_exact_neighbors, _approximate_neighbors = (
    with_native(functools.partial(_native_neighbors, name))(_neighbors)
    for name in ("neighbors", "approximate_neighbors")
)


def _least(values: Array, m: int) -> tuple[Array, Array]:
    """Return the m least values of each row, ascending, and their columns, each (b, m).

    They must lie in the m groups with the least minima, so a long row is searched only there.
    """
    b, groups = len(values), values.shape[1] // _GROUP
    if groups < 4 * m:
        negated, index = lax.top_k(-values, m)
        return -negated, index
    table = jnp.unstack(values.reshape(b, _GROUP, groups), axis=1)
    _, chosen = lax.top_k(-functools.reduce(jnp.minimum, table), m)
    members = groups * jnp.arange(_GROUP, dtype=jnp.int32)[None, None] + chosen[:, :, None]
    members = members.reshape(b, -1)
    negated, index = lax.top_k(-jax.vmap(lookup)(values, members), m)
    return -negated, jax.vmap(lookup)(members, index)
