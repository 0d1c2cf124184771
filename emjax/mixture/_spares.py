"""Spare components of no weight, which let one program serve mixtures of any small k."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from emjax._engine.compile.launch import SLOTS
from emjax._engine.problem import Problem
from emjax._inputs.padding import can_pad, extended, trimmed
from emjax._kernels.hardware import has_native_passes, most_small_components
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, MixtureFit, shape_of
from emjax.mixture._shortcuts import is_shared
from emjax.mixture.families.gaussian import is_plain_gaussian


def most_components(problem: Problem, family: Family) -> int | None:
    """Return the most components that count as a small model, or None if a pass is not native."""
    if problem.rows.gaps or problem.start.method not in (None, "auto", "kmeans", "k-means++"):
        return None
    return _room_for(family, problem.rows.d)


def _room_for(family: Family, d: int) -> int | None:
    """Return how many components a small model may have, or None if the E-step is not native."""
    if not is_plain_gaussian(family) or not has_native_passes():
        return None
    return most_small_components(d * family._structure.form.order(d))


def with_spares(model: Mixture, missing: str) -> Mixture:
    """Pad a small model with components of weight 0, so that its query shares a program.

    The density is the same. Only queries that `evaluate` answers use this, since its native body
    skips such components.
    """
    k, d = shape_of(model).shape
    slots = SLOTS[0]
    is_small = k < slots <= (_room_for(model.family, d) or 0) and model.noise is None
    if not (is_small and missing == "raise" and can_pad(*jax.tree.leaves(model))):
        return model
    components = map_per_component(lambda leaf: extended(leaf, slots), model).components
    return Mixture(extended(model.weights, slots, 0), components, model.family)


def trimmed_fit(fit: MixtureFit, n: int, k: int) -> MixtureFit:
    """Cut a fit that ran on padded rows, or with spare components, back to n rows and k."""
    fit = dataclasses.replace(fit, labels=trimmed(fit.labels, n))
    if len(fit.collapsed) == k or fit.model.noise is not None:
        return fit
    model = map_per_component(lambda leaf: trimmed(leaf, k), fit.model)
    return dataclasses.replace(fit, model=model, collapsed=trimmed(fit.collapsed, k))


def widened_fit(fit: MixtureFit, k: int) -> MixtureFit:
    """Pad a fit with spare components until it has k. This is meant to run under a trace."""
    spares = 0, k - len(fit.collapsed)
    copies = np.minimum(np.arange(k), len(fit.collapsed) - 1)
    model = map_per_component(lambda leaf: leaf[copies], fit.model)
    model = dataclasses.replace(model, weights=jnp.pad(fit.model.weights, spares))
    return dataclasses.replace(fit, model=model, collapsed=jnp.pad(fit.collapsed, spares))


def map_per_component(change: Callable[..., Array], *models: Mixture) -> Mixture:
    """Apply `change` to the matching arrays of the models that have an entry for each component.

    A parameter that all components share is taken from the first model as it is.
    """

    def visit(path: KeyPath, *leaves: Array) -> Array:
        return leaves[0] if is_shared(models[0].family, path) else change(*leaves)

    return jax.tree.map_with_path(
        visit, *(dataclasses.replace(model, seen=None) for model in models)
    )
