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

from emjax._base.records import all_finite, choose, record
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run
from emjax._engine.problem import Problem
from emjax._engine.solver import State
from emjax.mixture._em import Health
from emjax.mixture._model import Mixture
from emjax.mixture._queries.parameters import constrain, unconstrain
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import parameter_name
from emjax.mixture._solver import EM, MixtureProblem
from emjax.mixture._work import work_of_em

_OVERSHOOT = 0.7  # of EM's own step; below 1, it cannot make the fastest directions diverge
_ROUNDING = 2  # ulps of the objective; were such a loss refused, momentum would die on a ridge


class _Momentum(NamedTuple):
    """The loop's model is always EM's step from the last point that was kept.

    Attributes:
        ahead: The point to try next.
        streak: How many points in a row were kept, less a penalty for those that were not.
        plain: Whether `ahead` is that model itself, which needs no check.
        calm: Whether the last gain was below `tol`.
    """

    ahead: Mixture
    health: Health
    objective: Array
    streak: Array
    plain: Array
    calm: Array


@record
class AcceleratedEM(EM):
    """EM with momentum. An update is still one pass over the rows."""

    def state_at(self, model: Mixture, health: Health, problem: MixtureProblem) -> State:
        still, plain, calm = jnp.zeros((), problem.rows.dtype), jnp.bool_(True), jnp.bool_(False)
        return State(model, memory=_Momentum(model, health, still, still, plain, calm))

    def step(self, state: State, problem: MixtureProblem) -> State:
        safe, momentum = state.model, state.memory
        tried, last = momentum.ahead, momentum.health
        new, objective, health, calm, _ = super().step(State(tried, memory=last), problem)
        # A leap may also gain by emptying a component or collapsing one, which EM would not have.
        sound = all_finite(new) & (health.collapsed <= last.collapsed).all()
        rounding = _ROUNDING * jnp.finfo(objective.dtype).eps * jnp.abs(health.objective)
        kept = momentum.plain | (sound & (health.objective >= last.objective - rounding))
        streak = momentum.streak + 1
        ahead = _extrapolated(new, safe, tried, streak / (streak + 2), self.recipe)
        forward = _Momentum(ahead, health, objective, streak, jnp.bool_(False), calm)
        back = momentum._replace(ahead=safe, streak=momentum.streak // 4, plain=jnp.bool_(True))
        following, after = choose(kept, (new, forward), (safe, back))
        converged = kept & calm & (momentum.calm | momentum.plain)
        return State(following, after.objective, after, converged)

    def run_from(self, state: State, problem: MixtureProblem) -> Run:
        run = super().run_from(state, problem)
        return dataclasses.replace(run, memory=run.memory.health)

    def _work(self, problem: Problem) -> Work:
        return work_of_em(problem, self.family, self.recipe, "momentum")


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
    weights = weights if new.membership is None else new.weights
    ahead = dataclasses.replace(ahead, weights=weights, noise=new.noise)
    return jax.tree.map_with_path(held, new, ahead)
