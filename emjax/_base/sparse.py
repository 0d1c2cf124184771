"""A table of which only some entries are stored; the others are 0."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import record, static

MOST_ENTRIES = 2**31 - 1


@record
class Sparse:
    """This holds a table, (n, d), as compressed sparse rows.

    A block or a sample of the rows shares the stored entries, and copies none.

    Attributes:
        values: The stored entries, (z,). Those that belong to no row may hold anything.
        columns: Their columns, (z,), each at most once in a row.
        starts, ends: Row i consists of the entries from `starts[i]` up to `ends[i]`; each (n,).
        factors: What each row is multiplied by as it is read, (n,).
        longest: An upper bound on the number of entries in one row.
        entries: An upper bound on the number of entries in all the rows together.
    """

    values: Array
    columns: Array
    starts: Array
    ends: Array
    factors: Array
    d: int = static()
    longest: int = static()
    entries: int = static()

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.d

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __mul__(self, factors: Array) -> Self:
        """Multiply the rows by one number, or each row by its own, (n,)."""
        return dataclasses.replace(self, factors=self.factors * factors)

    def with_values(self, values: Array) -> Self:
        return dataclasses.replace(self, values=values)

    def only(self, kept: Array) -> Self:
        """Return a copy in which the rows that are not flagged in `kept`, (n,), are empty."""
        return dataclasses.replace(self, ends=jnp.where(kept, self.ends, self.starts))

    def part(self, cut: Callable[[Array], Array], repeats: bool) -> Self:
        """Return the rows that `cut` selects from a vector; with `repeats`, some many times."""
        starts, ends, factors = map(cut, (self.starts, self.ends, self.factors))
        entries = min(len(starts) * self.longest, MOST_ENTRIES if repeats else self.entries)
        return dataclasses.replace(self, starts=starts, ends=ends, factors=factors, entries=entries)

    def dense(self, index: Array | int) -> Array:
        """Return one row, (d,), or a few, (m, d), as a dense array."""
        starts, ends, factors = (
            jnp.asarray(array)[index].reshape(-1, 1)
            for array in (self.starts, self.ends, self.factors)
        )
        places = starts + jnp.arange(self.longest, dtype=jnp.int32)[None]
        values, columns = (
            jnp.take(array, places, mode="clip") for array in (self.values, self.columns)
        )
        owners = jnp.arange(len(starts), dtype=jnp.int32)[:, None]
        slots = jnp.zeros((len(starts), self.d), self.dtype)
        stored = slots.at[owners, jnp.where(places < ends, columns, self.d)]
        found = stored.set(jnp.where(places < ends, values, 0) * factors, mode="drop")
        return found.reshape(*jnp.shape(index), self.d)


Table = TypeVar("Table", Array, Sparse)
