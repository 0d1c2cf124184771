"""The indices of the flags that are set, at a fixed length."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop
from emjax._base.rows import put

T = TypeVar("T")

_WORD = 32  # how many flags are packed into one integer


def flagged_indices(flags: Array, length: int) -> tuple[Array, Array]:
    """Return the indices of the set flags, filled up to `length` with n, and their number.

    The last place is scratch, so `length` must be at least one more than the caller reads.
    """
    n = len(flags)
    # A running count is slow. Packed into words, the flags need one that is 32 times shorter.
    bits = jnp.uint32(1) << jnp.arange(_WORD, dtype=jnp.uint32)[None]
    grouped = in_groups(flags, _WORD)
    words = jnp.where(grouped, bits, 0).sum(1, dtype=jnp.uint32, keepdims=True)
    ends = jnp.cumsum(_bit_count(words), axis=0, dtype=jnp.int32)
    places = jnp.where(grouped, ends - _bit_count(words & ~(bits - 1)), length - 1).ravel()
    # Unflagged rows all land on the last place, which is never read.
    index = jnp.arange(len(places), dtype=jnp.int32)
    return put(jnp.full(length, n, jnp.int32), places, index), ends[-1, 0]


def in_groups(values: Array, size: int) -> Array:
    """Reshape a vector to (groups, size), filling the last group with zeros."""
    return jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)


def _bit_count(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def revisit_singly(update: Callable[[T, Array], T], state: T, flags: Array) -> T:
    """Call `update(state, row)` on each flagged row, in order."""
    queue, count = flagged_indices(flags, len(flags) + 1)
    return fori_loop(jnp.int32(0), count, lambda i, state: update(state, queue[i]), state)
