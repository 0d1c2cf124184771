"""DBSCAN and agglomerative clustering, which label only the rows that they were fitted to."""

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_memory

from emjax import dbscan, hierarchical, pairwise
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import Data
from emjax._kernels.pairs.space import Distance
from emjax.estimators._base import Estimator, as_scikit_learn, as_weights

_NEGLIGIBLE = 1e-20


class DBSCAN(ClusterMixin, Estimator):
    """`dbscan.fit`, with the attributes of `sklearn.cluster.DBSCAN`.

    `algorithm`, `leaf_size` and `n_jobs` have no effect. `metric_params` holds the keywords of a
    function, Minkowski's `p` and `w`, or Mahalanobis's `V` or `VI`.

    Examples:
        >>> from emjax.estimators import DBSCAN
        >>> DBSCAN(1.5, min_samples=2).fit_predict([[0], [1], [9]]).tolist()
        [0, 0, -1]
    """

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        metric: Distance = "euclidean",
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.eps, self.min_samples, self.metric, self.p = eps, min_samples, metric, p
        self.metric_params = metric_params
        self.algorithm, self.leaf_size, self.n_jobs = algorithm, leaf_size, n_jobs

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> Self:
        x = self._rows(X, fitting=True)
        points, metric, p = self._measured(x)
        fit_to = partial(dbscan.fit, eps=self.eps, min_samples=self.min_samples, metric=metric, p=p)
        if (weight := as_weights(sample_weight, x)) is not None and weight.any():
            # To scikit-learn a row of weight 0 is not absent: it may be a core row.
            weight = np.maximum(weight, _NEGLIGIBLE)
        fit = self._call(fit_to, points, weight, pad=True)
        self.labels_, self.core_sample_indices_ = fit.labels[: len(x)], np.flatnonzero(fit.core)
        self.components_ = x[self.core_sample_indices_]
        return self

    def _measured(self, x: np.ndarray) -> tuple[np.ndarray, Distance, float | None]:
        """The rows, the metric and p that `metric_params` stands for."""
        metric, p, options = self.metric, None, dict(self.metric_params or {})
        if callable(metric):
            return x, partial(metric, **options) if options else metric, None
        if metric == "minkowski":
            p = options.pop("p", self.p)
            if (weights := options.pop("w", None)) is not None:
                x = x * np.asarray(weights, x.dtype) ** (1 / (p or 2))
        if metric == "mahalanobis" and options.keys() & {"V", "VI"}:
            spread = options.pop("V") if "V" in options else np.linalg.inv(options.pop("VI"))
            metric = pairwise.Mahalanobis(spread)
        if options:
            raise ValueError(f"metric={self.metric!r} takes no {list(options)} in metric_params.")
        return x, metric, p


class AgglomerativeClustering(ClusterMixin, Estimator):
    """`hierarchical.linkage` and `cut`, as `sklearn.cluster.AgglomerativeClustering`.

    There is no `connectivity`. The whole tree and its `distances_` are always computed.

    Examples:
        >>> from emjax.estimators import AgglomerativeClustering
        >>> AgglomerativeClustering(2).fit([[0], [1], [9]]).children_.tolist()
        [[0, 1], [2, 3]]
    """

    def __init__(
        self,
        n_clusters: int | None = 2,
        *,
        metric: Distance = "euclidean",
        memory: Any = None,
        compute_full_tree: str | bool = "auto",
        linkage: str = "ward",
        distance_threshold: float | None = None,
        compute_distances: bool = False,
    ) -> None:
        self.n_clusters, self.metric, self.linkage = n_clusters, metric, linkage
        self.compute_full_tree, self.compute_distances = compute_full_tree, compute_distances
        self.distance_threshold, self.memory = distance_threshold, memory

    def fit(self, X: Data, y: Data = None) -> Self:
        x = self._rows(X, fitting=True, least=2)
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError("Exactly one of n_clusters and distance_threshold must be None.")
        if self.n_clusters is None and self.distance_threshold != np.inf:
            as_amount(self.distance_threshold, "distance_threshold", float)
        linkage = hierarchical.linkage
        linkage = linkage if self.memory is None else check_memory(self.memory).cache(linkage)
        with as_scikit_learn(x.dtype):
            tree = linkage(x, self.linkage, metric=self.metric)
            if self.n_clusters is None:
                k = 1 + int((tree[:, 2] >= self.distance_threshold).sum())
            else:
                k = self._count("n_clusters", x)
            self.labels_ = np.array(hierarchical.cut(tree, k))
        self.children_, self.distances_ = tree[:, :2].astype(np.intp), tree[:, 2]
        self.n_clusters_, self.n_leaves_, self.n_connected_components_ = k, len(x), 1
        return self
