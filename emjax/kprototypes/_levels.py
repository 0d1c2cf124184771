"""Numbering the levels of categories from 0, as the passes need them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import Size, is_concrete, record, static
from emjax._base.rows import Rows
from emjax._inputs.arrays import HostArray, present_rows
from emjax._inputs.columns import Columns

_LEAST_SIZE = 64  # small tables all get room for this many levels, and share a program


@record
class Levels:
    """The levels of a table's categories.

    Attributes:
        sizes: How many levels each column has room for, (d,); 0 for a number.
        values: For an array of numbers, each column's levels, ascending and then NaN, (d, m).
            None if the levels are numbered already.
        slots: At least the sum of the sizes, and above 0.
    """

    sizes: Array
    values: Array | None
    slots: int = static()

    def numbered(self, x: Array) -> Array:
        """Replace each level in x, (n, d), by its place, or by -1 if it is not known."""
        if self.values is not None:
            places = jax.vmap(jnp.searchsorted, (0, 1), 1)(self.values, x).astype(x.dtype)
            found = jnp.where(self.restored(places) == x, places, -1)
            x = jnp.where((self.sizes[None] > 0) & jnp.isfinite(x), found, x)
        is_beyond = (self.sizes[None] > 0) & (x >= self.sizes[None].astype(x.dtype))
        return jnp.where(is_beyond & jnp.isfinite(x), -1, x)

    def restored(self, x: Array) -> Array:
        """Undo `numbered`: replace each place by its level."""
        if self.values is None:
            return x
        found = jnp.take_along_axis(self.values.T, x.astype(jnp.int32), 0, mode="clip")
        return jnp.where(self.sizes[None] > 0, found, x)


def levels_of(rows: Rows, columns: Columns, max_levels: int) -> Levels:
    """Find the levels of each category. Traced rows get room for `max_levels` in each."""
    values: Array | HostArray | None = None
    flags = np.array(columns.categorical)
    if columns.has_levels or not flags.any():
        sizes = [0 if levels is None else max(1, len(levels)) for levels in columns.levels]
    elif is_concrete(rows):
        x = present_rows(rows)
        found = [
            np.unique(column if flag else column[:0])
            for column, flag in zip(x.T, flags, strict=True)
        ]
        sizes = [max(len(levels), int(flag)) for levels, flag in zip(found, flags, strict=True)]
        values = np.full((rows.d, _rounded_up(max(sizes))), np.nan, rows.dtype)
        for row, levels in zip(values, found, strict=True):
            row[: len(levels)] = levels
    else:
        most = min(max_levels, rows.n)
        values = _distinct(rows, Size(most))
        sizes = (flags * most).tolist()
    return Levels(np.array(sizes, np.int32), values, _rounded_up(sum(sizes)))  # type: ignore[arg-type]


@jit
def _distinct(rows: Rows, most: Size) -> Array:
    x = jnp.where(rows.present[:, None], jax.lax.stop_gradient(rows.x), jnp.nan)
    return jax.vmap(lambda column: jnp.unique(column, size=most, fill_value=jnp.nan), 1)(x)


def _rounded_up(count: int) -> int:
    """Round a size up to a power of two, so that similar tables share a compiled program."""
    return max(_LEAST_SIZE, 1 << count.bit_length())
