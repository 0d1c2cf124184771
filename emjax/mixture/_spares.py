"""Spare components of no weight, which let one program serve mixtures of any small k."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from emjax._engine.compile.policy import slots_for_query
from emjax._engine.compile.resize import without_padding
from emjax._inputs.padding import can_pad, extended, placed_like
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, MixtureFit, shape_of
from emjax.mixture._shortcuts import is_shared
from emjax.mixture.families.gaussian import is_plain_gaussian


def covariance_entries(family: Family, d: int) -> int | None:
    """Count the numbers in a Gaussian's covariance; None for a family with passes of its own."""
    return d * family._structure.form.order(d) if is_plain_gaussian(family) else None


def with_spares(model: Mixture, missing: str) -> Mixture:
    """Pad a small model with components of weight 0, so that its query shares a program.

    The density is the same. Only queries that `evaluate` answers use this, since its native body
    skips such components.
    """
    k, d = shape_of(model).shape
    entries = covariance_entries(model.family, d)
    is_plain = (
        type(model) is Mixture
        and model.noise is None
        and model.membership is None
        and missing != "marginalize"
    )
    slots = entries and is_plain and slots_for_query(k, entries)
    if not (slots and can_pad(*jax.tree.leaves(model))):
        return model
    components = map_per_component(lambda leaf: extended(leaf, slots), model).components
    return Mixture(
        extended(model.weights, slots, 0), components, model.family, columns=model.columns
    )


def widened_fit(fit: MixtureFit, k: int) -> MixtureFit:
    """Pad a fit with spare components until it has k. This is meant to run under a trace."""
    used = shape_of(fit.model).shape[0]
    copies = np.minimum(np.arange(k), used - 1)

    def widened(values: Array) -> Array:
        """Put the spare entries before that of any noise."""
        return jnp.concatenate([jnp.pad(values[:used], (0, k - used)), values[used:]])

    model = map_per_component(lambda leaf: leaf[copies], dataclasses.replace(fit.model, noise=None))
    model = dataclasses.replace(model, weights=widened(fit.model.weights), noise=fit.model.noise)
    collapsed, undetermined = jax.tree.map(widened, (fit.collapsed, fit.undetermined))
    return dataclasses.replace(fit, model=model, collapsed=collapsed, undetermined=undetermined)


def trimmed_fit(fit: MixtureFit, n: int, k: int) -> MixtureFit:
    """Keep the first n rows and the first k components of a concrete fit, and any noise."""
    short = without_padding(fit, n, k)
    if fit.model.noise is None:
        return short
    kept = [*range(k), -1]
    weights, collapsed = (
        placed_like(np.asarray(values)[kept], values)
        for values in (fit.model.weights, fit.collapsed)
    )
    model = dataclasses.replace(short.model, weights=weights)
    return dataclasses.replace(short, model=model, collapsed=collapsed)


def map_per_component(change: Callable[..., Array], *models: Mixture) -> Mixture:
    """Apply `change` to the matching arrays of the models that have an entry for each component.

    A parameter that all components share is taken from the first model as it is.
    """

    def visit(path: KeyPath, *leaves: Array) -> Array:
        return leaves[0] if is_shared(models[0].family, path) else change(*leaves)

    return jax.tree.map_with_path(
        visit, *(dataclasses.replace(model, seen=None) for model in models)
    )
