"""How much of each row's slack a move of the centres uses up (after Hamerly, 2010)."""

import jax.numpy as jnp
from jax import Array, lax

from emjax._core.distances import product_distances, rounding_margin, squared_norms
from emjax._core.folds import least
from emjax._core.linalg import matmul
from emjax._core.nearest import Bounds
from emjax._core.platform import MANY_CENTERS, Tuning, tuned
from emjax._core.rows import Rows, lookup
from emjax._core.selection import put, revisit

_ONE_IN = 6  # centres counts as a fast mover
_LEVELS, _ROWS_EACH = 16, 64


@tuned
def remaining_bounds(
    tuning: Tuning, rows: Rows, old: Array, new: Array, labels: Array, bounds: Bounds
) -> Bounds:
    """At worst, a row's own centre moved straight away from it, and a rival straight closer.

    With many centres, a few fast movers would use up every row's slack. Those are measured
    instead, for the rows whose slack would survive the others.
    """
    rows, old, new, (slack, distance) = lax.stop_gradient((rows, old, new, bounds))
    k, shifts = len(new), jnp.sqrt(squared_norms(new - old))
    own_shifts = lookup(shifts, labels)
    distance += own_shifts
    rivals = _fastest_rivals(rows, new, shifts, labels, 2 * distance + slack - own_shifts)
    worst_case = slack - (own_shifts + rivals)
    if k < MANY_CENTERS:
        return Bounds(worst_case, distance)

    largest, order = lax.top_k(shifts, k // _ONE_IN + 1)
    fast, other_shifts = order[:-1], largest[-1]
    fast_centers = new[fast]

    def measure(remaining: Array, index: Array) -> Array:
        part, own = rows.subset(index), lookup(labels, index)
        before, after = (squared_norms(part.x - lookup(centers, own)) for centers in (old, new))
        distances = product_distances(part, fast_centers)
        to_fast = least(jnp.where(fast[:, None] == own[None], jnp.inf, distances))
        to_fast -= rounding_margin(rows.d, part.norms, to_fast)
        to_others = jnp.sqrt(before) + lookup(slack, index) - other_shifts
        after += rounding_margin(rows.d, jnp.zeros_like(after), after + before)
        rival = jnp.minimum(jnp.sqrt(jnp.maximum(to_fast, 0)), to_others)
        return put(remaining, index, rival - jnp.sqrt(after))

    promising = ~(worst_case > 0) & (slack > other_shifts)
    block = tuning.block(len(fast) + 2 * rows.d)
    return Bounds(revisit(measure, worst_case, promising, block), distance)


def _fastest_rivals(
    rows: Rows, centers: Array, shifts: Array, labels: Array, reach: Array
) -> Array:
    """For each row, the greatest shift among the other centres within `reach` of its own.

    By the triangle inequality, no farther one can matter (Ryšavý and Hamerly, 2016). A table holds
    the answer for each centre at a few radii, which are floats with two bits of mantissa.
    """
    k = len(centers)
    if rows.n < _ROWS_EACH * k:
        is_fastest = jnp.arange(k) == jnp.argmax(shifts)
        return lookup(
            jnp.where(is_fastest, jnp.where(is_fastest, 0, shifts).max(), shifts.max()), labels
        )
    others = ~jnp.eye(k, dtype=bool)
    points = centers - rows.origin[None]
    norms = squared_norms(points)[None]
    squares = norms.T - 2 * matmul(points, points.T) + norms
    gaps = jnp.sqrt(jnp.maximum(squares - rounding_margin(rows.d, norms.T, jnp.abs(squares)), 0))
    units = 1 / jnp.where(others, gaps, jnp.inf).min(1)

    def level(ratios: Array) -> Array:
        bits = lax.bitcast_convert_type(jnp.abs(ratios).astype(jnp.float32), jnp.int32)
        return jnp.clip((bits >> 21) - (127 << 2) + 1, 0, _LEVELS - 1)

    levels = level(jnp.where(gaps > 0, gaps * units[:, None], 0))[None]
    within = others[None] & (levels <= jnp.arange(_LEVELS, dtype=jnp.int32)[:, None, None])
    table = jnp.where(within, shifts[None, None], 0).max(2)
    return lookup(table.ravel(), level(reach * lookup(units, labels)) * k + labels)
