"""Escape local optima by moving components from where they help least to where they help most.

A trial splits a few components, runs EM, merges as many pairs, and runs EM again; it is kept if the
objective rose (after Ueda et al., 2000).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.control import cond
from emjax._base.records import all_finite, choose, record
from emjax._base.rows import Rows
from emjax._base.status import Status, succeeded
from emjax._engine.loop import Run, Stopping
from emjax._engine.solver import State
from emjax._kernels.random.keys import split
from emjax._kernels.short_axis import posterior
from emjax.mixture._em import Health, flaws, fresh_health
from emjax.mixture._model import Mixture
from emjax.mixture._noise import without_noise
from emjax.mixture._passes import evaluate, row_query
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import coupled_names
from emjax.mixture._solver import EM, MixtureProblem
from emjax.mixture._solvers.moves import merge_pairs, settled, split_best

_MOST_MOVES, _GROWN_UPDATES = 8, 20
_LEAST_PATIENCE, _MOST_PATIENCE = 10, 20  # trials without a gain; k / 2 of them, between these
_WORTHWHILE = 10  # times tol

_signal_shares = row_query(lambda log_joint: posterior(log_joint)[0][:-1].sum(0))


class _Search(NamedTuple):
    """The state of the search.

    `health`, `objective` and `status` are those of the best model so far. `failures` counts the
    trials since the last worthwhile gain, and is -1 before the first trial.
    """

    key: Array
    health: Health
    objective: Array
    status: Array
    failures: Array


@record
class SplitMerge(EM):
    """Search by splitting and merging. The first trial moves nothing, and only settles the start.

    Attributes:
        inner: The solver that settles each trial.
    """

    inner: EM

    def state_at(self, model: Mixture, health: Health, problem: MixtureProblem) -> State:
        search = _Search(problem.key, health, health.objective, jnp.int32(0), jnp.int32(-1))
        return State(model, memory=search)

    def step(self, state: State, problem: MixtureProblem) -> State:
        best, search, rows, recipe = state.model, state.memory, problem.rows, self.recipe
        k, stopping = problem.k, problem.stopping
        key, move_key = split(search.key)
        is_first = search.failures < 0
        start = best
        if k > 1:
            start = cond(
                is_first,
                lambda: best,
                lambda: _moved(move_key, best, rows, recipe, stopping, search.failures),
            )
        begun = choose(is_first, search.health, fresh_health(start))
        settling = stopping.inner(stopping.max_iter)
        run = self.inner.improve(start, begun, rows, settling, jnp.bool_(True))
        objective = evaluate(run.model, rows, recipe)[0].objective
        fewer = (flaws(best, search.health, rows) - flaws(run.model, run.memory, rows)).sum()
        gain = jnp.where(
            fewer == 0, objective - search.objective, fewer.astype(rows.dtype) * jnp.inf
        )
        is_sound = succeeded(run.status) & jnp.isfinite(objective)
        is_worthwhile = is_sound & (gain > _WORTHWHILE * stopping.tol * rows.weights.sum())
        failures = jnp.where(is_first | is_worthwhile, 0, search.failures + 1)
        new = run.model, _Search(search.key, run.memory, objective, run.status, failures)
        kept, after = choose(is_first | (is_sound & (gain > 0)), new, (best, search))
        before = jnp.where(is_first, evaluate(best, rows, recipe)[0].objective, search.objective)
        patience = min(max(_LEAST_PATIENCE, k // 2), _MOST_PATIENCE)
        is_over = (failures >= patience) | (k == 1) | ~succeeded(after.status)
        return State(kept, before, after._replace(key=key, failures=failures), is_over)

    def run_from(self, state: State, problem: MixtureProblem) -> Run:
        run = super().run_from(state, problem)
        status = jnp.where(run.status == Status.CONVERGED.value, run.memory.status, run.status)
        return dataclasses.replace(run, memory=run.memory.health, status=status)


def _moved(
    key: Array, model: Mixture, rows: Rows, recipe: Recipe, stopping: Stopping, failures: Array
) -> Mixture:
    """Split a few components and merge as many pairs, which gives EM a new start.

    The moves are judged by the plain likelihood, without any prior, of the rows that are not noise.
    """
    signal = Mixture(without_noise(model, model.weights), model.components, model.family)
    k, share, plain = len(signal.weights), signal.weights.sum(), Recipe(recipe.reg_covar)
    if model.noise is not None:
        rows = rows.replace(weight=rows.weights * rows.masked(_signal_shares(model, rows)))
    signal = dataclasses.replace(signal, weights=signal.weights / share)
    most = max(1, min(_MOST_MOVES, k // 2))
    # Now and then a split may not be taken back, since a merge can look worse than it ends.
    is_forced, count = (
        failures % 3 == 1,
        jnp.array([most, 1, min(2, most)], jnp.int32)[failures % 3],
    )
    split_key, merge_key = split(key)
    grown, parents = split_best(split_key, signal, rows, plain, most, count)
    grown, health = settled(grown, rows, plain, _GROWN_UPDATES, stopping.tol)
    moved = merge_pairs(
        merge_key, grown, flaws(grown, health, rows), rows, plain, parents, ~is_forced
    )
    weights = model.weights.at[:k].set(share * moved.weights)
    moved = dataclasses.replace(model, weights=weights, components=moved.components)
    if coupled_names(model.family):
        # Pieces of several models need not meet constraints between components; an M-step does.
        moved = settled(moved, rows, recipe, 1, stopping.tol)[0]
    return choose(all_finite(moved), moved, model)
