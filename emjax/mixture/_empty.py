"""Finding the components of a finished fit that hold no rows, for its warning."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from emjax._base.records import is_readable
from emjax._base.rows import Rows
from emjax.mixture._model import MixtureFit
from emjax.mixture._priors import CONCENTRATION
from emjax.mixture._recipe import Recipe

_LEAST_SHARE = 0.5  # of the lightest row
_ROUNDING = 8  # ulps


def holds_rows(
    fit: MixtureFit, rows: Rows, recipe: Recipe, mass: ArrayLike | None = None
) -> np.ndarray:
    """Return a number for each component but the noise, which is 0 if it is empty.

    Labels cannot tell, since a real component that others overlap may win none. Its expected
    share of the rows can, and that is its weight less what a prior gave it. If `rows` are only a
    sample, `mass` is the weight of them all.
    """
    k = len(fit.model.weights) - (fit.model.noise is not None)
    if not is_readable((fit.model.weights, fit.labels, rows.weight, recipe)):
        return np.asarray(fit.model.weights)[:k] if is_readable(fit.model.weights) else np.ones(k)
    weights = np.asarray(fit.model.weights, float)[:k]
    if "weights" in recipe.fixed:  # they say nothing, but an empty component counts as collapsed
        is_flagged = np.asarray(fit.collapsed)[:k]
        if fit.labels is None or not is_flagged.any():
            return weights
        return weights * (~is_flagged | np.isin(np.arange(k), fit.labels))
    total: Any = rows.n
    lightest = 1.0
    if rows.weight is not None:
        each = np.asarray(rows.weight)
        total, lightest = each.sum(dtype=float), each.min(where=each > 0, initial=np.inf)
    extra = np.zeros(k)
    if recipe.prior is not None:
        given = recipe.prior.concentration
        extra += np.asarray(CONCENTRATION if given is None else given, float) - 1
    with np.errstate(invalid="ignore"):  # invalid input is reported by the caller
        counts = weights * ((total if mass is None else np.asarray(mass, float)) + extra.sum())
        counts -= extra * (1 - _ROUNDING * np.finfo(rows.dtype).eps)
    return weights * (counts >= _LEAST_SHARE * float(lightest))
