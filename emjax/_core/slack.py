"""How much of each row's slack a move of the centres uses up (after Hamerly, 2010)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._core.distances import product_distances, rounding_margin, squared_norms
from emjax._core.folds import least
from emjax._core.linalg import matmul
from emjax._core.platform import MANY_CENTERS, Tuning, tuned
from emjax._core.rows import Rows, lookup, map_blocks
from emjax._core.selection import put, revisit

_ONE_IN = 6  # centres counts as a fast mover
_LEVELS, _ROWS_EACH, _UNEVEN, _LIFE = 16, 64, 2.0, 15


class Radii(NamedTuple):
    """Upper bounds on each row's distance to its nearest centre, (n,), and for how many more moves.

    A change of label only brings a row closer, so they need no update then.
    """

    bounds: Array
    life: Array

    @classmethod
    def unknown(cls, rows: Rows) -> "Radii":
        return cls(jnp.zeros(rows.n, rows.dtype), jnp.int32(0))


@tuned
def remaining_slack(
    tuning: Tuning, rows: Rows, old: Array, new: Array, labels: Array, slack: Array, radii: Radii
) -> tuple[Array, Radii]:
    """At worst, a row's own centre moved straight away from it, and a rival straight closer.

    With many centres, a few fast movers would use up every row's slack. Those are measured
    instead, for the rows whose slack would survive the others.
    """
    rows, old, new, slack = lax.stop_gradient((rows, old, new, slack))
    k, shifts = len(new), jnp.sqrt(squared_norms(new - old))
    worst_case, radii = _after_rivals(tuning, rows, new, shifts, labels, slack, radii)
    if k < MANY_CENTERS:
        return worst_case, radii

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
    return revisit(measure, worst_case, promising, block), radii


def _after_rivals(
    tuning: Tuning,
    rows: Rows,
    centers: Array,
    shifts: Array,
    labels: Array,
    slack: Array,
    radii: Radii,
) -> tuple[Array, Radii]:
    """The slack less the row's own centre's shift, and the greatest among those that matter.

    By the triangle inequality, those are within twice the row's radius, plus its slack, of its own
    (Ryšavý and Hamerly, 2016). A table holds their greatest shift for each centre at a few reaches.
    """
    k = len(centers)

    def anywhere() -> tuple[Array, Radii]:
        is_fastest = jnp.arange(k) == jnp.argmax(shifts)
        rivals = jnp.where(is_fastest, jnp.where(is_fastest, 0, shifts).max(), shifts.max())
        return slack - lookup(shifts + rivals, labels), radii._replace(life=jnp.int32(0))

    if rows.n < _ROWS_EACH * k:
        return anywhere()
    others, points = ~jnp.eye(k, dtype=bool), centers - rows.origin[None]
    norms = squared_norms(points)[None]
    squares = norms.T - 2 * matmul(points, points.T) + norms
    gaps = jnp.sqrt(jnp.maximum(squares - rounding_margin(rows.d, norms.T, jnp.abs(squares)), 0))
    units = 1 / jnp.where(others, gaps, jnp.inf).min(1)

    def measured() -> Radii:
        def visit(part: Rows, labels: Array) -> Array:
            return jnp.sqrt(squared_norms(part.x - lookup(centers, labels))) * (1 + 1e-4)

        return Radii(
            map_blocks(visit, rows, labels, block=tuning.block(2 * rows.d)), jnp.int32(_LIFE)
        )

    def nearby() -> tuple[Array, Radii]:
        own = lookup(shifts, labels)
        now = lax.cond(radii.life > 0, lambda: Radii(radii.bounds + own, radii.life - 1), measured)
        levels = _level(jnp.where(gaps > 0, gaps * units[:, None], 0))[None]
        within = others[None] & (levels <= jnp.arange(_LEVELS, dtype=jnp.int32)[:, None, None])
        table = jnp.where(within, shifts[None, None], 0).max(2)
        reach = _level((2 * now.bounds + slack - own) * lookup(units, labels))
        return slack - (own + lookup(table.ravel(), reach * k + labels)), now

    # Where the centres are all about equally far apart, every one is within reach.
    return lax.cond((gaps.mean(1) * units).mean() > _UNEVEN, nearby, anywhere)


def _level(ratios: Array) -> Array:
    """0 below 1, and then a step for each float that has two bits of mantissa."""
    bits = lax.bitcast_convert_type(jnp.abs(ratios).astype(jnp.float32), jnp.int32)
    return jnp.clip((bits >> 21) - (127 << 2) + 1, 0, _LEVELS - 1)
