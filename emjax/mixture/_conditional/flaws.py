"""Finding the components whose coefficients the rows cannot support."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.printing import listed
from emjax._base.records import is_readable
from emjax._base.rows import Rows
from emjax._base.status import ConvergenceWarning, warn
from emjax.mixture._conditional.membership import has_vague_weights
from emjax.mixture._model import Mixture, MixtureFit, Statistics
from emjax.mixture.families.regression import Regression, RegressionSums

_ROUNDING = 1e-3  # of a row


def has_coefficients(model: Mixture) -> bool:
    return isinstance(model.family, Regression) or model.membership is not None


def coefficient_flaws(
    model: Mixture, stats: Statistics, rows: Rows, copies: Array
) -> tuple[Array, Array]:
    """Flag the components with fewer rows than parameters, and the undetermined ones, each (k,).

    `stats` are the model's on data that stands for so many `copies` of rows, and `rows` are that
    data or a sample of it.
    """
    is_short = is_vague = jnp.zeros(len(model.weights), bool)
    # The verdict must not depend on the scale of the weights, which may add up to 1.
    family, factor = model.family, copies / stats.counts.sum()
    if isinstance(family, Regression) and isinstance(stats.sums, RegressionSums):
        sums = RegressionSums(*(factor * part for part in stats.sums))
        is_short = sums.counts < family._least_rows() - _ROUNDING
        is_vague = family._are_vague(model.components, sums, rows)
    if model.membership is not None:
        mixing: Any = stats.mixing
        is_vague |= has_vague_weights(
            model, mixing._replace(products=factor * mixing.products), rows
        )
    return is_short, is_vague & (model.weights > 0)


def warn_about_coefficients(fit: MixtureFit) -> None:
    if fit.undetermined is None or not is_readable((fit.undetermined, fit.collapsed)):
        return
    is_collapsed = np.asarray(fit.collapsed) & (np.asarray(fit.model.weights) > 0)
    if isinstance(fit.model.family, Regression) and is_collapsed.any():
        warn(
            f"Component {_numbers(is_collapsed)} has fewer rows than parameters, or fits its rows "
            "exactly; see fit.collapsed. Lower k, or share some coefficients.",
            ConvergenceWarning,
        )
    elif np.asarray(fit.undetermined).any():
        warn(
            f"The rows do not determine all the coefficients of component "
            f"{_numbers(fit.undetermined)}; see fit.undetermined. A covariate separates the "
            "outcomes or the components, or does not vary within one. The likelihood is sound, and "
            "inference.standard_errors names the coefficients that are not.",
            ConvergenceWarning,
        )


def _numbers(flags: Array | np.ndarray) -> str:
    return listed(list(map(str, np.flatnonzero(flags))))
