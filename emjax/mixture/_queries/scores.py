"""Totals over the rows: the objectives of EM, and information criteria."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import all_finite, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import (
    AnyArray,
    Data,
    as_labels,
    as_numeric,
    as_type,
    labels_in_range,
    present_mask,
)
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.validity import check_values
from emjax.mixture._blocks import Totals, is_grouped
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._distribution.weights import checked_weights
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._noise import NOISE_PARAMETERS
from emjax.mixture._passes import evaluate, scan_densities
from emjax.mixture._readers import BlockDensity
from emjax.mixture._recipe import Recipe, rows_for
from emjax.mixture._spares import with_spares

Bounds = tuple[Array, Array]  # the expected log-likelihood, and that plus the entropy of q

_SUM_TOLERANCE = 1e-3


def log_likelihood(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """log L = Σᵢ wᵢ log p(xᵢ), for rows x, (n, d); the arguments are those of `bic`.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> round(float(gmm.log_likelihood(model, [-1, 0, 1])), 3)
        -3.757
    """
    return _scores(model, x, sample_weight, missing, given)["log_likelihood"]


def complete_log_likelihood(
    model: Mixture,
    x: Data,
    labels: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """Σᵢ wᵢ log p(xᵢ, zᵢ), for rows x, (n, d), and their components z, `labels`, (n,).

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> round(float(gmm.complete_log_likelihood(model, [0], [1])), 3)
        -9.612
    """
    rows = rows_for(model, x, sample_weight, missing, given=given)
    k, has_noise = shape_of(model).shape[0], model.noise is not None
    labels = as_labels(labels, rows, k, least=-has_noise)
    return _complete(
        checked_weights(model), rows, jnp.where(labels == -1, k, labels) if has_noise else labels
    )


def expected_log_likelihood(
    model: Mixture,
    x: Data,
    q: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """Σᵢ wᵢ Σⱼ qᵢⱼ log p(xᵢ, z = j), for rows x, (n, d), and a distribution for each, q, (n, k).

    With `q = responsibilities(old, x)` this is EM's Q(model | old), which the M-step raises.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> round(float(gmm.expected_log_likelihood(model, [0], [[0.5, 0.5]])), 3)
        -5.612
    """
    return _bounds_for(model, x, q, sample_weight, missing, given)[0]


def elbo(
    model: Mixture,
    x: Data,
    q: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The evidence lower bound: `expected_log_likelihood` plus the entropy of q, (n, k).

    It equals log L - Σᵢ wᵢ KL(qᵢ ‖ p(z | xᵢ)), so the responsibilities make it tight.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> round(float(gmm.elbo(model, [0], [[0.5, 0.5]])), 3)
        -4.919
    """
    return _bounds_for(model, x, q, sample_weight, missing, given)[1]


def n_parameters(model: Mixture) -> int:
    """The number of free parameters, p: k - 1 weights, those of the components, and 2 for noise.

    With `membership`, each of the k - 1 weights counts as many as it has coefficients.

    Examples:
        >>> from emjax import gmm
        >>> gmm.n_parameters(gmm.from_parameters([1], [[0, 0]], [1], covariance="spherical"))
        3
    """
    k, d = shape_of(model).shape
    each = 1 if model.membership is None else len(model.membership.reach)
    return count_parameters(model.family, k, d, each, model.noise is not None)


def count_parameters(family: Family, k: int, d: int, each: int, has_noise: bool) -> int:
    """Do as `n_parameters` does, where a mixing weight has `each` parameters."""
    return (k - 1) * each + family.n_parameters(k, d) + NOISE_PARAMETERS * has_noise


def bic(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The Bayesian information criterion, -2 log L + p log n for p parameters; lower is better.

    Args:
        model: A mixture in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). Their sum takes the place of n.
        missing: "marginalize" makes NaN mean a value that was not observed.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        A scalar. R's mclust reports its negative.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> round(float(gmm.bic(model, [-1, 0, 1])), 3)
        9.711
    """
    return _scores(model, x, sample_weight, missing, given)["bic"]


def aic(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """Akaike's information criterion, -2 log L + 2p for p parameters; lower is better.

    Args:
        model: A mixture in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,).
        missing: "marginalize" makes NaN mean a value that was not observed.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        A scalar.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> round(float(gmm.aic(model, [-1, 0, 1])), 3)
        11.514
    """
    return _scores(model, x, sample_weight, missing, given)["aic"]


def icl(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The integrated completed likelihood, BIC - 2 Σᵢ wᵢ log maxⱼ rᵢⱼ; lower is better.

    It adds a cost for overlap to `bic`, whose arguments it has, and so favours distinct clusters.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> round(float(gmm.icl(model, [2]) - gmm.bic(model, [2])), 3)
        1.386
    """
    return _scores(model, x, sample_weight, missing, given)["icl"]


