"""Passes over a sparse matrix of distances, in time and memory that follow its entries.

A pair that is not stored is infinitely far apart, and a stored 0 is a distance of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop, while_loop
from emjax._base.records import Size
from emjax._base.rows import lookup, put
from emjax._base.sparse import Sparse
from emjax._kernels.pairs.merges import Merges
from emjax._kernels.pairs.union_find import NOWHERE, components
from emjax._kernels.queue import flagged_indices


class Links(NamedTuple):
    """The entries of a matrix, each field (z,). One that links no two rows has infinite length."""

    sources: Array
    targets: Array
    lengths: Array

    @classmethod
    def of(cls, matrix: Sparse, present: Array | None = None) -> "Links":
        """List the entries of a whole matrix. With `present`, only those between two such rows."""
        n = len(matrix)
        sources, targets = owners_of(matrix.ends, len(matrix.values)), jnp.asarray(matrix.columns)
        is_link = sources < n
        if present is not None:
            is_link &= lookup(present, sources) & lookup(present, targets) & (sources != targets)
        return cls(jnp.minimum(sources, n - 1), targets, jnp.where(is_link, matrix.values, jnp.inf))


def owners_of(ends: Array, size: int) -> Array:
    """Return the row of each of `size` entries, given where the n rows end; n after the last."""
    return jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)


def least_by_group(values: Array, chosen: Array, groups: Array, n: int) -> Array:
    """Return the least `chosen` value in each of n groups, or else infinity or `NOWHERE`."""
    far = jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else NOWHERE
    places = jnp.full(n, far, values.dtype).at[jnp.where(chosen, groups, n)]
    return places.min(values, mode="drop", wrap_negative_indices=False)


def dense_rows(matrix: Sparse, index: Array) -> Array:
    """Return the rows at `index`, (m,), as a dense array with infinity where nothing is stored."""
    is_stored = matrix.with_values(jnp.ones_like(matrix.values)).dense(index) > 0
    return jnp.where(is_stored, matrix.dense(index), jnp.inf)


def nearest_stored(matrix: Sparse, present: Array, m: int) -> tuple[Array, Array]:
    """Return the distances and indices, (n, m), of each row's nearest, as `neighbors_of` does.

    If `present` is longer than the matrix, that holds new rows, which come before its columns.
    """
    if (new := len(present) - matrix.d) == 0:
        links = Links.of(matrix, present)
    else:
        sources, targets, lengths = Links.of(matrix)
        is_link = (targets < matrix.d) & lookup(present, targets + new)
        links = Links(sources, targets + new, jnp.where(is_link, lengths, jnp.inf))
    # Rows of about one length fit in a table, and selecting there is faster than sorting them all.
    is_even = len(matrix) * matrix.longest <= 2 * len(links.lengths)
    entries = links.sources, links.lengths, links.targets
    _, lengths, targets = entries if is_even else lax.sort(entries, num_keys=2)
    width = max(m, matrix.longest) if is_even else m
    places = matrix.starts[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
    lengths = jnp.where(places < matrix.ends[:, None], lookup(lengths, places), jnp.inf)
    if is_even:
        negated, chosen = lax.top_k(-lengths, m)
        lengths, places = -negated, matrix.starts[:, None] + chosen
    rows = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]
    return lengths, jnp.where(lengths < jnp.inf, lookup(targets, places), rows)


def spanning_forest(links: Links, heights: Array, n: int) -> Merges:
    """Return the edges of the minimum spanning forest, as `spanning_tree` orders them.

    This is Borůvka's algorithm: in each round, every component takes its lowest link to another.
    """
    rows, numbers = (jnp.arange(size, dtype=jnp.int32) for size in (n, len(heights)))
    pairs = jnp.stack([links.sources, links.targets], 1)

    def join(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, taken, _ = carry
        ends = jnp.append(lookup(roots, links.sources), lookup(roots, links.targets))
        running = jnp.tile((heights < jnp.inf) & (ends[: len(pairs)] != ends[len(pairs) :]), 2)
        # All components rank the links alike, and without ties, so their choices make no ring.
        for key in (heights, links.lengths, numbers):
            lowest = least_by_group(jnp.tile(key, 2), running, ends, n)
            running &= jnp.tile(key, 2) == lookup(lowest, ends)
        kept = jnp.stack([rows, roots], 1)
        added = jnp.where(lowest[:, None] < NOWHERE, lookup(pairs, lowest), kept)
        roots = components(jnp.vstack([kept, added]), Size(n))
        return roots, put(taken, lowest, jnp.bool_(True)), running.any()

    start = rows, jnp.zeros(len(pairs), bool), jnp.bool_(True)
    taken = while_loop(lambda carry: carry[2], join, start)[1]
    index, count = flagged_indices(taken, n)
    is_edge, ends = rows[:-1] < count, lookup(pairs, index[:-1])
    keys = (
        jnp.where(is_edge, lookup(key, index[:-1]), jnp.inf) for key in (heights, links.lengths)
    )
    found, _, *ordered = lax.sort((*keys, ends.min(1), ends.max(1)), num_keys=4)
    return Merges(jnp.where(is_edge[:, None], jnp.stack(ordered, 1), 0), found)


def lowest_reaching(matrix: Sparse, links: Links, is_open: Array, is_source: Array) -> Array:
    """Return for each row the lowest source that reaches it, (n,), or `NOWHERE`.

    A path follows the links that `is_open` flags, (z,), from a row to a column, and passes only
    through the rows that `is_source` flags, (n,). The matrix need not be symmetric.
    """
    n = len(matrix)
    leads = is_open & lookup(is_source, links.sources)
    back = _place_of_reverse(matrix, links)
    is_mutual = leads & lookup(leads, back) & (lookup(links.targets, back) == links.sources)
    is_mutual &= lookup(links.sources, back) == links.targets
    # Rows with links both ways are joined first, so a symmetric matrix needs only one more step.
    ends = jnp.stack([links.sources, jnp.where(is_mutual, links.targets, links.sources)], 1)
    roots = components(ends, Size(n))
    sources, targets = lookup(roots, links.sources), lookup(roots, links.targets)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest = jnp.minimum(carry[0], least_by_group(lookup(carry[0], sources), leads, targets, n))
        return lowest, (lowest != carry[0]).any()

    start = jnp.where(is_source, roots, NOWHERE), jnp.bool_(True)
    return lookup(while_loop(lambda carry: carry[1], spread, start)[0], roots)


def _place_of_reverse(matrix: Sparse, links: Links) -> Array:
    """Find by bisection where the entry (j, i) is, or would be, for each entry (i, j)."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        is_before = (middle < high) & (lookup(links.targets, middle) < links.sources)
        return jnp.where(is_before, middle + 1, low), jnp.where(is_before, high, middle)

    bounds = lookup(matrix.starts, links.targets), lookup(matrix.ends, links.targets)
    return fori_loop(0, matrix.longest.bit_length(), halve, bounds)[0]
