"""Spare centres, which fill an array of k centres when fewer take part.

A shape cannot change under `jit`. So a spare centre stays in the array, but is put so far beyond
the rows that none is ever nearest to it.
"""

import jax.numpy as jnp
from jax import Array

# Scaled rows are at most 2^20 in size, and this can still be squared in float32.
SPARE = 2.0**50


def is_spare(centers: Array) -> Array:
    """Flag the spare ones among the centres, (k, d)."""
    return centers[:, 0] >= SPARE


def keep_first(centers: Array, used: Array | None) -> Array:
    """Make all but the first `used` centres spare. If `used` is None, keep them all."""
    if used is None:
        return centers
    return mark_spare(centers, jnp.arange(len(centers), dtype=jnp.int32) >= used)


def mark_spare(centers: Array, spare: Array) -> Array:
    """Move the centres that are flagged in `spare`, (k,), beyond every row."""
    far = jnp.zeros_like(centers).at[:, 0].set(SPARE)
    return jnp.where(spare[:, None], far, centers)
