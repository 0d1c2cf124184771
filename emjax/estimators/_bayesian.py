"""The variational Gaussian mixture."""

import dataclasses
from functools import partial

import numpy as np

from emjax import gmm
from emjax._base.status import ConvergenceWarning, warn
from emjax._inputs.arguments import as_amount, as_option
from emjax._inputs.arrays import Data, HostArray
from emjax.estimators._base import Seed, as_scikit_learn, as_weights
from emjax.estimators._convert import mixture_of, set_mixture
from emjax.estimators._mixture import STARTS, MixtureEstimator
from emjax.mixture import Mixture, NormalInverseWishart, Prior
from emjax.mixture.internal import PLAIN, predictive_weights

_WEIGHT_PRIORS = {"dirichlet_process": "dirichlet_process", "dirichlet_distribution": "dirichlet"}


class BayesianGaussianMixture(MixtureEstimator):
    """`gmm.fit_variational`, as `sklearn.mixture.BayesianGaussianMixture`.

    `fit` also takes `sample_weight`. `reg_covar` is added to the covariance prior, and
    `lower_bound_` includes the constants that scikit-learn leaves out.

    Examples:
        >>> from emjax.estimators import BayesianGaussianMixture
        >>> BayesianGaussianMixture().fit([[0], [1], [8], [9]]).means_.tolist()
        [[4.5]]
    """

    mean_precision_: np.ndarray
    lower_bound_: float

    def __init__(
        self,
        *,
        n_components: int = 1,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        max_iter: int = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weight_concentration_prior_type: str = "dirichlet_process",
        weight_concentration_prior: float | None = None,
        mean_precision_prior: float | None = None,
        mean_prior: Data | None = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: Data | None = None,
        random_state: Seed = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components, self.covariance_type, self.tol = n_components, covariance_type, tol
        self.reg_covar, self.max_iter, self.n_init = reg_covar, max_iter, n_init
        self.init_params, self.random_state, self.warm_start = init_params, random_state, warm_start
        self.weight_concentration_prior_type = weight_concentration_prior_type
        self.weight_concentration_prior = weight_concentration_prior
        self.mean_precision_prior, self.mean_prior = mean_precision_prior, mean_prior
        self.degrees_of_freedom_prior = degrees_of_freedom_prior
        self.covariance_prior = covariance_prior
        self.verbose, self.verbose_interval = verbose, verbose_interval

    def fit_predict(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> np.ndarray:
        x = self._rows(X, fitting=True, least=2, sample_weight=sample_weight)
        k, weight = self._count("n_components", x), as_weights(sample_weight, x)
        kind = as_option(self.covariance_type, "covariance_type", PLAIN)
        name = "weight_concentration_prior_type"
        weight_prior = _WEIGHT_PRIORS[as_option(getattr(self, name), name, _WEIGHT_PRIORS)]
        init: str | Mixture = STARTS[as_option(self.init_params, "init_params", STARTS)]
        if resumes := self.warm_start and hasattr(self, "means_"):
            # The posterior goes on from the rows' shares, which the expected weights are not.
            counts = np.maximum(self.mean_precision_ - self.mean_precision_prior_, 0)
            shares: HostArray = (counts / counts.sum()).astype(self.means_.dtype)
            init = dataclasses.replace(mixture_of(self), weights=shares)
        # scikit-learn gives each component its own copy of a tied prior.
        copies = k if kind == "tied" else 1
        prior = self._prior(x, weight, k, copies)
        tol = as_amount(self.tol, "tol", float) / (len(x) if weight is None else weight.sum())
        fit_to = partial(gmm.fit_variational, self._key(), k=k, covariance=kind, init=init)
        limits = {"n_init": self.n_init, "max_iter": self.max_iter, "tol": float(tol)}
        fit_to = partial(fit_to, weight_prior=weight_prior, prior=prior, history=True, **limits)
        fit = self._call(fit_to, x, weight, quiet=resumes)
        converged = bool(fit.converged)
        if resumes and not converged:  # a single update shows its gain only beside the last fit
            converged = fit.n_iter == 1 and abs(fit.elbo - self.lower_bound_) < self.tol
            if not converged:
                message = (
                    f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter or tol."
                )
                with as_scikit_learn(x.dtype):
                    warn(message, ConvergenceWarning)

        set_mixture(self, fit.model)
        self.converged_, self.n_iter_ = bool(converged), int(fit.n_iter)
        self.lower_bound_, self.lower_bounds_ = (
            float(fit.elbo),
            fit.history[: self.n_iter_].tolist(),
        )
        self.mean_precision_ = fit.posterior.mean_precision
        self.degrees_of_freedom_ = fit.posterior.dof[0] / k if kind == "tied" else fit.posterior.dof
        alpha, later = self.weight_concentration_prior_, fit.counts.sum() - np.cumsum(fit.counts)
        sticks = weight_prior == "dirichlet_process"
        self.weight_concentration_ = (
            (1 + fit.counts, alpha + later.clip(0)) if sticks else alpha + fit.counts
        )
        with as_scikit_learn(x.dtype):
            # The labels are not needed, and their length would pick a program.
            unlabelled = dataclasses.replace(fit, labels=None)
            weights, constant = predictive_weights(unlabelled, prior, sticks)
        self._weights, self._constant = np.array(weights), float(constant)
        return fit.labels

    def score_samples(self, X: Data) -> np.ndarray:
        return super().score_samples(X) + self._constant

    def _prior(self, x: np.ndarray, weight: np.ndarray | None, k: int, copies: int) -> Prior:
        """Build the `Prior`, and set the `*_prior_` attributes with scikit-learn's defaults."""
        if weight is not None and not weight.any():
            raise ValueError(
                "sample_weight is zero for all rows. Give some rows a positive weight."
            )
        weights = np.ones(len(x)) if weight is None else weight.astype(float)
        mean, total, d = np.average(x, 0, weights), weights.sum(), x.shape[1]
        spread = (weights * (x - mean).T) @ (x - mean) / (total - 1 if total > 1 else total)
        diagonals = {"diag": spread.diagonal(), "spherical": spread.diagonal().mean()}
        spread = diagonals.get(self.covariance_type, (spread + spread.T) / 2)
        defaults: dict[str, float | np.ndarray] = {
            "weight_concentration": 1 / k,
            "mean_precision": 1.0,
        }
        defaults |= {"mean": mean, "degrees_of_freedom": d, "covariance": spread}
        for name, default in defaults.items():
            given = getattr(self, f"{name}_prior")
            value = np.asarray(default if given is None else given, x.dtype)
            if value.shape != np.shape(default):
                raise ValueError(f"{name}_prior has shape {value.shape}, not {np.shape(default)}.")
            setattr(self, f"{name}_prior_", value if value.ndim else float(value))
        scale, reg = self.covariance_prior_, float(as_amount(self.reg_covar, "reg_covar", float))
        if np.ndim(scale) == 2:  # the matrix must stay positive definite in spite of rounding
            ridge = reg + 32 * d * np.finfo(x.dtype).eps * scale.diagonal()
            scale = scale + np.diag(ridge)
        else:
            scale = scale + reg
        parameters = (
            self.mean_prior_,
            self.mean_precision_prior_,
            copies * self.degrees_of_freedom_prior_,
        )
        components = NormalInverseWishart(*parameters, copies * np.asarray(scale, x.dtype))
        return Prior(self.weight_concentration_prior_, components)

    def _model(self, dtype: np.dtype) -> Mixture:
        weights: HostArray = self._weights.astype(dtype)
        return dataclasses.replace(super()._model(dtype), weights=weights)
