"""Random keys and numbers, by counting: number i of a key is the same however many are drawn.

The values equal those of `jax.random` for Threefry keys. That module is avoided because on CPU each
of its calls compiles to a loop of its own, and those loops are a quarter of a fit's compile time.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from emjax._base.rows import Rows
from emjax._inputs.arguments import key_of
from emjax._kernels import native
from emjax._kernels.dispatch import with_native


def fold_in(key: Array, numbers: ArrayLike) -> Array:
    """Derive a new key for each of the `numbers`, in an array of their shape."""
    return key_of(_words(key, numbers))


def split(key: Array, count: int = 2) -> Array:
    return fold_in(key, np.arange(count, dtype=np.uint32))


def bits_at(key: Array, numbers: ArrayLike) -> Array:
    """Return 32 random bits for each of the `numbers`, which count along the key's stream."""
    words = _words(key, numbers)
    return words[..., 0] ^ words[..., 1]


def uniform_at(key: Array, numbers: ArrayLike) -> Array:
    """Return a uniform draw from [0, 1) for each of the `numbers`.

    It is always float32, so that a key gives the same draws in a float64 fit.
    """
    one = np.float32(1)
    return lax.bitcast_convert_type(bits_at(key, numbers) >> 9 | one.view(np.uint32), one.dtype) - 1


def uniform(key: Array, *shape: int) -> Array:
    return uniform_at(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def gumbel(shares: Array) -> Array:
    """Turn uniform draws into Gumbel noise.

    The argmax of log odds plus this noise is an index drawn with those odds.
    """
    return -jnp.log(-jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)))


def _words(key: Array, numbers: ArrayLike) -> Array:
    """Return the two 32-bit words of Threefry's output for each of the `numbers`, (..., 2)."""
    flat = lax.convert_element_type(numbers, np.uint32).ravel()
    return _threefry(jax.random.key_data(key), flat).reshape(*np.shape(numbers), 2)


def _native_threefry(words: Array, numbers: Array) -> Array:
    return native.call("threefry", [native.shaped(np.uint32, len(numbers), 2)], words, numbers)[0]


@with_native(_native_threefry)
def _threefry(words: Array, numbers: Array) -> Array:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key_of(words), numbers))


def hashed(values: Array) -> Array:
    """Hash each uint32 to one whose bits are well mixed."""
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        values = (values ^ (values >> 15)) * jnp.uint32(factor)
    return values ^ (values >> 16)


def solver_key(key: Array) -> Array:
    """Derive the key for the work after the seeding, which uses `key` itself.

    The number that is folded in is too large to be that of a restart.
    """
    return fold_in(key, np.uint32(2**31))


def normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw standard normals, always in float32, so that a key gives the same in float64."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def row_keys(key: Array, rows: Rows) -> Array:
    """Derive a key for each row from its rank among present rows, so absent ones change none."""
    return fold_in(key, row_ranks(rows))


def row_ranks(rows: Rows) -> Array:
    """Number the present rows from 1, across all shards, (n,)."""
    ranks = jnp.cumsum(rows.present, dtype=jnp.int32)
    return ranks + rows.shards.before(ranks[-1])
