"""k-means and k-medoids."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from jax import Array
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state

from emjax import kmeans, kmedoids
from emjax._base.control import jit
from emjax._base.records import PerRow, cast
from emjax._base.rows import Rows
from emjax._base.status import warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count
from emjax._inputs.arrays import Data, HostArray
from emjax._inputs.doubts import index_of, warn_if_reordered
from emjax._kernels.pairs.metric import Distance, Metric, all_pairs
from emjax.estimators._base import Estimator, Seed, as_scikit_learn, as_weights

_CALLS_OF_INIT = 10  # how many starts n_init="auto" means if `init` is a function


class _Centered(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """A base for estimators whose model is a set of centres."""

    cluster_centers_: np.ndarray
    _power = 1  # the objective adds up the distances to this power

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def fit_predict(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        """Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        """Fit, and return the distance from each row to each centre, (n, k)."""
        return self.fit(X, sample_weight=sample_weight)._distances(X)

    def score(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> float:
        """Minus the objective on X."""
        warn_if_reordered(index_of(X), sample_weight, "sample_weight")
        costs = np.asarray(self._distances(X), np.float64).min(1) ** self._power
        weight = as_weights(sample_weight, costs)
        return -float(costs.sum() if weight is None else costs @ weight)

    def transform(self, X: Data) -> np.ndarray:
        """The distance from each row to each centre, (n, k)."""
        return self._distances(X)

    def _distances(self, x: Data) -> np.ndarray:
        raise NotImplementedError

    def _limits(self) -> dict[str, Any]:
        return {"n_init": None if self.n_init == "auto" else self.n_init, "max_iter": self.max_iter}


class KMeans(_Centered):
    """`kmeans.fit`, with the arguments and attributes of `sklearn.cluster.KMeans`.

    `algorithm` also takes emjax's own, and "elkan" is Lloyd's. `n_init="auto"` is emjax's default,
    or 10 if `init` is a function.

    Examples:
        >>> from emjax.estimators import KMeans
        >>> KMeans(2, init=[[0], [9]]).fit([[0], [1], [8], [9]]).cluster_centers_.tolist()
        [[0.5], [8.5]]
    """

    _power, _takes_sparse = 2, True

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Data | Callable[..., Data] = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: int = 0,
        random_state: Seed = None,
        copy_x: bool = True,
        algorithm: str = "lloyd",
    ) -> None:
        self.n_clusters, self.init, self.n_init = n_clusters, init, n_init
        self.max_iter, self.tol, self.verbose = max_iter, tol, verbose
        self.random_state, self.copy_x, self.algorithm = random_state, copy_x, algorithm

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._rows(X, fitting=True, sample_weight=sample_weight)
        options = self._limits() | {"algorithm": self._algorithm, "tol": self.tol}
        self._best_fit(x, sample_weight, options)
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The nearest centre of each row, (n,)."""
        return self._ask(kmeans.assign, X)

    @property
    def _algorithm(self) -> str:
        return "lloyd" if self.algorithm == "elkan" else self.algorithm

    def _best_fit(
        self, x: np.ndarray, weight: Data | None, options: dict[str, Any], quiet: bool = False
    ) -> Any:
        """Fit from each start, set the attributes from the fit of least inertia, and return it."""
        k = self._count("n_clusters", x)
        fit_to = partial(kmeans.fit, k=k, progress=bool(self.verbose), **options)
        fits = (
            self._call(partial(fit_to, key, init=init), x, weight, quiet=quiet)
            for init, key in zip(self._starts(x, k), self._keys(), strict=False)
        )
        fit = min(fits, key=lambda fit: fit.inertia)
        self.cluster_centers_, self.labels_ = fit.model.centers, fit.labels
        self.inertia_, self.n_iter_ = float(fit.inertia), int(fit.n_iter)
        return fit

    def _starts(self, x: np.ndarray, k: int) -> Iterator[str | Data]:
        """Yield `init` itself, or if it is a function, its centres for each restart."""
        if not callable(self.init):
            if not isinstance(self.init, str) and self.n_init not in ("auto", None, 1):
                message = f"init gives the centres, so there is one start, and not {self.n_init}."
                warn(f"{message} Leave n_init out.", RuntimeWarning)
            # For "two-level", the default is the same seeding, run inside coarse cells.
            is_usual = isinstance(self.init, str) and self.init == "k-means++"
            is_own = getattr(self, "algorithm", None) in ("auto", "two-level")
            yield "auto" if is_usual and is_own else self.init
            return
        random = check_random_state(self.random_state)
        is_named = "random_state" in inspect.signature(self.init).parameters
        calls = as_count(_CALLS_OF_INIT if self.n_init == "auto" else self.n_init, "n_init")
        for _ in range(calls):
            yield self.init(x, k, random_state=random) if is_named else self.init(x, k, random)

    def _distances(self, x: Data) -> np.ndarray:
        return self._ask(kmeans.transform, x)

    def _ask(self, query: Callable[..., Array], x: Data) -> np.ndarray:
        x = self._rows(x, fitting=False)
        centers: HostArray = self.cluster_centers_.astype(x.dtype)
        return self._call(partial(query, kmeans.KMeans(centers, 0 * centers[:, 0])), x)


class KMedoids(_Centered):
    """`kmedoids.fit`, with `medoid_indices_`, `cluster_centers_`, `labels_` and `inertia_`.

    Examples:
        >>> from emjax.estimators import KMedoids
        >>> KMedoids(1).fit([[0], [1], [9]]).medoid_indices_.tolist()
        [1]
    """

    _leaner = "fit a sample of the rows and label the rest with predict"

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: Distance = "euclidean",
        init: str | Data | Callable[..., Data] = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        random_state: Seed = None,
        max_memory: int = MAX_MEMORY,
    ) -> None:
        self.n_clusters, self.metric, self.init = n_clusters, metric, init
        self.max_memory = max_memory
        self.n_init, self.max_iter, self.random_state = n_init, max_iter, random_state

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._rows(X, fitting=True, sample_weight=sample_weight)
        k = self._count("n_clusters", x)
        fit_to = partial(kmedoids.fit, self._key(), k=k, metric=self.metric, init=self.init)
        fit = self._call(
            partial(fit_to, max_memory=self.max_memory, **self._limits()), x, sample_weight
        )
        self.medoid_indices_, self.cluster_centers_ = fit.medoids, fit.model.centers
        self.labels_, self._metric = fit.labels, fit.model.metric
        self.inertia_, self.n_iter_ = float(fit.cost), int(fit.n_iter)
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The nearest medoid of each row, (n,)."""
        return self._distances(X).argmin(1).astype(np.int32)

    def _distances(self, x: Data) -> np.ndarray:
        rows: HostArray = self._rows(x, fitting=False)
        if self._is_precomputed():
            return rows[:, self.medoid_indices_]
        centers, metric = cast((self.cluster_centers_, self._metric), rows.dtype)
        with as_scikit_learn(rows.dtype):
            found = np.array(launch_padded(_to_medoids, Work(), Rows(rows), metric, centers).values)
        for row in np.flatnonzero(~np.isfinite(found).all(1))[:1]:
            raise ValueError(f"Row {row} of X has no finite distance under metric={self.metric!r}.")
        return found


@jit
def _to_medoids(rows: Rows, metric: Metric, centers: Array) -> PerRow:
    return PerRow(all_pairs(metric, rows.x, centers))
