"""How well each cluster survives resampling (Hennig, 2007)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.printing import aligned, counted
from emjax._base.records import is_concrete, per_row, quotient, record
from emjax._inputs.arguments import as_count, as_key, as_option
from emjax._inputs.arrays import HostArray, as_per_row, as_type, float_type
from emjax._inputs.errors import check_weights
from emjax._inputs.labels import Groups, as_groups
from emjax._inputs.neighbors import is_neighbors
from emjax._kernels.centers.sums import group_sizes
from emjax._kernels.pairs.stored import least_by_group
from emjax._kernels.random.keys import fold_in, split, uniform_at
from emjax.metrics.internal import crossed

# The chance of a row to be in a resample. A bootstrap draws 1 - 1/e of the rows at least once.
_SHARES = {"bootstrap": 1 - np.exp(-1), "subset": 0.5}
_DISSOLVED, _RECOVERED = 0.5, 0.75
_MOST_SHOWN = 20


@record
class Stability:
    """How the clusters fared in resamples. It prints as a table, with the least stable first.

    Attributes:
        labels: The clusters of all rows, (n,), which the rest is about.
        jaccard: For each label from 0 on, the mean of its `resampled`, (k,). Above 0.75 a cluster
            is usually called stable, and below 0.5 it is not to be trusted.
        resampled: Its Jaccard index with the most similar cluster of each resample, among the rows
            of that resample, (resamples, k); NaN where it had none.
        confidence: For each row, the mean share of the others of its cluster that it stayed with,
            in the resamples that had it, (n,); 0 for noise, and for a row that none had.
    """

    labels: Array = per_row()
    jaccard: Array
    resampled: Array
    confidence: Array = per_row()

    @property
    def dissolved(self) -> Array:
        """In how many resamples each cluster's index was at most 0.5, (k,)."""
        return (self.resampled <= _DISSOLVED).sum(-2)

    @property
    def recovered(self) -> Array:
        """In how many it was above 0.75, (k,)."""
        return (self.resampled > _RECOVERED).sum(-2)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.jaccard) != 1:
            return f"Stability(resampled={list(np.shape(self.resampled))})"
        own = jax.tree.map(np.asarray, self)
        sizes = np.bincount(own.labels[own.labels >= 0], minlength=len(own.jaccard))
        order = [at for at in np.argsort(own.jaccard, kind="stable") if sizes[at]]
        lines = [["cluster", "size", "jaccard", "dissolved", "recovered"]]
        for at in order[:_MOST_SHOWN]:
            counts = map(str, (own.dissolved[at], own.recovered[at]))
            lines.append([str(at), str(sizes[at]), f"{own.jaccard[at]:.3f}", *counts])
        stable, rest = (own.jaccard > _RECOVERED).sum(), len(order) - _MOST_SHOWN
        return (
            f"Stability: {stable} of {counted(len(order), 'cluster')} above {_RECOVERED} in "
            f"{counted(len(own.resampled), 'resample')}\n{aligned(lines)}"
        ) + f"\nand {rest} more" * (rest > 0)


