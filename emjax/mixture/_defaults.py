"""How hard a fit tries, where the caller leaves that to the family and the size of the table.

The likelihood of a mixture of discrete components, such as latent classes, has long and nearly
level ridges, and optima that differ by less than 1. So such a fit gets momentum, and on a small
table a fine tolerance and more restarts. So does a fit with covariates or groups, whose estimates
are read to several digits. Measurement errors slow EM down, and get the momentum and the tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from emjax._base.given import Given, given_width
from emjax._base.records import is_concrete
from emjax._engine.loop import Stopping, as_stopping
from emjax._engine.problem import Problem
from emjax._engine.restarts import affordable_restarts
from emjax.mixture._family import Family
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import has_free_form, is_discrete
from emjax.mixture._solver import EM
from emjax.mixture._solvers.accelerated import AcceleratedEM

_TOL, _MAX_ITER = 1e-5, 500
_FINE_TOL, _FINE_MAX_ITER = 1e-9, 5000
_SMALL_PASS = 2**21  # operations, n·k·d; beyond it the tolerance grows with their square
_MOST_DISCRETE_RESTARTS = 30
_COST_OF_ERRORS = 16  # columns, for each number of a row's errors


class Effort(NamedTuple):
    """The kind of EM that a fit runs, and when it stops."""

    solver: type[EM]
    stopping: Stopping


def default_restarts(family: Family, n: int, k: int, d: int, given: Given | None = None) -> int:
    """Choose `n_init` for k components and a table of shape (n, d), with what is `given`."""
    d += given_width(given)
    if k == 1 and _is_conditioned(given):
        return 1
    if k > 1 and (is_discrete(family) or _is_conditioned(given)):
        return affordable_restarts(n, k, d, most=_MOST_DISCRETE_RESTARTS)
    return affordable_restarts(n, k, d)


def _is_conditioned(given: Given | None) -> bool:
    """Tell whether the rows have covariates of any kind, or groups."""
    return given is not None and bool(jax.tree.leaves(given.replace(errors=None)))


def effort_for(
    problem: Problem,
    family: Family,
    recipe: Recipe,
    max_iter: ArrayLike | None,
    tol: ArrayLike | None,
    accelerate: bool | None = None,
    history: bool = False,
    progress: bool = False,
) -> Effort:
    """Check the arguments about stopping and momentum, and fill in those that are None."""
    rows = problem.rows
    is_thorough = problem.k > 1 and is_discrete(family)
    is_thorough |= rows.given is not None and has_free_form(family)
    is_thorough &= tol is None
    is_thorough &= not (recipe.hard or recipe.watches_parameters)
    accelerate = is_thorough if accelerate is None else accelerate
    is_thorough &= bool(accelerate)
    if max_iter is None:
        max_iter = _FINE_MAX_ITER if is_thorough else _MAX_ITER
    stopping = as_stopping(max_iter, _TOL if tol is None else tol, history, rows.dtype, progress)
    if is_thorough:
        has_errors = rows.given is not None and rows.given.errors is not None
        width = given_width(rows.given) * (_COST_OF_ERRORS if has_errors else 1)
        growth = (rows.n * problem.k * (rows.d + width) / _SMALL_PASS) ** 2
        fine = np.asarray(min(_FINE_TOL * max(growth, 1), _TOL), rows.dtype)
        # A caller who allows few updates would otherwise get a warning for a good fit.
        xp = np if is_concrete(stopping) else jnp
        tol = xp.where(xp.asarray(stopping.max_iter) < _MAX_ITER, stopping.tol, fine)
        stopping = as_stopping(max_iter, tol, history, rows.dtype, progress)
    return Effort(AcceleratedEM if accelerate else EM, stopping)
