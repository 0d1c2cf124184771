"""Numbering the levels of categories from 0, as the passes need them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import Size, is_concrete, record, static
from emjax._base.rows import Rows
from emjax._inputs.arrays import Data, present_rows
from emjax._inputs.tables import Columns


@record
class Levels:
    """The levels of a table's categories.

    Attributes:
        sizes: How many each column has room for, (d,); 0 for a number.
        values: In an array of numbers, each column's in ascending order and then NaN, (d, m).
            None if the levels are numbered already.
        slots: At least the sum of the sizes, and above 0.
    """

    sizes: Array
    values: Array | None
    slots: int = static()

    def numbered(self, x: Array) -> Array:
        """x, (n, d), with places for levels; -1 for one that is not known."""
        if self.values is not None:
            places = jax.vmap(jnp.searchsorted, (0, 1), 1)(self.values, x).astype(x.dtype)
            found = jnp.where(self.restored(places) == x, places, -1)
            x = jnp.where((self.sizes[None] > 0) & jnp.isfinite(x), found, x)
        is_beyond = (self.sizes[None] > 0) & (x >= self.sizes[None].astype(x.dtype))
        return jnp.where(is_beyond & jnp.isfinite(x), -1, x)

    def restored(self, x: Array) -> Array:
        if self.values is None:
            return x
        found = jnp.take_along_axis(self.values.T, x.astype(jnp.int32), 0, mode="clip")
        return jnp.where(self.sizes[None] > 0, found, x)


def levels_of(rows: Rows, columns: Columns, max_levels: int) -> Levels:
    values: Data = None
    flags = np.array(columns.categorical)
    if any(own is not None for own in columns.levels) or not flags.any():
        sizes = [0 if own is None else max(1, len(own)) for own in columns.levels]
    elif is_concrete(rows):
        x = present_rows(rows)
        found = [np.unique(own if flag else own[:0]) for own, flag in zip(x.T, flags, strict=True)]
        sizes = [max(len(own), int(flag)) for own, flag in zip(found, flags, strict=True)]
        values = np.full((rows.d, _rounded_up(max(sizes))), np.nan, rows.dtype)
        for row, own in zip(values, found, strict=True):
            row[: len(own)] = own
    else:
        most = min(max_levels, rows.n)
        values = _distinct(rows, Size(most))
        sizes = (flags * most).tolist()
    return Levels(np.array(sizes, np.int32), values, _rounded_up(sum(sizes)))  # type: ignore[arg-type]


@jit
def _distinct(rows: Rows, most: Size) -> Array:
    x = jnp.where(rows.present[:, None], jax.lax.stop_gradient(rows.x), jnp.nan)
    return jax.vmap(lambda own: jnp.unique(own, size=most, fill_value=jnp.nan), 1)(x)


def _rounded_up(count: int) -> int:
    """So that similar tables share a program."""
    return max(64, 1 << count.bit_length())
