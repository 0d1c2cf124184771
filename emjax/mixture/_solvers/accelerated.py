"""EM with momentum, which takes back any step that would lower the objective.

On overlapping Gaussians this needed half the passes of SQUAREM or of Anderson's method. It also
takes no second differences, which float32 would drown.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath

from emjax._base.records import all_finite, choose
from emjax._base.rows import Rows
from emjax._engine.loop import Run, Stopping, iterate
from emjax.mixture._em import Progress, convergence, m_step
from emjax.mixture._model import Mixture
from emjax.mixture._passes import e_step
from emjax.mixture._queries.parameters import constrain, unconstrain
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import parameter_name

_OVERSHOOT = 0.7  # of EM's own step; below 1, it cannot make the fastest directions diverge


class _Momentum(NamedTuple):
    """The loop's model is always EM's step from the last point that was kept.

    Attributes:
        ahead: The point to try next.
        streak: How many points in a row were kept, less a penalty for those that were not.
        plain: Whether `ahead` is that model itself, which needs no check.
        calm: Whether the last gain was below `tol`.
    """

    ahead: Mixture
    progress: Progress
    objective: Array
    streak: Array
    plain: Array
    calm: Array


def accelerated_em(
    model: Mixture, progress: Progress, rows: Rows, recipe: Recipe, stopping: Stopping, valid: Array
) -> Run[Mixture, Progress]:
    """Run EM with momentum. The arguments are those of `em`, and an update is still one pass."""

    def step(safe: Mixture, state: _Momentum) -> tuple[Mixture, _Momentum, Array, Array]:
        tried, last = state.ahead, state.progress
        stats = e_step(tried, rows, recipe)
        new, progress = m_step(tried, stats, recipe)
        objective, watched, calm = convergence(tried, new, stats, last, recipe, stopping.tol)
        progress = progress._replace(objective=watched)
        # A leap may also gain by emptying a component or collapsing one, which EM would not have.
        sound = all_finite(new) & (progress.collapsed <= last.collapsed).all()
        kept = state.plain | (sound & (progress.objective >= last.objective))
        streak = state.streak + 1
        ahead = _extrapolated(new, safe, tried, streak / (streak + 2), recipe)
        forward = new, _Momentum(ahead, progress, objective, streak, jnp.bool_(False), calm)
        back = safe, state._replace(ahead=safe, streak=state.streak // 4, plain=jnp.bool_(True))
        following, after = choose(kept, forward, back)
        return following, after, after.objective, kept & calm & (state.calm | state.plain)

    still = jnp.zeros((), rows.dtype)
    start = _Momentum(model, progress, still, still, jnp.bool_(True), jnp.bool_(False))
    run = iterate(step, model, start, stopping, valid)
    return Run(run.model, run.memory.progress, run.n_iter, run.status, run.history)


def _extrapolated(
    new: Mixture, old: Mixture, origin: Mixture, momentum: Array, recipe: Recipe
) -> Mixture:
    """Return the model to try next, which lies beyond `new` in the free form of the parameters.

    `new` is EM's step from `origin`, and `old` was the result of the step before that.
    """

    def beyond(new: Array, old: Array, origin: Array) -> Array:
        return new + momentum * (new - old) + _OVERSHOOT * (new - origin)

    def held(path: KeyPath, kept: Array, moved: Array) -> Array:
        if parameter_name(path) == "weights" and "weights" in recipe.fixed:
            return kept
        return recipe.constraints.hold(parameter_name(path), kept, moved)

    three = jax.tree.map(lambda *leaves: jnp.stack(leaves), new, old, origin)
    three = dataclasses.replace(three, noise=None)
    ahead = constrain(jax.tree.map(lambda free: beyond(*free), jax.vmap(unconstrain)(three)))
    weights = jnp.where(new.weights > 0, ahead.weights, 0)
    ahead = dataclasses.replace(ahead, weights=weights, noise=new.noise)
    return jax.tree.map_with_path(held, new, ahead)
