"""A layout of a graph in the plane, with the forces of UMAP (McInnes, Healy and Melville, 2018).

UMAP moves one pair of points at a time. Here all points move at once, with momentum, under a sample
of their links and of the other points. That is a few dense operations, and has no race.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import fori_loop, jit
from emjax._base.linalg import matmul
from emjax._base.records import PerRow, nan_unless, quotient
from emjax._base.rows import lookup
from emjax._engine.compile.launch import launch_padded
from emjax._inputs.arguments import as_key, as_limit, as_positive
from emjax._inputs.arrays import Data
from emjax._inputs.neighbors import Neighbors
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.pairs.adjacency import Adjacency
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Distance
from emjax._kernels.random.keys import bits_at, hashed, split, uniform
from emjax.spectral.internal import GraphSource, Network, as_graph_source

_SLOTS = 32  # links that are drawn for each node, once
_PULLS, _PUSHES = 8, 12  # how many of those, and of other nodes, act on it in one step
_REPULSION = 2.5  # all pushes over all pulls, as with UMAP's five negative samples
_RATE, _MOMENTUM = 0.5, 0.85
_SOFTENING = 0.03  # added to a squared distance, which bounds the push between close points
_POWER_STEPS, _SMOOTHING_STEPS = 6, 24
_FIRST_SPREAD = 3.0


def layout(
    key: Array,
    x: Data | Neighbors | Graph,
    *,
    affinity: str = "exponential",
    n_neighbors: int | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = True,
    n_steps: ArrayLike = 400,
    repulsion: ArrayLike = 1.0,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> Array:
    """Places in the plane, (n, 2), at which linked rows lie close together, for a picture.

    As in UMAP, with qᵢⱼ = 1 / (1 + ‖yᵢ - yⱼ‖²), each row raises log qᵢⱼ for its links, and
    log(1 - qᵢⱼ) for random other rows. The sizes of the groups and the gaps between them mean
    little, so cluster the rows and not the picture. Equal rows share a place, and an absent one is
    at 0. There is no derivative.

    Args:
        key: A JAX random key.
        x: Rows, (n, d), their neighbours, or a graph, as in `leiden.fit`.
        affinity, n_neighbors, metric, p, approximate, sample_weight: As in `leiden.fit`.
        n_steps: How often all rows move.
        repulsion: Above 1, the groups spread out and touch; below, they shrink.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Examples:
        >>> import jax
        >>> from emjax import features
        >>> y = features.layout(jax.random.key(0), [0, 1, 2, 10, 11, 12], n_neighbors=2)
        >>> y.shape, bool(abs(y[0] - y[1]).sum() < abs(y[0] - y[4]).sum())
        ((6, 2), True)
    """
    key = as_key(key)
    source = as_graph_source(x, sample_weight, affinity, n_neighbors, metric, p, approximate)
    settings = as_limit(n_steps, "n_steps"), as_positive(repulsion, "repulsion", source.dtype)
    work = source.work.replace(in_passes=False, is_tiny=source.n <= 256)
    places, valid = launch_padded(_layout, work, source, key, *settings, progress=progress)
    source.raise_unless(valid)
    return places.values


@jit
def _layout(
    source: GraphSource, key: Array, n_steps: Array, repulsion: Array
) -> tuple[PerRow, Array]:
    network, (draw_key, start_key, step_key) = source.build(), split(key, 3)
    links = network.links
    partners, present = _drawn_links(draw_key, links), links.weights > 0
    start = _start(start_key, network, partners)
    places = _descend(step_key, start, partners, present, n_steps, lax.stop_gradient(repulsion))
    places = jnp.where(network.present[:, None], network.by_row(places.T), 0)
    valid = network.valid & (repulsion > 0)
    return PerRow(nan_unless(valid, places)), valid


def _drawn_links(key: Array, links: Adjacency) -> Array:
    """Draw some of each node's links, evenly by strength, and return their far ends, (slots, n).

    A node without links gets itself.
    """
    sources, nodes = links.sources, jnp.arange(links.n, dtype=jnp.int32)
    # Whole numbers add up exactly, and a difference of two sums is right even if they wrap around.
    whole = 2**24
    shares = (quotient(links.strengths, lookup(links.degrees, sources)) * whole).astype(jnp.uint32)
    before = jnp.cumsum(shares, dtype=jnp.uint32) - shares
    before -= lookup(before, lookup(links.bounds, sources))
    slots = before.astype(jnp.float32) * (_SLOTS / whole) + lookup(uniform(key, links.n), sources)
    slots = jnp.where(links.strengths > 0, slots.astype(jnp.int32), _SLOTS)
    # Each slot takes the last link that starts at it or before it.
    numbers = jnp.arange(len(sources), dtype=jnp.int32)
    table = jnp.full((_SLOTS, links.n), -1, jnp.int32).at[slots, sources].max(numbers, mode="drop")
    table = lax.cummax(table)
    return jnp.where(table < 0, nodes[None], lookup(links.targets, table))


def _some(partners: Array, step: Array) -> Array:
    """Return the partners that pull in this step, (`_PULLS`, n), from all over the slots."""
    turns = _SLOTS // _PULLS
    return lax.dynamic_index_in_dim(partners.reshape(_PULLS, turns, -1), step % turns, 1, False)


def _start(key: Array, network: Network, partners: Array) -> Array:
    """Return first places, (2, n): principal components or noise, smoothed along the links."""
    links, dtype = network.links, network.links.degrees.dtype
    present = (links.weights > 0)[None]

    def whitened(places: Array) -> Array:
        count = jnp.maximum(present.sum(dtype=dtype), 1)
        places = jnp.where(present, places, 0)
        first, second = jnp.where(present, places - places.sum(1, keepdims=True) / count, 0)
        first = quotient(first, jnp.abs(first).max())
        second = quotient(second, jnp.abs(second).max())
        second -= quotient((first * second).sum(), (first * first).sum()) * first
        places = jnp.stack([first, second])
        return quotient(places, jnp.sqrt((places * places).sum(1) / count))

    noise = uniform(key, links.n, 2).T.astype(dtype) - 0.5
    places = whitened(noise)
    if network.near is not None and network.near.space.metric.is_squared:
        space, rows = network.near.space, jnp.zeros_like(links.places).at[links.places]
        points = space.points - lookup(space.points.T, jnp.argmax(space.present))[:, None]
        order = rows.set(jnp.arange(links.n, dtype=jnp.int32))

        def power_step(_: Array, places: Array) -> Array:
            directions = matmul(lookup(places.T, links.places).T, points.T) / links.n
            return whitened(lookup(matmul(directions, points).T, order).T)

        places = fori_loop(0, _POWER_STEPS, power_step, places)

    def smooth(step: Array, places: Array) -> Array:
        return (places + lookup(places.T, _some(partners, step)).mean(0).T) / 2

    places = whitened(fori_loop(jnp.int32(0), jnp.int32(_SMOOTHING_STEPS), smooth, places))
    # The noise parts the points of a small component, which smoothing has made one.
    return _FIRST_SPREAD * places + noise / 10


def _descend(
    key: Array, start: Array, partners: Array, present: Array, n_steps: Array, repulsion: Array
) -> Array:
    """Move the places, (2, n), with a rate that falls to 0."""
    n, seed = len(present), bits_at(key, 0)
    nodes = jnp.arange(n, dtype=jnp.uint32)
    # A node is pushed by others at a few random offsets along this order, so no read is scattered.
    shuffled = jnp.argsort(jnp.where(present, hashed(nodes + seed) >> 1, jnp.uint32(2**31)))
    count = jnp.maximum(present.sum(dtype=jnp.uint32), 1)
    shuffled = lookup(shuffled, nodes % count)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, velocity = carry
        number = checkpoint(number, n_steps, n)
        others = jnp.tile(places[:, shuffled], (1, 2))
        pull = push = jnp.zeros_like(places)
        for chosen in _some(partners, number):
            gaps = jnp.stack([lookup(axis, chosen) for axis in places]) - places
            pull += gaps / (1 + gaps[:1] ** 2 + gaps[1:] ** 2)
        turns = number.astype(jnp.uint32) * _PUSHES + jnp.arange(_PUSHES, dtype=jnp.uint32)
        for offset in (hashed(turns + seed) % n).astype(jnp.int32):
            gaps = places - lax.dynamic_slice_in_dim(others, offset, n, 1)
            squares = gaps[:1] ** 2 + gaps[1:] ** 2
            push += gaps / ((_SOFTENING + squares) * (1 + squares))
        force = pull / _PULLS + push * (repulsion * _REPULSION / _PUSHES)
        rate = _RATE * (1 - number.astype(places.dtype) / n_steps.astype(places.dtype))
        velocity = _MOMENTUM * velocity + rate * force
        return places + velocity, velocity

    return fori_loop(jnp.int32(0), n_steps, step, (start, jnp.zeros_like(start)))[0]
