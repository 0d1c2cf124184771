"""Labels and soft memberships for new rows, which leave the tree as it is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.records import Size, cast, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._engine.predict import predicts
from emjax._inputs.arguments import as_count, check_model
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.blocks import map_blocks
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.cores import Listing, neighborhoods
from emjax._kernels.pairs.space import MetricSpace, as_new_rows, space_with_new
from emjax.hdbscan._model import HDBSCAN

_TIED = 1 - 1e-5


@predicts(HDBSCAN)
def assign(model: HDBSCAN, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Give rows x, (m, d), the cluster of the fitted row that is easiest to reach, or -1: (m,).

    That is the row j, among the 2 · min_samples nearest, with the least max(c, cⱼ, distance), where
    c is the new row's core distance among the fitted rows. If that is beyond the birth of j's
    cluster, the row is noise. A fitted row gets its own label. With a precomputed metric, x is
    (m, n): the distances to the n rows that were fitted.

    Examples:
        >>> from emjax import hdbscan
        >>> model = hdbscan.fit([0, 1, 2, 10, 11, 12, 50], min_cluster_size=3).model
        >>> hdbscan.assign(model, [1.5, 30, 13]).tolist()
        [0, -1, 1]
    """
    return _answer(model, x, sample_weight, None)


def predict_proba(
    model: HDBSCAN, x: Data, *, n_clusters: int | None = None, sample_weight: Data | None = None
) -> Array:
    """How far each of the rows x, (m, d), belongs to each cluster: (m, n_clusters).

    With rₖ the least max(c, cⱼ, distance) over the rows j of cluster k, the shares follow 1 / rₖ².
    They add up to min(1, deathₖ / rₖ) for the nearest cluster, which in a cluster is the measure of
    `fit.probabilities`. Outside, it fades with the distance; `assign` says which rows are noise,
    and gives the others the cluster of their largest share.
    If the model is traced, pass `n_clusters`, or any more than it has.

    Examples:
        >>> from emjax import hdbscan
        >>> model = hdbscan.fit([0, 1, 2, 10, 11, 12, 50], min_cluster_size=3).model
        >>> (100 * hdbscan.predict_proba(model, [1, 6])).round().tolist()
        [[99.0, 1.0], [20.0, 20.0]]
    """
    check_model(model, HDBSCAN)
    if is_concrete(model.labels):
        found = int(np.max(np.asarray(model.labels))) + 1
        n_clusters = as_count(found if n_clusters is None else n_clusters, "n_clusters", found)
    elif n_clusters is None:
        raise TypeError("The model is traced, so its clusters cannot be counted. Pass n_clusters.")
    return _answer(model, x, sample_weight, as_count(n_clusters, "n_clusters", 0))


def _answer(model: HDBSCAN, x: Data, sample_weight: Data | None, k: int | None) -> Array:
    check_model(model, HDBSCAN)
    rows = as_new_rows(x, sample_weight, model.rows, model.metric)
    # A new row does not count itself, so it needs one neighbour more.
    listing = Listing.of(
        model.min_samples, model.weights, len(model.rows) + 1, model.min_samples + 1
    )
    work = Work.on_pairs(rows, model.metric) if k is None else Work()
    result, valid = launch(_query, work, model, rows, listing=listing, k=k)
    raise_unless(valid, rows, model=model.alpha)
    return result if rows.count is None else trimmed(result, int(rows.count))


@functools.partial(jit, static_argnames=("listing", "k"))
def _query(model: HDBSCAN, rows: Rows, listing: Listing, k: int | None) -> tuple[Array, Array]:
    model, rows = lax.stop_gradient((cast(model, rows.dtype), rows))
    space, usable, valid = space_with_new(rows, model.rows, model.weights, model.metric)
    near, is_sound = neighborhoods(space, listing, rows.n), jnp.isfinite(model.alpha)
    cores, index = space.distance(near.cores), near.rows - rows.n
    distances = space.distance(near.reduced)
    heights = _heights(model, cores, distances, lookup(model.core_distances, index))
    place = jnp.where(distances[:, 0] == 0, 0, lax.argmin(heights, 1, jnp.int32))[:, None]
    row, height = (jnp.take_along_axis(table, place, 1)[:, 0] for table in (index, heights))
    is_inside = (height <= lookup(model.births, row)) & (height < jnp.inf)
    answer = jnp.where((is_inside | (distances[:, 0] == 0)) & usable, lookup(model.labels, row), -1)
    if k is not None:
        answer = jnp.where(usable[:, None], _memberships(space, model, cores, answer, Size(k)), 0)
        is_sound &= (model.labels < k).all()
    return nan_unless(is_sound & (valid | (k is None)), answer), valid & is_sound


def _heights(model: HDBSCAN, cores: Array, distances: Array, others: Array) -> Array:
    return jnp.maximum(distances / model.alpha, jnp.maximum(cores[:, None], others))


@tuned
def _memberships(
    tuning: Tuning, space: MetricSpace, model: HDBSCAN, cores: Array, assigned: Array, k: Size
) -> Array:
    m, labels = len(cores), jnp.where(model.labels < 0, k, model.labels)
    deaths = jnp.zeros(k + 1, cores.dtype).at[labels].max(model.deaths, mode="drop")

    def visit(part: Rows, cores: Array, assigned: Array) -> Array:
        distances = space.distance(space.reduced(part.x.T, space.points[:, m:]))
        heights = _heights(model, cores, distances, model.core_distances[None])
        reaches = jax.ops.segment_min(heights.T, labels, k + 1).T.at[:, k].set(jnp.inf)
        first = jnp.where(assigned < 0, lax.argmin(reaches, 1, jnp.int32), assigned)
        least, nearest = reaches.min(1), lookup(deaths, first)
        shares = jnp.where(reaches > least[:, None], least[:, None] / reaches, 1) ** 2
        # A row's own core distance can tie it with several clusters. Its label then leads.
        shares = jnp.where(jax.nn.one_hot(first, k + 1, dtype=bool), 1, jnp.minimum(shares, _TIED))
        strength = jnp.where(least > nearest, nearest / least, 1)
        return (quotient(shares, shares.sum(1)) * strength[:, None])[:, :k]

    new = Rows(space.points.T[:m])
    return map_blocks(visit, new, cores, assigned, block=tuning.pair_block(space.n))
