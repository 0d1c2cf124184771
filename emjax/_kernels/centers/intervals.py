"""The best k centres for one column (Wang and Song, 2011; Grønlund et al., arXiv:1701.07204).

The best clusters are intervals of the sorted values. The least cost of the first i values in j
intervals is that of the first s in j - 1, plus the cost of the rest, for the best s. That s never
falls as i rises, so those for two values of i bound the ones between: O(n log n) for each j.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop, scan
from emjax._base.records import Size, choose, quotient
from emjax._base.rows import Rows, lookup
from emjax._kernels import native
from emjax._kernels.dispatch import with_native


class _Interval(NamedTuple):
    """A summary of consecutive sorted values, of which two merge without a sum that cancels.

    Attributes:
        weight: The total weight of the values.
        first: The first value.
        offset: Their mean less `first`.
        cost: The weighted sum of their squared distances from their mean.
    """

    weight: Array
    first: Array
    offset: Array
    cost: Array

    def at(self, *index: Array) -> "_Interval":
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), self)

    def merged(self, right: "_Interval") -> "_Interval":
        weight = self.weight + right.weight
        between_means = (right.first - self.first) + (right.offset - self.offset)
        move = between_means * quotient(right.weight, weight)
        cost = self.cost + right.cost + self.weight * move * between_means
        return _Interval(weight, self.first, self.offset + move, cost)


def _native_means(rows: Rows, k: Size) -> Array:
    return native.call("intervals", [native.shaped(rows.dtype, k)], *native.operands(rows))[0]


@with_native(_native_means)
def best_means(rows: Rows, k: Size) -> Array:
    """Return the k centres of least inertia for rows of one column, in ascending order, (k,).

    If there are fewer than k distinct values, some centres are repeated.
    """
    x, n = lax.stop_gradient(rows.scaled(rows.x[:, 0])), rows.n
    top = jnp.where(rows.present, x, -jnp.inf).max()
    x, weights = lax.sort((jnp.where(rows.present, x, top), rows.weights), num_keys=1)
    halves, ends = _halves(x, weights), jnp.arange(n + 1, dtype=jnp.int32)

    def add_interval(before: Array, _: None) -> tuple[Array, Array]:
        """From the least cost of each prefix in j intervals, find that in j + 1, and the starts."""

        def halve(level: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            return _halve(halves, before, *found, jnp.int32(1) << (n.bit_length() - 1 - level))

        return fori_loop(jnp.int32(0), n.bit_length(), halve, (0 * before, 0 * ends))

    def step_back(end: Array, starts: Array) -> tuple[Array, Array]:
        return starts[end], starts[end]

    whole = jnp.where(ends > 0, _between(halves, 0 * ends, ends).cost, 0)
    _, starts = scan(add_interval, whole, length=k - 1)
    _, bounds = scan(step_back, jnp.int32(n), starts, reverse=True)
    starts, ends = jnp.append(jnp.int32(0), bounds), jnp.append(bounds, jnp.int32(n))
    found = _between(halves, starts, ends)
    return jnp.sort(
        jnp.where((starts < ends) & (found.weight > 0), found.first + found.offset, top)
    )


def _halves(x: Array, weights: Array) -> _Interval:
    """Build the table, (levels, n), from which `_between` sums up any interval in one merge.

    Level l divides the places into blocks of 2^(l + 1). Its entry for a place is the interval
    between that place and the middle of its block.
    """
    places = jnp.arange(len(x), dtype=jnp.int32)

    def double(sides: tuple[_Interval, _Interval], level: Array) -> tuple[tuple, _Interval]:
        (heads, tails), start = sides, places >> level << level
        is_right, end = (places >> level) % 2 == 1, start + (1 << level)
        longer_heads = choose(is_right, heads.at(start - 1).merged(heads), heads)
        longer_tails = choose(~is_right & (end < len(x)), tails.merged(tails.at(end)), tails)
        return (longer_heads, longer_tails), choose(is_right, heads, tails)

    single = _Interval(weights, x, jnp.zeros_like(x), jnp.zeros_like(x))
    levels = jnp.arange(len(x).bit_length(), dtype=jnp.int32)
    return scan(double, (single, single), levels)[1]


def _between(halves: _Interval, starts: Array, ends: Array) -> _Interval:
    """Sum up the values from each of `starts` up to, but not including, each of `ends`."""
    lasts = jnp.maximum(ends - 1, starts)
    level = jnp.maximum(31 - lax.clz(starts ^ lasts), 0)
    left = halves.at(level, starts)
    return choose(starts == lasts, left, left.merged(halves.at(level, lasts)))


def _halve(
    halves: _Interval, before: Array, after: Array, starts: Array, step: Array
) -> tuple[Array, Array]:
    """Solve the prefixes whose ends are odd multiples of `step`, given the even multiples.

    `before` is the least cost of each prefix with one interval fewer. Returns `after`, the least
    cost of each prefix, and `starts`, where its last interval starts, with the new ends filled in.
    """
    n, places = len(before) - 1, jnp.arange(len(before), dtype=jnp.int32)
    is_new = places % (2 * step) == step
    firsts = lookup(starts, places - step)
    lasts = jnp.minimum(jnp.where(places + step > n, n, lookup(starts, places + step)), places - 1)
    # Each new end tries a range of starts. Neighbouring ranges share only the last start of one, so
    # every other start is tried for a single end.
    marks = (0 * places).at[jnp.where(is_new, firsts, n + 1)].max(places, mode="drop")
    owners = lax.cummax(marks)
    tried = jnp.concatenate([places, lasts])
    ends = jnp.concatenate([owners, places])
    ends = jnp.where(lookup(is_new, ends) & (tried <= lookup(lasts, ends)), ends, n + 1)
    totals = lookup(before, tried) + _between(halves, tried, ends).cost
    least = jnp.full_like(before, jnp.inf).at[ends].min(totals, mode="drop")
    winners = jnp.where(totals == lookup(least, ends), tried, n)
    chosen = lasts.at[ends].min(winners, mode="drop")
    return jnp.where(is_new, least, after), jnp.where(is_new, chosen, starts)
