"""The one driver: it runs a `Solver` on a `Problem`, with restarts, on the devices of the rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import jit
from emjax._base.fits import with_log
from emjax._base.process import ONLY_CPU
from emjax._base.shards import across, is_under_mesh
from emjax._engine.compile.launch import launch_fit
from emjax._engine.implicit import FixedPoint, implicitly
from emjax._engine.loop import Run, Stopping, finalize
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.restarts import Best, Restarts
from emjax._engine.solver import Fit, Solver
from emjax._kernels.dispatch import by_platform


def solve(solver: Solver, problem: Problem, stopping: Stopping, n_init: int | None) -> Any:
    """Return the best of `n_init` restarts. Outside a trace, a poor one raises or warns."""
    fit = solve_quietly(solver, problem, stopping, n_init)
    solver._report(fit, problem)
    return fit


def solve_quietly(solver: Solver, problem: Problem, stopping: Stopping, n_init: int | None) -> Any:
    """Do as `solve` does, but leave it to the caller to read the status."""
    problem = problem.replace(stopping=stopping)
    count = count_restarts(problem, n_init)
    work, shown = solver._work(problem), stopping.progress
    fit, objectives, _ = launch_fit(
        best_fit, work, problem, count, solver, spreads=work.spreads and not shown, progress=shown
    )
    return with_log(fit, objectives, count, problem.rows.weight, problem.rows.n)


@jit
def best_fit(problem: Problem, restarts: Restarts, solver: Solver) -> Best:
    """Run the restarts of a solver, and return the best. This is the program of every fit."""
    if solver._fixed_point is Solver._fixed_point:
        return _on_devices(problem, solver, restarts)
    near = functools.partial(_fixed_point, type(solver))
    return implicitly(_on_any_platform, near)(problem, solver, restarts)


def _fixed_point(kind: type[Solver], found: Best) -> FixedPoint:
    """Describe a fit for its derivatives. The objectives of its restarts get none."""
    point = kind._fixed_point(found.fit)
    return point._replace(describe=lambda *given: found._replace(fit=point.describe(*given)))


def _on_any_platform(problem: Problem, solver: Solver, restarts: Restarts) -> Any:
    """Group the restarts for the platform that the program is lowered for, which may be open."""
    is_open = jax.default_backend() == "cpu" and not ONLY_CPU.value
    is_alone = problem.rows.shards.mesh is None and not is_under_mesh()
    if restarts.count == 1 or not (is_open and is_alone):
        return _on_devices(problem, solver, restarts)

    def on_cpu(problem: Problem, solver: Solver, restarts: Restarts) -> Best:
        fit, objectives, _ = _on_devices(problem, solver, restarts)
        return Best(fit, objectives[: restarts.count])  # both platforms must give the same arrays

    def on_accelerator(problem: Problem, solver: Solver, restarts: Restarts) -> Best:
        return _on_devices(problem, solver, restarts.for_accelerator())

    return by_platform(on_cpu, on_accelerator, problem, solver, restarts)


def _on_devices(problem: Problem, solver: Solver, restarts: Restarts) -> Any:
    return across(problem.rows.shards, _best_restart, problem, solver, restarts)


def _best_restart(problem: Problem, solver: Solver, restarts: Restarts) -> Any:
    prepared = solver.prepare(problem.requiring(problem.stopping.valid))
    attempt = functools.partial(_attempt, solver, prepared)
    return restarts.best(attempt, problem.key, problem.rows, problem.k)


def _attempt(solver: Solver, problem: Problem, key: Array) -> tuple[Any, tuple[Array, ...]]:
    """Run one restart, and return its fit and its costs."""
    run = solver.run(key, problem)
    found = solver.result(run, problem)
    fit, costs = found if isinstance(found, tuple) else (found, None)
    if isinstance(fit, Fit):
        fit = _completed(fit, run, problem)
    objective = getattr(fit, "objective", jnp.zeros((), problem.rows.dtype))
    if costs is None:
        costs = (-objective if solver.maximizes else objective,)
    return finalize(fit, objective), costs


def _completed(fit: Fit, run: Run, problem: Problem) -> Fit:
    """Fill in the fields that the solver left to the engine."""
    ending = {"n_iter": run.n_iter, "status": run.status, "history": run.history}
    return dataclasses.replace(
        jax.tree.map(jnp.asarray, fit),
        labels=jnp.where(problem.rows.present, fit.labels, -1).astype(jnp.int32),
        objective=jnp.asarray(fit.objective, problem.rows.dtype),
        **{name: value for name, value in ending.items() if getattr(fit, name) is None},
    )
