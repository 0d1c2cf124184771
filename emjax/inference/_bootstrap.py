"""Standard errors from refitting a mixture to data that is drawn again."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.rows import Rows
from emjax._base.status import ConvergenceWarning, Status, TableWarning, silenced, succeeded, warn
from emjax._engine.compile.launch import launch_fit
from emjax._engine.driver import best_fit
from emjax._engine.many import run_many
from emjax._engine.problem import Problem, Start, count_restarts
from emjax._engine.restarts import Restarts
from emjax._inputs.arguments import as_count, as_key, key_of
from emjax._inputs.arrays import Data
from emjax.inference._estimates import Estimates, assembled
from emjax.inference._fitted import (
    as_fit,
    as_level,
    check_same_fit,
    generator,
    has_whole_weights,
    one_by_one,
    posed,
)
from emjax.inference._information import standard_errors
from emjax.mixture import Mixture, MixtureFit, Prior, n_parameters
from emjax.mixture.internal import (
    EM,
    Fixed,
    GivenData,
    effort_for,
    flattened,
    has_free_form,
    matched_to,
    parameters_of,
    redrawn,
)

_AT_LIMIT = 1e-6  # of a probability
_MANY_UNSOUND = 0.05  # of the replicates
_MOST_WORK = 2**24  # rows times the square of the parameters


def bootstrap(
    key: Array,
    fit: MixtureFit,
    x: Data,
    *,
    n_replicates: int = 500,
    parametric: bool = False,
    level: float = 0.95,
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    reg_covar: ArrayLike | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    fixed: Fixed = (),
    prior: Prior | str | None = None,
    progress: bool = False,
    **given: Unpack[GivenData],
) -> Estimates:
    """Standard errors and percentile intervals, from fits to data that is drawn again.

    A standard error is the deviation of a parameter over the replicates. Each replicate's
    components are first reordered so that they share the most rows with those of `fit`.

    Args:
        key: A JAX random key.
        fit: A fit of any family.
        x: The rows that were fitted, (n, d).
        n_replicates: How many times to draw and fit.
        parametric: Whether to draw new rows from the model, with the same covariates and gaps.
            Otherwise the rows, or else whole groups, are drawn with replacement.
        level: The intervals' coverage.
        n_init: None starts each replicate at the fit's model. A number runs so many new restarts,
            which also shows how often another optimum wins.
        sample_weight: The fit's weights. Whole numbers count rows, and each copy is drawn alone.
        max_iter, tol, reg_covar, missing, labels, fixed, prior: As in the fit.
        progress: Whether to show a bar.
        given: The fit's `covariates`, `offset`, `membership`, `groups` or `errors`.

    Returns:
        The estimates, with the `replicates`. Those that failed, or that have a newly collapsed
        or undetermined component, are left out, with a warning if they are many.

    Examples:
        >>> import jax
        >>> from emjax import inference, mixture
        >>> key, counts = jax.random.key(0), [2, 3, 5, 6] * 25
        >>> fit = mixture.fit(key, counts, 1, family=mixture.Poisson())
        >>> found = inference.bootstrap(key, fit, counts, n_replicates=200, parametric=True)
        >>> found.errors.components.rates.round(1).tolist()
        [[0.2]]
    """
    key, fit, level = as_key(key), as_fit(fit), as_level(level)
    count, model = (
        as_count(n_replicates, "n_replicates", 2),
        dataclasses.replace(fit.model, seen=None),
    )
    if (labels is not None and parametric) or (len(fixed) and n_init is not None):
        raise ValueError("labels cannot be combined with parametric=True, nor fixed with n_init.")
    options: dict[str, Any] = {"sample_weight": sample_weight, "missing": missing, "labels": labels}
    options |= {"fixed": fixed, "prior": prior}
    problem, recipe = posed(model, x, {**options, "reg_covar": reg_covar}, given)
    check_same_fit(fit, problem.rows, recipe)
    unidentified = _unidentified(fit, x, problem.rows.n, {**options, **given})

    rows = one_by_one(problem.rows, "a parametric bootstrap") if parametric else problem.rows
    problem = problem.replace(start=problem.start if n_init is None else Start(method="auto"))
    effort = effort_for(problem.replace(rows=rows), model.family, recipe, max_iter, tol)
    problem = problem.replace(rows=rows, stopping=effort.stopping)
    solver, restarts = effort.solver(model.family, recipe), count_restarts(problem, n_init or 1)
    work = solver._work(problem).replace(takes_spares=False, is_light=False, is_tiny=False)

    def draw(number: int) -> tuple[np.ndarray, np.ndarray | None]:
        random = generator(key, number)
        words = random.integers(2**32, size=2, dtype=np.uint32)
        return words, None if parametric else _resampled(random, rows)

    def refit(drawn: tuple[Array, Array | None]) -> tuple[Mixture, Array, Array]:
        drawn_problem = problem.replace(key=key_of(drawn[0]), rows=_reweighted(rows, drawn[1]))
        rest = solver, model
        return launch_fit(
            _replicate, work, drawn_problem, restarts, *rest, trims=False, parametric=parametric
        )

    elements = rows.n * (problem.k + rows.d) * restarts
    models, statuses, flaws = run_many(refit, draw, count, elements, progress)
    is_sound = np.asarray(succeeded(statuses)) & (flaws <= _count_flaws(jax.device_get(fit))).all(1)
    _report(is_sound, statuses)
    method = f"{is_sound.sum()} replicates of a {'parametric ' * parametric}bootstrap"
    replicates = jax.tree.map(lambda leaf: leaf[is_sound], models)
    return _summarized(fit, model, replicates, unidentified, method, level)


def _resampled(random: np.random.Generator, rows: Rows) -> np.ndarray:
    """Draw with replacement. Returns how often each group was drawn, or else new row weights."""
    weights = np.ones(rows.n) if rows.weight is None else np.asarray(rows.weight, float)
    if rows.given is not None and rows.given.groups is not None:
        present = weights > 0
        has_rows = (
            np.bincount(np.asarray(rows.given.groups)[present], minlength=rows.given.n_groups) > 0
        )
        return _counts(random, has_rows.astype(float)).astype(rows.dtype)
    if has_whole_weights(rows):
        return _counts(random, weights).astype(rows.dtype)
    return (weights * _counts(random, np.sign(weights))).astype(rows.dtype)


def _counts(random: np.random.Generator, copies: np.ndarray) -> np.ndarray:
    """Draw as many as there are `copies` from among them, and count the draws of each kind."""
    counts, present = np.zeros(len(copies)), np.flatnonzero(copies)
    counts[present] = random.multinomial(round(copies.sum()), copies[present] / copies.sum())
    return counts


def _reweighted(rows: Rows, drawn: Array | None) -> Rows:
    if drawn is None:
        return rows
    if rows.given is not None and rows.given.groups is not None:
        return rows.replace(given=rows.given.replace(repeats=drawn))
    return rows.replace(weight=drawn)


def _unidentified(fit: MixtureFit, x: Data, n: int, options: dict[str, Any]) -> np.ndarray | bool:
    """Flag the parameters along which the likelihood is level, if that is quick to find.

    Replicates that start at the fit would hardly move along such a ridge, and seem to know it well.
    """
    if not has_free_form(fit.model.family) or n * n_parameters(fit.model) ** 2 > _MOST_WORK:
        return False
    with silenced(ConvergenceWarning), silenced(TableWarning):
        return standard_errors(fit, x, **options)._columns()["unidentified"]


@functools.partial(jit, static_argnames="parametric")
def _replicate(
    problem: Problem, restarts: Restarts, solver: EM, reference: Mixture, parametric: bool
) -> tuple[Mixture, Array, Array]:
    """Fit one replicate, and return its model, its status and the counts of its flaws."""
    rows, recipe = problem.rows, solver.recipe
    if parametric:
        rows = redrawn(jax.random.fold_in(problem.key, np.uint32(2**32 - 1)), reference, rows)
    fit = best_fit(problem.replace(rows=rows), restarts, solver)[0]
    is_named = recipe.labels is not None or recipe.fixed  # the caller has numbered the components
    model = fit.model if is_named else matched_to(reference, fit.model, rows)
    return model, fit.status, jnp.stack(_count_flaws(fit))


def _count_flaws(fit: MixtureFit) -> list[Any]:
    """Count the collapsed components, and those with a coefficient that is not determined."""
    return [flags.sum() for flags in jax.tree.leaves((fit.collapsed, fit.undetermined))]


def _report(is_sound: np.ndarray, statuses: np.ndarray) -> None:
    lost = len(is_sound) - is_sound.sum()
    flaw = (
        f"In {lost} of {len(is_sound)} replicates the fit failed, a component collapsed, or a "
        "coefficient could not be estimated, as for a rare level that was not drawn"
    )
    if is_sound.sum() < 2:
        raise ValueError(f"{flaw}. Fit a smaller model.")
    if lost > _MANY_UNSOUND * len(is_sound):
        warn(f"{flaw}. They are left out, so the errors may be too small.", ConvergenceWarning)
    if (slow := np.count_nonzero(statuses == Status.MAX_ITER)) > _MANY_UNSOUND * len(is_sound):
        warn(f"{slow} of the replicates did not converge. Raise max_iter.", ConvergenceWarning)


def _summarized(
    fit: MixtureFit,
    model: Mixture,
    replicates: Mixture,
    unidentified: np.ndarray | bool,
    method: str,
    level: float,
) -> Estimates:
    parameters, count = parameters_of(model), len(replicates.weights)
    places = [one.places[0] for one in parameters]
    leaves = [leaf.reshape(count, -1) for leaf in jax.tree.leaves(replicates)]
    table, values = np.hstack(leaves)[:, places].astype(float), flattened(model)[places]
    offsets = table - table.mean(0)
    low, high = np.quantile(table, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")

    def of_component(flags: Array | None, names: tuple[str, ...] | None) -> np.ndarray:
        marked = set() if flags is None else set(np.flatnonzero(flags).tolist())
        is_meant = (one.name in names if names else one.name != "weights" for one in parameters)
        return np.array(
            [
                meant and one.component in marked
                for one, meant in zip(parameters, is_meant, strict=True)
            ]
        )

    is_logit = np.array([one.link == "logit" for one in parameters])
    boundary = (is_logit & (np.minimum(values, 1 - values) < _AT_LIMIT)) | of_component(
        fit.collapsed, None
    )
    if unidentified is False:
        unidentified = of_component(fit.undetermined, ("coefficients", "membership"))
    flags = boundary, unidentified & ~boundary
    offsets[:, flags[1]], low[flags[1]], high[flags[1]] = np.nan, np.nan, np.nan
    description = {"method": method, "level": level, "replicates": replicates}
    model, covariance = jax.tree.map(np.asarray, model), offsets.T @ offsets / (count - 1)
    return assembled(model, parameters, covariance, (low, high), flags, **description)
