"""k-means++ for many rows: seed a weighted sample, and let the centres settle there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import scan
from emjax._base.records import Size, quotient
from emjax._base.rows import Centered, Rows
from emjax._base.spare import keep_first
from emjax._engine.loop import Stopping
from emjax._engine.seeding import kmeans_plus_plus
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts
from emjax._kernels.random.keys import bits_at, fold_in, split
from emjax._kernels.random.sampling import poisson_sample
from emjax.kmeans._model import at_centers
from emjax.kmeans.algorithms.lloyd import FEW_FEATURES, lloyd
from emjax.kmeans.algorithms.split_merge import improve_seeds

_FEWEST_ROWS = 2**16
_LEAST_EACH, _MOST_EACH, _LEAST_SAMPLE = 64, 512, 8192
_MAX_ITER, _TOL = 50, 1e-4
_TRIALS, _TRIAL_ITER = 6, 10
_CARE = 2  # times the usual candidates for a seed, which are cheap here


def sample_size(rows: Rows, k: int) -> int:
    """Choose the size of a sample: about an eighth of the rows, or 0 if that would not pay.

    The size is rounded, so that padding rarely changes it.
    """
    n = rows.n * rows.shards.count
    size = max(min(1 << n.bit_length() >> 4, _MOST_EACH * k), _LEAST_EACH * k, _LEAST_SAMPLE)
    return size if n >= max(_FEWEST_ROWS, 3 * size) else 0


def covering_sample(
    key: Array, rows: Centered, k: int, count: int, care: int = 1, used: Array | None = None
) -> tuple[Array, Centered]:
    """Draw a sample for k clusters that misses no far group, and `count` seeds from it.

    The seeds are those of k-means++, with `care` times the usual number of candidates.
    """

    def refine(centers: Array, key: Array) -> tuple[Array, Centered]:
        sample_key, seed_key = split(key)
        sample = _coreset(sample_key, rows, centers, sample_size(rows, k))
        return keep_first(kmeans_plus_plus(seed_key, sample, count, care, used), used), sample

    # The first sample knows only the mean. The second finds whatever its seeds left far away.
    mean = keep_first(jnp.broadcast_to(rows.origin, (count, rows.d)), jnp.int32(1))
    seeds, samples = scan(refine, mean, split(key))
    return seeds, jax.tree.map(lambda leaf: leaf[-1], samples)


def seed_on_sample(key: Array, rows: Centered, k: int, used: Array | None, valid: Array) -> Array:
    seeds, sample = covering_sample(key, rows, k, k, _CARE, used)
    stopping = Stopping(jnp.int32(_MAX_ITER), jnp.asarray(_TOL, rows.dtype))
    if rows.d > FEW_FEATURES:
        return lloyd(at_centers(seeds), sample, stopping, valid)[0].model.centers
    # With few features, a few trials of split-merge cost little, and mend most bad seeds.
    trials = stopping.inner(_TRIALS)
    return improve_seeds(fold_in(key, np.uint32(2)), seeds, sample, trials, valid, _TRIAL_ITER)


def rough_sample(key: Array, rows: Centered, k: int, size: int = 0) -> Centered:
    """Sample enough rows to place k centres, favouring those that are far from the mean."""
    return _coreset(key, rows, rows.origin[None], size or max(_LEAST_EACH * k, _LEAST_SAMPLE))


def _coreset(key: Array, rows: Centered, centers: Array, size: int) -> Centered:
    """Draw about `size` rows, reweighted to stand for all (Bachem, Lucic and Krause, 2017).

    A row's odds rise with its distance from the rough `centers`, and with the smallness of its
    cluster. Each row tosses its own coin, and so the sample is the same on any number of devices.
    """
    shards, labels = rows.shards, nearest(rows, centers)
    inertia, counts = inertia_and_counts(rows, centers, labels)
    # Each of the three terms adds up to 1 over the rows, unless the inertia is 0.
    rarities = quotient(jnp.ones_like(counts), counts * jnp.sign(counts).sum())
    share = size / (2 + jnp.sign(inertia))
    odds = quotient(share, inertia), share * (rarities + 1 / counts.sum())
    words = bits_at(key, jnp.arange(2, dtype=jnp.uint32))
    if shards.count > 1:
        words = words.at[0].add(shards.before(rows.present.sum(dtype=jnp.uint32)))
    most = Size(min(rows.n, size + 8 * int(size**0.5)))
    index, kept = poisson_sample(
        rows.local, assigned_distances(rows, centers, labels), *odds, labels, words, most
    )
    part = rows.subset(index)
    return part.replace(weight=quotient(part.weights, kept), shards=shards)
