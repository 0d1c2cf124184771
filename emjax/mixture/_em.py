"""Expectation-maximisation for any family. The public steps check their input, and call these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath

from emjax._base.control import jit
from emjax._base.records import choose, quotient
from emjax._base.rows import Rows
from emjax.mixture._conditional.membership import improved_membership, membership_gain
from emjax.mixture._divergence import jeffreys
from emjax.mixture._family import Estimate
from emjax.mixture._model import Membership, Mixture, Statistics, shape_of
from emjax.mixture._noise import without_noise, zero_for_noise
from emjax.mixture._passes import log_prior
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import divergence, gain_of_step, parameter_name

_FLOOR_NOISE = 1e-3  # of the penalty; a floored covariance is known only this well
_ROUNDING = 16  # ulps of the objective
_MANY_ROWS = 3  # for each dimension


class Health(NamedTuple):
    """What one iteration tells the next about the state of the components.

    `collapsed` and `penalty`, (k,), are those of the M-step's `Estimate`. `objective` is the value
    that the stopping rule last saw.
    """

    collapsed: Array
    penalty: Array
    objective: Array


# A streamed fit recognises its checkpoint by a text that holds this name, which must stay as it is.
Health.__name__ = "Progress"


def convergence(
    model: Mixture, improved: Mixture, stats: Statistics, last: Health, recipe: Recipe, tol: Array
) -> tuple[Array, Array, Array]:
    """Return the objective of `model`, the value that stopping watches, and whether to stop."""
    objective = stats.log_likelihood + log_prior(model, recipe)
    gain, level = None if recipe.watches_parameters else _next_gain(model, improved, stats), tol
    if gain is not None:
        # An objective that swings by its rounding would never pass a finer `tol`.
        rounding = _ROUNDING * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
        level = jnp.maximum(tol, rounding / stats.counts.sum())
    watched, converged = levels_off(objective, stats.counts, last, level)
    if recipe.watches_parameters:
        converged = relative_change(model, improved) < tol
    elif gain is not None:
        converged &= gain < tol
    return objective, watched, converged


def _next_gain(model: Mixture, improved: Mixture, stats: Statistics) -> Array | None:
    """Estimate what a step of EM gains for each row, if the family can tell from its parameters.

    To first order, that is the divergence between the two joint distributions of a row and its
    component. It is still exact where a difference of two log-likelihoods is only rounding.
    """
    parts, mass = (model.family, model.components, improved.components), stats.counts.sum()
    if (divergences := divergence(*parts)) is not None:
        within = improved.weights * divergences
    elif (gain := gain_of_step(*parts, stats.sums)) is not None:
        within = improved.weights * gain / mass
    else:
        return None
    if model.membership and improved.membership and stats.mixing:
        between = membership_gain(model.membership, improved.membership, stats.mixing)
        return between / mass + within.sum()
    return (jeffreys(model.weights, improved.weights) + within).sum()


def levels_off(
    objective: Array, counts: Array, previous: Health, tol: Array
) -> tuple[Array, Array]:
    """Return the objective less the cost of variance floors, and whether it has stopped rising."""
    penalty = (counts * previous.penalty).sum()
    objective -= penalty
    gain, worthwhile = objective - previous.objective, tol * counts.sum()
    # EM cannot lose, so a loss that rounding explains means that rounding has taken over.
    rounding = _ROUNDING * jnp.finfo(counts.dtype).eps * jnp.abs(objective) + _FLOOR_NOISE * penalty
    return objective, (gain < worthwhile) & (-gain < worthwhile + rounding) & (tol > 0)


@jit
def m_step(model: Mixture, stats: Statistics, recipe: Recipe) -> tuple[Mixture, Health]:
    """Return the model that maximises the statistics, and which of its components collapsed.

    Parameters that are held keep their values. So do those of an empty component, where the
    family's estimate is not finite.
    """
    # The moments of a component with less weight than this have underflowed.
    empty = stats.counts < jnp.finfo(stats.counts.dtype).eps ** 3 * stats.counts.sum()
    counts = jnp.where(empty, 0, stats.counts)
    family_counts, is_empty = without_noise(model, (counts, empty))
    estimate = model.family.maximize(
        model.components, stats.sums, family_counts, recipe.constraints
    )
    estimate = estimate if isinstance(estimate, Estimate) else Estimate(estimate)

    def settle(path: KeyPath, old: Array, new: Array) -> Array:
        if new.shape[:1] == family_counts.shape:
            new = choose(is_empty, jnp.where(jnp.isfinite(new), new, old), new)
        return recipe.constraints.hold(parameter_name(path), old, new)

    components = jax.tree.map_with_path(settle, model.components, estimate.components)
    sizes = counts if stats.mixing is None else jnp.where(empty, 0, stats.mixing.counts)
    weights, membership = _weights(model, sizes, recipe), _membership(model, stats, recipe)
    model = Mixture(weights, components, model.family, noise=model.noise, membership=membership)
    collapsed = jnp.where(is_empty, jnp.int32(shape_of(model).shape[1]), estimate.collapsed)
    penalty = jnp.zeros_like(family_counts) + estimate.penalty
    collapsed, penalty = zero_for_noise(model, collapsed), zero_for_noise(model, penalty)
    return model, fresh_health(model)._replace(collapsed=collapsed, penalty=penalty)


def flaws(model: Mixture, health: Health, rows: Rows) -> Array:
    """Count the collapsed directions of each component, (k,), for a search that compares models.

    A component with many rows is forgiven one direction that needed a ridge. That is more often a
    truly thin cluster, near the limit of the float type, than an accident.
    """
    is_large = model.weights * rows.n_present.astype(rows.dtype) >= _MANY_ROWS * (rows.d + 1)
    forgiven = (is_large & (health.penalty > 0)).astype(jnp.int32)
    return jnp.maximum(health.collapsed - forgiven, without_noise(model, health.collapsed).min())


def fresh_health(model: Mixture) -> Health:
    """Return the health before any iteration, in which only empty components are collapsed."""
    collapsed = zero_for_noise(model, without_noise(model, model.weights == 0).astype(jnp.int32))
    lowest = jnp.full((), -jnp.inf, model.weights.dtype)
    return Health(collapsed, jnp.zeros_like(model.weights), lowest)


def _weights(model: Mixture, counts: Array, recipe: Recipe) -> Array:
    """Estimate the mixing weights. Those that are not held share what the held ones leave."""
    old = model.weights
    sizes = jnp.sign(counts) if recipe.equal_weights else counts
    if recipe.prior is not None and model.membership is None:
        sizes += zero_for_noise(model, recipe.prior.concentration - 1)
    if "weights" not in recipe.fixed:
        return sizes / sizes.sum()
    held = recipe.fixed["weights"]
    sizes, rest = jnp.where(held, 0, sizes), jnp.maximum(1 - jnp.where(held, old, 0).sum(), 0)
    return jnp.where(held, old, quotient(rest * sizes, sizes.sum(), old))


def _membership(model: Mixture, stats: Statistics, recipe: Recipe) -> Membership | None:
    if model.membership is None:
        return None
    if stats.mixing is None or stats.mixing.gradient is None:
        raise TypeError("stats must come from e_step with this model and its membership.")
    new = improved_membership(model.membership, stats.mixing)
    return choose(jnp.asarray(recipe.fixed.get("membership", False)), model.membership, new)


def relative_change(old: Mixture, new: Mixture) -> Array:
    """Return the largest change in any array of a model, over that array's largest entry."""

    def change(old: Array, new: Array) -> Array:
        return quotient(jnp.abs(new - old).max(), jnp.abs(old).max())

    return jnp.stack(jax.tree.leaves(jax.tree.map(change, old, new))).max()