def criteria(totals: Totals, parameters: Array) -> dict[str, Array]:
    """Compute the information criteria from the totals of a pass with hard assignments."""
    cost = parameters * jnp.log(totals.mass)
    return {
        "log_likelihood": totals.log_likelihood,
        "bic": cost - 2 * totals.log_likelihood,
        "aic": 2 * parameters - 2 * totals.log_likelihood,
        "icl": cost - 2 * totals.objective,
    }


def _scores(
    model: Mixture, x: Data, sample_weight: Data | None, missing: str, given: Mapping[str, Any]
) -> dict[str, Array]:
    model = checked_weights(model)
    wider = model if given else with_spares(model, missing)
    rows = rows_for(wider, x, sample_weight, missing, parallel=True, pad=True, given=given)
    return _criteria(wider, rows, as_amount(n_parameters(model), "parameters", rows.dtype))


def _bounds_for(
    model: Mixture,
    x: Data,
    q: Data,
    sample_weight: Data | None,
    missing: str,
    given: Mapping[str, Any],
) -> Bounds:
    rows, k = rows_for(model, x, sample_weight, missing, given=given), len(model.weights)
    if is_grouped(rows):
        raise ValueError("q has a distribution for each row, so it cannot be used with groups.")
    q = as_type(as_numeric(q, "q"), rows.dtype)
    if q.shape != (rows.n, k):
        raise ValueError(
            f"q has shape {q.shape}, but needs a probability for each row and component: "
            f"{(rows.n, k)}."
        )
    if is_concrete((q, rows.weight)):
        present = present_mask(rows.weight, rows.n)
        for row in np.flatnonzero(~_is_distribution(np.asarray(q)) & present)[:1]:
            raise ValueError(
                f"q is {q[row]} at row {row}, but each row must be probabilities that add up to 1."
            )
    return _bounds(checked_weights(model), rows, q)


def _is_distribution(q: AnyArray) -> AnyArray:
    return (q >= 0).all(1) & (abs(q.sum(1) - 1) < _SUM_TOLERANCE)


@checked
def _criteria(model: Mixture, rows: Rows, parameters: Array) -> tuple[dict[str, Array], Array]:
    scores = criteria(evaluate(model, rows, Recipe(hard=True))[0], parameters)
    valid = check_values(rows, least_rows=1)[0] & all_finite(scores)
    return nan_unless(valid, scores), valid


@checked
def _complete(model: Mixture, rows: Rows, labels: Array) -> tuple[Array, Array]:
    total = evaluate(model, rows, Recipe(labels=labels, hard=True))[0].objective
    valid = check_values(rows)[0] & labels_in_range(labels, rows, len(model.weights))
    valid &= ~jnp.isnan(total)
    return nan_unless(valid, total), valid


@tuned
def _expectations(tuning: Tuning, model: Mixture, rows: Rows, q: Array) -> Bounds:
    def visit(part: Rows, log_joint: Array, _: BlockDensity, q: Array) -> tuple[Bounds, None]:
        q = part.masked(q)
        expected = (q * jnp.where(q > 0, log_joint.T, 0)).sum(1)
        entropy = -(q * jnp.log(jnp.where(q > 0, q, 1))).sum(1)
        return (part.total(expected), part.total(expected + entropy)), None

    return scan_densities(tuning, visit, model, rows, q)[0]


@checked
def _bounds(model: Mixture, rows: Rows, q: Array) -> tuple[Bounds, Array]:
    totals = _expectations(model, rows, q)
    valid = check_values(rows)[0] & (_is_distribution(q) | ~rows.present).all()
    valid &= ~jnp.isnan(totals[0])
    return nan_unless(valid, totals), valid
