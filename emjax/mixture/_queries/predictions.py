"""Questions to a fitted mixture."""

from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import all_finite, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.predict import predicts
from emjax._engine.queries import checked, checked_by_row
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import Data
from emjax._kernels.validity import check_values
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._distribution.weights import checked_weights
from emjax.mixture._model import Mixture
from emjax.mixture._noise import for_users
from emjax.mixture._passes import evaluate, row_log_probs, row_posteriors, row_query
from emjax.mixture._recipe import Recipe, rows_for
from emjax.mixture._spares import with_spares


def log_prob(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The log-density of each row: log Σⱼ πⱼ p(xᵢ | θⱼ).

    Args:
        model: A mixture in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 need not be finite.
        missing: "marginalize" makes NaN mean a value that was not observed.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        Log-densities, (n,), not weighted; NaN for a row that is not valid. The rows of a group
        share its log-density equally.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> print(gmm.log_prob(model, [0, 1]).round(3))
        [-0.919 -1.419]
    """
    return _log_prob(
        checked_weights(model),
        rows_for(model, x, sample_weight, missing, parallel=True, pad=True, given=given),
    )


@predicts(Mixture)
def predict(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The most probable component of each row: argmaxⱼ πⱼ p(xᵢ | θⱼ).

    Args:
        model: A mixture in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 need not be finite.
        missing: "marginalize" makes NaN mean a value that was not observed.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        int32 labels, (n,); -1 for a row that is not valid.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> gmm.predict(model, [1, 3]).tolist()
        [0, 1]
    """
    model = checked_weights(model)
    model = model if given else with_spares(model, missing)
    return _predict(
        model, rows_for(model, x, sample_weight, missing, parallel=True, pad=True, given=given)
    )


def predict_proba(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The responsibilities: rᵢⱼ = πⱼ p(xᵢ | θⱼ) / p(xᵢ).

    Args:
        model: A mixture of k components in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 need not be finite.
        missing: "marginalize" makes NaN mean a value that was not observed.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        Probabilities, (n, k); NaN for a row that is not valid.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> gmm.predict_proba(model, [2]).tolist()
        [[0.5, 0.5]]
    """
    rows = rows_for(model, x, sample_weight, missing, parallel=True, pad=True, given=given)
    return _predict_proba(checked_weights(model), rows)


responsibilities = predict_proba


def log_joint(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """log p(xᵢ, z = j) = log πⱼ + log p(xᵢ | θⱼ), (n, k); the arguments are those of `log_prob`.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> [round(value, 3) for value in gmm.log_joint(model, [0])[0].tolist()]
        [-1.612, -9.612]
    """
    return _log_joint(
        checked_weights(model),
        rows_for(model, x, sample_weight, missing, parallel=True, pad=True, given=given),
    )


def novelty_threshold(
    model: Mixture,
    x: Data,
    *,
    false_alarm_rate: ArrayLike = 0.01,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Array:
    """The highest t for which at most `false_alarm_rate` of ordinary rows have log p(x) < t.

    A new row is novel if its `log_prob` is below t.

    Args:
        model: A mixture in d dimensions.
        x: Ordinary rows, (n, d), many more than 1 / `false_alarm_rate`. Rows that were held out
            give the true rate; the fitted rows score a little too well. To trust the model in
            place of data, pass rows from `sample`.
        false_alarm_rate: From 0 up to, but not including, 1.
        sample_weight, missing, given: As in `log_prob`. The share is by weight.

    Returns:
        A scalar.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> ordinary, _ = gmm.sample(jax.random.key(0), model, 100)
        >>> threshold = gmm.novelty_threshold(model, ordinary, false_alarm_rate=0.05)
        >>> (gmm.log_prob(model, [0, 9]) < threshold).tolist()
        [False, True]
    """
    rows = rows_for(model, x, sample_weight, missing, pad=True, given=given)
    rate = as_amount(false_alarm_rate, "false_alarm_rate", rows.dtype)
    if is_concrete(rate) and rate >= 1:
        raise ValueError(f"false_alarm_rate must be below 1, but got {rate}. For 5%, pass 0.05.")
    return _novelty_threshold(checked_weights(model), rows, rate)


_row_log_joints = row_query(lambda log_joint: log_joint.T)


@checked_by_row
def _log_joint(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    values = _row_log_joints(model, rows)
    return values, check_values(rows)[0] & ~jnp.isnan(rows.masked(values)).any()


@checked
def _novelty_threshold(model: Mixture, rows: Rows, rate: Array) -> tuple[Array, Array]:
    scores = row_log_probs(model, rows)
    valid = check_values(rows, least_rows=1)[0] & all_finite(rows.masked(scores))
    valid &= (rate >= 0) & (rate < 1)
    weights = with_safe_weights(rows)[0].weights
    scores, weights = jax.lax.sort((jnp.where(rows.present, scores, jnp.inf), weights))
    allowed = rate * weights.sum() * (1 + 2 * jnp.finfo(rows.dtype).eps)
    within = (jnp.cumsum(weights) - weights <= allowed) & (weights > 0)
    return nan_unless(valid, jnp.where(within, scores, -jnp.inf).max()), valid


@checked_by_row
def _log_prob(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    values = row_log_probs(model, rows)
    return values, check_values(rows)[0] & all_finite(rows.masked(values))


@checked_by_row
def _predict_proba(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    values = row_posteriors(model, rows)
    return values, check_values(rows)[0] & all_finite(rows.masked(values))


@checked_by_row
def _predict(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    _, labels = evaluate(model, rows, Recipe())
    return for_users(model, labels), check_values(rows)[0] & (rows.masked(labels) >= 0).all()
