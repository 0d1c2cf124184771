"""The bootstrap likelihood-ratio test of k components against k + 1 (McLachlan, 1987)."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit, scan
from emjax._base.records import PerRow, is_concrete
from emjax._base.rows import Rows
from emjax._base.status import ConvergenceWarning, Status, succeeded, warn
from emjax._engine.compile.launch import launch_fit, launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import best_fit
from emjax._engine.many import run_many
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.restarts import Restarts
from emjax._inputs.arguments import as_count, key_of
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_invalid
from emjax.inference._fitted import generator, one_by_one
from emjax.mixture import Family, Mixture, MixtureFit
from emjax.mixture.internal import (
    EM,
    GivenData,
    as_problem,
    default_restarts,
    effort_for,
    fit_recipe,
    redrawn,
    trimmed_fit,
)

_ROUNDING = 8  # ulps of the log-likelihood, within which two statistics are tied
_MANY_SLOW = 0.2  # of the replicates


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RatioTest:
    """The result of `likelihood_ratio_test`. A small `p_value` speaks for k + 1 components.

    Attributes:
        statistic: 2 (log L with k + 1 components - log L with k).
        p_value: (1 + the replicates whose statistic is as large) / (1 + the replicates).
        replicates: The statistic of each, (n_replicates,).
        null, alternative: The fits to the data, with k and with k + 1 components.
    """

    statistic: float
    p_value: float
    replicates: np.ndarray
    null: MixtureFit
    alternative: MixtureFit

    def __repr__(self) -> str:
        k = len(self.null.model.weights)
        return (
            f"RatioTest: k={k} against {k + 1}, statistic {self.statistic:.5g}, "
            f"p = {self.p_value:.3g} from {len(self.replicates)} replicates"
        )


def likelihood_ratio_test(
    key: Array,
    x: Data,
    k: int,
    *,
    family: Family,
    n_replicates: int = 199,
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    reg_covar: ArrayLike | None = None,
    missing: str = "auto",
    progress: bool = False,
    membership_intercept: bool = True,
    **given: Unpack[GivenData],
) -> RatioTest:
    """Test whether k components are enough for the rows x, (n, d), or k + 1 fit better than chance.

    The statistic is 2 (log L₍ₖ₊₁₎ - log Lₖ), which for mixtures is not χ². Its distribution comes
    from replicates that are drawn from the fit with k components, with the data's covariates,
    groups and gaps. Both models are fitted to each, exactly as they are to the data.

    Args:
        key: A JAX random key.
        x: Rows, (n, d).
        k: The number of components under the null hypothesis.
        family: The kind of component.
        n_replicates: How many tables to draw. The least p-value is 1 / (1 + n_replicates).
        n_init: The restarts of each fit; by default as in `mixture.fit`.
        sample_weight: Whole numbers, (n,), that count rows.
        max_iter, tol, reg_covar, missing, membership_intercept: As in `mixture.fit`.
        progress: Whether to show a bar.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Examples:
        >>> import jax
        >>> from emjax import inference, mixture
        >>> counts, family = [0, 1, 2, 20, 25, 30] * 5, mixture.Poisson()
        >>> options = {"family": family, "n_replicates": 19, "n_init": 2}
        >>> inference.likelihood_ratio_test(jax.random.key(0), counts, 1, **options).p_value
        0.05
    """
    k, count = as_count(k, "k"), as_count(n_replicates, "n_replicates")
    options = {**given, "membership_intercept": membership_intercept}
    problem, family = as_problem(
        key, x, k + 1, family, "auto", sample_weight, missing, given=options
    )
    if not is_concrete(problem):
        raise TypeError("The functions of `inference` cannot be traced. Call them outside jit.")
    data, copies = problem.rows, one_by_one(problem.rows, "the likelihood-ratio test")
    recipe = fit_recipe(problem, family, reg_covar)
    effort = effort_for(problem.replace(rows=copies), family, recipe, max_iter, tol)
    problem, solver = problem.replace(stopping=effort.stopping), effort.solver(family, recipe)
    usual = default_restarts(family, copies.n, k + 1, data.d, data.given)
    restarts = count_restarts(problem, usual if n_init is None else n_init)
    work = solver._work(problem).replace(takes_spares=False, is_light=False, is_tiny=False)

    def fit_both(key: Array, rows: Rows) -> MixtureFit:
        posed = problem.replace(key=key, rows=rows)
        return launch_fit(_fit_both, work, posed, restarts, solver, trims=False)

    # This call goes the way of the replicates', so that they share its program.
    words = np.asarray(jax.random.key_data(problem.key))
    both = run_many(lambda words: fit_both(key_of(words), data), lambda _: words, 1, data.n)
    null, alternative = (_one_of(both, place, data, k + place) for place in range(2))

    def replicate(words: Array) -> tuple[Array, Array]:
        x = launch_padded(
            _redrawn, Work(in_passes=True), copies, key_of(words[0]), null.model
        ).values
        fits = fit_both(key_of(words[1]), copies.replace(x=x))
        return fits.log_likelihood, fits.status

    def draw(number: int) -> np.ndarray:
        return generator(problem.key, number).integers(2**32, size=(2, 2), dtype=np.uint32)

    elements = copies.n * (k + 1 + data.d) * restarts
    likelihoods, statuses = run_many(replicate, draw, count, elements, progress)
    _report(null, alternative, statuses)
    replicates = _statistic(likelihoods[np.asarray(succeeded(statuses)).all(1)])
    statistic = float(_statistic(np.asarray(both.log_likelihood)[0]))
    rounding = _ROUNDING * np.finfo(data.dtype).eps * abs(float(null.log_likelihood))
    p_value = (1 + np.count_nonzero(replicates >= statistic - rounding)) / (1 + len(replicates))
    return RatioTest(statistic, float(p_value), replicates, null, alternative)


def _statistic(likelihoods: np.ndarray) -> np.ndarray:
    """The larger model contains the smaller, so it is never worse, even if its search ended so."""
    return np.asarray(np.maximum(2 * np.diff(likelihoods.astype(float))[..., 0], 0))


def _one_of(both: MixtureFit, place: int, rows: Rows, k: int) -> MixtureFit:
    fit = trimmed_fit(jax.tree.map(lambda leaf: np.asarray(leaf)[0, place], both), rows.n, k)
    if not succeeded(np.asarray(fit.status)):
        raise_invalid(rows, k)
    return jax.tree.map(jax.device_put, fit)


def _report(null: MixtureFit, alternative: MixtureFit, statuses: np.ndarray) -> None:
    if np.any(np.asarray(null.collapsed)) or np.any(np.asarray(alternative.collapsed)):
        warn(
            "A fit to the data has a collapsed component, so the statistic depends on a variance's "
            "floor. Test a smaller k, or a family with fewer parameters.",
            ConvergenceWarning,
        )
    if lost := np.count_nonzero(~np.asarray(succeeded(statuses)).all(1)):
        warn(f"{lost} replicates could not be fitted, and are left out.", ConvergenceWarning)
    if (slow := np.count_nonzero((statuses == Status.MAX_ITER).any(1))) > _MANY_SLOW * len(
        statuses
    ):
        warn(f"{slow} of the replicates did not converge. Raise max_iter.", ConvergenceWarning)


@jit
def _redrawn(rows: Rows, key: Array, model: Mixture) -> PerRow:
    return PerRow(redrawn(key, model, rows).x)


@jit
def _fit_both(problem: Problem, restarts: Restarts, solver: EM) -> MixtureFit:
    """Fit with the last component spare, and then with all. One program serves both."""

    def fit(_: None, used: Array) -> tuple[None, MixtureFit]:
        turns: Any = restarts.in_turn
        plan = (
            restarts
            if turns is None
            else dataclasses.replace(restarts, in_turn=jnp.where(used > 1, turns, 1))
        )
        return None, best_fit(problem.replace(used=used), plan, solver)[0]

    return scan(fit, None, np.array([problem.k - 1, problem.k], np.int32))[1]
