"""The three passes of DBSCAN. None keeps a list of neighbours, so memory does not depend on eps."""

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.linalg import matmul
from emjax._base.rows import lookup, put
from emjax._base.sparse import Sparse
from emjax._kernels import native
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.cores import less_rounding
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.pairs.stored import Links, lowest_reaching
from emjax._kernels.pairs.union_find import NOWHERE, connect, find, number_in_order
from emjax.dbscan._tiles import Tiles, spatial_order, visit_close_tiles

_LEAST_NORMAL = 2**23  # the bits of the least normal float32; smaller ones may be flushed to 0


def cluster(space: MetricSpace, eps: Array, min_samples: Array) -> tuple[Array, Array]:
    """Run DBSCAN, and return the labels, (n,), and which rows are core rows, (n,)."""
    run = _cluster_stored if isinstance(space.matrix, Sparse) else _cluster
    return run(space, space.metric.threshold(eps, space.scale), less_rounding(min_samples, eps))


def _cluster_stored(space: MetricSpace, threshold: Array, least: Array) -> tuple[Array, Array]:
    """Run DBSCAN on a sparse matrix, in which a row's neighbours are the columns that it stores."""
    links = Links.of(space.matrix, space.present)
    is_near = links.lengths <= threshold
    nearby = jnp.where(is_near, lookup(space.weights, links.targets), 0)
    core = space.present & (space.weights + sum_by_label(nearby, links.sources, space.n) >= least)
    seeds = lowest_reaching(space.matrix, links, is_near, core)
    numbers = jnp.cumsum(seeds == jnp.arange(space.n, dtype=jnp.int32), dtype=jnp.int32) - 1
    return jnp.where(seeds < NOWHERE, lookup(numbers, seeds), -1), core


def _native_cluster(space: MetricSpace, threshold: Array, least: Array) -> tuple[Array, Array]:
    if not space.has_native_search:
        return NotImplemented
    given = space.points, space.weights, threshold, least
    labels, core = native.call("dbscan", 2 * [native.shaped(jnp.int32, space.n)], *given)
    return labels, core > 0


@with_native(_native_cluster)
@tuned
def _cluster(
    tuning: Tuning, space: MetricSpace, threshold: Array, least: Array
) -> tuple[Array, Array]:
    order = spatial_order(tuning, space)
    mass = _mass(tuning, space, threshold, Tiles.of(space, order, space.present), least)
    core = space.present & (mass >= least)
    cores = Tiles.of(space, order, core)
    labels = number_in_order(_roots(tuning, space, threshold, cores), core, cores.rows.size)
    fringe = Tiles.of(space, order, space.present & ~core & (mass != space.weights))
    return _spread(tuning, space, threshold, fringe, cores, labels), core


@tuned
def extend(tuning: Tuning, space: MetricSpace, eps: Array, labels: Array) -> Array:
    """Give each row labelled -1 the lowest label among the labelled rows within eps, if any."""
    threshold, order = space.metric.threshold(eps, space.scale), spatial_order(tuning, space)
    new, known = (
        Tiles.of(space, order, space.present & part) for part in (labels < 0, labels >= 0)
    )
    return _spread(tuning, space, threshold, new, known, labels)


def _mass(
    tuning: Tuning, space: MetricSpace, threshold: Array, tiles: Tiles, least: Array
) -> Array:
    """Return the weight within reach of each row, (n,). Counting may stop once it is `least`.

    The state is the weight so far at each place, and which tiles still have a row short of `least`.
    """
    numbers = jnp.arange(len(tiles.rows), dtype=jnp.int32)

    def wanted(state: tuple[Array, Array], i: Array) -> Array:
        _, short = state
        return (numbers <= i) & (short | short[i])

    def update(
        state: tuple[Array, Array], i: Array, js: Array, close: Array
    ) -> tuple[Array, Array]:
        (mass, short), close = state, close.astype(tiles.weights.dtype)
        here = matmul(lookup(tiles.weights, js).ravel(), close)
        there = matmul(close, lookup(tiles.weights, i)).reshape(len(js), -1)
        mass = put(mass, js, lookup(mass, js) + jnp.where((js == i)[:, None], 0, there))
        mass, both = put(mass, i, lookup(mass, i) + here), jnp.append(js, i)
        lacking = (lookup(mass, both) < least) & (lookup(tiles.weights, both) > 0)
        return mass, put(short, both, lacking.any(1))

    start = jnp.zeros_like(tiles.weights), tiles.used
    mass, _ = visit_close_tiles(tuning, space, threshold, tiles, tiles, wanted, update, start)
    return tiles.by_row(mass, jnp.zeros_like(space.weights))


