"""Spare slots among k centres, since a shape cannot change under `jit`.

An unused centre is put beyond every row, so that none is ever nearest to it.
"""

import jax.numpy as jnp
from jax import Array

# Scaled rows are at most 2^20 in size, and this can still be squared in float32.
UNUSED = 2.0**50


def is_unused(centers: Array) -> Array:
    return centers[:, 0] >= UNUSED


def keep_first(centers: Array, used: Array | None) -> Array:
    if used is None:
        return centers
    return mark_unused(centers, jnp.arange(len(centers), dtype=jnp.int32) >= used)


def mark_unused(centers: Array, unused: Array) -> Array:
    far = jnp.zeros_like(centers).at[:, 0].set(UNUSED)
    return jnp.where(unused[:, None], far, centers)
