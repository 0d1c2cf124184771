"""The Leiden algorithm, and graphs of nearest neighbours."""

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from emjax import leiden, pairwise, select
from emjax._inputs.arguments import MAX_MEMORY, as_count, as_option
from emjax._inputs.arrays import Data, HostArray
from emjax._kernels.pairs.metric import Distance
from emjax.estimators._base import Estimator, Seed, as_scikit_learn


class Leiden(ClusterMixin, Estimator):
    """`leiden.fit`; or with `resolution="auto"`, `select.leiden`. BERTopic takes it as it is.

    It has `labels_`, `n_clusters_`, `modularity_`, `resolution_` and `n_iter_`. `predict` is
    `leiden.assign`, with this `min_confidence`. Sparse rows are made dense, if that takes at most
    `max_memory` bytes. The other arguments are those of the functions.

    Examples:
        >>> from emjax.estimators import Leiden
        >>> Leiden(n_neighbors=2).fit([[0], [1], [2], [7], [8], [9]]).predict([[1.5], [8]]).tolist()
        [0, 1]
    """

    _takes_sparse = True

    def __init__(
        self,
        resolution: float | str = "auto",
        *,
        objective: str = "modularity",
        affinity: str = "exponential",
        n_neighbors: int | None = None,
        metric: Distance = "euclidean",
        p: float | None = None,
        approximate: bool = True,
        min_confidence: float = 0.0,
        random_state: Seed = None,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.resolution, self.objective, self.affinity = resolution, objective, affinity
        self.n_neighbors, self.metric, self.p = n_neighbors, metric, p
        self.approximate, self.min_confidence = approximate, min_confidence
        self.random_state, self.max_memory = random_state, max_memory

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._dense_rows(X, sample_weight=sample_weight)
        names = "affinity", "n_neighbors", "metric", "p", "approximate"
        options = {name: getattr(self, name) for name in names}
        if isinstance(self.resolution, str):
            as_option(self.resolution, "resolution", ("auto",))
            if self.objective != "modularity":
                raise ValueError("resolution='auto' is for modularity. Pass a number.")
            fit = self._call(partial(select.leiden, self._key(), **options), x, sample_weight).best
        else:
            options |= {"resolution": self.resolution, "objective": self.objective}
            fit = self._call(partial(leiden.fit, self._key(), **options), x, sample_weight)
        self._model, self.labels_, self.n_clusters_ = fit.model, fit.labels, int(fit.n_clusters)
        self.modularity_, self.resolution_ = float(fit.modularity), float(fit.resolution)
        self.n_iter_ = int(fit.n_iter)
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The community of each new row, (m,), or -1 below `min_confidence`."""
        x = self._dense_rows(X, fitting=False)
        with as_scikit_learn(x.dtype if self._model is None else self._model.rows.dtype):
            return np.array(leiden.assign(self._model, x, min_confidence=self.min_confidence))


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """`pairwise.nearest_neighbors`, with the output of `sklearn.neighbors.KNeighborsTransformer`.

    Pass it as scanpy's `transformer=`, or put it before a method that takes sparse distances. As in
    scikit-learn, a fitted row is its own first neighbour, and "distance" lists one more than
    `n_neighbors`. `max_memory` is as in `Leiden`.

    Examples:
        >>> from emjax.estimators import KNeighborsTransformer
        >>> KNeighborsTransformer(n_neighbors=1).fit_transform([[0], [1], [5]]).toarray().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """

    _takes_sparse = True

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: str = "distance",
        metric: Distance = "euclidean",
        p: float | None = None,
        approximate: bool = True,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.n_neighbors, self.mode, self.metric, self.p = n_neighbors, mode, metric, p
        self.approximate, self.max_memory = approximate, max_memory

    def fit(self, X: Data, y: Data | None = None) -> Self:
        self._fitted = self._dense_rows(X)
        self.n_samples_fit_ = self._n_features_out = self._fitted.shape[0]
        self._length()
        return self

    def transform(self, X: Data) -> Any:
        """The neighbours of each row among the fitted ones, as a CSR matrix, (m, n)."""
        x = self._dense_rows(X, fitting=False)
        return self._matrix(*self._search(self._length(), queries=x))

    def fit_transform(self, X: Data, y: Data | None = None) -> Any:
        """Fit, and return the fitted rows' own neighbours, by a search that is faster."""
        others = self.fit(X)._length() - 1
        own = np.arange(self.n_samples_fit_, dtype=np.int32)[:, None]
        if not others:
            return self._matrix(np.zeros(own.shape, self._fitted.dtype), own)
        distances, index = self._search(others)
        return self._matrix(np.pad(distances, ((0, 0), (1, 0))), np.hstack([own, index]))

    def _length(self) -> int:
        """Check the parameters, and return how many entries each row of the result has."""
        mode = as_option(self.mode, "mode", ("distance", "connectivity"))
        return as_count(self.n_neighbors, "n_neighbors") + (mode == "distance")

    def _search(self, count: int, queries: np.ndarray | None = None) -> Any:
        if self._length() > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} needs {self._length()} fitted rows, but "
                f"n_samples={self.n_samples_fit_}. Lower it."
            )
        options: dict[str, Any] = {"metric": self.metric, "p": self.p, "queries": queries}
        options |= {"n_neighbors": count, "approximate": self.approximate}
        return self._call(partial(pairwise.nearest_neighbors, **options), self._fitted)

    def _matrix(self, distances: HostArray, index: HostArray) -> Any:
        values = distances if self.mode == "distance" else np.ones_like(distances)
        with as_scikit_learn(values.dtype):
            return pairwise.to_scipy((values, index), self.n_samples_fit_)
