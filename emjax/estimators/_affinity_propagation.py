"""Affinity propagation."""

import warnings
from functools import partial
from typing import Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import euclidean_distances

from emjax import affinity_propagation, kmeans
from emjax._base.status import warn
from emjax._inputs.arrays import Data, HostArray
from emjax.estimators._base import Estimator, Seed, dense


class AffinityPropagation(ClusterMixin, Estimator):
    """`affinity_propagation.fit`, with the attributes of `sklearn.cluster.AffinityPropagation`.

    Ties go to the earlier row, so `random_state` has no effect. Nor has `copy`, since X is never
    changed. `verbose` shows a progress bar.

    Examples:
        >>> from emjax.estimators import AffinityPropagation
        >>> AffinityPropagation().fit([[0], [1], [2], [10], [11], [12]]).cluster_centers_.tolist()
        [[1.0], [11.0]]
    """

    def __init__(
        self,
        *,
        damping: float = 0.5,
        max_iter: int = 200,
        convergence_iter: int = 15,
        copy: bool = True,
        preference: Data | None = None,
        affinity: str = "euclidean",
        verbose: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.damping, self.max_iter, self.convergence_iter = damping, max_iter, convergence_iter
        self.preference, self.affinity = preference, affinity
        self.copy, self.verbose, self.random_state = copy, verbose, random_state

    @property
    def _takes_sparse(self) -> bool:  # type: ignore[override]
        return not self._is_precomputed()

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x = dense(self._rows(X, fitting=True))
        names = "preference", "damping", "affinity", "convergence_iter", "max_iter"
        options = {name: getattr(self, name) for name in names}
        fit = self._call(
            partial(affinity_propagation.fit, progress=bool(self.verbose), **options), x
        )
        self.cluster_centers_indices_, self.labels_ = fit.exemplars, fit.labels
        self.n_iter_ = int(fit.n_iter)
        if self._is_precomputed():
            self.affinity_matrix_ = x
        else:
            self.affinity_matrix_ = -euclidean_distances(x, squared=True)
            self.cluster_centers_ = fit.model.centers
        if _is_level(self.affinity_matrix_, self.preference):
            warn("All rows have mutually equal similarities, so the exemplars are arbitrary.")
        return self

    def predict(self, X: Data) -> np.ndarray:
        x = self._rows(X, fitting=False)
        if self._is_precomputed():
            raise ValueError("predict is not supported when affinity='precomputed'.")
        centers: HostArray = dense(self.cluster_centers_)
        if not len(centers):
            message = "The fit did not converge and has no cluster centers, so every label is -1."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return np.full(x.shape[0], -1)
        model = kmeans.KMeans(centers, np.zeros_like(centers[:, 0]))
        dtype = np.result_type(x.dtype, centers.dtype)
        return self._call(partial(kmeans.assign, model), x.astype(dtype))


def _is_level(similarities: np.ndarray, preference: Data | None) -> bool:
    """Tell whether there are several rows, and nothing makes one a better exemplar than another."""
    if len(similarities) < 2 or (preference is not None and np.ptp(np.asarray(preference))):
        return False
    is_usual = similarities == similarities[0, 1]
    np.fill_diagonal(is_usual, True)
    return bool(is_usual.all())
