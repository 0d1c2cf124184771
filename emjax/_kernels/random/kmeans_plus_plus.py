"""Choosing k rows to start from, for any notion of distance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import fori_loop, scan
from emjax._base.rows import Rows, lookup, put
from emjax._base.shards import ALONE, Shards
from emjax._kernels import native
from emjax._kernels.blocks import scan_blocks
from emjax._kernels.centers.distances import direct_distances, squared_distances
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import uniform_at
from emjax._kernels.random.sampling import draw, uniforms
from emjax._kernels.sparse import centers as sparse

TIE_EPSILONS = 16  # total costs that differ by up to this many eps are a tie


class Seeds(NamedTuple):
    """The rows chosen so far.

    Attributes:
        chosen: Their indices, (k,); zeros in the places that are still open.
        costs: Each row's cost from the closest of them, (n,).
        owners: The place of that closest seed in `chosen`, (n,).
    """

    chosen: Array
    costs: Array
    owners: Array


# `trial(candidates, seeds)` tries adding each of t rows, given by index, to the seeds. It returns
# the weighted total cost with each candidate, (t,), and each row's cost, (t, n).
Trial = Callable[[Array, Seeds], tuple[Array, Array]]


# `step(seeds, place, randoms)` chooses the seed at `place`, by the random numbers, (t, 2).
Step = Callable[[Seeds, Array, Array], Seeds]


def spread_rows(key: Array, weights: Array, k: int, trial: Trial, shards: Shards = ALONE) -> Array:
    """Return the indices of k rows, by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    step = functools.partial(add_seed, weights, trial, shards=shards)
    return grow_seeds(step, greedy_draws(key, k), weights)


def grow_seeds(step: Step, draws: Array, weights: Array, used: Array | None = None) -> Array:
    """Choose k seeds by one `step` for each of the `draws`, (k, t, 2), and return their indices.

    With `used`, only that many of the first are meaningful; the rest are for spare clusters.
    """
    index, owners = jnp.zeros(len(draws), jnp.int32), jnp.zeros(len(weights), jnp.int32)
    return fori_loop(
        jnp.int32(0),
        jnp.int32(len(draws)) if used is None else _step_count(used, index),
        lambda place, seeds: step(seeds, place, lookup(draws, place)),
        Seeds(index, jnp.full_like(weights, jnp.inf), owners),
    ).chosen


@tuned
def _step_count(tuning: Tuning, used: Array, slots: Array) -> Array:
    """Return how many seeds to choose: the `used` ones on a CPU, and all on an accelerator.

    There, a number that is not known when compiling would make the host wait at each seed.
    """
    return 0 * used + len(slots) if tuning.launches else used


def greedy_draws(key: Array, k: int, candidate_factor: int = 1, used: Array | None = None) -> Array:
    """Return the random numbers, (k, t, 2), for t candidates a seed.

    Here t = `candidate_factor` · (2 + ⌊ln k⌋).

    With `used`, they are the numbers that a fit of that many clusters would get. Such a fit has
    fewer candidates, so the extra ones repeat the first.
    """
    counts = candidate_factor * (2 + np.log(np.arange(1, k + 1)).astype(np.int32))
    count = counts[-1] if used is None else lookup(jnp.asarray(counts), used - 1)
    places, trial, half = (lax.broadcasted_iota(np.int32, (k, counts[-1], 2), a) for a in range(3))
    return uniform_at(key, 2 * (places * count + jnp.where(trial < count, trial, 0)) + half)


def add_seed(
    weights: Array,
    trial: Trial,
    seeds: Seeds,
    place: Array,
    randoms: Array,
    farthest: bool = False,
    shards: Shards = ALONE,
) -> Seeds:
    """Take a `Step`: draw a few rows with odds of weight times cost, and add the best of them.

    The best is the one that leaves the least total cost. With `farthest`, the costliest row is
    added instead.
    """
    costs, is_first = seeds.costs, place == 0
    taken = jnp.arange(len(seeds.chosen), dtype=jnp.int32) < place
    free = _without(weights, jnp.where(taken, seeds.chosen, -1), shards)
    odds = jnp.where(free > 0, costs if farthest else free * costs, 0)
    if farthest:
        odds = jnp.where(shards.numbers(len(odds)) == shards.argmax(odds), odds, 0)
    # The first row, and any beyond the number of distinct ones, is drawn by weight alone.
    candidates = draw(jnp.where(is_first | ~shards.any(odds > 0), free, odds), randoms, shards)
    totals, tried = trial(candidates, seeds)
    best = jnp.where(is_first, 0, _first_of_the_best(totals))
    owners = jnp.where(tried[best] < costs, place, seeds.owners)
    return Seeds(seeds.chosen.at[place].set(candidates[best]), tried[best], owners)


