"""Merges named by rows, and the dendrogram that they make."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from emjax._base.control import scan, while_loop
from emjax._base.records import Size, axes, is_concrete, record
from emjax._base.rows import Rows, lookup
from emjax._kernels import native
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.pairs.union_find import components
from emjax._kernels.queue import flagged_indices

# SciPy's form of a tree, (n - 1, 4): a NumPy array of float64, or a JAX array under a trace.
LinkageMatrix: TypeAlias = np.ndarray | Array


class Merges(NamedTuple):
    """This lists merges, each of which names its two clusters by one row of each.

    `pairs`, (n - 1, 2), holds those rows. `heights`, (n - 1,), is infinite where no merge was made.
    """

    pairs: Array
    heights: Array

    @classmethod
    def blank(cls, n: int, dtype: DTypeLike) -> "Merges":
        return cls(jnp.zeros((n - 1, 2), jnp.int32), jnp.full(n - 1, jnp.inf, dtype))

    @staticmethod
    def shapes(weights: Array) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Return the shapes of the merges that a native pass gives for rows with these weights."""
        count = len(weights) - 1
        return native.shaped(jnp.int32, count, 2), native.shaped(weights.dtype, count)

    def record(self, step: Array, first: Array, second: Array, height: Array) -> "Merges":
        pairs = self.pairs.at[step].set(jnp.stack([first, second]))
        return Merges(pairs, self.heights.at[step].set(height))

    def by_height(self) -> "Merges":
        order = jnp.argsort(self.heights, stable=True)
        return Merges(self.pairs[order], self.heights[order])


@record
class Dendrogram:
    """The n - 1 merges of n rows. Merge i makes the cluster n + i; those below n are single rows.

    Attributes:
        children: The two clusters that each merge joins, (n - 1, 2).
        heights: Its distance, (n - 1,). Rows of weight 0 are joined last, at infinity.
        counts, masses: The number of rows in the new cluster, and their weight, (n - 1,).
    """

    children: Array = axes("m")
    heights: Array = axes("m")
    counts: Array = axes("m")
    masses: Array = axes("m")

    @property
    def matrix(self) -> LinkageMatrix:
        """SciPy's linkage matrix, (n - 1, 4), in NumPy's float64 unless it is traced."""
        xp, dtype = (np, np.float64) if is_concrete(self) else (jnp, self.heights.dtype)
        parts = self.children, self.heights, self.counts
        children, heights, counts = (xp.asarray(part, dtype) for part in parts)
        return xp.concatenate([children, heights[..., None], counts[..., None]], -1)


def joined_at_infinity(merges: Merges, weights: Array) -> Merges:
    """Complete the merges of a forest, by joining its trees at an infinite height.

    The heaviest are joined first, so that a light one is never part of a heavy one's cluster.
    """
    n, is_made = len(weights), merges.heights < jnp.inf
    roots = components(jnp.where(is_made[:, None], merges.pairs, 0), Size(n))
    order = jnp.argsort(-sum_by_label(weights, roots, n), stable=True).astype(jnp.int32)
    rank = jnp.arange(1, n, dtype=jnp.int32) - is_made.sum(dtype=jnp.int32)
    joins = jnp.stack([jnp.broadcast_to(order[0], rank.shape), lookup(order, rank)], 1)
    return Merges(jnp.where(is_made[:, None], merges.pairs, joins), merges.heights)


def dendrogram_of(merges: Merges, weights: Array) -> tuple[Dendrogram, Array]:
    """Build the dendrogram of the merges, in their order, and join the absent rows last.

    Also returns whether the merges connect all the present rows.
    """
    n, present = len(weights), weights > 0
    absent, count = flagged_indices(~present, n + 1)
    absent_rank = jnp.arange(n - 1, dtype=jnp.int32) - (n - 1 - count)
    leftovers = jnp.stack(
        [
            jnp.full(n - 1, lax.argmax(present, 0, jnp.int32), jnp.int32),
            lookup(absent, absent_rank),
        ],
        1,
    )
    children, counts, masses = _joined(
        weights, jnp.where(absent_rank[:, None] < 0, merges.pairs, leftovers)
    )
    found = Dendrogram(
        children, jnp.where(absent_rank < 0, merges.heights, jnp.inf), counts, masses
    )
    return found, (jnp.isfinite(merges.heights) | (absent_rank >= 0)).all()


def _native_joined(weights: Array, pairs: Array) -> tuple[Array, ...]:
    results = pairs, native.shaped(jnp.int32, len(pairs)), native.shaped(weights.dtype, len(pairs))
    return tuple(native.call("dendrogram", results, weights, pairs))


@with_native(_native_joined)
def _joined(weights: Array, pairs: Array) -> tuple[Array, ...]:
    """Return the children, the count of rows and the weight of the cluster of each merge.

    This is a union-find by size. Its table holds each row's parent, and for a root the number of
    its cluster and its count of rows.
    """

    def join(carry: tuple[Array, Array], merge: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (table, masses), (number, pair) = carry, merge
        roots = while_loop(lambda at: (table[at, 0] != at).any(), lambda at: table[at, 0], pair)
        numbers, counts, mass = table[roots, 1], table[roots, 2], masses[roots].sum()
        root = jnp.where(counts[0] < counts[1], roots[1], roots[0])
        joined = jnp.stack([root, number, counts.sum(dtype=jnp.int32)])
        carry = table.at[roots].set(jnp.stack([joined, joined])), masses.at[root].set(mass)
        return carry, (jnp.stack([numbers.min(), numbers.max()]), joined[2], mass)

    rows = jnp.arange(len(weights), dtype=jnp.int32)
    table = jnp.stack([rows, rows, jnp.ones_like(rows)], 1)
    return scan(join, (table, weights), (len(rows) + rows[:-1], jnp.minimum(pairs, len(pairs))))[1]


def numbered_without_padding(dendrogram: Dendrogram, rows: Rows) -> Dendrogram:
    """Renumber the clusters as if the rows had no padding.

    The merges of the padding come last, and are trimmed off later.
    """
    if rows.count is None:
        return dendrogram
    children = dendrogram.children
    children = jnp.where(children >= rows.n, children - (rows.n - rows.count), children)
    return dataclasses.replace(dendrogram, children=children)
