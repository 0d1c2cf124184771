"""The pass that checks the values of the rows, inside the compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.rows import Rows
from emjax._base.scaling import ORDINARY, SAFE_EXPONENT, safe_scale, underflows
from emjax._base.sparse import Sparse, Table
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.missing import observed
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.sparse.products import row_sizes


def check_values(
    rows: Rows, least_rows: int = 0, centers: Array | None = None
) -> tuple[Array, Array]:
    """Whether the rows and weights are valid, and the largest magnitude in them and `centers`.

    The magnitude is NaN if no scale could serve both the largest rows and the ordinary ones.
    """
    rows, centers = lax.stop_gradient((rows, centers))
    local, shards = _extremes(rows.local), rows.shards
    valid, largest = shards.all(local.sound), shards.max(local.largest)
    if rows.weight is not None:
        valid &= shards.sum(local.present) >= least_rows
    if rows.directional:
        return valid & shards.all(local.smallest > 0), largest
    if centers is not None:
        largest = jnp.maximum(largest, jnp.abs(centers).max())
    crushed = shards.any(underflows(local.smallest_ordinary, largest))
    return valid & ~crushed, jnp.where(crushed, jnp.nan, largest)


def safely_scaled(rows: Rows, least_rows: int, centers: Array | None = None) -> tuple[Rows, Array]:
    """The rows in units in which they and `centers` can be squared, and whether they are valid."""
    valid, magnitude = check_values(rows, least_rows, centers)
    return rows.replace(scale=safe_scale(magnitude)), valid


class _Extremes(NamedTuple):
    """Of the rows that are present, each sized by its largest entry; and whether all is valid."""

    largest: Array
    smallest: Array
    smallest_ordinary: Array
    present: Array
    sound: Array


def _native_extremes(rows: Rows) -> _Extremes:
    if rows.is_sparse or (rows.domain is not None and rows.domain.restricts):
        return NotImplemented
    size, count = native.shaped(rows.dtype), native.shaped(np.int32)
    settings = np.asarray(ORDINARY, rows.dtype), np.int32(rows.gaps)
    found = native.call("survey", 3 * [size] + 2 * [count], *native.operands(rows), *settings)
    return _Extremes(*found)._replace(sound=found[-1] > 0)


@with_native(_native_extremes)
def _extremes(rows: Rows) -> _Extremes:
    sizes, present = _row_magnitudes(rows), rows.present
    sound = jnp.isfinite(sizes) | ~present
    if rows.weight is not None:
        sound &= jnp.isfinite(rows.weight) & (rows.weight >= 0)
    return _Extremes(
        jnp.where(present & jnp.isfinite(sizes), sizes, 0).max(),
        jnp.where(present, sizes, jnp.inf).min(),
        jnp.where(present & (sizes >= ORDINARY), sizes, jnp.inf).min(),
        present.sum(dtype=jnp.int32),
        sound.all(),
    )


@tuned
def _row_magnitudes(tuning: Tuning, rows: Rows) -> Array:
    """The largest size in each row; infinity for a row that holds what it may not."""

    if isinstance(rows.x, Sparse):
        return _sparse_magnitudes(rows, rows.scaled(rows.x))

    def visit(part: Rows) -> Array:
        sizes = jnp.abs(observed(part.x)[0] if rows.gaps else part.x)
        return jnp.where(rows.admits(part.x), sizes, jnp.inf).max(1)

    return map_blocks(visit, rows, block=tuning.block(rows.d))


def _sparse_magnitudes(rows: Rows, x: Sparse) -> Array:
    """A domain of sparse rows allows 0, and the same values in every column."""
    if rows.domain is not None and rows.domain.restricts:
        x = x.with_values(jnp.where(rows.admits(x.values[:, None])[:, 0], x.values, jnp.nan))
    return row_sizes(x).largest


def usable_rows(rows: Rows, x: Table) -> Array:
    """Which rows of x, a block of these, hold only what they may: (b,)."""
    if not isinstance(x, Sparse):
        return rows.admits(x).all(1)
    sizes = _sparse_magnitudes(rows, lax.stop_gradient(x))
    return jnp.isfinite(sizes) & ((sizes > 0) | (not rows.directional))


def with_stand_ins(rows: Rows) -> tuple[Array, Array]:
    """A copy of x in which a usable row stands in for the others, and which rows are usable."""
    sizes = _row_magnitudes(lax.stop_gradient(rows))
    # A huge absent row would set the scale of all distances.
    usable = jnp.isfinite(sizes) & (sizes / 2**SAFE_EXPONENT <= check_values(rows)[1])
    if rows.directional:
        usable &= sizes > 0
    if rows.count is not None:  # the zeros of padding may be far from all rows, and slow a search
        usable &= jnp.arange(rows.n, dtype=jnp.int32) < rows.count
    stand_in = rows.x[None, jnp.argmax(usable & rows.present)]
    return jnp.where(usable[:, None], rows.x, stand_in), usable
