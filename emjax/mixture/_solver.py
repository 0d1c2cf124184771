"""EM as a solver, on which the other ways to fit a mixture are built."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import jit
from emjax._base.given import Given
from emjax._base.records import all_finite, nan_unless, record, static
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_fit
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run, Stopping
from emjax._engine.problem import Problem, make_problem
from emjax._engine.restarts import Restarts
from emjax._engine.solver import Solver, State
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax._kernels.hardware import warn_if_slow
from emjax.kmeans import KMeans
from emjax.mixture._conditional.flaws import (
    coefficient_flaws,
    has_coefficients,
    warn_about_coefficients,
)
from emjax.mixture._conditional.reading import check_enough_groups
from emjax.mixture._em import Health, convergence, m_step
from emjax.mixture._empty import holds_rows
from emjax.mixture._family import Family
from emjax.mixture._implicit import near
from emjax.mixture._model import Mixture, MixtureFit
from emjax.mixture._noise import for_users
from emjax.mixture._passes import e_step, evaluate
from emjax.mixture._recipe import Recipe, rows_to_fit, weighted_for
from emjax.mixture._start.conditional import check_start
from emjax.mixture._start.first_model import STARTS, Starter, as_given, starter
from emjax.mixture._start.partition import count_copies
from emjax.mixture._work import work_of_em

Init = str | Data | Mixture | KMeans | Callable[[Array, Array, int], Data | Mixture | KMeans]


def as_problem(
    key: Array,
    x: Data,
    k: int,
    family: Family,
    init: Init,
    sample_weight: Data | None,
    missing: str = "auto",
    parallel: bool = False,
    n_rows: int | None = None,
    given: Mapping[str, Any] | Given | None = None,
) -> tuple[Problem, Family]:
    parallel = parallel and not callable(init)
    family, rows = rows_to_fit(family, x, sample_weight, missing, parallel, n_rows, init, given)
    check_start(family, init)
    problem = make_problem(key, rows, k, init, STARTS, functools.partial(as_given, family))
    check_enough_groups(rows, problem.k)
    warn_if_slow(rows.n, problem.k, rows.d)
    return problem, family


@record
class MixtureProblem(Problem):
    """A problem whose weights were multiplied by `factor`; `begin` starts a restart."""

    _: dataclasses.KW_ONLY
    factor: Array | float
    begin: Starter


@record
class EM(Solver[MixtureProblem]):
    """Alternate the two steps until the mean objective, or the model, changes by under `tol`.

    When a run has ended, its memory is a `Health`, also in the subclasses.
    """

    family: Family = static()
    recipe: Recipe

    def prepare(self, problem: Problem) -> MixtureProblem:
        rows, factor = weighted_for(self.recipe, problem.rows)
        begin = starter(problem, rows.exact, self.family, self.recipe)
        return problem.extended(MixtureProblem, rows=rows, factor=factor, begin=begin)

    def start(self, key: Array, problem: MixtureProblem) -> State:
        model, health, valid = problem.begin(key)
        return self.state_at(model, health, problem)._replace(valid=valid)

    def state_at(self, model: Mixture, health: Health, problem: MixtureProblem) -> State:
        """Make the state from which the steps improve a model."""
        return State(model, memory=health)

    def step(self, state: State, problem: MixtureProblem) -> State:
        model, recipe, tol = state.model, self.recipe, problem.stopping.tol
        stats = e_step(model, problem.rows, recipe)
        improved, health = m_step(model, stats, recipe)
        objective, watched, done = convergence(model, improved, stats, state.memory, recipe, tol)
        return State(improved, objective, health._replace(objective=watched), done)

    def result(self, run: Run, problem: MixtureProblem) -> tuple[Any, tuple[Array, ...]]:
        totals, labels = evaluate(run.model, problem.rows, self.recipe)
        scaled, history = jax.tree.map(lambda value: value / problem.factor, (totals, run.history))
        scores, collapsed = (scaled.log_likelihood, scaled.objective), run.memory.collapsed
        labels, undetermined = for_users(run.model, labels), None
        if has_coefficients(run.model):
            rows = problem.rows
            stats = e_step(run.model, rows, self.recipe)
            is_short, undetermined = coefficient_flaws(run.model, stats, rows, count_copies(rows))
            collapsed = jnp.maximum(collapsed, is_short.astype(collapsed.dtype))
        fit = MixtureFit(
            run.model, labels, *scores, run.n_iter, run.status, collapsed > 0, history, undetermined
        )
        # Collapse makes the likelihood as large as the floor allows, so it is judged first.
        return fit, (collapsed.sum(), -totals.objective)

    def improve(
        self, model: Mixture, health: Health, rows: Rows, stopping: Stopping, valid: Array
    ) -> Run[Mixture, Health]:
        """Run the steps from a model inside another solver, on rows that are ready."""
        bare = Problem.of(rows).replace(stopping=stopping, valid=valid)
        problem = bare.extended(MixtureProblem, factor=1.0, begin=None)
        return self.run_from(self.state_at(model, health, problem)._replace(valid=valid), problem)

    def _work(self, problem: Problem) -> Work:
        return work_of_em(
            problem, self.family, self.recipe, "plain" if type(self) is EM else "other"
        )

    def _report(self, fit: Any, problem: Problem) -> None:
        raise_or_warn(fit, holds_rows(fit, problem.rows, self.recipe), problem.rows, problem.start)
        warn_about_coefficients(fit)

    _fixed_point = staticmethod(near)


def first_model(problem: Problem, family: Family, recipe: Recipe) -> Mixture:
    """Return the model that the first restart starts from."""
    model, valid = launch_fit(_first_model, Work(), problem, 1, EM(family, recipe))
    raise_unless(valid, problem.rows, problem.k, init=problem.start, prior=recipe)
    return model


@jit
def _first_model(problem: Problem, _: Restarts, solver: EM) -> tuple[Mixture, Array]:
    model, _health, valid = solver.prepare(problem).begin(problem.key)
    valid &= all_finite(model)
    return nan_unless(valid, model), valid
