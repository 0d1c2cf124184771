"""A mixture as a distribution of NumPyro's."""

import importlib
from typing import Any

import jax.numpy as jnp

from emjax._base.linalg import from_diagonal
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax.mixture._conditional.membership import log_weights
from emjax.mixture._distribution.weights import checked_weights, plain_pair
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._model import Mixture
from emjax.mixture._noise import refuse_noise
from emjax.mixture._overrides import built_in_class, require_built_in
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.exponential import Exponential
from emjax.mixture.families.factors import PPCA, FactorAnalyzer
from emjax.mixture.families.gamma import Gamma
from emjax.mixture.families.poisson import Poisson
from emjax.mixture.families.student_t import StudentT


def to_numpyro(model: Mixture) -> Any:
    """The same distribution as NumPyro's `MixtureSameFamily`, with the event shape (d,).

    Categorical components give a `MixtureGeneral`. Gradients pass through either to the model's
    parameters. NumPyro is imported only by this call.

    Args:
        model: A mixture of Gaussian, t, factor, Bernoulli, categorical, Poisson, exponential or
            gamma components. For any other, pass its `log_prob` to `numpyro.factor`.

    Examples:
        >>> from emjax import gmm, mixture
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> mixture.to_numpyro(model).event_shape
        (1,)
    """
    plain_pair(model, model, "to_numpyro")
    refuse_noise(model, "to_numpyro")
    try:
        distributions = importlib.import_module("numpyro.distributions")
    except ImportError as error:
        raise ImportError("mixture.to_numpyro needs NumPyro: pip install numpyro.") from error
    require_built_in(model.family, "to_numpyro", "log_density")
    mixing = distributions.Categorical(logits=log_weights(checked_weights(model), None)[:, 0])
    if isinstance(model.family, Categorical):  # NumPyro's other class refuses their support
        each = [
            distributions.Categorical(table).to_event(1) for table in model.components.probabilities
        ]
        return distributions.MixtureGeneral(mixing, each, support=each[0].support)
    return distributions.MixtureSameFamily(mixing, _components(distributions, model))


def _components(distributions: Any, model: Mixture) -> Any:
    family, parts = model.family, model.components
    if isinstance(family, Elliptical):
        spreads, is_normal = family._spreads(parts), not isinstance(family, StudentT)
        spreads = jnp.broadcast_to(spreads, (len(parts.means), *spreads.shape[1:]))
        if spreads.ndim == 2 and is_normal:
            return distributions.Normal(parts.means, jnp.sqrt(spreads)).to_event(1)
        lower, _ = cholesky_and_inverse(spreads if spreads.ndim == 3 else from_diagonal(spreads))
        if is_normal:
            return distributions.MultivariateNormal(parts.means, scale_tril=lower)
        return distributions.MultivariateStudentT(parts.dof, parts.means, lower)
    if isinstance(family, PPCA | FactorAnalyzer):
        return distributions.LowRankMultivariateNormal(
            parts.means, parts.loadings, family._noise(parts)
        )
    by_column: dict[type, Any] = {
        Bernoulli: lambda: distributions.Bernoulli(probs=parts.probabilities),
        Poisson: lambda: distributions.Poisson(parts.rates),
        Exponential: lambda: distributions.Exponential(parts.rates),
        Gamma: lambda: distributions.Gamma(parts.shapes, parts.rates),
    }
    if (make := by_column.get(built_in_class(family))) is None:
        raise TypeError(
            f"NumPyro has no distribution like {family}. To use the model there, pass "
            "mixture.log_prob(model, x) to numpyro.factor."
        )
    return make().to_event(1)