def stability(
    key: Array,
    x: Any,
    cluster: Callable[[Array, Any, Any], Any],
    n_resamples: int = 20,
    *,
    resample: str = "bootstrap",
    labels: Any = None,
    sample_weight: Any = None,
    k: int | None = None,
) -> Stability:
    """Cluster resamples of the rows again, and score each cluster by how well it comes back.

    In each resample, a cluster A scores the greatest |A ∩ B| / |A ∪ B| over the new clusters B,
    among the rows that were drawn, as in R's `fpc::clusterboot`. Memory is O(n).

    Args:
        key: A JAX random key.
        x: Whatever `cluster` takes, with n rows. It is passed on as it is.
        cluster: `cluster(key, x, sample_weight)` returns whole labels, (n,), or a fit with them.
            A negative label is noise, which is no cluster. A row that was not drawn has weight 0,
            so every resample has one shape, and one compiled program serves all.
        n_resamples: How many resamples.
        resample: "bootstrap" keeps each row with the chance that a bootstrap draws it, 0.632, and
            counts it once. "subset" keeps about half.
        labels: The clusters to score, (n,). By default `cluster(key, x, sample_weight)`.
        sample_weight: Weights, (n,), which the rows keep when they are drawn.
        k: A bound on the labels. Under a trace it is needed, and spare clusters score NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, select
        >>> def cluster(key, x, sample_weight):
        ...     return kmeans.fit(key, x, 2, sample_weight=sample_weight).labels
        >>> x = [*range(10), *range(50, 60)]
        >>> select.stability(jax.random.key(0), x, cluster).jaccard.tolist()
        [1.0, 1.0]
    """
    key, count = as_key(key), as_count(n_resamples, "n_resamples")
    share = np.float32(_SHARES[as_option(resample, "resample", _SHARES)])
    if not callable(cluster):
        raise TypeError(
            f"cluster must be a function of (key, x, sample_weight), but got {cluster!r:.40}."
        )
    n = _count_rows(x)
    weights = np.ones(n, bool) if sample_weight is None else sample_weight
    weights = as_per_row(weights, "sample_weight", n)
    weights = as_type(weights, float_type(weights))
    if is_concrete(weights):
        check_weights(np.asarray(weights))
    labels = _as_labels(cluster(key, x, weights) if labels is None else labels, n)
    is_traced = not is_concrete((key, x, weights, labels))
    if k is None and not is_concrete(labels):
        raise TypeError("Under a trace the clusters cannot be counted. Pass k.")
    k = max(1, int(labels.max()) + 1) if k is None else as_count(k, "k")
    if is_concrete(labels) and not 0 <= labels.max() < k:
        raise ValueError(f"The largest label is {labels.max()}, but it must be from 0 to {k - 1}.")

    def one(totals: Array, number: Array) -> tuple[Array, Array]:
        own_key, kept = _draw(key, number, weights, share)
        again = _as_labels(cluster(own_key, x, kept), n)
        return _compare(Groups(labels, k), again, kept, totals)

    totals: HostArray = np.zeros((2, n), weights.dtype)
    numbers: HostArray = np.arange(count, dtype=np.uint32)
    if is_traced:
        totals, scores = lax.scan(one, totals, numbers)
    else:
        # Outside a trace, `cluster` may be any Python, and its errors and warnings are heard.
        found = []
        for number in numbers:
            totals, latest = one(totals, number)
            found.append(latest)
        scores = (np if is_concrete(found) else jnp).stack(found)
    return _summarized(labels, scores, totals)


def _count_rows(x: Any) -> int:
    table = x[0] if is_neighbors(x) else x
    return table.shape[0] if hasattr(table, "shape") else len(table)


def _as_labels(found: Any, n: int) -> Any:
    labels = getattr(found, "labels", found)
    labels = np.asarray(labels) if is_concrete(labels) else labels
    if labels.shape != (n,) or labels.dtype.kind not in "iu":
        raise ValueError(
            f"The labels must be a whole number for each of the {n} rows, also for those of weight "
            f"0, but are {labels.dtype}{list(labels.shape)}."
        )
    return labels.astype(np.int32)


@jit
def _draw(key: Array, number: Array, weights: Array, share: Array) -> tuple[Array, Array]:
    """Return a key for a resample's fit, and its weights. Absent rows change no draw."""
    fit_key, row_key = split(fold_in(key, number))
    draws = uniform_at(row_key, jnp.cumsum(weights > 0, dtype=jnp.int32))
    return fit_key, jnp.where(draws < share, weights, 0)


@jit
def _compare(old: Groups, again: Array, weights: Array, totals: Array) -> tuple[Array, Array]:
    """Add each row's share and its count to `totals`, (2, n), and return each cluster's index."""
    n, k, is_drawn = len(weights), old.slots, weights > 0
    is_member = is_drawn & (old.codes >= 0)
    old = Groups(jnp.where(old.codes < 0, k, old.codes), k + 1)
    new = as_groups(again, "labels", n, None)[0]
    own, other, both = (g.per_row(group_sizes(g, weights)) for g in (old, new, crossed(old, new)))
    indices = jnp.where(again < 0, 0, quotient(both, own + other - both))
    best = -least_by_group(-indices, is_member, old.codes, k)
    shares = jnp.where(again < 0, 0, jnp.clip(quotient(both - weights, own - weights, 1), 0, 1))
    added = jnp.where(is_member[None], jnp.stack([shares, jnp.ones_like(shares)]), 0)
    return totals + added, jnp.where(best < 0, jnp.nan, jnp.minimum(best, 1))


@jit
def _summarized(labels: Array, scores: Array, totals: Array) -> Stability:
    return Stability(labels, jnp.nanmean(scores, 0), scores, quotient(*totals))
