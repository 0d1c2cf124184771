"""Replacing the seeds that would keep only their own row.

With many centres, k-means++ spends some on outlying rows. No other row is ever nearest to such a
seed, so an online method cannot move it, and it serves no new row.
"""

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.rows import Centered, Rows, lookup
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.distances import runner_up_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances
from emjax._kernels.random.keys import gumbel, uniform
from emjax.kmeans._model import KMeans, means_of

_FEWEST_OTHERS = 2  # rows of the sample, beside its own, that a seed must draw
_LIGHT = (
    0.5  # of the mean count; only a lighter cluster can be lone, and only a heavier one is split
)
_FAR = 2  # a lone seed stays if its rows would add so many times a cluster's mean error without it
_STEP = 0.1  # of the way from a centre to one of its rows, where a seed then takes half the cluster


def without_lone_seeds(key: Array, seeds: Array, sample: Centered) -> KMeans:
    """Move the seeds to the means of a fresh sample, and use the lone ones to split other clusters.

    The rows of the sample have weight 1, and are at least as many as the seeds.
    """
    k, labels = len(seeds), nearest(sample, seeds)
    distances = assigned_distances(sample, seeds, labels)
    model = means_of(sample, seeds, labels)
    centers, counts = model.centers, model.counts

    places = jnp.arange(k, dtype=jnp.int32)
    gaps = runner_up_distances(Rows(seeds).about(sample.origin), seeds, places, None)
    is_light = counts < _LIGHT * counts.mean()
    is_lone = is_light & (sum_by_label(jnp.sign(distances), labels, k) < _FEWEST_OTHERS)
    is_lone &= gaps * jnp.maximum(counts, 1) < _FAR * distances.sum() / k

    # Different rows are drawn by their squared distances, so costly clusters are split most.
    odds = jnp.where(lookup(is_light, labels), 0, distances)
    _, drawn = lax.top_k(jnp.log(odds) + gumbel(uniform(key, sample.n)).astype(odds.dtype), k)
    donors = lookup(drawn, jnp.cumsum(is_lone, dtype=jnp.int32) - 1)
    is_lone &= odds[donors] > 0
    parents = jnp.where(is_lone, labels[donors], places)
    steps = jnp.where(is_lone[:, None], _STEP * (sample.take(donors) - centers[parents]), 0)
    shares = counts / jnp.maximum(sum_by_label(jnp.ones_like(counts), parents, k), 1)
    return KMeans(centers[parents] + steps, shares[parents])
