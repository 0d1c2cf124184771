"""What a report adds for a mixture once it has the very rows that were fitted."""

import math
from collections.abc import Mapping
from typing import Any

from emjax import inference, mixture
from emjax._base.status import TableWarning, silenced
from emjax._inputs.arrays import Data
from emjax._inputs.sparse import is_sparse
from emjax.inference import Estimates
from emjax.mixture import MixtureFit
from emjax.mixture.internal import categorical_columns, designs_of, has_free_form, shape_of

SAME = 1e-4  # of a total, within which another is the same but for rounding
_MOST_PARAMETERS, _MOST_WORK = 300, 2**30  # the latter is rows times the square of the parameters


def row_criteria(fit: MixtureFit, x: Data, options: Mapping[str, Any]) -> dict[str, float]:
    """Return the ICL and the entropy; or nothing if x, with the `options`, was not what was fitted.

    If the options give covariates or the like, they are meant to be the fit's, and a flaw raises.
    """
    model, is_meant = fit.model, bool(options.keys() - {"sample_weight"})
    missing = "marginalize" if model.family.marginalizes and not is_sparse(x) else "raise"
    try:
        with silenced(TableWarning):
            found = mixture.log_likelihood(model, x, missing=missing, **options)
            margin = SAME * len(fit.labels)
            if not math.isclose(found, fit.log_likelihood, rel_tol=SAME, abs_tol=margin):
                raise ValueError(
                    f"The fit has a log-likelihood of {float(fit.log_likelihood):.8g}, but these "
                    f"rows give {float(found):.8g}. Pass just what the fit was given."
                )
            icl = float(mixture.icl(model, x, missing=missing, **options))
            entropy = inference.classification_entropy(model, x, missing=missing, **options)
    except (TypeError, ValueError):  # x has other columns, or other values
        if is_meant:
            raise
        return {}
    return {"ICL": icl} | ({"entropy": entropy} if len(model.weights) > 1 else {})


def estimates_for(
    fit: Any, x: Data | None, options: Mapping[str, Any], wanted: Any, are_fitted: bool
) -> Estimates | None:
    """Return the estimates that `summary`'s argument `standard_errors`, `wanted`, asks for."""
    if isinstance(wanted, Estimates) or wanted is False:
        return wanted or None
    if wanted not in (None, True):
        raise TypeError(f"standard_errors must be True, False or Estimates, not {wanted!r:.60}.")
    if wanted and x is None:
        raise ValueError("Standard errors need the rows that were fitted. Pass them as x.")
    if x is None or not (wanted or (are_fitted and _are_expected(fit, options))):
        return None
    with silenced(TableWarning):
        return inference.standard_errors(fit, x, **options)


def _are_expected(fit: MixtureFit, options: Mapping[str, Any]) -> bool:
    """Tell whether this is a model that is read by its estimates, and whose errors come quickly."""
    model, size = fit.model, mixture.n_parameters(fit.model)
    is_statistical = bool(designs_of(model) or options.keys() - {"sample_weight"})
    is_statistical |= all(categorical_columns(model, shape_of(model).shape[1]))
    is_plain = has_free_form(model.family) and fit.objective == fit.log_likelihood
    is_small = size <= _MOST_PARAMETERS and len(fit.labels) * size**2 <= _MOST_WORK
    return bool(is_statistical and is_plain and is_small and fit.converged)
