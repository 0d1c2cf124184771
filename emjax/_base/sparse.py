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
    """Compressed rows, (n, d). A block or a sample of them shares the entries, and copies none.

    Attributes:
        values: The stored entries, (z,). Those that no row takes may hold anything.
        columns: Their columns, (z,), each at most once in a row.
        starts, ends: The entries that each row takes, (n,).
        factors: What each row is multiplied by as it is read, (n,).
        longest: No row takes more entries.
        entries: Nor do all the rows together.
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
        """By one number, or by one for each row."""
        return dataclasses.replace(self, factors=self.factors * factors)

    def with_values(self, values: Array) -> Self:
        return dataclasses.replace(self, values=values)

    def only(self, kept: Array) -> Self:
        """With the other rows emptied."""
        return dataclasses.replace(self, ends=jnp.where(kept, self.ends, self.starts))

    def part(self, cut: Callable[[Array], Array], repeats: bool) -> Self:
        """The rows that `cut` takes from a vector; with `repeats`, it may take one many times."""
        starts, ends, factors = map(cut, (self.starts, self.ends, self.factors))
        entries = min(len(starts) * self.longest, MOST_ENTRIES if repeats else self.entries)
        return dataclasses.replace(self, starts=starts, ends=ends, factors=factors, entries=entries)

    def dense(self, index: Array | int) -> Array:
        """One row, (d,), or a few, (m, d), with their zeros."""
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
