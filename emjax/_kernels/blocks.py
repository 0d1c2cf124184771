"""The loop over blocks of rows, from which the array body of each pass is made."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._base.control import scan
from emjax._base.records import zeros_like
from emjax._base.rows import Rows
from emjax._base.special import rounding_error
from emjax._kernels.checkpoint import checkpoint

Sums = TypeVar("Sums")
Values = TypeVar("Values")


def scan_blocks(
    visit: Callable[..., tuple[Sums, Values]], rows: Rows, *extras: Any, block: int, axis: int = 0
) -> tuple[Sums, Values]:
    """Call `visit(block_of_rows, *blocks_of_extras)` over all rows, about `block` at a time.

    `visit` returns a tree of sums, which are added over the blocks, with compensation, and over
    the shards; and a tree of per-row values, which are joined along `axis`. The last block steps
    back to stay inside the array, and the rows that it repeats get weight 0: per-row values must
    not depend on weights.
    """
    size = even_block_size(rows.n, block)
    if size == rows.n:
        sums, values = visit(rows.block(lambda values: values), *extras)
        return rows.shards.sum(sums), values

    @jax.jit  # traced once, for the shapes and the loop alike
    @jax.checkpoint  # so that a gradient holds one block at a time
    def visit_at(wanted: Array) -> tuple[Array, Sums, Values]:
        start = jnp.minimum(wanted, rows.n - size)
        cut = functools.partial(
            lax.dynamic_slice_in_dim,
            start_index=start,
            slice_size=size,
            allow_negative_indices=False,
        )
        part, unseen = rows.block(cut), jnp.arange(size, dtype=jnp.int32) >= wanted - start
        part = part.replace(weight=jnp.where(unseen, part.weights, 0))
        return start, *visit(part, *jax.tree.map(cut, extras))

    def flat(sums: Sums) -> Array:
        """Flatten the sums into one vector, so that one operation adds them all."""
        return ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(zeros.dtype), sums))[0]

    def step(carry: Any, wanted: Array) -> tuple[Any, None]:
        sums, errors, joined = carry
        start, block_sums, values = visit_at(checkpoint(wanted))
        place = functools.partial(
            lax.dynamic_update_slice_in_dim,
            start_index=start,
            axis=axis,
            allow_negative_indices=False,
        )
        terms = flat(block_sums)
        errors += rounding_error(sums, terms)
        return (sums + terms, errors, jax.tree.map(place, joined, values)), None

    def for_all_rows(like: Any) -> Array:
        return jnp.zeros((*like.shape[:axis], rows.n, *like.shape[axis + 1 :]), like.dtype)

    _, like, values = visit_at.eval_shape(jnp.int32(0))
    with jax.numpy_dtype_promotion("standard"):
        zeros, unravel = ravel_pytree(zeros_like(like))
    starts = jnp.arange(-(-rows.n // size), dtype=jnp.int32) * size
    carry = (zeros, zeros, jax.tree.map(for_all_rows, values))
    (total, errors, joined), _ = scan(step, carry, starts)
    return rows.shards.sum(unravel(total + errors)), joined


def sum_blocks(visit: Callable[..., Sums], rows: Rows, *extras: Any, block: int) -> Sums:
    """Add up `visit` over blocks of rows, as `scan_blocks` does with its sums."""
    return scan_blocks(lambda *part: (visit(*part), None), rows, *extras, block=block)[0]


def map_blocks(visit: Callable[..., Values], rows: Rows, *extras: Any, block: int) -> Values:
    """Join the per-row values of `visit` over blocks of rows, as `scan_blocks` does."""
    return scan_blocks(lambda *part: (None, visit(*part)), rows, *extras, block=block)[1]


def even_block_size(n: int, block: int) -> int:
    """Choose a block size near `block` that splits n rows about evenly.

    It is an odd number of cache lines, since data at strides of 2^m evict each other.
    """
    size = -(-n // -(-n // block))
    return min(n, (-(-size // 16) | 1) * 16)
