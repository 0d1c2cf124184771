"""Spectral clustering."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from jax import Array
from scipy.sparse import csr_array, eye_array
from sklearn.base import ClusterMixin

from emjax import kmeans, spectral
from emjax._base.control import jit
from emjax._base.records import PerRow
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count, as_option, as_positive
from emjax._inputs.arrays import Data
from emjax._inputs.sparse import SparseMatrix
from emjax.estimators._base import Estimator, Seed
from emjax.spectral.internal import by_pivots, by_rotation, fit_built

# These are passed to `spectral.graph` under the same name.
_DIRECT_AFFINITIES = ("local_scaling", "nearest_neighbors", "precomputed")


class SpectralClustering(ClusterMixin, Estimator):
    """`spectral.fit`, with the arguments of `sklearn.cluster.SpectralClustering`.

    `affinity` may also be emjax's "local_scaling". `eigen_solver`, `eigen_tol` and `n_jobs` have no
    effect. `max_memory` is the most bytes that the matrix of "rbf" may take, and sparse rows,
    which are made dense.

    Examples:
        >>> from emjax.estimators import SpectralClustering
        >>> SpectralClustering(2).fit_predict([[0], [1], [4], [5]]).tolist()
        [0, 0, 1, 1]
    """

    _takes_sparse = True
    _leaner = "pass affinity='nearest_neighbors' or 'local_scaling', which need no such array"

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        eigen_solver: str | None = None,
        n_components: int | None = None,
        random_state: Seed = None,
        n_init: int = 10,
        gamma: float = 1.0,
        affinity: str | Callable[..., float] = "rbf",
        n_neighbors: int = 10,
        eigen_tol: float | str = "auto",
        assign_labels: str = "kmeans",
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.n_clusters, self.random_state, self.n_init = n_clusters, random_state, n_init
        self.eigen_solver, self.eigen_tol, self.n_jobs = eigen_solver, eigen_tol, n_jobs
        self.gamma, self.affinity, self.n_neighbors = gamma, affinity, n_neighbors
        self.degree, self.coef0, self.kernel_params = degree, coef0, kernel_params
        self.n_components, self.assign_labels, self.verbose = n_components, assign_labels, verbose
        self.max_memory = max_memory

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x = self._dense_rows(X, least=2)
        k, (x, options) = self._count("n_clusters", x), self._graph_input(x)
        is_given = options["affinity"] == "precomputed"
        fit_to = partial(self._fit, k=k, options=options)
        self.labels_, graph = self._call(fit_to, x)
        self.affinity_matrix_ = x if is_given else _matrix_of(graph)
        return self

    def _graph_input(self, x: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the data and the options that make `spectral.graph` build this affinity."""
        kind, options = self.affinity, {"n_neighbors": self.n_neighbors - 1}
        if kind in _DIRECT_AFFINITIES:
            return x, {"affinity": kind, **options}
        if kind == "precomputed_nearest_neighbors":
            return x, {"affinity": "nearest_neighbors", "metric": "precomputed", **options}
        if kind == "rbf":
            width = (2 * as_positive(self.gamma, "gamma", float)) ** -0.5
            return x, {"affinity": kind, "bandwidth": width, "max_memory": self.max_memory}
        # This is imported here because it is slow to import, and few fits need it.
        from sklearn.metrics import pairwise_kernels

        params = (
            {} if callable(kind) else {n: getattr(self, n) for n in ("gamma", "degree", "coef0")}
        )
        params = {**(self.kernel_params or {}), **params}
        matrix = pairwise_kernels(x, metric=kind, filter_params=True, **params)
        return matrix, {"affinity": "precomputed"}

    def _fit(
        self, x: np.ndarray, k: int, options: dict[str, Any], sample_weight: Data | None
    ) -> tuple[Array, spectral.Graph]:
        way = as_option(self.assign_labels, "assign_labels", ("kmeans", "discretize", "cluster_qr"))
        width = k if self.n_components is None else as_count(self.n_components, "n_components")
        key, graph = self._key(), spectral.graph(x, sample_weight=sample_weight, **options)
        if self.verbose:
            print(f"Labelling {width} spectral coordinates by {way}")
        if way == "kmeans" and width == k:
            options = options | {"sample_weight": sample_weight}
            return fit_built(key, graph, k, self.n_init, x, options).labels, graph
        points = spectral.embed(key, graph, width).coordinates
        if way == "kmeans":
            fit = kmeans.fit(key, points, k, n_init=self.n_init, sample_weight=sample_weight)
            return fit.labels, graph
        return launch_padded(_rounded, Work(), PerRow(points), key, way=way).values, graph


@partial(jit, static_argnames="way")
def _rounded(points: PerRow, key: Array, way: str) -> PerRow:
    """Turn spectral coordinates into labels without k-means. Rows of zeros take no part."""
    return PerRow(
        by_pivots(points.values) if way == "cluster_qr" else by_rotation(key, points.values)
    )


def _matrix_of(graph: spectral.Graph) -> np.ndarray | SparseMatrix:
    """Return the graph as scikit-learn's `affinity_matrix_`, whose diagonal is 1."""
    if graph.neighbors is None:
        matrix = np.asarray(graph.values)
        np.fill_diagonal(matrix, 1)
        return matrix
    return csr_array(graph.to_scipy()) + eye_array(len(graph.values), dtype=graph.values.dtype)
