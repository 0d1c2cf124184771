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
    """Return whether the rows and weights are valid, and the largest magnitude found.

    The magnitude covers the present rows and `centers`. It is NaN if no scale could serve both the
    largest rows and the ordinary ones. Weighted rows are valid only if at least `least_rows` are
    present.
    """
    rows, centers = lax.stop_gradient((rows, centers))
    local, shards = _extremes(rows.local.replace(given=None)), rows.shards
    valid, largest = shards.all(local.sound), shards.max(local.largest)
    if rows.given is not None:
        valid &= shards.all(rows.given.usable(rows.x) | ~rows.present)
    if rows.weight is not None:
        valid &= shards.sum(local.present) >= least_rows
    if rows.directional:
        return valid & shards.all(local.smallest > 0), largest
    if centers is not None:
        largest = jnp.maximum(largest, jnp.abs(centers).max())
    crushed = shards.any(underflows(local.smallest_ordinary, largest))
    return valid & ~crushed, jnp.where(crushed, jnp.nan, largest)


def safely_scaled(rows: Rows, least_rows: int, centers: Array | None = None) -> tuple[Rows, Array]:
    """Scale the rows so that they and `centers` can be squared, and say if they are valid."""
    valid, magnitude = check_values(rows, least_rows, centers)
    return rows.replace(scale=safe_scale(magnitude)), valid


class _Extremes(NamedTuple):
    """This sums up the present rows, where a row's size is the magnitude of its largest entry.

    `smallest_ordinary` is the least size that reaches `ORDINARY`, `present` is the number of
    present rows, and `sound` is whether all their values, and all weights, are allowed.
    """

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
    """Return each row's largest magnitude, (n,), or infinity if it holds a refused value."""

    if isinstance(rows.x, Sparse):
        return _sparse_magnitudes(rows, rows.scaled(rows.x))

    def visit(part: Rows) -> Array:
        sizes = jnp.abs(observed(part.x)[0] if rows.gaps else part.x)
        return jnp.where(rows.admits(part.x), sizes, jnp.inf).max(1)

    return map_blocks(visit, rows, block=tuning.block(rows.d))


def _sparse_magnitudes(rows: Rows, x: Sparse) -> Array:
    """Return the largest magnitude in each sparse row, which is not finite for a refused value.

    Only stored entries are checked, so the domain must allow 0, and treat all columns alike.
    """
    if rows.domain is not None and rows.domain.restricts:
        x = x.with_values(jnp.where(rows.admits(x.values[:, None])[:, 0], x.values, jnp.nan))
    return row_sizes(x).largest


def usable_rows(rows: Rows, x: Table) -> Array:
    """Flag the rows of x, a block of `rows`, that hold only allowed values, (b,)."""
    if not isinstance(x, Sparse):
        return rows.admits(x).all(1)
    sizes = _sparse_magnitudes(rows, lax.stop_gradient(x))
    return jnp.isfinite(sizes) & ((sizes > 0) | (not rows.directional))


def with_stand_ins(rows: Rows) -> tuple[Array, Array]:
    """Return x with a usable row copied over each unusable one, and flag the usable rows."""
    sizes = _row_magnitudes(lax.stop_gradient(rows))
    # A huge absent row would set the scale of all distances.
    usable = jnp.isfinite(sizes) & (sizes / 2**SAFE_EXPONENT <= check_values(rows)[1])
    if rows.directional:
        usable &= sizes > 0
    if rows.count is not None:  # the zeros of padding may be far from all rows, and slow a search
        usable &= jnp.arange(rows.n, dtype=jnp.int32) < rows.count
    stand_in = rows.x[None, jnp.argmax(usable & rows.present)]
    return jnp.where(usable[:, None], rows.x, stand_in), usable
