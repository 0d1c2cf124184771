"""A fitted mixture as a fixed point of EM, for its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import KeyPath

from emjax._base.records import choose
from emjax._base.rows import Rows
from emjax._base.shards import across
from emjax._engine.implicit import FixedPoint
from emjax._engine.problem import Problem
from emjax.mixture._conditional.membership import from_standard, to_standard
from emjax.mixture._em import m_step
from emjax.mixture._model import Mixture, MixtureFit, Statistics
from emjax.mixture._passes import e_step, evaluate
from emjax.mixture._recipe import Recipe, weighted_for
from emjax.mixture._shortcuts import aligned, has_free_form, is_shared, parameter_name, step_sizes

_Parameters = tuple[Array, Any, Any]  # the weights, the family's parameters, and any membership


def near(fit: MixtureFit) -> FixedPoint:
    """Describe the fit as a fixed point of one step of EM, from which its derivatives follow.

    The state of that step holds the weights and the parameters. If the family can `unconstrain`
    them, they are free numbers divided by their step sizes, which keeps the equation well scaled.
    """
    family, alive = fit.model.family, fit.model.weights > 0
    is_free = has_free_form(family)
    units = lax.stop_gradient(step_sizes(family, fit.model.components)) if is_free else None

    def state_of(model: Mixture) -> _Parameters:
        parameters = model.components
        parameters = (
            parameters
            if units is None
            else jax.tree.map(jnp.divide, family.unconstrain(parameters), units)
        )
        return model.weights, parameters, model.membership and to_standard(model.membership)

    def model_of(state: _Parameters, problem: Problem, recipe: Recipe) -> Mixture:
        weights, parameters, membership = state
        parameters = (
            parameters
            if units is None
            else family.constrain(jax.tree.map(jnp.multiply, parameters, units))
        )
        noise, membership = (
            lax.stop_gradient(fit.model.noise),
            membership and from_standard(membership),
        )
        model = Mixture(weights, parameters, family, noise=noise, membership=membership)

        # EM leaves these as they are, which would make the equation singular.
        def pinned(path: KeyPath, leaf: Array, given: Array) -> Array:
            if parameter_name(path[:1]) == "noise":
                return leaf
            if not is_shared(family, path):
                leaf = choose(alive[: len(leaf)], leaf, lax.stop_gradient(leaf))
            return recipe.constraints.hold(parameter_name(path), given, leaf)

        return jax.tree.map_with_path(pinned, model, problem.start.given if recipe.fixed else model)

    def step(state: _Parameters, problem: Problem, solver: Any, *_: object) -> _Parameters:
        recipe, rows = solver.recipe, problem.rows
        model = model_of(state, problem, recipe)
        stats = across(rows.shards, _statistics, model, rows, recipe)
        new = m_step(model, stats, recipe)[0]
        parameters = aligned(family, new.components, lax.stop_gradient(fit.model.components))
        return state_of(dataclasses.replace(new, components=parameters))

    def describe(state: _Parameters, problem: Problem, solver: Any, *_: object) -> MixtureFit:
        recipe, rows = solver.recipe, problem.rows
        model = model_of(state, problem, recipe)
        totals = across(rows.shards, lambda *local: evaluate(*local)[0], model, rows, recipe)
        return dataclasses.replace(
            fit, model=model, log_likelihood=totals.log_likelihood, objective=totals.objective
        )

    return FixedPoint(state_of(fit.model), step, describe)


def _statistics(model: Mixture, rows: Rows, recipe: Recipe) -> Statistics:
    return e_step(model, weighted_for(recipe, rows.exact)[0], recipe)