def distinct_rows(key: Array, weights: Array, k: int, shards: Shards = ALONE) -> Array:
    """Return the indices of k different rows, drawn with odds equal to their weights."""

    def take_one(odds: Array, randoms: Array) -> tuple[Array, Array]:
        index = draw(jnp.where(shards.any(odds > 0), odds, weights), randoms, shards)[0]
        return _without(odds, index, shards), index

    return scan(take_one, weights, uniforms(key, k, 1))[1]


def trial_of(weights: Array, costs_from: Callable[[Array], Array], shards: Shards = ALONE) -> Trial:
    """Make a `Trial` from a function that gives every row's cost from t candidates, (t, n)."""

    return lambda index, seeds: lowered_costs(weights, seeds.costs, costs_from(index), shards)


def lowered_costs(
    weights: Array, costs: Array, offers: Array, shards: Shards = ALONE
) -> tuple[Array, Array]:
    """Return a `Trial`'s result, when each row takes the lower of its cost and an offer, (t, n)."""
    costs = jnp.clip(offers, 0, costs[None])
    return shards.sum(jnp.where(weights[None] > 0, weights[None] * costs, 0).sum(1)), costs


def _without(odds: Array, row: Array, shards: Shards) -> Array:
    """Zero this shard's `odds` at the indices `row`, which count over all shards."""
    local_index = row - shards.place * len(odds)
    return put(odds, local_index, jnp.zeros((), odds.dtype))


def _first_of_the_best(totals: Array) -> Array:
    """Return the first index whose total is the least, up to rounding.

    Two candidates that are each other's neighbours tie, and rounding must not choose between them.
    """
    return jnp.argmax(totals <= totals.min() * (1 + TIE_EPSILONS * jnp.finfo(totals.dtype).eps))


def add_center_by_trial(
    rows: Rows, seeds: Seeds, place: Array, randoms: Array, farthest: bool = False
) -> Seeds:
    """Take a `Step` under squared Euclidean distance. Unlike `add_center`, it may cross shards."""

    def trial(index: Array, seeds: Seeds) -> tuple[Array, Array]:
        if rows.is_sparse:
            offers = sparse.distances(sparse.table_of(rows), rows.take(index))
            return lowered_costs(rows.weights, seeds.costs, offers.T)
        totals, costs = _try_centers(rows.local, rows.take(index), seeds.costs)
        return rows.shards.sum(totals), costs

    return add_seed(rows.weights, trial, seeds, place, randoms, farthest, rows.shards)


def _native_seed(rows: Rows, seeds: Seeds, place: Array, randoms: Array) -> Seeds:
    if rows.is_sparse:
        return NotImplemented
    given = *native.operands(rows), place, randoms.astype(rows.dtype)
    results = [*seeds, native.shaped(rows.dtype, len(randoms), rows.n)]
    in_place = {len(given) + at: at for at in range(len(seeds))}
    return Seeds(*native.call("add_seed", results, *given, *seeds, in_place=in_place)[:-1])


add_center = with_native(_native_seed, overwrites=1)(add_center_by_trial)


def _native_trial(rows: Rows, candidates: Array, costs: Array) -> tuple[Array, ...]:
    t = len(candidates)
    results = native.shaped(rows.dtype, t), native.shaped(rows.dtype, t, rows.n)
    return tuple(native.call("trial", results, *native.operands(rows), candidates, costs))


@with_native(_native_trial)
@tuned
def _try_centers(
    tuning: Tuning, rows: Rows, candidates: Array, costs: Array
) -> tuple[Array, Array]:
    """Return a `Trial`'s result for candidate centres, (t, d), given the rows' `costs`, (n,)."""

    def visit(part: Rows, costs: Array) -> tuple[Array, Array]:
        # To a few candidates, differences cost less than the loop that corrects a product.
        if tuning.launches:
            return lowered_costs(part.weights, costs, direct_distances(part.x, candidates))
        return lowered_costs(part.weights, costs, squared_distances(tuning, part, candidates))

    return scan_blocks(visit, rows, costs, block=tuning.block(2 * len(candidates) + rows.d), axis=1)
