"""Reductions over a short axis (components, features) of an array whose last axis holds rows.

On CPU, XLA hands the reductions that it recognises to a library, which is up to ten times slower
on this shape and does not fuse with its neighbours. These are spelt so that it emits its own loop,
for the many passes that have no native body.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def least(values: Array) -> Array:
    """Return the minimum over axis 0, ignoring NaN. It has no derivative."""
    values = lax.stop_gradient(values)
    start = np.array(np.inf, values.dtype)
    return lax.reduce(values, start, lambda a, b: lax.select((b < a) | (a != a), b, a), (0,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def positive_sum(values: Array, axis: int) -> Array:
    """Sum values that are not negative. The idle `abs` keeps XLA from recognising the sum."""
    return lax.reduce(values, np.zeros((), values.dtype), lambda a, b: lax.abs(a + b), (axis,))


@positive_sum.defjvp
def _positive_sum_jvp(
    axis: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return positive_sum(primals[0], axis), tangents[0].sum(axis)


def posterior(log_joint: Array) -> tuple[Array, Array]:
    """Return responsibilities, (k, b), and log p(x), (b,), with one exponential an entry."""
    peak = -least(-log_joint)
    log_odds = log_joint - peak[None]
    # Dropping what is far below rounding keeps slow denormal numbers out of the sums.
    negligible = log_odds < 4 * jnp.log(jnp.finfo(log_odds.dtype).eps)
    odds = jnp.where(negligible, 0, jnp.exp(log_odds))
    total = positive_sum(odds, 0)
    return odds * (1 / total)[None], peak + jnp.log(total)


def first_minimum(values: Array) -> Array:
    """Return the `argmin` over axis 0, skipping NaN, or -1 where nothing is below infinity."""
    inf, index = np.array(np.inf, values.dtype), lax.broadcasted_iota(np.int32, values.shape, 0)
    entries = jnp.where(jnp.isnan(values), inf, lax.stop_gradient(values)), index
    least, place = lax.reduce(entries, (inf, np.int32(-1)), lesser, (0,))
    return jnp.where(least < inf, place, -1)


def lesser(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the lesser of two (value, index) pairs; a tie goes to the lower index."""
    is_first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return lax.select(is_first, a[0], b[0]), lax.select(is_first, a[1], b[1])
