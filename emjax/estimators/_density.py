"""DBSCAN, HDBSCAN and OPTICS, which label only the rows that they were fitted to."""

import numbers
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from emjax import dbscan, hdbscan, hierarchical, optics, pairwise
from emjax._inputs.arguments import MAX_MEMORY, as_option
from emjax._inputs.arrays import Data
from emjax._kernels.pairs.metric import Distance
from emjax.estimators._base import Estimator, as_scikit_learn, as_weights

_NEGLIGIBLE_WEIGHT = 1e-20  # keeps a row present without adding to any density
_MEDOID_PAIRS = 2**22  # how many distances the search for a medoid holds at a time


class DBSCAN(ClusterMixin, Estimator):
    """`dbscan.fit`, with the attributes of `sklearn.cluster.DBSCAN`.

    `algorithm`, `leaf_size` and `n_jobs` have no effect. `metric_params` holds the keywords of a
    function, Minkowski's `p` and `w`, Mahalanobis's `V` or `VI`, or the `V` of "seuclidean". Sparse
    rows are made dense, if that takes at most `max_memory` bytes. Sparse distances are not.

    Examples:
        >>> from emjax.estimators import DBSCAN
        >>> DBSCAN(1.5, min_samples=2).fit_predict([[0], [1], [9]]).tolist()
        [0, 0, -1]
    """

    _takes_sparse = True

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
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.eps, self.min_samples, self.metric, self.p = eps, min_samples, metric, p
        self.metric_params, self.max_memory = metric_params, max_memory
        self.algorithm, self.leaf_size, self.n_jobs = algorithm, leaf_size, n_jobs

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._dense_rows(X, finite=not self._is_precomputed(), sample_weight=sample_weight)
        points, metric, p = _apply_metric_params(x, self.metric, self.metric_params, self.p)
        fit_to = partial(dbscan.fit, eps=self.eps, min_samples=self.min_samples, metric=metric, p=p)
        if (weight := as_weights(sample_weight, x)) is not None and weight.any():
            # To scikit-learn a row of weight 0 is not absent: it may be a core row.
            weight = np.maximum(weight, _NEGLIGIBLE_WEIGHT)
        fit = self._call(fit_to, points, weight)
        self.labels_, self.core_sample_indices_ = fit.labels, np.flatnonzero(fit.core)
        self.components_ = x[self.core_sample_indices_]
        return self

    def fit_predict(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        """Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_


class HDBSCAN(ClusterMixin, Estimator):
    """`hdbscan.fit`, with the attributes of `sklearn.cluster.HDBSCAN`, and `outlier_scores_`.

    A row with an infinity is labelled -2, and one with a NaN -3. `algorithm`, `leaf_size`, `n_jobs`
    and `copy` have no effect, and `metric_params` and `max_memory` are as in `DBSCAN`.

    Examples:
        >>> from emjax.estimators import HDBSCAN
        >>> HDBSCAN(2).fit_predict([[0], [1], [9], [10], [50]]).tolist()
        [0, 0, 1, 1, -1]
    """

    _takes_sparse = True

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float = 0.0,
        max_cluster_size: int | None = None,
        metric: Distance = "euclidean",
        metric_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = None,
        cluster_selection_method: str = "eom",
        allow_single_cluster: bool = False,
        store_centers: str | None = None,
        copy: bool = True,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.min_cluster_size, self.min_samples, self.alpha = min_cluster_size, min_samples, alpha
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.cluster_selection_method = cluster_selection_method
        self.max_cluster_size, self.allow_single_cluster = max_cluster_size, allow_single_cluster
        self.metric, self.metric_params, self.store_centers = metric, metric_params, store_centers
        self.algorithm, self.leaf_size, self.n_jobs, self.copy = algorithm, leaf_size, n_jobs, copy
        self.max_memory = max_memory

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = not self._is_precomputed()
        return tags

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x = self._dense_rows(X, least=2, finite=False)
        if self.store_centers is not None:
            as_option(self.store_centers, "store_centers", ("centroid", "medoid", "both"))
            if self._is_precomputed():
                raise ValueError("store_centers needs rows, not distances. Leave it out.")
        points, metric, p = _apply_metric_params(x, self.metric, self.metric_params, None)
        names = "cluster_selection_method cluster_selection_epsilon allow_single_cluster alpha"
        names += " min_cluster_size min_samples max_cluster_size"
        options = {name: getattr(self, name) for name in names.split()}
        flaws = np.zeros(x.shape[0], int)
        if not self._is_precomputed():  # where infinity is a distance, and no flaw
            flaws = np.where(np.isnan(x).any(1), -3, np.where(np.isinf(x).any(1), -2, 0))
        finite = flaws == 0
        fit_to = partial(hdbscan.fit, metric=metric, p=p, **options)
        fit = self._call(fit_to, points, None if finite.all() else finite)
        self._tree, self._flaws = fit.tree, flaws
        self.labels_ = np.where(finite, fit.labels, self._flaws)
        self.probabilities_ = np.where(self._flaws == -3, np.nan, fit.probabilities)
        self.outlier_scores_ = np.where(finite, fit.outlier_scores, np.nan)
        members = [
            np.flatnonzero(self.labels_ == k)
            for k in range(fit.n_clusters * bool(self.store_centers))
        ]
        if self.store_centers in ("centroid", "both"):
            means = [np.average(x[index], 0, self.probabilities_[index]) for index in members]
            self.centroids_ = np.reshape(means, (-1, x.shape[1]))
        if self.store_centers in ("medoid", "both"):
            self.medoids_ = x[[self._medoid(points, index, fit.model.metric) for index in members]]
        return self

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> np.ndarray:
        """The clusters of the core rows at one distance, from the fitted tree: labels, (n,)."""
        with as_scikit_learn(np.float64):
            below = np.nextafter(np.float64(cut_distance), 0)
            parts = np.asarray(hierarchical.cut(self._tree, height=below))[: len(self._flaws)] + 1
        is_large = np.bincount(parts, self._flaws == 0) >= min_cluster_size
        labels = np.where(is_large, np.cumsum(is_large) - 1, -1)[parts]
        return np.where(self._flaws == 0, labels, self._flaws)

    def _medoid(self, points: np.ndarray, members: np.ndarray, metric: Distance) -> int:
        """Return the member whose distances to the rest, weighted by probability, sum least."""
        rows, weights = points[members], self.probabilities_[members]
        blocks = np.array_split(rows, min(len(rows), 1 + len(rows) ** 2 // _MEDOID_PAIRS))
        with as_scikit_learn(points.dtype):
            sums = [
                np.asarray(pairwise.distances(block, rows, metric=metric)) @ weights
                for block in blocks
            ]
        return members[np.concatenate(sums).argmin()]


class OPTICS(ClusterMixin, Estimator):
    """`optics.fit`, with the attributes of `sklearn.cluster.OPTICS`.

    `min_samples` and `min_cluster_size` may be shares of the rows. `algorithm`, `leaf_size`,
    `memory` and `n_jobs` have no effect, and `metric_params` and `max_memory` are as in `DBSCAN`.

    Examples:
        >>> from emjax.estimators import OPTICS
        >>> OPTICS(min_samples=2).fit_predict([[0], [1], [9], [10]]).tolist()
        [0, 0, 1, 1]
    """

    _takes_sparse = True

    def __init__(
        self,
        *,
        min_samples: float = 5,
        max_eps: float = np.inf,
        metric: Distance = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        cluster_method: str = "xi",
        eps: float | None = None,
        xi: float = 0.05,
        predecessor_correction: bool = True,
        min_cluster_size: float | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        memory: Any = None,
        n_jobs: int | None = None,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.min_samples, self.min_cluster_size = min_samples, min_cluster_size
        self.max_eps, self.max_memory = max_eps, max_memory
        self.metric, self.p, self.metric_params = metric, p, metric_params
        self.cluster_method, self.eps, self.xi = cluster_method, eps, xi
        self.predecessor_correction, self.memory = predecessor_correction, memory
        self.algorithm, self.leaf_size, self.n_jobs = algorithm, leaf_size, n_jobs

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x = self._dense_rows(X, least=2, finite=not self._is_precomputed())
        points, metric, p = _apply_metric_params(x, self.metric, self.metric_params, self.p)
        n, names = x.shape[0], ("max_eps", "cluster_method", "xi", "predecessor_correction")
        options = {name: getattr(self, name) for name in names}
        for name in ("min_samples", "min_cluster_size"):
            size = getattr(self, name)
            if isinstance(size, numbers.Integral) and size < 2:
                raise ValueError(
                    f"{name} must be a count of at least 2, or a share up to 1.0, but got {size}."
                )
            options[name] = max(2, int(size * n)) if size is not None and 0 < size <= 1 else size
        eps = self.eps if self.cluster_method == "dbscan" else None
        fit = self._call(partial(optics.fit, eps=eps, metric=metric, p=p, **options), points)
        self.labels_, self.ordering_ = fit.labels, fit.ordering
        self.reachability_, self.core_distances_ = fit.reachability, fit.core_distances
        self.predecessor_ = fit.predecessors
        if self.cluster_method == "xi":
            self.cluster_hierarchy_ = fit.hierarchy[fit.hierarchy[:, 0] >= 0]
        return self


def _apply_metric_params(
    x: np.ndarray, metric: Distance, metric_params: dict[str, Any] | None, p: float | None
) -> tuple[np.ndarray, Distance, float | None]:
    """Translate scikit-learn's `metric_params` into the rows, metric and p that emjax takes."""
    name, options = metric, dict(metric_params or {})
    if callable(metric):
        return x, partial(metric, **options) if options else metric, None
    p = options.pop("p", p) if metric == "minkowski" else None
    if metric == "minkowski" and (weights := options.pop("w", None)) is not None:
        x = x * np.asarray(weights, x.dtype) ** (1 / (p or 2))
    if metric == "mahalanobis" and options.keys() & {"V", "VI"}:
        spread = options.pop("V") if "V" in options else np.linalg.inv(options.pop("VI"))
        metric = pairwise.Mahalanobis(spread)
    if metric == "seuclidean" and "V" in options:
        metric = pairwise.Mahalanobis(np.asarray(options.pop("V")))
    if options:
        raise ValueError(f"metric={name!r} takes no {list(options)} in metric_params.")
    # Minkowski's p = 2 is passed as "euclidean", which has native bodies.
    return (x, "euclidean", None) if name == "minkowski" and p in (None, 2) else (x, metric, p)
