"""Rows sorted into compact tiles, so that a pass over close pairs can skip the far tiles."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop, while_loop
from emjax._base.records import record
from emjax._base.rows import lookup, put
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.hardware import Tuning
from emjax._kernels.pairs.space import MetricSpace

T = TypeVar("T")

_MOST_SORTS = 4  # how many times `spatial_order` sorts the rows, at most
_BOX_SLACK = 1e-4  # widens the threshold between boxes, so that rounding skips no close pair


@record
class Tiles:
    """Some rows of a space, in T tiles of t. The last tile is always empty.

    Attributes:
        rows: Row numbers, (T, t); n in the places that are left over.
        points: The points of those rows, (T, d, t).
        weights: Their weights, (T, t); 0 in the places that are left over.
        low, high: The corners of each tile's box, (d, T).
    """

    rows: Array
    points: Array
    weights: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, space: MetricSpace, order: Array, chosen: Array) -> "Tiles":
        """Tile the `chosen` rows, in the `spatial_order`."""
        flat, shape = order.ravel(), (len(order) + 1, order.shape[1])
        kept = (flat < space.n) & lookup(chosen, flat)
        places = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, math.prod(shape))
        rows = put(jnp.full(math.prod(shape), space.n, jnp.int32), places, flat).reshape(shape)
        # The first row of a tile fills its empty places, which leaves its box unchanged.
        points = lookup(space.points.T, jnp.where(rows < space.n, rows, rows[:, :1])).mT
        weights = jnp.where(rows < space.n, lookup(space.weights, rows), 0)
        return cls(rows, points, weights, points.min(2).T, points.max(2).T)

    @property
    def used(self) -> Array:
        """Whether each tile holds any row, (T,)."""
        return self.weights[:, 0] > 0

    def by_row(self, values: Array, default: Array) -> Array:
        """Scatter a value for each place, (T, t), to the rows, (n,); the others keep `default`."""
        return put(default, self.rows.ravel(), values.ravel())


def spatial_order(tuning: Tuning, space: MetricSpace) -> Array:
    """Return row indices, (T, t), arranged so that the rows of each tile lie close together.

    Each part is cut along its coordinate of greatest variance, again and again, as in a k-d tree.
    Places that are left over hold n.
    """
    depth = max(0, math.ceil(math.log2(space.n / tuning.tile(space.n, len(space.points))[0])))
    size = -(-space.n // (8 << depth)) * 8
    order = jnp.minimum(jnp.arange(size << depth, dtype=jnp.int32), space.n)
    sorts = min(_MOST_SORTS, len(space.points))
    levels = {depth * step // sorts for step in range(sorts)}
    for level in sorted(levels) if depth and space.metric.has_boxes else []:
        order = order.reshape(1 << level, -1)
        points = lookup(space.points.T, order)
        counted = (order < space.n) & lookup(space.present, order)
        offsets = jnp.where(counted[:, :, None], points - points[:, :1], 0)
        sizes = counted.sum(1, keepdims=True, dtype=offsets.dtype)
        spreads = (offsets**2).sum(1) - offsets.sum(1) ** 2 / sizes
        keys = jnp.take_along_axis(points, spreads.argmax(1)[:, None, None], 2)[:, :, 0]
        _, order = lax.sort((jnp.where(counted, keys, jnp.inf), order), is_stable=False)
    return order.reshape(-1, size)


def visit_close_tiles(
    tuning: Tuning,
    space: MetricSpace,
    threshold: Array,
    these: Tiles,
    those: Tiles,
    wanted: Callable[[T, Array], Array],
    update: Callable[[T, Array, Array, Array], T],
    state: T,
) -> T:
    """Update `state` for the pairs of tiles whose boxes are within reach and still `wanted`.

    For tile i of `these`, `wanted(state, i)` flags the tiles of `those`, (T,), that are worth a
    visit. `update(state, i, js, close)` takes a few of them, js, at a time; `close`, (len(js) · t,
    t), flags the pairs of rows that are within `threshold`.
    """
    count, d, _ = those.points.shape
    numbers, group = jnp.arange(count, dtype=jnp.int32), min(tuning.tile(space.n, d)[1], count - 1)

    def visit_tile(i: Array, state: T) -> T:
        i = checkpoint(i, len(these.used), space.n)
        points, present = lookup(these.points, i), lookup(these.weights, i) > 0

        def visit_group(carry: tuple[T, Array]) -> tuple[T, Array]:
            state, pending = carry
            js, _ = lax.top_k(jnp.where(pending, numbers, -1).astype(jnp.float32), group)
            js = jnp.where(js < 0, count - 1, js.astype(jnp.int32))
            others = jnp.moveaxis(lookup(those.points, js), 1, 0).reshape(d, -1)
            close = space.reduced(others, points, threshold) <= threshold
            close &= (lookup(those.weights, js) > 0).reshape(-1, 1) & present[None]
            state = update(state, i, js, close)
            return state, put(pending, js, jnp.bool_(False)) & wanted(state, i)

        pending = those.used & _within_reach(space, threshold, these, i, those) & wanted(state, i)
        return while_loop(lambda carry: carry[1].any(), visit_group, (state, pending))[0]

    return fori_loop(jnp.int32(0), these.used.sum(dtype=jnp.int32), visit_tile, state)


def _within_reach(
    space: MetricSpace, threshold: Array, these: Tiles, i: Array, those: Tiles
) -> Array | bool:
    """Flag the tiles of `those`, (T,), whose boxes are within `threshold` of tile i's."""
    if not space.metric.has_boxes:
        return True
    low, high = (lax.dynamic_slice_in_dim(side, i, 1, axis=1) for side in (these.low, these.high))
    separations = jnp.maximum(jnp.maximum(those.low - high, low - those.high), 0)
    return space.reduced(jnp.zeros_like(low), separations)[0] <= threshold * (1 + _BOX_SLACK)