def _roots(tuning: Tuning, space: MetricSpace, threshold: Array, cores: Tiles) -> Array:
    """Return for each core row, (n,), a number that it shares with those connected to it.

    The state is a union-find forest over the places in the tiles, and for each tile a place to
    which all its rows are connected, or -1. Two tiles that share such a place need not be compared.
    """
    count, size = cores.rows.shape
    places = jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)

    def wanted(state: tuple[Array, Array], i: Array) -> Array:
        _, common = state
        return (places[:, 0] <= i * size) & ((common < 0) | (common != common[i]))

    def update(
        state: tuple[Array, Array], i: Array, js: Array, close: Array
    ) -> tuple[Array, Array]:
        def lowest_linked(roots: Array) -> Array:
            return jnp.concatenate(lowest_across(close, roots[:-size], roots[-size:]))

        (parents, common), both = state, jnp.append(js, i)
        parents, roots = connect(parents, lookup(places, both).ravel(), lowest_linked)
        roots = roots.reshape(-1, size)
        whole = ((roots == roots[:, :1]) | (lookup(cores.weights, both) == 0)).all(1)
        common = jnp.where(common < 0, -1, lookup(parents, common))
        return parents, put(common, both, jnp.where(whole, roots[:, 0], -1))

    start = places.ravel(), jnp.full(count, -1, jnp.int32)
    parents, _ = visit_close_tiles(tuning, space, threshold, cores, cores, wanted, update, start)
    return cores.by_row(find(parents, places.ravel())[1], jnp.zeros(space.n, jnp.int32))


def _spread(
    tuning: Tuning, space: MetricSpace, threshold: Array, new: Tiles, cores: Tiles, labels: Array
) -> Array:
    """Give each new row the lowest label among the core rows within its reach, or -1."""
    offered = jnp.where(cores.weights > 0, lookup(labels, cores.rows), NOWHERE)
    best_offers = offered.min(1)

    def wanted(taken: Array, i: Array) -> Array:
        return best_offers < jnp.where(lookup(new.weights, i) > 0, lookup(taken, i), 0).max()

    def update(taken: Array, i: Array, js: Array, close: Array) -> Array:
        offers = jnp.where(close, lookup(offered, js).reshape(-1, 1), NOWHERE)
        return taken.at[i].min(offers.min(0))

    start = jnp.full_like(new.rows, NOWHERE)
    taken = visit_close_tiles(tuning, space, threshold, new, cores, wanted, update, start)
    return new.by_row(jnp.where(taken == NOWHERE, -1, taken), labels)


def lowest_across(linked: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Return for each node of a bipartite graph the least value among its links, or `NOWHERE`.

    `linked` is (m, n). `first`, (m,), and `second`, (n,), are the values on the two sides, and the
    two results have those shapes.
    """

    # Positive floats sort like their bits, and their minimum is several times faster on CPU.
    def lowest(values: Array, axis: int) -> Array:
        keys = lax.bitcast_convert_type(values + _LEAST_NORMAL, jnp.float32)
        least = jnp.where(linked, keys, jnp.inf).min(axis)
        found = lax.bitcast_convert_type(least, jnp.int32) - _LEAST_NORMAL
        return jnp.where(least < jnp.inf, found, NOWHERE)

    return lowest(second[None], 1), lowest(first[:, None], 0)
