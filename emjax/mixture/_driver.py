"""From checked arguments to a fitted mixture: restarts and the report."""

import functools
from collections.abc import Callable

import jax
from jax import Array
from jax.tree_util import Partial

from emjax._base.control import jit
from emjax._base.records import all_finite, nan_unless
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_fit, on_devices
from emjax._engine.implicit import implicitly
from emjax._engine.loop import Run, Stopping, finalize
from emjax._engine.problem import Problem, make_problem
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.hardware import warn_if_slow
from emjax.kmeans import KMeans
from emjax.mixture._em import Progress, em
from emjax.mixture._family import Family
from emjax.mixture._implicit import near
from emjax.mixture._model import Mixture, MixtureFit
from emjax.mixture._noise import for_users
from emjax.mixture._passes import evaluate
from emjax.mixture._recipe import Recipe, rows_to_fit, weighted_for
from emjax.mixture._spares import most_components, trimmed_fit
from emjax.mixture._start.first_model import STARTS, as_given, starter

Init = str | Data | Mixture | KMeans | Callable[[Array, Array, int], Data | Mixture | KMeans]

EM = Partial(em)


def as_problem(
    key: Array,
    x: Data,
    k: int,
    family: Family,
    init: Init,
    sample_weight: Data,
    missing: str = "raise",
    parallel: bool = False,
    n_rows: int | None = None,
) -> tuple[Problem, Family]:
    parallel = parallel and not callable(init)
    family, rows = rows_to_fit(family, x, sample_weight, missing, parallel, n_rows)
    problem = make_problem(key, rows, k, init, STARTS, functools.partial(as_given, family))
    warn_if_slow(rows.n, problem.k, rows.d)
    return problem, family


def first_model(problem: Problem, family: Family, recipe: Recipe) -> Mixture:
    model, valid = _first_model(problem, family, recipe)
    raise_unless(valid, problem.rows, problem.k, init=problem.start, prior=recipe)
    return model


def fit_mixture(
    problem: Problem,
    family: Family,
    recipe: Recipe,
    stopping: Stopping,
    n_init: int | None,
    solver: Partial = EM,
) -> MixtureFit:
    """Run `solver` from each start, keep the best fit, and raise or warn if that failed.

    `solver` has the arguments and the result of `em`.
    """
    most = most_components(problem, family) if solver is EM and recipe.labels is None else None
    # A prior would give weight to spare components, and their parameters would be watched.
    has_spares = problem.start.method and recipe.prior is None and not recipe.watches_parameters
    has_spares = has_spares and not recipe.noise
    launch = functools.partial(launch_fit, most_clusters=most, has_spares=bool(has_spares))
    restarts = problem.restarts(n_init)
    result = launch(best_fit, problem, recipe, stopping, solver, n_init=restarts, family=family)
    result = trimmed_fit(result, problem.rows.n, problem.k)
    raise_or_warn(result, trimmed(result.model.weights, problem.k), problem.rows, problem.start)
    return result


def make_result(
    run: Run[Mixture, Progress], rows: Rows, recipe: Recipe, factor: Array
) -> tuple[MixtureFit, tuple[Array, Array]]:
    """Return the fit of one restart, and the two costs that rank it, the weightier first."""
    totals, labels = evaluate(run.model, rows, recipe)
    scaled, history = jax.tree.map(lambda value: value / factor, (totals, run.history))
    scores, collapsed = (scaled.log_likelihood, scaled.objective), run.memory.collapsed
    labels = for_users(run.model, labels)
    fit = MixtureFit(run.model, labels, *scores, run.n_iter, run.status, collapsed > 0, history)
    # Collapse makes the likelihood as large as the floor allows, so it is judged first.
    return finalize(fit, fit.objective), (collapsed.sum(), -totals.objective)


@functools.partial(jit, static_argnames="family")
def _first_model(problem: Problem, family: Family, recipe: Recipe) -> tuple[Mixture, Array]:
    rows, _ = weighted_for(recipe, problem.rows)
    model, _, valid = starter(problem, rows, family, recipe)(problem.key)
    valid &= all_finite(model)
    return nan_unless(valid, model), valid


@functools.partial(jit, static_argnames=("family", "n_init"))
def best_fit(
    problem: Problem,
    recipe: Recipe,
    stopping: Stopping,
    solver: Partial,
    *,
    family: Family,
    n_init: int,
) -> MixtureFit:
    # These are arguments, and not captured, so that derivatives and devices can replace them.
    def best_restart(
        n_init: int, problem: Problem, recipe: Recipe, stopping: Stopping, solver: Partial
    ) -> MixtureFit:
        rows, factor = weighted_for(recipe, problem.rows)
        begin = starter(problem, rows.exact, family, recipe)

        def attempt(key: Array) -> tuple[MixtureFit, tuple[Array, Array]]:
            model, progress, valid = begin(key)
            run = solver(model, progress, rows, recipe, stopping, valid & stopping.valid)
            return make_result(run, rows, recipe, factor)

        return problem.best_of(attempt, n_init, rows.n * problem.k * rows.d)

    return implicitly(on_devices(best_restart, n_init), near)(problem, recipe, stopping, solver)
