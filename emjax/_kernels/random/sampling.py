"""Drawing rows at random, by weight."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import Size
from emjax._base.rows import Centered, Rows, lookup
from emjax._base.shards import ALONE, Shards
from emjax._kernels import native
from emjax._kernels.dispatch import with_native
from emjax._kernels.queue import flagged_indices, in_groups
from emjax._kernels.random.keys import hashed, row_keys, uniform

_MOST_ROWS_AT_ONCE = 2**20  # among more rows, one float32 is too coarse to choose
_GROUP_BITS = 10  # they are then drawn from groups of 2^10


def sampler(rows: Rows) -> Callable[[Array, int], Array]:
    """Return a function from a key and m to m row indices, drawn by weight with replacement.

    It is for many draws from one distribution: faster than `draw`, with odds rounded to 2^-23.
    """
    if rows.n > _MOST_ROWS_AT_ONCE:
        return _sampler_by_groups(rows)
    ends = jnp.cumsum(rows.weights) if rows.is_weighted else None

    def sample(key: Array, m: int) -> Array:
        shares = uniform(key, m).astype(rows.dtype)
        if ends is None:
            index = shares * jnp.asarray(rows.n_unpadded, rows.dtype)
        else:
            index = jnp.searchsorted(ends, shares * ends[-1], "right")
        return jnp.minimum(index.astype(jnp.int32), rows.n_unpadded - 1)

    return sample


def _sampler_by_groups(rows: Rows) -> Callable[[Array, int], Array]:
    """Return a `sampler` that draws a group of rows by one number, and a member by another."""
    if rows.weight is None:
        return lambda key, m: jax.random.randint(key, (m,), 0, rows.n, jnp.int32)
    within = jnp.cumsum(in_groups(rows.weights, 1 << _GROUP_BITS), axis=1)
    ends = jnp.cumsum(within[:, -1])

    def sample(key: Array, m: int) -> Array:
        coarse, fine = uniforms(key, m).astype(rows.dtype).T
        group = jnp.minimum(jnp.searchsorted(ends, coarse * ends[-1], "right"), len(ends) - 1)
        target, member = fine * within[group, -1], jnp.zeros_like(group)
        for step in 2 ** np.arange(_GROUP_BITS, dtype=np.int32)[::-1]:
            member += jnp.where(within[group, member + step - 1] <= target, step, 0)
        return jnp.minimum((group << _GROUP_BITS) + member, rows.n - 1)

    return sample


def sampled(rows: Centered, index: Array) -> Centered:
    """Return the rows that a `sampler` drew, with weight 1: their weight was in the odds."""
    part = rows.subset(index)
    return part.replace(weight=jnp.sign(part.weights))


def random_labels(key: Array, rows: Rows, k: int) -> Array:
    """Draw a label for each row, (n,). Absent rows do not change the labels of the others."""
    return jax.vmap(lambda key: jax.random.randint(key, (), 0, k, jnp.int32))(row_keys(key, rows))


def uniforms(key: Array, *shape: int) -> Array:
    """Return the pairs of uniform numbers that `draw` takes, (*shape, 2)."""
    return uniform(key, *shape, 2)


def draw(mass: Array, randoms: Array, shards: Shards = ALONE) -> Array:
    """Draw m indices with probabilities proportional to `mass`, by `uniforms(key, m)`.

    This inverts the cumulative mass, so rows of mass 0 do not disturb the others' draws, and
    mass 3 acts as three copies. It picks a group and then a member: a single running sum would
    stall in float32, and a single uniform number has only 2^23 values.
    """
    given = lax.stop_gradient(mass), randoms.astype(mass.dtype)
    return _draw(*given) if shards.count == 1 else _draw_across(*given, shards)


def _native_draw(mass: Array, randoms: Array) -> Array:
    return native.call("draw", [native.shaped(np.int32, len(randoms))], mass, randoms)[0]


def _draw_across(mass: Array, randoms: Array, shards: Shards = ALONE) -> Array:
    """Draw a shard, a group of about √n rows in it, and a member. This is `draw`'s array body."""
    coarse, fine = randoms.T
    size = math.isqrt(len(mass))
    groups = in_groups(mass, size)
    totals = groups.sum(1)
    by_shard = shards.gather(totals.sum())
    targets = coarse * by_shard.sum()
    shard, targets = (
        _locate(by_shard[None], targets) if shards.count > 1 else (jnp.int32(0), targets)
    )
    group, rest = _locate(totals[None], targets)
    member, _ = _locate(groups[group], rest + fine * by_shard.sum() * 2.0**-23)
    local_index = jnp.minimum(group * size + member, len(mass) - 1)
    return shard * len(mass) + shards.from_shard(shard, local_index)


_draw = with_native(_native_draw)(_draw_across)


def _locate(mass: Array, targets: Array) -> tuple[Array, Array]:
    """Find where each target, (m,), falls in the running sum of `mass`, (m, n) or (1, n).

    Returns the last entry with mass that starts at or before the target, and how far past that
    start the target lies.
    """
    starts = jnp.cumsum(jnp.pad(mass[:, :-1], ((0, 0), (1, 0))), axis=1)
    reached = (mass > 0) & (starts <= targets[:, None])
    index = jnp.where(reached, jnp.arange(mass.shape[1], dtype=jnp.int32)[None], 0).max(1)
    return index, targets - jnp.where(reached, starts, 0).max(1)


def _native_poisson_sample(rows: Rows, *arguments: Any) -> tuple[Array, ...]:
    *given, most = arguments
    rows = rows.replace(x=given[0][:, None])  # the entries are not read, and may be sparse
    results = [native.shaped(dtype, most) for dtype in (jnp.int32, rows.dtype)]
    return tuple(native.call("toss", results, *native.operands(rows), *given))


@with_native(_native_poisson_sample)
def poisson_sample(
    rows: Rows, costs: Array, slope: Array, floors: Array, labels: Array, words: Array, most: Size
) -> tuple[Array, Array]:
    """Keep each row independently, with probability w (slope · cost + floors[label]), up to 1.

    `words` are two random uint32, which seed the rows' coins. Returns the indices of the first
    `most` rows that are kept, filled up with n, and their probabilities, filled up with 0.
    """
    odds = jnp.minimum(rows.weights * (slope * rows.masked(costs) + lookup(floors, labels)), 1)
    ranks = jnp.cumsum(rows.present, dtype=jnp.uint32)
    coins = hashed(hashed(ranks + words[0]) ^ words[1]).astype(rows.dtype) / 2.0**32
    index = flagged_indices(coins < odds, most + 1)[0][:-1]
    return index, jnp.where(index < rows.n, lookup(odds, index), 0)
