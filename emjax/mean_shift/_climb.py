"""Seeds, and their climb to the peaks of the density. Points are (d, count), in scaled units."""

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.linalg import matmul
from emjax._base.records import Size, quotient
from emjax._base.rows import Rows, lookup, put
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.random.keys import hashed

_DIGIT_BITS = 24  # the precision of a float32


def shift(
    space: MetricSpace, seeds: Array, moving: Array, width: Array, is_gaussian: bool
) -> tuple[Array, Array]:
    """Move the `moving` seeds to the mean of the rows near them, and weigh those rows."""
    eps = jnp.finfo(width.dtype).eps
    reach, decay = width**2 * (1 + eps), jnp.zeros_like(width)
    if is_gaussian:  # it ends where a row counts for less than rounding
        reach, decay = -2 * jnp.log(eps) * width**2, quotient(jnp.full_like(width, 0.5), width**2)
    sums = _shift_sums(space, seeds, moving.astype(seeds.dtype), reach, decay)
    return seeds + quotient(sums[:-1].T, sums[-1]).T, sums[-1]


def _native_shift_sums(space: MetricSpace, seeds: Array, *settings: Array) -> Array:
    sums = native.shaped(seeds.dtype, len(seeds) + 1, seeds.shape[1])
    return native.call("shift_sums", [sums], space.points, space.weights, seeds, *settings)[0]


@with_native(_native_shift_sums)
@tuned
def _shift_sums(
    tuning: Tuning, space: MetricSpace, seeds: Array, flags: Array, reach: Array, decay: Array
) -> Array:
    """Add up kᵢ (xᵢ - s) and kᵢ over the rows, for each flagged seed s: (d + 1, count).

    kᵢ is wᵢ exp(-decay ‖xᵢ - s‖²), or 0 where that square is beyond `reach`.
    """
    origin = space.points[:, space.present.argmax()]
    offsets = space.points.T - origin[None]

    def visit(part: Rows) -> Array:
        squares = space.reduced(part.x.T, space.points)
        shares = jnp.where(squares <= reach, space.weights[None] * jnp.exp(-decay * squares), 0)
        masses = shares.sum(1, keepdims=True)
        return jnp.hstack([matmul(shares, offsets) - masses * (part.x - origin[None]), masses])

    sums = map_blocks(visit, Rows(seeds.T), block=tuning.pair_block(space.n))
    return jnp.where(flags[None] > 0, sums.T, 0)


def _native_peaks(
    space: MetricSpace, seeds: Array, masses: Array, width: Array, room: Size
) -> tuple[Array, ...]:
    number, labels = native.shaped(jnp.int32), native.shaped(jnp.int32, space.n)
    results = native.shaped(seeds.dtype, room, len(seeds)), number, labels, space.weights, number
    given = space.points, space.weights, seeds, masses, width**2
    *found, is_cut_short = native.call("peaks", results, *given)
    return *found, is_cut_short > 0


@with_native(_native_peaks)
def peaks(
    space: MetricSpace, seeds: Array, masses: Array, width: Array, room: Size
) -> tuple[Array, ...]:
    """Take the highest seed, drop those within `width` of it, and so on.

    Returns the peaks and their number; each present row's nearest, and its squared distance; and
    whether the room ran out.
    """

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, count, labels, squares, masses = carry
        # A tie goes to the greater first coordinate, whatever the order of the rows.
        place = jnp.where(masses >= masses.max(), seeds[0], -jnp.inf).argmax()
        peak = seeds[:, place]
        to_rows, to_seeds = (
            ((points - peak[:, None]) ** 2).sum(0) for points in (space.points, seeds)
        )
        labels, masses = (
            jnp.where(to_rows < squares, count, labels),
            jnp.where(to_seeds > width**2, masses, 0),
        )
        return centers.at[count].set(peak), count + 1, labels, jnp.minimum(to_rows, squares), masses

    centers, far = jnp.zeros((room, len(seeds)), seeds.dtype), jnp.full_like(space.weights, jnp.inf)
    start: tuple[Array, ...] = centers, jnp.int32(0), jnp.zeros(space.n, jnp.int32), far, masses
    most = jnp.int32(room)
    *found, masses = while_loop(lambda carry: (carry[4] > 0).any() & (carry[1] < most), take, start)
    return *found, (masses > 0).any()


def binned(space: MetricSpace, width: Array, least: Array) -> tuple[Array, Array]:
    """Put a seed for each row on the nearest corner of a grid, and say which seeds are used.

    One seed is used at each corner whose rows weigh at least `least`. If no two rows share a
    corner, the seeds are the rows. With many columns a corner may be beyond `width` from every row,
    and then its seed stays on the row.
    """
    cells = jnp.round(space.points / jnp.where(width > 0, width, 1))
    words = _words_of(cells.T)
    salts = hashed(jnp.arange(1, 2 * words.shape[1] + 1, dtype=jnp.uint32)).reshape(2, 1, -1)
    rows = jnp.arange(space.n, dtype=jnp.int32)
    *keys, order = lax.sort(
        (*hashed(words[None] ^ salts).sum(2, dtype=jnp.uint32), rows), num_keys=2
    )
    is_new = jnp.append(True, (jnp.diff(jnp.stack(keys)) != 0).any(0))
    groups = jnp.cumsum(is_new, dtype=jnp.int32) - 1
    masses = lookup(sum_by_label(lookup(space.weights, order), groups, space.n), groups)
    used = put(is_new, order, is_new & (masses >= least))
    is_useless = (used.sum(dtype=jnp.int32) == space.present.sum(dtype=jnp.int32)) | (width == 0)
    corners = cells * width
    is_stranded = shift(space, corners, used, width, is_gaussian=False)[1] == 0
    seeds = jnp.where((is_useless | is_stranded)[None], space.points, corners)
    return seeds, jnp.where(is_useless, space.present, used)


def _words_of(cells: Array) -> Array:
    """Spell rows of whole numbers, (n, d), in 32-bit words that are equal if the numbers are.

    A TPU cannot read the bits of a float64, so one is first cut into digits that a float32 holds.
    """
    base, digits = 2.0**_DIGIT_BITS, []
    for _ in range(jnp.finfo(cells.dtype).nmant // _DIGIT_BITS):
        higher = jnp.floor(cells / base)
        digits.append(cells - higher * base)
        cells = higher
    narrow = jnp.hstack([*digits, cells]).astype(jnp.float32)
    return lax.bitcast_convert_type(jnp.where(narrow == 0, 0, narrow), jnp.uint32)
