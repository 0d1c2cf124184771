"""The loop over the entries of sparse rows, from which the array bodies are made."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import cond, scan
from emjax._base.rows import lookup
from emjax._base.sparse import Sparse
from emjax._kernels.by_label import add_by_label
from emjax._kernels.hardware import Tuning

# Two parts hold all the bits of the columns that dwarf the others, and the third serves those.
_EXACT_PARTS = 3


class Entries(NamedTuple):
    """A batch of stored entries, each field (e,). Unused places at the end have value 0, row n."""

    rows: Array
    columns: Array
    values: Array


def fold_entries(
    tuning: Tuning, add: Callable[[Array, Entries], Array], start: Array, x: Sparse
) -> Array:
    """Fold each batch of entries into a total, (slots, width), by `add(total, entries)`."""
    tops = jnp.cumsum(x.ends - x.starts, dtype=jnp.int32)
    # Each step reads the whole total and all the rows, so it takes at least as many entries.
    size = min(x.entries, max(tuning.block_elements // start.shape[1], len(start), len(x)))

    @jax.checkpoint
    def add_from(total: Array, first: Array) -> Array:
        passed = jnp.zeros(size, jnp.int32).at[jnp.maximum(tops - first, 0)].add(1, mode="drop")
        rows = jnp.cumsum(passed, dtype=jnp.int32)
        places = first + jnp.arange(size, dtype=jnp.int32) + lookup(x.ends - tops, rows)
        values = jnp.where(rows < len(x), lookup(x.values, places), 0) * lookup(x.factors, rows)
        return add(total, Entries(rows, lookup(x.columns, places), values))

    def step(total: Array, first: Array) -> tuple[Array, None]:
        return cond(first < tops[-1], add_from, lambda total, _: total, total, first), None

    if size == x.entries:
        return add_from(start, jnp.int32(0))
    return scan(step, start, jnp.arange(0, x.entries, size, dtype=jnp.int32))[0]


def sum_entries(
    tuning: Tuning, terms: Callable[[Entries], tuple[Array, Array]], x: Sparse, *shape: int
) -> Array:
    """Add up the entries' terms by slot, into an array of `shape`, (slots, width).

    `terms(entries)` gives the slot of each entry, (e,), and what it adds there, (e, width).
    """

    def add(total: Array, entries: Entries) -> Array:
        slots, values = terms(entries)
        is_real = entries.rows < len(x)
        values, slots = jnp.where(is_real[:, None], values, 0), jnp.where(is_real, slots, 0)
        return total + add_by_label(tuning, values, slots, len(total))

    return fold_entries(tuning, add, jnp.zeros(shape, x.dtype), x)


def sum_by_row(
    tuning: Tuning,
    term: Callable[[Entries, Array], Array],
    x: Sparse,
    table: Array,
    labels: Array | None = None,
) -> Array:
    """Return Σₐ term(xᵢₐ, tableⱼₐ) over the stored entries of each row i, for every j: (n, k).

    With `labels`, a row meets only the j that its label names, and the result is (n, 1). `term`
    gets the entries and their columns of the table, (e, k) or (e, 1).
    """
    by_column = table.T

    def terms(entries: Entries) -> tuple[Array, Array]:
        if labels is None:
            return entries.rows, term(entries, lookup(by_column, entries.columns))
        found = table.at[lookup(labels, entries.rows), entries.columns].get(mode="clip")
        return entries.rows, term(entries, found[:, None])

    return sum_entries(tuning, terms, x, len(x), len(table) if labels is None else 1)


def sum_unstored(tuning: Tuning, x: Sparse, table: Array, labels: Array | None = None) -> Array:
    """Sum each row of `table`, (k, d), over the columns that each row of x does not store.

    The table must not be negative; `labels` and the result's shape are as in `sum_by_row`. The
    answer is the whole sum less the stored part, which would cancel. So each number is split into
    multiples of a few ever finer units, whose sums are exact, and a small remainder.
    """
    info = jnp.finfo(table.dtype)
    rest = jnp.minimum(table, info.max)  # also keeps a product from fusing with the difference
    powers = np.ldexp(1.0, np.arange(info.minexp + 2 * info.nmant, info.maxexp)).astype(info.dtype)

    def lacking(part: Array) -> Array:
        whole = part.sum(1)[None] if labels is None else lookup(part.sum(1), labels)[:, None]
        return whole - sum_by_row(tuning, lambda _, found: found, x, part, labels)

    counts, exact = lacking(jnp.sign(rest)), []
    for _ in range(_EXACT_PARTS):
        # The power of two is looked up, since a TPU cannot read the bits of a float64.
        totals = lax.stop_gradient(rest).sum(1, keepdims=True)
        above = jnp.where(totals < powers[None], powers[None], powers[-1]).min(1, keepdims=True)
        units = 2 * info.eps * above
        coarse = jnp.floor(rest / units) * units
        exact.append(lacking(coarse))
        rest -= coarse
    total = sum(reversed(exact), lacking(rest))
    return jnp.where(counts == 0, 0, jnp.maximum(total, 0))
