"""The xi rule: a cluster runs from a steep fall of the reachability plot to a steep rise.

The rule is usually a loop over the plot, with a stack. Here all its slopes are judged at once.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import scan, while_loop
from emjax._base.rows import lookup, put
from emjax._kernels.pairs.cores import less_rounding


def valleys(
    plot: Array, weights: Array, sources: Array, ratio: Array, min_samples: Array, least: Array
) -> Array:
    """Return the first and last place of each cluster in the reachability plot, (n, 2).

    A cluster comes after those within it, and rows of -1 fill the rest.

    Args:
        plot, weights: The rows' reachabilities and weights in the order of the walk, (n,).
        sources: The place that each row was reached from. A cluster is trimmed so as not to end on
            a row that was reached from before its start.
        ratio: A step is steep if its lower end is at most this times its higher one.
        min_samples: The most steps in a row that a slope may have without being steep.
        least: The least weight of a cluster.
    """
    n, places = len(plot), jnp.arange(len(plot), dtype=jnp.int32)
    plot = jnp.append(plot, jnp.full(1, jnp.inf, plot.dtype))
    steps = plot[:-1] / plot[1:]
    falls, fall_ends = _slopes(steps >= 1 / ratio, steps < 1, min_samples)
    rises, rise_ends = _slopes(steps <= ratio, steps > 1, min_samples)

    # A fall and a rise make a cluster if all between them is a steep step below both rims. Then the
    # rise is the last that suits the fall, or the fall is the first that suits the rise.
    largest = jnp.finfo(plot.dtype).max
    rims = jnp.minimum(plot[:-1] * ratio, largest), lookup(plot, rise_ends + 1) * ratio
    starts = jnp.stack([fall_ends + 1, n - places])
    beyond = _first_above(jnp.stack([plot, plot[::-1]]), starts, jnp.stack(rims))
    right_limits, left_limits = beyond[0], n - beyond[1]
    last_rise = lax.cummax(jnp.where(rises, places, -1))
    next_fall = lax.cummin(jnp.where(falls, places, n), reverse=True)
    fall_here = lookup(lax.cummax(jnp.where(falls, places, 0)), left_limits)
    covers = lookup(falls, fall_here) & (lookup(fall_ends, fall_here) >= left_limits)
    down = jnp.where(falls, places, jnp.where(covers, fall_here, lookup(next_fall, left_limits)))
    up = jnp.where(falls, lookup(last_rise, right_limits - 1), places)
    down_end = lookup(fall_ends, down)
    is_pair = (falls | rises) & (down < n) & (down_end < up)
    is_pair &= (up < lookup(right_limits, down)) & (down_end >= lookup(left_limits, up))
    is_pair &= ~(rises & (lookup(up, down) == up))  # a pair found from both sides counts once

    first, last, is_pair = _trimmed(
        plot, sources, ratio, is_pair, down, down_end, up, lookup(rise_ends, up)
    )
    totals = jnp.cumsum(weights)
    sizes = lookup(totals, last) - lookup(totals, first) + lookup(weights, first)
    is_pair &= sizes >= less_rounding(least, sizes)
    up, _, first, last = lax.sort((jnp.where(is_pair, up, n), -down, first, last), num_keys=2)
    return jnp.where(up[:, None] < n, jnp.stack([first, last], 1), -1)


def innermost(clusters: Array) -> Array:
    """Label the places, (n,), by each of the `valleys` in turn that overlaps no earlier choice.

    A place in none of the chosen clusters gets -1.
    """

    def take(end: Array, cluster: Array) -> tuple[Array, Array]:
        is_free = cluster[0] > end
        return jnp.where(is_free, cluster[1], end), is_free

    n, (first, last) = len(clusters), clusters.T
    taken = scan(take, jnp.int32(-1), clusters)[1]
    ends = put(jnp.full(n, -1, jnp.int32), jnp.where(taken, first, n), last)
    numbers = jnp.cumsum(ends >= 0, dtype=jnp.int32) - 1
    return jnp.where(jnp.arange(n, dtype=jnp.int32) <= lax.cummax(ends), numbers, -1)


def _slopes(is_steep: Array, is_contrary: Array, most_gentle: Array) -> tuple[Array, Array]:
    """Flag the places where a run of steep steps starts, and return where each place's run ends.

    A run may have up to `most_gentle` other steps in a row, but none that goes the other way.
    """
    n, places = len(is_steep), jnp.arange(len(is_steep), dtype=jnp.int32)
    ahead = lax.cummin(jnp.where(is_steep | is_contrary, places, n), reverse=True)
    following = jnp.append(ahead[1:], jnp.int32(n))
    n_gentle = (following - places - 1).astype(most_gentle.dtype)
    goes_on = is_steep & (following < n) & lookup(is_steep, following) & (n_gentle <= most_gentle)
    starts = put(is_steep, jnp.where(goes_on, following, n), jnp.bool_(False))
    return starts, lax.cummin(jnp.where(is_steep & ~goes_on, places, n), reverse=True)


def _first_above(values: Array, starts: Array, limits: Array) -> Array:
    """Find, along the last axis, the first place from each start with a value above its limit.

    If there is none, the result is the axis's length. Windows of 2ʲ places are skipped, the widest
    first.
    """
    size = values.shape[-1]
    places, widths = (
        jnp.arange(size, dtype=jnp.int32),
        1 << jnp.arange(size.bit_length(), dtype=jnp.int32),
    )

    def widen(highest: Array, width: Array) -> tuple[Array, Array]:
        return jnp.maximum(highest, lookup(highest.T, places + width).T), highest

    def skip(at: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        highest, width = level
        is_low = jnp.take_along_axis(highest, at, 1, mode="clip") <= limits
        return jnp.minimum(jnp.where(is_low, at + width, at), size), None

    return scan(skip, starts, (scan(widen, values, widths)[1], widths), reverse=True)[0]


def _trimmed(
    plot: Array,
    sources: Array,
    ratio: Array,
    is_pair: Array,
    down: Array,
    down_end: Array,
    up: Array,
    up_end: Array,
) -> tuple[Array, Array, Array]:
    """Trim each candidate cluster, and return its first and last place and whether it remains.

    A candidate falls from `down` to `down_end` and rises from `up` to `up_end`. If one rim is far
    above the other, that side is cut down to the lower rim. Then the end moves back past the rows
    that were reached from before the start.
    """
    left, right = lookup(plot, down), lookup(plot, up_end + 1)
    is_left_high = left * ratio >= right
    is_right_high = ~is_left_high & (right * ratio >= left)

    def moved(start: Array, step: int, moves: Callable[[Array], Array]) -> Array:
        def advance(at: Array) -> Array:
            return jnp.where(is_pair & moves(at), at + step, at)

        return while_loop(lambda at: (is_pair & moves(at)).any(), advance, start)

    first = moved(
        down, 1, lambda at: is_left_high & (lookup(plot, at + 1) > right) & (at < down_end)
    )
    last = moved(up_end, -1, lambda at: is_right_high & (lookup(plot, at - 1) > left) & (at > up))
    rim = lookup(plot, first)
    last = moved(
        last, -1, lambda at: (at >= up) & (rim <= lookup(plot, at)) & (lookup(sources, at) < first)
    )
    return first, last, is_pair & (last >= up)
