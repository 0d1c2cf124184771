"""Agglomerative clustering."""

import heapq
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_memory

from emjax import hierarchical
from emjax._inputs.arguments import MAX_MEMORY, as_amount
from emjax._inputs.arrays import Data, HostArray
from emjax._kernels.pairs.metric import Distance
from emjax.estimators._base import Estimator, as_scikit_learn
from emjax.estimators._metrics import Measured, measured, takes_whole_table
from emjax.hierarchical.internal import GEOMETRIC, count_components


class AgglomerativeClustering(ClusterMixin, Estimator):
    """`hierarchical.linkage` and `cut`, as `sklearn.cluster.AgglomerativeClustering`.

    The whole tree and its `distances_` are always computed. Separate components of `connectivity`
    merge last. `max_memory` is the most bytes that a table of all distances may take.
    A `metric` function takes two rows, or else all of X and returns the matrix of distances.

    Examples:
        >>> from emjax.estimators import AgglomerativeClustering
        >>> AgglomerativeClustering(2).fit([[0], [1], [9]]).children_.tolist()
        [[0, 1], [2, 3]]
    """

    _leaner = "pass rows with linkage='ward' or 'single', which need no such array"

    def __init__(
        self,
        n_clusters: int | None = 2,
        *,
        metric: Distance = "euclidean",
        memory: Any = None,
        connectivity: Data | Callable[..., Data] | None = None,
        compute_full_tree: str | bool = "auto",
        linkage: str = "ward",
        distance_threshold: float | None = None,
        compute_distances: bool = False,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.n_clusters, self.metric, self.linkage = n_clusters, metric, linkage
        self.compute_full_tree, self.compute_distances = compute_full_tree, compute_distances
        self.distance_threshold, self.memory = distance_threshold, memory
        self.connectivity, self.max_memory = connectivity, max_memory

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x = self._rows(X, fitting=True, least=2)
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError("Exactly one of n_clusters and distance_threshold must be None.")
        if self.n_clusters is None and self.distance_threshold != np.inf:
            as_amount(self.distance_threshold, "distance_threshold", float)
        linkage = hierarchical.linkage
        linkage = linkage if self.memory is None else check_memory(self.memory).cache(linkage)
        graph = self.connectivity(x) if callable(self.connectivity) else self.connectivity
        space = self._measured(x)
        options: dict[str, Any] = {
            "connectivity": graph,
            "metric": space.metric,
            "max_memory": self.max_memory,
        }
        with as_scikit_learn(x.dtype), self._in_own_words():
            tree: HostArray = linkage(space.points, self.linkage, **options)
            parts = 1 if graph is None else count_components(graph, len(x))
            if self.n_clusters is None:
                # Components merge last, and often lower: that must not let a higher merge pass.
                heights = tree[:, 2] if parts == 1 else np.maximum.accumulate(tree[:, 2])
                k = 1 + int((heights >= self.distance_threshold).sum())
            else:
                k = self._count("n_clusters", x)
            labels = np.array(hierarchical.cut(tree, k))
        self.children_, self.distances_ = tree[:, :2].astype(np.intp), tree[:, 2]
        self.labels_ = _renumbered(labels, self.children_, k)
        self.n_clusters_, self.n_leaves_, self.n_connected_components_ = k, len(x), parts
        return self

    def _measured(self, x: np.ndarray) -> Measured:
        metric: Any = self.metric
        if self.linkage in GEOMETRIC:  # `linkage` would take a matrix to be Euclidean
            return Measured(x, metric)
        if takes_whole_table(metric, x):
            return Measured(np.asarray(metric(x), x.dtype), "precomputed")
        return measured(x, metric, self.max_memory)


def _renumbered(labels: np.ndarray, children: np.ndarray, k: int) -> np.ndarray:
    """Number the k clusters as scikit-learn does: by their places in a heap of the tree's nodes."""
    n = len(labels)
    heap = [2 - 2 * n]  # The nodes are negated, so that the latest merge is on top.
    for first, second in children[::-1][: k - 1].tolist():
        heapq.heappush(heap, -first)
        heapq.heappushpop(heap, -second)
    nodes = -np.array(heap)
    # Each node points to its first child, and doubling the pointers leads to a row beneath it.
    below = np.append(np.arange(n), children[:, 0])
    while (below[nodes] >= n).any():
        below = below[below]
    return np.argsort(labels[below[nodes]]).astype(labels.dtype)[labels]
