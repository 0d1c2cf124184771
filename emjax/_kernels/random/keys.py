"""Random keys and numbers, by counting: number i of a key is the same however many are drawn.

They are those of `jax.random` for Threefry keys. On CPU, each of its calls would compile to a loop
of its own, and those loops are a quarter of a fit's compile time.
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
    """A new key for each of the `numbers`, in their shape."""
    return key_of(_words(key, numbers))


def split(key: Array, count: int = 2) -> Array:
    return fold_in(key, np.arange(count, dtype=np.uint32))


def bits_at(key: Array, numbers: ArrayLike) -> Array:
    words = _words(key, numbers)
    return words[..., 0] ^ words[..., 1]


def uniform_at(key: Array, numbers: ArrayLike) -> Array:
    """From 0 to under 1; float32 always, so that a key means the same in float64."""
    one = np.float32(1)
    return lax.bitcast_convert_type(bits_at(key, numbers) >> 9 | one.view(np.uint32), one.dtype) - 1


def uniform(key: Array, *shape: int) -> Array:
    return uniform_at(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def gumbel(shares: Array) -> Array:
    """Noise from uniform `shares`. The highest of log odds plus it are a draw by those odds."""
    return -jnp.log(-jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)))


def _words(key: Array, numbers: ArrayLike) -> Array:
    flat = lax.convert_element_type(numbers, np.uint32).ravel()
    return _threefry(jax.random.key_data(key), flat).reshape(*np.shape(numbers), 2)


def _native_threefry(words: Array, numbers: Array) -> Array:
    return native.call("threefry", [native.shaped(np.uint32, len(numbers), 2)], words, numbers)[0]


@with_native(_native_threefry)
def _threefry(words: Array, numbers: Array) -> Array:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key_of(words), numbers))


def hashed(values: Array) -> Array:
    """Well-mixed bits of each uint32."""
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        values = (values ^ (values >> 15)) * jnp.uint32(factor)
    return values ^ (values >> 16)


def solver_key(key: Array) -> Array:
    """A key for what follows the seeding, which took `key` itself; no restart has this number."""
    return fold_in(key, np.uint32(2**31))


def normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Drawn in float32 always, so that a key means the same in float64."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def row_keys(key: Array, rows: Rows) -> Array:
    """A key for each row, which absent rows do not disturb."""
    ranks = jnp.cumsum(rows.present, dtype=jnp.int32)
    return fold_in(key, ranks + rows.shards.before(ranks[-1]))
