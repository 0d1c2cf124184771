"""What a mixture expects from what is given: responses, mixing weights and true values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.given import Given
from emjax._base.records import all_finite, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.queries import checked_by_row
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_invalid_model
from emjax._kernels.validity import check_values
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._conditional.membership import log_weights
from emjax.mixture._conditional.reading import given_alone, passed
from emjax.mixture._model import Mixture
from emjax.mixture._noise import refuse_noise
from emjax.mixture._queries.conditional import expected_rows, in_given_order
from emjax.mixture._recipe import rows_for


def predict_response(
    model: Mixture,
    covariates: Data,
    *,
    offset: Data | None = None,
    membership: Data | None = None,
    by_component: bool = False,
) -> Array:
    """The mean response at new covariates: E[y] = Σⱼ πⱼ E[y | covariates, θⱼ].

    Args:
        model: A mixture of k regressions, or of another `ConditionalFamily` that has `means`.
        covariates: (n, p), as in the fit. A frame's columns are matched by name.
        offset, membership: As in `mixture.fit`. Without an offset, it is 0: an exposure of 1.
        by_component: Whether to return each component's own mean.

    Returns:
        (n,), or (n, k) by component. For a binomial it is the probability of a success. A family
        with several responses has them along one more axis.

    Examples:
        >>> from emjax import mixture
        >>> lines = mixture.RegressionComponents([[0, 1], [10, -1]], [1, 1])
        >>> model = mixture.from_parameters([0.75, 0.25], lines, family=mixture.Regression())
        >>> mixture.predict_response(model, [2], by_component=True).tolist()
        [[2.0, 8.0]]
        >>> mixture.predict_response(model, [2]).tolist()
        [3.5]
    """
    if not isinstance(getattr(model, "family", None), ConditionalFamily):
        raise TypeError(f"model must be a mixture of regressions, but got {model!r:.80}.")
    options = passed({"covariates": covariates, "offset": offset, "membership": membership})
    means = _responses(model, given_alone(model, options, _count(covariates)))[by_component]
    if is_concrete(means) and not np.isfinite(means).all():
        raise_invalid_model("model")
    return means


def mixing_weights(model: Mixture, membership: Data) -> Array:
    """The weights at covariates z, (n, q), before a row is seen: πⱼ(z) ∝ exp(γⱼ · (1, z)), (n, k).

    Examples:
        >>> from emjax import mixture
        >>> rates, odds = mixture.RateComponents([[1], [9]]), [[0, 0], [0, 1]]
        >>> family = mixture.Poisson()
        >>> model = mixture.from_parameters([0.5, 0.5], rates, family=family, membership=odds)
        >>> [round(weight, 2) for weight in mixture.mixing_weights(model, [1])[0].tolist()]
        [0.27, 0.73]
    """
    given = given_alone(model, {"membership": membership}, _count(membership), for_weights=True)
    return _mixing_weights(model, given.membership)


def denoise(
    model: Mixture,
    x: Data,
    *,
    errors: Data,
    sample_weight: Data | None = None,
    missing: str = "auto",
    membership: Data | None = None,
    groups: Data | None = None,
) -> Array:
    """Each row's expected true value: Σⱼ rᵢⱼ (μⱼ + Σⱼ (Σⱼ + Sᵢ)⁻¹ (xᵢ - μⱼ)).

    Args:
        model: A Gaussian mixture in d dimensions.
        x: Measured rows, (n, d).
        errors: The covariance Sᵢ of each row's error, (n, d, d), or variances, (n, d).
        sample_weight, missing, membership, groups: As in `mixture.fit`. Gaps are filled too.

    Returns:
        (n, d).

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> gmm.denoise(model, [4, 4], errors=[1, 3]).tolist()
        [[2.0], [1.0]]
    """
    if errors is None:
        raise TypeError("errors must be each row's covariance, (n, d, d), or variances, (n, d).")
    given = {"errors": errors, "membership": membership, "groups": groups}
    rows = rows_for(model, x, sample_weight, missing, parallel=True, pad=True, given=given)
    refuse_noise(model, "denoise")
    return in_given_order(model, x, _denoise(model, rows))


def _count(table: Any) -> int:
    if not (getattr(table, "shape", None) or hasattr(table, "__len__")):
        raise TypeError(f"The covariates must be a table of rows, but got {table!r:.40}.")
    return len(table)


@jit
def _responses(model: Mixture, given: Given) -> tuple[Array, Array]:
    """Return the overall means and those of each component, which are NaN for an invalid row."""
    family: Any = model.family
    means = family.means(model.components, given)
    overall = (jnp.exp(log_weights(model, given.membership))[:, :, None] * means).sum(0)
    found = overall, jnp.moveaxis(means, 0, 1)
    found = (found[0][..., 0], found[1][..., 0]) if means.shape[2] == 1 else found
    return nan_unless(given.usable(given.covariates), found)


@jit
def _mixing_weights(model: Mixture, covariates: Array) -> Array:
    return jnp.exp(log_weights(model, covariates)).T


@checked_by_row
def _denoise(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    values = expected_rows(model, rows, None)
    return values, check_values(rows)[0] & all_finite(rows.masked(values))
