"""Noise that makes a table's density finite, so that mixtures of it can be compared.

A component on one value of a flag or a count has any likelihood that its floor allows. Spread over
the step between values, it has about that of the value's probability.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import jit
from emjax._base.records import PerRow
from emjax._base.rows import Rows
from emjax._kernels.random.keys import normals, row_keys, solver_key
from emjax.mixture import Family
from emjax.mixture.internal import column_scales

_OF_A_STEP = 0.5  # the least deviation that leaves no ripple in the density of rounded data
_OF_A_COLUMN = 0.02  # of its deviation; the least that float32 tells from a dependent column
_MOSTLY_DISTINCT = 0.9


@functools.partial(jit, static_argnames="families")
def blurred(rows: Rows, key: Array, everywhere: Array, families: tuple[Family, ...]) -> PerRow:
    """Add noise to the discrete columns of x, and a little to any with repeats, or `everywhere`."""
    means, variances, _ = column_scales(rows)
    step, distinct = _grid(jnp.where(rows.present[:, None], rows.x, jnp.nan))
    slight = _OF_A_COLUMN * jnp.sqrt(variances)
    has_repeats = distinct < _MOSTLY_DISTINCT * rows.present.sum(dtype=rows.dtype)
    widths = jnp.maximum(_OF_A_STEP * step, jnp.where(everywhere | has_repeats, slight, 0))
    visible = 16 * jnp.finfo(rows.dtype).eps * jnp.abs(means)
    widths = jnp.where(distinct == 1, jnp.maximum(slight.min(), visible), widths)
    keys = row_keys(solver_key(key), rows)
    x = rows.x + widths[None] * jax.vmap(lambda key: normals(key, (rows.d,), rows.dtype))(keys)
    supported = jnp.stack([family.supports(x) for family in families]).all(0)
    counted = rows.present[:, None] & ~jnp.isnan(x)
    return PerRow(jnp.where((supported | ~counted).all(0, keepdims=True), x, rows.x))


def _grid(x: Array) -> tuple[Array, Array]:
    """Find each column's step, and count its distinct values.

    The step is 0 unless at least half of the values are one step above the next lower one.
    """
    rises = jnp.diff(jnp.sort(x, axis=0), axis=0)
    rises = jnp.where(rises > 0, rises, jnp.inf)
    step, count = rises.min(0, initial=jnp.inf), (rises < jnp.inf).sum(0)
    is_regular = 2 * (rises < 1.5 * step[None]).sum(0) >= jnp.maximum(count, 1)
    return jnp.where(is_regular, step, 0), (count + 1).astype(x.dtype)
