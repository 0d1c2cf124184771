"""Choosing the resolution of the Leiden algorithm, without labels."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.printing import aligned, brief
from emjax._base.records import axes, is_concrete, nan_unless, quotient, record
from emjax._base.rows import lookup
from emjax._base.status import succeeded
from emjax._engine.compile.launch import launch_padded
from emjax._engine.loop import Stopping, as_stopping
from emjax._inputs.arguments import as_amount, as_key
from emjax._inputs.arrays import Data
from emjax._inputs.labels import Groups
from emjax._inputs.neighbors import Neighbors
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Distance
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.pairs.union_find import number_in_order
from emjax._kernels.random.keys import split, uniform_at
from emjax.leiden import LeidenFit
from emjax.leiden.internal import (
    MAX_ITER,
    TOL,
    Objective,
    Partition,
    fit_of,
    optimize,
    warn_if_degenerate,
)
from emjax.metrics.internal import agreement, silhouettes_from
from emjax.select._selection import entry
from emjax.spectral.internal import GraphSource, Network, as_graph_source

_RESOLUTIONS = tuple(2 ** (np.arange(-5, 7) / 2))
_SAMPLE_SIZE = 2048  # rows, on which the levels are scored and compared
_MOST_SCORED = 512  # communities in that sample; for the silhouette, any further ones count as one
_SHARPNESS = 4  # the power of a level's quality that is its weight
_MOST_LINKS_AT_ONCE = 2**25  # of all levels that are fitted side by side


@record
class Levels:
    """What `select.leiden` found at each resolution. It prints as its table.

    Attributes:
        best: The fit at the chosen resolution.
        index: Its place among the levels. `labels[index - 1]` is the next coarser clustering.
        resolutions: Those that were tried, ascending, (levels,).
        labels: The labels at each, (levels, n). A finer level need not nest in a coarser one.
        n_clusters: How many communities each has, (levels,).
        table: The scores of each, (levels,), by name: "agreement", which chose, "silhouette" if
            there were distances, "coverage", and "modularity" at its own resolution.
    """

    best: LeidenFit
    index: Array
    resolutions: Array
    labels: Array = axes(".n")
    n_clusters: Array
    table: dict[str, Array]

    @property
    def resolution(self) -> Array:
        """The chosen resolution."""
        return self.best.resolution

    @property
    def k(self) -> Array:
        """The number of communities there."""
        return self.best.n_clusters

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.index):
            return f"Levels(table={list(self.table)})"
        names = sorted(self.table)
        scores = np.transpose([self.table[name] for name in names])
        lines = [["resolution", "k", *names, ""]]
        for at, (resolution, k) in enumerate(zip(self.resolutions, self.n_clusters, strict=True)):
            cells = [f"{score:.3f}" for score in scores[at]]
            lines.append([f"{resolution:.3g}", str(k), *cells, "*" * int(at == self.index)])
        return f"Levels: {self._choice()}\n{aligned(lines)}\n* chosen"

    def _choice(self) -> str:
        return f"k={self.k} at resolution {brief(float(self.resolution))}, by agreement"


def leiden(
    key: Array,
    x: Data | Neighbors | Graph,
    resolutions: Sequence[float] | Array | None = None,
    *,
    affinity: str = "exponential",
    n_neighbors: int | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = True,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike = 4 * TOL,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> Levels:
    """Run `leiden.fit` on one graph at many resolutions, and choose the level to trust most.

    A level's quality is its silhouette, times its coverage: the share of the links' strength that
    lies inside its communities. That curve is flat and rough, so its peak is a poor choice. Instead
    each level counts as a candidate for the truth, with the odds quality⁴, and the choice is the
    level whose adjusted Rand index with those candidates is highest on average. Both scores are
    from a sample of 2048 rows. A graph or lists of neighbours have no silhouette, and so less to
    choose by: pass the rows if you have them.

    Args:
        key: A JAX random key.
        x: Rows, (n, d), their neighbours, or a graph.
        resolutions: Those to try. By default 12, from 0.18 to 8, each √2 times the one before.
        affinity, n_neighbors, metric, p, approximate: As in `leiden.fit`.
        max_iter, tol, sample_weight, progress: As there too.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import select
        >>> x = np.random.default_rng(0).normal(size=(300, 5)) + 9 * np.eye(5)[np.arange(300) % 3]
        >>> levels = select.leiden(jax.random.key(0), x)
        >>> int(levels.k), levels.labels.shape
        (3, (12, 300))
    """
    key = as_key(key)
    source = as_graph_source(x, sample_weight, affinity, n_neighbors, metric, p, approximate)
    tried = _as_resolutions(_RESOLUTIONS if resolutions is None else resolutions, source.dtype)
    stopping = as_stopping(max_iter, tol, False, source.dtype)
    work = source.work.replace(is_light=False)
    levels = launch_padded(_sweep, work, source, key, tried, stopping, progress=progress)
    if is_concrete(levels):
        source.raise_unless(succeeded(np.asarray(levels.best.status)))
        warn_if_degenerate(levels.best)
    return levels


def _as_resolutions(resolutions: Any, dtype: np.dtype) -> Array | np.ndarray:
    if np.ndim(resolutions) != 1 or not len(resolutions):
        raise TypeError(
            f"resolutions must be the values to try, such as [0.5, 1, 2], but got "
            f"{resolutions!r:.40}. For a single one, use leiden.fit."
        )
    if not is_concrete(resolutions):
        return jnp.sort(jnp.asarray(resolutions, dtype))
    return np.unique([as_amount(value, "A resolution", dtype) for value in np.asarray(resolutions)])


@jit
def _sweep(source: GraphSource, key: Array, resolutions: Array, stopping: Stopping) -> Levels:
    network, (fit_key, sample_key) = source.build(), split(key)
    resolutions = lax.stop_gradient(resolutions)
    valid = network.valid & stopping.valid & ((resolutions >= 0) & (resolutions < jnp.inf)).all()

    def fit_at(level: tuple[Array, Array]) -> tuple[Partition, Array]:
        goal = Objective.modularity(network.links, level[1])
        found = optimize(level[0], network.links, goal, stopping, valid)
        return found, number_in_order(network.by_row(found.labels), network.present, source.n)

    levels = split(fit_key, len(resolutions)), resolutions
    at_once = source.entries * len(resolutions) <= _MOST_LINKS_AT_ONCE
    found, labels = jax.vmap(fit_at)(levels) if at_once else lax.map(fit_at, levels)
    table = {"modularity": found.objective}
    table["coverage"] = 1 - quotient(found.cut, network.links.degrees.sum())
    table |= _scores(sample_key, network, labels, table["coverage"])
    index = lax.argmax(table["agreement"], 0, jnp.int32)
    best = fit_of(source, network, entry(found, index), resolutions[index], is_potts=False)
    index, labels, counts, table = nan_unless(valid, (index, labels, labels.max(1) + 1, table))
    return Levels(best, index, resolutions, labels, counts, table)


def _scores(key: Array, network: Network, labels: Array, coverages: Array) -> dict[str, Array]:
    """Score the levels, (levels, n), on a sample of the distinct rows."""
    weights = network.row_weights
    draws = uniform_at(key, jnp.cumsum(weights > 0, dtype=jnp.int32))
    size = min(_SAMPLE_SIZE, len(weights))
    rows = lax.top_k(jnp.where(weights > 0, draws, -1), size)[1]
    weights = quotient(weights[rows], jnp.where(weights > 0, weights, jnp.inf).min())
    codes = jax.vmap(lambda own: number_in_order(own[rows], weights > 0, len(own)))(labels)
    codes, scores, qualities = jnp.maximum(codes, 0), {}, coverages
    if network.near is not None and network.near.space.has_all_pairs:
        scores["silhouette"] = _silhouettes(network.near.space, rows, weights, codes)
        # If no level has a silhouette, the least bit of one leaves the choice to the coverage.
        qualities *= jnp.maximum(scores["silhouette"], 1e-3)
    odds = quotient(qualities, qualities.max(), 1) ** _SHARPNESS

    def against_all(own: Array) -> Array:
        groups = Groups(own, size)
        return lax.map(lambda other: agreement(groups, Groups(other, size), weights), codes)

    scores["agreement"] = (lax.map(against_all, codes) * odds[None]).sum(1) / odds.sum()
    return scores


def _silhouettes(space: MetricSpace, rows: Array, weights: Array, codes: Array) -> Array:
    """Return the silhouette of each level's `codes`, (levels, size), for a sample of the rows."""
    distances, slots = space.rough_distances(rows), min(len(rows), _MOST_SCORED)

    def score(own: Array) -> Array:
        sizes = sum_by_label(weights, own, slots)
        shares = quotient(weights, lookup(sizes, own))
        means = sum_by_label(distances * shares[:, None], own, slots)
        terms = silhouettes_from(means, own, sizes, weights)
        return jnp.where(own.max() > 0, quotient((weights * terms).sum(), weights.sum()), 0)

    return lax.map(score, jnp.minimum(codes, slots - 1))
