"""Describing the program of a mixture's fit, so that the engine can choose how to compile it."""

from typing import Literal

import numpy as np

from emjax._base.given import given_width
from emjax._base.records import is_readable
from emjax._engine.compile.policy import Work
from emjax._engine.problem import Problem
from emjax._kernels.linear import SMALL_COUNT
from emjax.mixture._family import Family
from emjax.mixture._gaussian.covariance import Dense
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._overrides import built_in_class, shortcut
from emjax.mixture._recipe import Recipe
from emjax.mixture._shortcuts import is_discrete, starts_by_chance
from emjax.mixture._spares import covariance_entries
from emjax.mixture._start.annealing import is_wide
from emjax.mixture.families._counts import OfCounts
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.regression import Regression

_MEDIUM_TABLE = 2**17  # numbers, which a start may read in plain JAX with light optimisation
_SMALL_TABLE = 2**12  # or with none
_SMALL_MODEL = 2**9  # parameters, which each M-step may update with none
_TINY_TABLE = 2**10  # the limit for none, where spare components slow each M-step down
_SMALL_PASS = 2**17  # operations, n·k·d, up to which full optimisation gains nothing
_NATIVE_STARTS = None, "auto", "kmeans", "k-means++"

Steps = Literal["plain", "momentum", "other"]


def work_of_em(problem: Problem, family: Family, recipe: Recipe, steps: Steps) -> Work:
    """Describe a fit whose steps are EM's, EM's with momentum, or those of another solver."""
    rows, k = problem.rows, problem.k
    is_small = not rows.is_sparse and rows.n * k * rows.d <= _SMALL_PASS
    if rows.given is not None:
        has_one_pass = rows.given.groups is None and rows.given.membership is None
        in_passes = has_one_pass and isinstance(family, Regression) and not rows.gaps
        is_light = in_passes and rows.n * (rows.d + given_width(rows.given)) <= _SMALL_TABLE
        size = k * (rows.d + given_width(rows.given))
        return Work(in_passes, is_light, restart_size=size, is_uneven=True, spreads=is_small)
    work, entries = Work.on_rows(problem), covariance_entries(family, rows.d)
    # Gaps, known labels and other seedings loop over the rows in plain JAX.
    if not rows.gaps and recipe.labels is None and problem.start.method in _NATIVE_STARTS:
        if entries and steps == "plain":
            work = Work.on_gaussians(problem, entries)
            work = work.replace(takes_spares=_ignores_spares(problem, recipe))
        elif steps != "other" and shortcut(family, "_native_step") and not rows.is_sparse:
            work = _with_native_step(problem, family, recipe).replace(is_tiny=work.is_tiny)
    is_dense = isinstance(family, Elliptical) and isinstance(family._structure.form, Dense)
    return work.replace(
        is_small=is_small,
        is_uneven=is_discrete(family),
        spreads=not recipe.noise,  # the search for noise is costly, and the restarts share it
        restart_size=k * rows.d,
        remedy="Pass covariance='diag', or use the family mixture.PPCA" if is_dense else "",
    )


def _with_native_step(problem: Problem, family: Family, recipe: Recipe) -> Work:
    """Describe the fit of a family whose steps are native, but whose start is partly plain JAX."""
    rows, size = problem.rows, problem.rows.n * problem.rows.d
    if recipe.noise or (starts_by_chance(family) and is_wide(family, rows.d)):
        return Work.on_rows(problem)  # these starts make many passes that are not native
    if size > _MEDIUM_TABLE:
        return Work()
    if built_in_class(family) in (Bernoulli, Categorical) and starts_by_chance(family):
        # The effort must not depend on k, or the values of k would not share their program.
        takes_spares = problem.k > 1 and _ignores_spares(problem, recipe)
        return Work(in_passes=True, is_light=size <= _TINY_TABLE, takes_spares=takes_spares)
    is_light = size <= _SMALL_TABLE and family.n_parameters(problem.k, rows.d) <= _SMALL_MODEL
    if is_light and isinstance(family, OfCounts):  # large counts fall back on the array body
        is_light = is_readable(rows.x) and bool(np.asarray(rows.x).max() < SMALL_COUNT)
    return Work(in_passes=True, is_light=is_light)


def _ignores_spares(problem: Problem, recipe: Recipe) -> bool:
    """A prior would give weight to spare components, and their parameters would be watched."""
    is_disturbed = recipe.prior is not None or recipe.watches_parameters or recipe.noise
    return problem.start.method is not None and not is_disturbed
