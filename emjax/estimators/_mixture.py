"""The Gaussian mixture."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from emjax import gmm
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data
from emjax.estimators._base import Estimator, Seed, as_scikit_learn, as_weights
from emjax.estimators._convert import inverted, mixture_of, set_mixture
from emjax.mixture import Gaussian, Mixture, MixtureFit
from emjax.mixture.internal import STRUCTURES, Dense

STARTS = {
    "kmeans": "kmeans",
    "k-means++": "k-means++",
    "random": "random-partition",
    "random_from_data": "random",
}


class MixtureEstimator(DensityMixin, Estimator):
    weights_: np.ndarray
    means_: np.ndarray
    lower_bounds_: list[float]

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        self.fit_predict(X, sample_weight=sample_weight)
        return self

    def predict(self, X: Data) -> np.ndarray:
        return self._ask(gmm.predict, X)

    def predict_proba(self, X: Data) -> np.ndarray:
        return self._ask(gmm.predict_proba, X)

    def score_samples(self, X: Data) -> np.ndarray:
        return self._ask(gmm.log_prob, X)

    def score(self, X: Data, y: Data | None = None) -> float:
        return float(self.score_samples(X).mean(dtype=np.float64))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        with as_scikit_learn(self.means_.dtype):
            return jax.tree.map(np.array, gmm.sample(self._key(), mixture_of(self), n_samples))

    def _ask(self, query: Callable[..., Array], x: Data) -> np.ndarray:
        x = self._rows(x, fitting=False)
        return self._call(partial(query, self._model(x.dtype)), x)

    def _model(self, dtype: np.dtype) -> Mixture:
        return mixture_of(self, dtype)


class GaussianMixture(MixtureEstimator):
    """`gmm.fit`, with the arguments and attributes of `sklearn.mixture.GaussianMixture`.

    `fit` also takes `sample_weight`, and `reg_covar=None` is emjax's floor.

    Examples:
        >>> from emjax.estimators import GaussianMixture
        >>> GaussianMixture(1).fit([[0], [1], [8], [9]]).means_.tolist()
        [[4.5]]
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float | None = 1e-6,
        max_iter: int = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Data | None = None,
        means_init: Data | None = None,
        precisions_init: Data | None = None,
        random_state: Seed = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components, self.covariance_type, self.tol = n_components, covariance_type, tol
        self.reg_covar, self.max_iter, self.n_init = reg_covar, max_iter, n_init
        self.init_params, self.weights_init, self.means_init = init_params, weights_init, means_init
        self.precisions_init, self.random_state = precisions_init, random_state
        self.warm_start, self.verbose, self.verbose_interval = warm_start, verbose, verbose_interval

    def fit_predict(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        x = self._rows(X, fitting=True, least=2, sample_weight=sample_weight)
        k, weight = self._count("n_components", x), as_weights(sample_weight, x)
        total = len(x) if weight is None else weight.sum()
        settled = self._has_settled(x, weight, total)
        fit_to = partial(self._fit, k=k, max_iter=1 if settled else self.max_iter)
        fit = self._call(fit_to, x, weight, quiet=settled)
        set_mixture(self, fit.model)
        self.converged_, self.n_iter_ = settled or bool(fit.converged), int(fit.n_iter)
        self.lower_bound_ = float(fit.log_likelihood / total)
        self.lower_bounds_ = (fit.history[: self.n_iter_] / total).tolist()
        return fit.labels

    def bic(self, X: Data) -> float:
        return float(self._ask(gmm.bic, X))

    def aic(self, X: Data) -> float:
        return float(self._ask(gmm.aic, X))

    def _n_parameters(self) -> int:
        """Count the free parameters. It is private in scikit-learn too, but programs call it."""
        return gmm.n_parameters(mixture_of(self))

    def _has_settled(self, x: np.ndarray, weight: np.ndarray | None, total: float) -> bool:
        """Return whether this warm start follows a fit whose last update gained under `tol`."""
        if not (self.warm_start and getattr(self, "lower_bounds_", None) and self.max_iter):
            return False
        now = self._call(partial(gmm.log_likelihood, mixture_of(self, x.dtype)), x, weight)
        return bool(abs(now / total - self.lower_bounds_[-1]) < as_amount(self.tol, "tol", float))

    def _given_parameters(self, k: int, d: int) -> list[Any]:
        """Return the starting weights, means and covariances, with None for any not given.

        They are checked here, so that an error names the argument that is at fault.
        """
        shapes: dict[str, tuple[int, ...]] = {"weights_init": (k,), "means_init": (k, d)}
        if self.precisions_init is not None:
            structure = STRUCTURES[Gaussian(self.covariance_type).covariance]
            shapes["precisions_init"] = structure.shape(k, d)
        for name, shape in shapes.items():
            given = getattr(self, name)
            is_column = name == "means_init" and (*np.shape(given), 1) == shape
            if given is not None and np.shape(given) != shape and not is_column:
                raise ValueError(
                    f"{name} has shape {np.shape(given)}, but n_components={k} and the {d} columns "
                    f"of X need {shape}."
                )
        if self.precisions_init is None:
            return [self.weights_init, self.means_init, None]
        precisions = np.asarray(self.precisions_init)
        if not _is_positive(precisions, isinstance(structure.form, Dense)):
            raise ValueError("precisions_init must be positive, or if matrices, positive definite.")
        return [self.weights_init, self.means_init, inverted(precisions, self.covariance_type)]

    def _fit(self, x: np.ndarray, k: int, max_iter: int, sample_weight: Data | None) -> MixtureFit:
        init = STARTS[as_option(self.init_params, "init_params", STARTS)]
        kind, given = self.covariance_type, self._given_parameters(k, x.shape[1])
        n_given = sum(part is not None for part in given)
        options: dict[str, Any] = {
            "covariance": kind,
            "reg_covar": self.reg_covar,
            "sample_weight": sample_weight,
        }

        def fit_from(key: Array, start: str | Mixture) -> MixtureFit:
            settings: dict[str, Any] = {"n_init": self.n_init, "max_iter": max_iter}
            settings |= {"tol": self.tol, "history": True, "progress": bool(self.verbose)}
            return gmm.fit(key, x, k, init=start, **settings, **options)

        def completed(key: Array) -> Mixture:
            """Return a start from the given parameters, with any others from `gmm.init`."""
            defaults = given
            if n_given < 3:
                defaults = jax.tree.leaves(gmm.init(key, x, k, init=init, **options))
            parts = [b if a is None else a for a, b in zip(given, defaults, strict=True)]
            return gmm.from_parameters(*parts, covariance=kind)

        if self.warm_start and hasattr(self, "means_"):
            return fit_from(self._key(), mixture_of(self))
        if not n_given:
            return fit_from(self._key(), init)
        keys = islice(self._keys(), 1 if n_given == 3 else as_count(self.n_init, "n_init"))
        return max((fit_from(key, completed(key)) for key in keys), key=lambda fit: fit.objective)


def _is_positive(precisions: np.ndarray, is_dense: bool) -> bool:
    """Test matrices by Cholesky, which unlike eigenvalues is not upset by the columns' units."""
    try:
        factors = np.linalg.cholesky(precisions).diagonal(0, -2, -1) if is_dense else precisions
    except np.linalg.LinAlgError:
        return False
    return bool((factors > 0).all())
