"""Spare slots among k centres, since a shape cannot change under `jit`.

An unused centre is put beyond every row, so that none is ever nearest to it.
"""

import jax.numpy as jnp
from jax import Array

# Scaled rows are at most 2^20 in size, and this can still be squared in float32.
SPARE = 2.0**50


def is_spare(centers: Array) -> Array:
    return centers[:, 0] >= SPARE


def keep_first(centers: Array, used: Array | None) -> Array:
    if used is None:
        return centers
    return mark_spare(centers, jnp.arange(len(centers), dtype=jnp.int32) >= used)


def mark_spare(centers: Array, spare: Array) -> Array:
    far = jnp.zeros_like(centers).at[:, 0].set(SPARE)
    return jnp.where(spare[:, None], far, centers)
