"""The weights of a mixture that a query is given: checked, and exact in log space.

`constrain` makes weights by a softmax, which rounds those below about e⁻⁸⁷ to 0 in float32. Their
logarithms cannot be a field of `Mixture`, since its tree must match that of a fitted model. So they
stay beside the model as a plain attribute, which a query makes into a field of a private subclass.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete, is_readable, record
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._model import Mixture, shape_of

_ATTRIBUTE = "_log_weights"
_SUM_TOLERANCE = 1e-3


@record
class LogMixture(Mixture):
    """A mixture with the exact logarithms of its weights, (k,)."""

    log_weights: Array = dataclasses.field(kw_only=True)


def with_log_weights(model: Mixture, log_weights: Array) -> Mixture:
    """Note the logarithms beside a model that was just made, and return that model."""
    object.__setattr__(model, _ATTRIBUTE, log_weights)
    return model


def checked_weights(model: Mixture) -> Mixture:
    """Prepare a user's model for a query. Weights that are no distribution raise, or become NaN."""
    shape_of(model)
    weights, logs = model.weights, getattr(model, _ATTRIBUTE, None)
    if is_readable(weights):
        known = np.asarray(weights)
        if known.min() < 0 or abs(known.sum() - 1) > _SUM_TOLERANCE:
            raise ValueError(
                f"model has weights that add up to {known.sum():.6g}, the least being "
                f"{known.min():.6g}. They must add up to 1, and none may be negative."
            )
        logs = logs if (known < np.finfo(known.dtype).tiny).any() else None
    elif logs is None and not is_concrete(weights):
        is_valid = (weights.min() >= 0) & (jnp.abs(weights.sum() - 1) <= _SUM_TOLERANCE)
        return dataclasses.replace(model, weights=jnp.where(is_valid, weights, jnp.nan))
    if logs is None or model.membership is not None:
        return model
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    # A model must be finite, and no density can make up for so low a weight.
    return LogMixture(**fields, log_weights=jnp.maximum(logs, jnp.finfo(logs.dtype).min / 2))


def plain_pair(p: Mixture, q: Mixture, function: str) -> None:
    """Check that two mixtures are distributions over the same columns, with nothing given."""
    for model in (p, q):
        shape_of(model)
        if model.membership is not None or isinstance(model.family, ConditionalFamily):
            raise ValueError(f"{function} does not take a mixture that depends on covariates.")
    if (first := shape_of(p).shape[1]) != (second := shape_of(q).shape[1]):
        raise ValueError(f"p has {first} columns and q has {second}, but they must have the same.")
    if p.columns is not None and q.columns is not None:
        pairs = (p.columns.names, q.columns.names), (p.columns.levels, q.columns.levels)
        if any(ours and theirs and ours != theirs for ours, theirs in pairs):
            raise ValueError(
                "p and q were fitted to other columns or levels, or to the same in another order. "
                "Fit both to tables of one layout."
            )
