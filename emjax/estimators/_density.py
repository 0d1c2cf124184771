"""DBSCAN, HDBSCAN and OPTICS, which label only the rows that they were fitted to."""

import numbers
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from emjax import dbscan, hdbscan, hierarchical, optics, pairwise
from emjax._base.status import warn
from emjax._inputs.arguments import MAX_MEMORY, as_option
from emjax._inputs.arrays import Data, as_per_row
from emjax._inputs.errors import check_weights
from emjax._inputs.sparse import is_sparse
from emjax._kernels.pairs.metric import Distance, Metric
from emjax.estimators._base import Estimator, as_scikit_learn, as_weights
from emjax.estimators._metrics import Measured, measured

_NEGLIGIBLE_WEIGHT = 1e-20  # keeps a row present without adding to any density
_HELD_PAIRS = 2**22  # how many distances a sum over all pairs holds at a time


class DBSCAN(ClusterMixin, Estimator):
    """`dbscan.fit`, with the attributes of `sklearn.cluster.DBSCAN`.

    `algorithm`, `leaf_size` and `n_jobs` have no effect. `metric_params` holds the keywords of a
    function, Minkowski's `p` and `w`, Mahalanobis's `V` or `VI`, or the `V` of "seuclidean". Sparse
    rows are made dense, if that takes at most `max_memory` bytes. Sparse distances are not. The
    same limit holds for the matrix of a metric that JAX cannot compute, such as a NumPy function.
    Weights may be negative, but the fit then visits all pairs of rows.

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
        space = measured(x, self.metric, self.max_memory, self.metric_params, self.p)
        options: dict[str, Any] = {"metric": space.metric, "p": space.p}
        fit_to = partial(dbscan.fit, eps=self.eps, min_samples=self.min_samples, **options)
        signed = weight = _signed_weights(sample_weight, x)
        if weight is not None and weight.any():
            # To scikit-learn a row of weight 0 is not absent: it may be a core row.
            weight = np.maximum(weight, _NEGLIGIBLE_WEIGHT)
        fit = self._call(fit_to, space.points, weight)
        labels, core = fit.labels, fit.core
        if signed is not None and (signed < 0).any():
            labels, core = self._inhibited(space, fit.model.metric, signed)
        self.labels_, self.core_sample_indices_ = labels, np.flatnonzero(core)
        self.components_ = x[self.core_sample_indices_]
        return self

    def fit_predict(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        """Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def _inhibited(
        self, space: Measured, metric: Metric, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels and the flags of the core rows, when some weights are negative."""
        core = _weights_within(self.eps, space, metric, weight) >= self.min_samples
        if not core.any():
            return np.full(len(core), -1, np.int32), core
        # The other rows are absent while the core rows are linked, and are then labelled as new.
        link = partial(dbscan.fit, eps=self.eps, min_samples=1, metric=metric)
        model = self._call(link, space.points, core).model
        labels = self._call(partial(dbscan.assign, model), space.points)
        return np.where(core, model.core_labels, labels), core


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
        space = measured(x, self.metric, self.max_memory, self.metric_params)
        names = "cluster_selection_method cluster_selection_epsilon allow_single_cluster alpha"
        names += " min_cluster_size min_samples max_cluster_size"
        options = {name: getattr(self, name) for name in names.split()}
        flaws = np.zeros(x.shape[0], int)
        if not self._is_precomputed():  # where infinity is a distance, and no flaw
            flaws = np.where(np.isnan(x).any(1), -3, np.where(np.isinf(x).any(1), -2, 0))
        finite = flaws == 0
        fit_to = partial(hdbscan.fit, metric=space.metric, p=space.p, **options)
        fit = self._call(fit_to, space.points, None if finite.all() else finite)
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
            self.medoids_ = x[[self._medoid(space, index, fit.model.metric) for index in members]]
        return self

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> np.ndarray:
        """The clusters of the core rows at one distance, from the fitted tree: labels, (n,)."""
        with as_scikit_learn(np.float64):
            below = np.nextafter(np.float64(cut_distance), 0)
            parts = np.asarray(hierarchical.cut(self._tree, height=below))[: len(self._flaws)] + 1
        is_large = np.bincount(parts, self._flaws == 0) >= min_cluster_size
        labels = np.where(is_large, np.cumsum(is_large) - 1, -1)[parts]
        return np.where(self._flaws == 0, labels, self._flaws)

    def _medoid(self, space: Measured, members: np.ndarray, metric: Distance) -> int:
        """Return the member whose distances to the rest, weighted by probability, sum least."""
        rows, weights = space.points[members], self.probabilities_[members]
        blocks = [rows[:, members]] if space.is_matrix else _distance_blocks(rows, metric)
        return members[np.concatenate([block @ weights for block in blocks]).argmin()]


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
        points, metric, p = measured(x, self.metric, self.max_memory, self.metric_params, self.p)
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
        if np.isinf(fit.reachability).all():
            warn("All reachability values are infinite, so every row is noise. Raise max_eps.")
        self.labels_, self.ordering_ = fit.labels, fit.ordering
        self.reachability_, self.core_distances_ = fit.reachability, fit.core_distances
        self.predecessor_ = fit.predecessors
        if self.cluster_method == "xi":
            self.cluster_hierarchy_ = fit.hierarchy[fit.hierarchy[:, 0] >= 0]
        return self


def _signed_weights(sample_weight: Data | None, x: np.ndarray) -> np.ndarray | None:
    """Do as `as_weights` does, but let weights be negative."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        return as_weights(sample_weight, x)
    weight = np.asarray(as_per_row(sample_weight, "sample_weight", x.shape[0]), x.dtype)
    check_weights(np.where(np.isfinite(weight), abs(weight), weight))
    return weight


def _distance_blocks(points: np.ndarray, metric: Distance) -> Iterator[np.ndarray]:
    """Yield the matrix of distances between the points, some rows at a time."""
    n = len(points)
    for block in np.array_split(points, min(n, 1 + n**2 // _HELD_PAIRS)):
        with as_scikit_learn(points.dtype):
            distances = np.asarray(pairwise.distances(block, points, metric=metric))
        yield distances


def _weights_within(eps: float, space: Measured, metric: Metric, weight: np.ndarray) -> np.ndarray:
    """Return the total weight within eps of each row, its own included, (n,)."""
    points: Any = space.points
    if is_sparse(points):
        links = points.tocoo()
        is_near = (links.data <= eps) & (links.row != links.col)
        return weight + np.bincount(links.row[is_near], weight[links.col[is_near]], len(weight))
    blocks = [points] if space.is_matrix else _distance_blocks(points, metric)
    return np.concatenate([(block <= eps) @ weight for block in blocks])
