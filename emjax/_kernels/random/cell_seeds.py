"""Greedy k-means++ inside the cells of a coarse partition, all of them at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop
from emjax._base.linalg import squared_norms
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup, put
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.by_label import sorted_by_label, sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.kmeans_plus_plus import TIE_EPSILONS, Seeds

_WHOLE = 2.0**31  # a cell's odds, as integers, add up to this


class Cells(NamedTuple):
    """A partition of the rows: a point amid each cell, (m, d), and the cell of each row, (n,)."""

    centers: Array
    labels: Array


def _native_seed_cells(
    rows: Rows, cells: Cells, starts: Array, places: Array, randoms: Array, seeds: Seeds
) -> Seeds:
    given = *native.operands(rows), *cells, starts, places, randoms.astype(rows.dtype)
    in_place = {len(given) + at: at for at in range(len(seeds))}
    return Seeds(*native.call("seed_cells", seeds, *given, *seeds, in_place=in_place))


@with_native(_native_seed_cells, overwrites=5)
@tuned
def seed_cells(
    tuning: Tuning,
    rows: Rows,
    cells: Cells,
    starts: Array,
    places: Array,
    randoms: Array,
    seeds: Seeds,
) -> Seeds:
    """Add seeds to each cell, whose rows are served by its own seeds alone.

    Cell c fills the `places`, (k,), from `starts[c]` up to `starts[c + 1]`, in order. For each it
    draws t candidates by that place's `randoms`, (k, t), and keeps the one that saves the most. The
    first seed of a cell, whose costs are still infinite, is one draw by weight. Once all rows of a
    cell lie on seeds, its places get the row -1.
    """
    m, (k, t) = len(cells.centers), randoms.shape
    labels = jnp.where(rows.present, cells.labels, m)
    order, bounds = sorted_by_label(labels, m)
    numbers = jnp.arange(rows.n, dtype=jnp.int32)[:, None]

    def draw(odds: Array, shares: Array) -> Array:
        """Draw rows of each cell, (m, t), or -1. Integers add up exactly, even as they overflow."""
        odds = quotient(odds, lookup(sum_by_label(odds, labels, m), labels))
        steps = lookup(odds * _WHOLE, order).astype(jnp.uint32)
        sums = jnp.cumsum(jnp.pad(steps, (1, 0)), dtype=jnp.uint32)
        before = put(steps, order, sums[:-1]) - lookup(lookup(sums, bounds), labels)
        targets = lookup((shares * _WHOLE).astype(jnp.uint32), labels)
        reached = jnp.where((odds > 0)[:, None] & (before[:, None] <= targets), numbers, -1)
        return jnp.maximum(jax.ops.segment_max(reached, labels, m), -1)

    def add(turn: Array, seeds: Seeds) -> Seeds:
        place, is_new = lookup(places, starts[:-1] + turn), seeds.costs == jnp.inf
        odds = rows.weights * rows.masked(jnp.where(is_new, 1, seeds.costs))
        drawn, wanted = draw(odds, lookup(randoms, place)), starts[:-1] + turn < starts[1:]
        points = rows.take(jnp.maximum(drawn, 0).ravel()).reshape(m, t, rows.d)
        offers = map_blocks(
            lambda part, labels: squared_norms(part.x[:, None] - lookup(points, labels)),
            rows,
            labels,
            block=tuning.block(t * (2 if tuning.launches else rows.d)),
        )
        gains = jnp.where(is_new[:, None], 0, jnp.maximum(seeds.costs[:, None] - offers, 0))
        savings = sum_by_label(rows.weights[:, None] * rows.masked(gains), labels, m)
        tie = 1 + TIE_EPSILONS * jnp.finfo(rows.dtype).eps
        best = jnp.argmax(savings * tie >= savings.max(1, keepdims=True), 1)[:, None]
        chosen = jnp.take_along_axis(drawn, best, 1)[:, 0]
        offered = jnp.take_along_axis(offers, lookup(best, labels), 1)[:, 0]
        taken = rows.present & lookup(wanted & (chosen >= 0), labels) & (offered < seeds.costs)
        return Seeds(
            put(seeds.chosen, jnp.where(wanted, place, k), chosen),
            jnp.where(taken, offered, seeds.costs),
            jnp.where(taken, lookup(place, labels), seeds.owners),
        )

    return fori_loop(jnp.int32(0), jnp.clip(jnp.diff(starts).max(), 0, k), add, seeds)
