"""A start for discrete and directional components: a random model, annealed if the rows are wide.

Where a component has many parameters for each of its rows, as with documents, a row's own share in
the estimate holds it in whichever component it began in. Soft responsibilities let the rows move
until the components have found what they have in common (after Ueda and Nakano, 1998).
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop
from emjax._base.rows import Rows
from emjax._engine.problem import Problem
from emjax._kernels.centers.missing import column_moments
from emjax._kernels.random.keys import gumbel, split, uniform
from emjax.mixture._em import m_step
from emjax.mixture._family import Family
from emjax.mixture._gaussian.floors import usable_variances
from emjax.mixture._model import Mixture
from emjax.mixture._passes import evaluate, tempered_e_step
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import step_sizes
from emjax.mixture._start.partition import clusters_used, softened

_STEPS = 50
_FIRST_SHARPNESS, _LAST_SHARPNESS = 0.7, 1.5
_WIDE = 50  # parameters of one component
_AMPLE_ROWS = 64  # for each parameter


def is_wide(family: Family, d: int) -> bool:
    """Tell whether a component has so many parameters that annealing repays its compile time."""
    return family.n_parameters(1, d) >= _WIDE


def has_few_rows(problem: Problem, family: Family) -> Array:
    """Tell whether the rows are so few that each has a hold on its component's parameters."""
    rows = problem.rows
    each = float(_AMPLE_ROWS * family.n_parameters(1, rows.d))
    return rows.n_present.astype(rows.dtype) < each * clusters_used(problem).astype(rows.dtype)


def random_partition(key: Array, problem: Problem, rows: Rows, family: Family) -> Array:
    """Label the rows by a random model. It does not depend on their order or on their number."""
    rows, k = lax.stop_gradient(rows.replace(scale=None)), problem.k
    weights = (jnp.arange(k, dtype=jnp.int32) < clusters_used(problem)).astype(rows.dtype)
    means, variances = column_moments(rows)
    alike = family.around(jnp.broadcast_to(means, (k, rows.d)), usable_variances(variances))
    free, structure = jax.tree.flatten(family.unconstrain(alike))
    sizes = jax.tree.leaves(step_sizes(family, alike))
    moved = [
        leaf + size * gumbel(uniform(leaf_key, *leaf.shape)).astype(rows.dtype)
        for leaf, size, leaf_key in zip(free, sizes, split(key, len(free)), strict=True)
    ]
    components = family.constrain(jax.tree.unflatten(structure, moved))
    model = softened(Mixture(weights / weights.sum(), components, family), problem)
    if is_wide(family, rows.d):
        model = _annealed(model, rows, problem)
    return evaluate(model, rows, Recipe())[1]


def _annealed(model: Mixture, rows: Rows, problem: Problem) -> Mixture:
    """Run EM with responsibilities that grow sharper, and with the weights held."""

    def step(number: Array, model: Mixture) -> Mixture:
        done = jnp.asarray(number, rows.dtype) / (_STEPS - 1)
        sharpness = _FIRST_SHARPNESS * (_LAST_SHARPNESS / _FIRST_SHARPNESS) ** done
        new, _ = m_step(model, tempered_e_step(model, rows, sharpness), Recipe())
        return softened(dataclasses.replace(model, components=new.components), problem)

    return fori_loop(0, _STEPS, step, model)
