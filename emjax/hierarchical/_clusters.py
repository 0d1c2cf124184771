"""The distances from one cluster to the others, kept up to date as clusters merge.

There is a slot for each row. A cluster lives in the slot of one of its rows, and a slot that has
been merged away has size 0. Each class here has `distances(slot)`, which gives (n,) with infinity
at the empty slots, and `merged(gone, kept)`, which merges the first slot into the second.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.records import record, static
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.hardware import Tuning, tuned, unrolls
from emjax._kernels.pairs.space import MetricSpace

TABLED = ("complete", "average", "weighted")
GEOMETRIC = ("centroid", "median", "ward")
METHODS = ("single", *TABLED, *GEOMETRIC)  # in the order of graph_linkage.cc's `Method`


@record
class Centroids:
    """Clusters held as weighted points, in O(n·d) memory. Their distances are squared.

    A centre is its slot's row plus an offset, both (d, n), so that it is not rounded to the coarse
    steps that floats have far from 0.
    """

    anchors: Array
    offsets: Array
    sizes: Array
    method: str = static()

    @classmethod
    def of(cls, space: MetricSpace, method: str) -> "Centroids":
        return cls(space.points, jnp.zeros_like(space.points), space.weights, method)

    def distances(self, slot: Array) -> Array:
        anchor, offset = _column(self.anchors, slot), _column(self.offsets, slot)

        def squares_in(part: int | slice) -> Array:
            return ((self.anchors[part] - anchor[part]) + (self.offsets[part] - offset[part])) ** 2

        if unrolls(len(anchor)):
            squares = functools.reduce(jnp.add, map(squares_in, range(len(anchor))))
        else:
            squares = squares_in(slice(None)).sum(0)
        return _between_centers(squares, self.sizes, slot, self.method)

    def merged(self, gone: Array, kept: Array) -> "Centroids":
        """Merge one slot into another; nothing changes if they are the same."""
        moved = jnp.where(gone == kept, 0, self.sizes[gone])
        total = self.sizes[kept] + moved
        apart, further = (_column(v, gone) - _column(v, kept) for v in (self.anchors, self.offsets))
        step = (0.5 if self.method == "median" else moved / total) * (apart + further)
        offsets = lax.dynamic_update_slice_in_dim(
            self.offsets, _column(self.offsets, kept) + step, kept, axis=1
        )
        return Centroids(self.anchors, offsets, _moved(self.sizes, gone, kept, total), self.method)


@record
class Table:
    """Clusters held as their distances to each original row, in n x n memory.

    A merge then rewrites one row of the table, and never a column, which would miss the cache at
    every entry. The distance to a cluster is gathered from its members when it is asked for.

    Attributes:
        slots: The cluster of each row, (n,).
        shares: How much each row counts in its cluster's mean, (n,).
    """

    table: Array
    slots: Array
    shares: Array
    sizes: Array
    method: str = static()

    @classmethod
    def of(cls, space: MetricSpace, method: str) -> "Table":
        slots, ones = jnp.arange(space.n, dtype=jnp.int32), jnp.ones_like(space.weights)
        return cls(_all_distances(space), slots, ones, space.weights, method)

    def distances(self, slot: Array) -> Array:
        row = self.table[slot]
        if self.method == "complete":
            places = jnp.zeros_like(row).at[self.slots]
            gathered = places.max(row, mode="promise_in_bounds", wrap_negative_indices=False)
        else:
            gathered = sum_by_label(self.shares * row, self.slots, len(row))
        return jnp.where(self.sizes > 0, gathered, jnp.inf)

    def parts(self, gone: Array, kept: Array) -> tuple[Array, Array, Array]:
        """Return the shares of `gone` and of `kept` in their union, and the union's size."""
        moved = jnp.where(gone == kept, 0, self.sizes[gone])
        total = self.sizes[kept] + moved
        if self.method == "weighted":
            return jnp.sign(moved) / 2, 1 - jnp.sign(moved) / 2, total
        return moved / total, self.sizes[kept] / total, total

    def merged(self, gone: Array, kept: Array) -> "Table":
        (*parts, total), first, second = self.parts(gone, kept), self.table[gone], self.table[kept]
        row = (
            jnp.maximum(first, second)
            if self.method == "complete"
            else second + parts[0] * (first - second)
        )
        factors = jnp.where(
            self.slots == kept, parts[1], jnp.where(self.slots == gone, parts[0], 1)
        )
        return dataclasses.replace(
            self,
            table=self.table.at[kept].set(row),
            slots=jnp.where(self.slots == gone, kept, self.slots),
            shares=self.shares * factors,
            sizes=_moved(self.sizes, gone, kept, total),
        )


@record
class ImpliedCentroids:
    """The counterpart of `Centroids` for rows of which only the distances are known.

    The mean squared distance between the rows of two clusters is that between their centres, plus
    the `spreads` of both: the mean squared distances of their rows from those centres, (n,).
    """

    squares: Table
    spreads: Array
    method: str = static()

    @classmethod
    def of(cls, space: MetricSpace, method: str, scale: Array) -> "ImpliedCentroids":
        table = Table.of(space, "weighted" if method == "median" else "average")
        squares = dataclasses.replace(table, table=(table.table * scale) ** 2)
        return cls(squares, jnp.zeros_like(space.weights), method)

    @property
    def sizes(self) -> Array:
        return self.squares.sizes

    def distances(self, slot: Array) -> Array:
        squares = self.squares.distances(slot) - (self.spreads + self.spreads[slot])
        return _between_centers(jnp.maximum(squares, 0), self.sizes, slot, self.method)

    def merged(self, gone: Array, kept: Array) -> "ImpliedCentroids":
        (a, b, _), across = self.squares.parts(gone, kept), self.squares.distances(gone)[kept]
        spread = a * a * self.spreads[gone] + b * b * self.spreads[kept] + a * b * across
        spreads = self.spreads.at[kept].set(spread)
        return ImpliedCentroids(self.squares.merged(gone, kept), spreads, self.method)


def _between_centers(squares: Array, sizes: Array, slot: Array, method: str) -> Array:
    """Turn squared distances from the centre of `slot` into the linkage's squared distances."""
    if method == "ward":
        squares *= 2 * sizes[slot] * (sizes / (sizes[slot] + sizes))
    return jnp.where(sizes > 0, squares, jnp.inf)


def _column(points: Array, slot: Array) -> Array:
    return lax.dynamic_slice_in_dim(points, slot, 1, axis=1)


def _moved(sizes: Array, gone: Array, kept: Array, total: Array) -> Array:
    """Return the sizes after a merge: `total` in the slot `kept`, and 0 in the slot `gone`."""
    slots = jnp.arange(len(sizes), dtype=jnp.int32)
    return jnp.where(slots == kept, total, jnp.where(slots == gone, 0, sizes))


@tuned
def _all_distances(tuning: Tuning, space: MetricSpace) -> Array:
    return space.scan_blocks(tuning, space.distance)
