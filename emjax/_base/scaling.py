"""Powers of two that keep squares and sums within the range of a float."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.rows import AnyRows

# Squares and long sums of values within 2^±20 of 1 stay far from the ends of float32's range.
SAFE_EXPONENT = 20
ORDINARY = 2.0**-SAFE_EXPONENT


def underflows(sizes: Any, largest: Any) -> Any:
    """Flag the rows of ordinary size that would underflow once the `largest` is made safe.

    `sizes` holds the largest magnitude in each row. If any is flagged, no one scale lets both that
    row and the largest be squared.
    """
    widest = 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 2)
    return (sizes >= ORDINARY) & (sizes < largest / widest)


def safe_scale(magnitude: Array) -> Array:
    """Return a power of two, an exact factor, that brings `magnitude` into the safe range."""
    # The power is looked up in a table, because `exp2` need not be exact and a TPU cannot read the
    # bits of a float64.
    info, magnitude = jnp.finfo(magnitude.dtype), lax.stop_gradient(magnitude)
    shifts = np.arange(SAFE_EXPONENT - info.maxexp + 1, -SAFE_EXPONENT - info.minexp)
    limits = np.ldexp(1.0, np.where(shifts > 0, -SAFE_EXPONENT, SAFE_EXPONENT) - shifts)
    scales = np.ldexp(1.0, shifts).astype(info.dtype)
    scale = jnp.where(magnitude < limits.astype(info.dtype), scales, scales[0] / 2).max()
    is_sized = (magnitude > 0) & (magnitude < jnp.inf)
    return jnp.where(is_sized, scale, jnp.where(jnp.isnan(magnitude), magnitude, 1))


def with_safe_weights(rows: AnyRows) -> tuple[AnyRows, Array]:
    """Rescale very large or very small weights, and return the rows and the factor used.

    The caller divides its weighted totals by that factor.
    """
    if rows.weight is None or rows.only_padded:
        return rows, jnp.ones((), rows.dtype)
    factor = safe_scale(rows.shards.max(lax.stop_gradient(rows.weight).max()))
    return rows.replace(weight=rows.weight * factor), factor
