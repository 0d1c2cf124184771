"""How clearly a mixture sorts the rows into its components."""

import math
from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from emjax._base.records import all_finite
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arrays import Data
from emjax._kernels.validity import check_values
from emjax.inference._fitted import fitted_rows
from emjax.mixture import Mixture, MixtureFit
from emjax.mixture.internal import GivenData, row_posteriors, unit_weights


def classification_entropy(
    model: Mixture | MixtureFit,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> float:
    """The relative entropy, 1 + Σᵢ wᵢ Σⱼ rᵢⱼ log rᵢⱼ / (log k Σᵢ wᵢ), as Mplus reports it.

    It is 1 if every row is sure of its component, and 0 if all components are equally likely for
    every row. A group counts once. The arguments are those of `mixture.log_prob`: x is (n, d).

    Examples:
        >>> from emjax import gmm, inference
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [40]], [1, 1], covariance="spherical")
        >>> round(inference.classification_entropy(model, [0, 20]), 3)
        0.5
    """
    model = model.model if isinstance(model, MixtureFit) else model
    entropy = float(_mean_entropy(model, fitted_rows(model, x, sample_weight, missing, given)))
    return 1 - entropy / math.log(k) if (k := len(model.weights)) > 1 else 1.0


@checked
def _mean_entropy(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    weights = unit_weights(rows)
    mean = jnp.vdot(weights, entr(rows.masked(row_posteriors(model, rows))).sum(1)) / weights.sum()
    return mean, check_values(rows, least_rows=1)[0] & all_finite(mean)
