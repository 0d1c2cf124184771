"""Mean shift."""

from functools import partial
from typing import Self

import numpy as np
from sklearn.base import ClusterMixin

from emjax import kmeans, mean_shift
from emjax._inputs.arrays import Data
from emjax.estimators._base import Estimator


class MeanShift(ClusterMixin, Estimator):
    """`mean_shift.fit`, with the attributes of `sklearn.cluster.MeanShift`, and a `kernel`.

    As there, `predict` gives the nearest centre whatever `cluster_all` is. `n_jobs` has no effect.

    Examples:
        >>> from emjax.estimators import MeanShift
        >>> MeanShift(bandwidth=3).fit([[0], [1], [2], [10], [12]]).cluster_centers_.tolist()
        [[1.0], [11.0]]
    """

    def __init__(
        self,
        *,
        bandwidth: float | None = None,
        seeds: Data | None = None,
        bin_seeding: bool = False,
        min_bin_freq: int = 1,
        cluster_all: bool = True,
        n_jobs: int | None = None,
        max_iter: int = 300,
        kernel: str = "flat",
    ) -> None:
        self.bandwidth, self.kernel, self.cluster_all = bandwidth, kernel, cluster_all
        self.seeds, self.bin_seeding, self.min_bin_freq = seeds, bin_seeding, min_bin_freq
        self.n_jobs, self.max_iter = n_jobs, max_iter

    def fit(self, X: Data, y: Data | None = None) -> Self:
        x, names = (
            self._rows(X, fitting=True),
            ("bandwidth", "kernel", "seeds", "min_bin_freq", "cluster_all"),
        )
        options = {name: getattr(self, name) for name in names}
        options["bin_seeding"] = self.bin_seeding and self.seeds is None
        # scikit-learn does not count the first step, and does not warn.
        fit_to = partial(mean_shift.fit, max_iter=self.max_iter + 1, **options)
        fit = self._call(fit_to, x, quiet=True)
        self.cluster_centers_, self.labels_ = fit.model.centers, fit.labels
        self.n_iter_ = int(fit.n_iter) - 1
        return self

    def predict(self, X: Data) -> np.ndarray:
        x, centers = self._rows(X, fitting=False), self.cluster_centers_
        model = kmeans.KMeans(centers, np.zeros_like(centers[:, 0]))
        return self._call(partial(kmeans.assign, model), x.astype(np.result_type(x, centers)))
