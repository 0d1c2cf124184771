"""Core distances: the least radius about a row that holds a given weight, its own included."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import fori_loop, while_loop
from emjax._base.records import is_concrete
from emjax._base.rows import lookup, put
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.queue import flagged_indices

_MOST_LISTED = 2**26  # neighbours of all rows together, for the sake of light ones


class Listing(NamedTuple):
    """This is a static plan for finding core distances from lists of nearest neighbours.

    Attributes:
        length: How many neighbours each row lists.
        is_counted: Whether every weight is 1.
        may_fall_short: Whether a list may weigh less than `min_samples`.
        approximate: Whether the search may miss a few neighbours.
    """

    min_samples: int
    length: int
    is_counted: bool
    may_fall_short: bool
    approximate: bool = False

    @classmethod
    def of(cls, min_samples: int, weight: Array | None, n: int, extra: int = 0) -> "Listing":
        """Plan for n rows, each of which lists `extra` neighbours more than its core needs."""
        length, is_light = min_samples - 1 + extra, not is_concrete(weight)
        if weight is not None and not is_light:
            present = np.asarray(weight)[np.asarray(weight) > 0]
            if is_light := bool((present < 1).any()):
                # A power of two, so that other weights seldom compile again.
                wanted = 1.5 * min_samples / np.minimum(present, 1).mean(dtype=float)
                length += min(max(64, _MOST_LISTED // n), 2 ** math.ceil(math.log2(wanted)))
        return cls(min_samples, max(1, min(length, n - 1)), weight is None, is_light)


class Neighborhoods(NamedTuple):
    """This holds each row's core distance and its nearest neighbours.

    `cores`, (n,), are reduced distances, which are infinite if all rows together weigh too little.
    `reduced` and `rows`, (n, m), are the reduced distances to the neighbours and their indices.
    """

    cores: Array
    reduced: Array
    rows: Array


def neighborhoods(space: MetricSpace, listing: Listing, count: int | None = None) -> Neighborhoods:
    """Find the core distances and neighbours of the first `count` rows, or of all."""
    reduced, index = neighbors_of(space, listing.length, count, listing.approximate)
    radii, mass = jnp.pad(reduced, ((0, 0), (1, 0))), less_rounding(listing.min_samples, reduced)
    if listing.is_counted:
        place = listing.min_samples - 1
        cores = radii[:, place] if place <= listing.length else radii[:, 0] + jnp.inf
        return Neighborhoods(cores, reduced, index)
    weights = jnp.hstack([space.weights[: len(index), None], lookup(space.weights, index)])
    cores = jnp.where(jnp.cumsum(weights, 1) >= mass, radii, jnp.inf).min(1)
    if listing.may_fall_short:
        # An approximate search gives absent rows no list, and they need no radius.
        asks = jnp.isinf(cores) & (space.present if listing.approximate else True)
        cores = with_radii(space, mass, cores, asks)
    return Neighborhoods(cores, reduced, index)


def less_rounding(weight: ArrayLike, like: Array) -> Array:
    """Lower a threshold of weight by the rounding error of a sum in the type of `like`.

    Fractional weights that should add up to the threshold then do reach it.
    """
    weight = jnp.asarray(weight, like.dtype)
    return weight - jnp.minimum(4 * jnp.finfo(like.dtype).eps * weight, 0.25)


@tuned
def with_radii(tuning: Tuning, space: MetricSpace, mass: Array, radii: Array, asks: Array) -> Array:
    """Replace `radii` in the rows that `asks` flags, by comparing those with all rows.

    A row's new radius is the least reduced distance within which the weight reaches `mass`.
    """
    batch = min(len(asks), tuning.pair_block(space.n))
    queue, count = flagged_indices(asks, len(asks) + batch + 1)

    def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, radii = carry
        index = lax.dynamic_slice_in_dim(queue, done, batch, allow_negative_indices=False)
        reduced = space.reduced(lookup(space.points.T, index).T, space.points)
        return done + batch, put(radii, index, _weighted_rank(reduced, space.weights, mass))

    return while_loop(lambda carry: carry[0] < count, measure, (jnp.int32(0), radii))[1]


def _weighted_rank(values: Array, weights: Array, mass: Array) -> Array:
    """Find in each row of `values`, (b, n), the least up to which the weights reach `mass`.

    The answer is built one bit at a time, which needs no sorting.
    """
    info, sizes = jnp.finfo(values.dtype), jnp.abs(values)
    kind = np.dtype(f"int{info.bits}")
    powers = np.ldexp(1.0, np.arange(info.minexp, info.maxexp))
    by_exponent = jnp.asarray(np.concatenate([[0], powers, [np.inf]]), values.dtype)

    def number(bits: Array) -> Array:
        """Read bits as a float, by arithmetic, since a TPU cannot cast them to a float64."""
        fraction = (bits & ((1 << info.nmant) - 1)).astype(values.dtype) * info.eps
        return lookup(by_exponent, bits >> info.nmant) * (1 + fraction)

    def decide(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        below = jnp.where(sizes < number(found | bit)[:, None], weights[None], 0).sum(1)
        return jnp.where(below < mass, found | bit, found), bit >> 1

    start = jnp.zeros(len(values), kind), jnp.asarray(1 << (info.bits - 2), kind)
    return number(fori_loop(1, info.bits, decide, start)[0])
