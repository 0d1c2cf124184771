"""A mixture as one vector of free numbers, and what inference asks of a fitted one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._base.linalg import matmul
from emjax._base.records import quotient
from emjax._base.rows import Rows, lookup
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.matching import cheapest_matching
from emjax.mixture._conditional.membership import log_weights, with_reference
from emjax.mixture._model import Mixture
from emjax.mixture._noise import without_noise
from emjax.mixture._passes import row_posteriors
from emjax.mixture._queries.parameters import constrain, natural_steps, unconstrain
from emjax.mixture._shortcuts import aligned
from emjax.mixture._spares import map_per_component


def chart_around(model: Mixture) -> tuple[Callable[[Array], Mixture], int]:
    """Return a function from m free numbers to a mixture, and m.

    Zeros give the model itself, and 1 is a natural step, such as a component's own deviation.
    """
    free = unconstrain(dataclasses.replace(model, noise=None))
    origin, unravel = ravel_pytree(free)
    steps = ravel_pytree(natural_steps(model, free))[0]

    def model_at(moved: Array) -> Mixture:
        return dataclasses.replace(constrain(unravel(origin + steps * moved)), noise=model.noise)

    return model_at, len(origin)


def unit_weights(rows: Rows) -> Array:
    """Return weights, (n,), under which each group counts once; without groups, the rows' own."""
    if rows.given is None or (groups := rows.given.groups) is None:
        return rows.weights
    return quotient(
        rows.weights, lookup(sum_by_label(rows.weights, groups, rows.given.n_groups), groups)
    )


def with_overall_weights(model: Mixture, rows: Rows) -> Mixture:
    """Set the weights of a model with `membership` to their mean over the rows or the groups."""
    if model.membership is None or rows.given is None or rows.given.membership is None:
        return model
    each, counted = (
        jnp.exp(log_weights(model, rows.masked(rows.given.membership))),
        unit_weights(rows),
    )
    return dataclasses.replace(model, weights=(each * counted[None]).sum(1) / counted.sum())


def matched_to(reference: Mixture, model: Mixture, rows: Rows) -> Mixture:
    """Reorder the components of `model` so that they share the most rows with the reference's."""
    first, second = (
        without_noise(one, rows.masked(row_posteriors(one, rows)).T) for one in (reference, model)
    )
    order = cheapest_matching(-jnp.nan_to_num(matmul(first * rows.weights[None], second.T)))
    signal = dataclasses.replace(model, weights=without_noise(model, model.weights), noise=None)
    moved: Any = map_per_component(lambda leaf: leaf[order], signal)
    return dataclasses.replace(
        model,
        weights=jax.lax.dynamic_update_slice_in_dim(model.weights, moved.weights, 0, 0),
        components=aligned(model.family, moved.components, reference.components),
        membership=moved.membership and with_reference(moved.membership),
    )
