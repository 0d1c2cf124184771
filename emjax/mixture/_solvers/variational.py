"""Variational Bayes for Gaussian mixtures (Bishop, 2006, section 10.2; Blei and Jordan, 2006)."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.fits import Restarted
from emjax._base.records import all_finite, cast, per_row, record, static
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve
from emjax._engine.loop import Run, as_stopping
from emjax._engine.problem import Problem
from emjax._engine.solver import Solver, State
from emjax._inputs.arguments import as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax.mixture._em import Health, fresh_health, levels_off
from emjax.mixture._gaussian.covariance import Dense, times
from emjax.mixture._model import Mixture, Statistics, described_weights
from emjax.mixture._noise import refuse_noise
from emjax.mixture._options import checked_prior, column_scales, given_prior
from emjax.mixture._overrides import built_in_class, require_built_in
from emjax.mixture._passes import e_step, evaluate
from emjax.mixture._priors import NormalInverseWishart, Prior
from emjax.mixture._recipe import Recipe
from emjax.mixture._solver import EM, Init, MixtureProblem, as_problem
from emjax.mixture._solvers.conjugate import Bayes, Belief
from emjax.mixture._solvers.dependence import Blur, blur_for
from emjax.mixture._start.first_model import starter
from emjax.mixture.families.gaussian import Gaussian, GaussianComponents, gaussian_for

_LEAST_ACTIVE = 1.0  # rows
_blur_for = jit(blur_for)


@record
class VariationalFit(Restarted):
    """The result of `gmm.fit_variational`; the fields not listed are as in `MixtureFit`.

    Attributes:
        model: The mixture with the expected weights, means and precisions, all k components.
        labels: The component of each row that is most probable under the approximation, (n,).
        elbo: The lower bound on log p(x), constants included, so that fits can be compared.
        counts: The expected weight of the rows in each component, (k,).
        posterior: The approximation, for each component: means (k, d), mean_precision and dof
            (k,), and a scale that is shaped like the covariances.
    """

    model: Mixture
    labels: Array = per_row()
    elbo: Array
    counts: Array
    posterior: NormalInverseWishart
    n_iter: Array
    status: Array
    history: Array | None = None
    _is_likelihood: ClassVar[bool] = True

    @property
    def active(self) -> Array:
        """Which components hold at least one row, (k,)."""
        return self.counts >= jnp.minimum(_LEAST_ACTIVE, self.counts.max(-1, keepdims=True))

    def pruned(self) -> Mixture:
        """The model without the other components. Its shape depends on values, so not in `jit`."""
        keep, (weights, means, covariances) = np.asarray(self.active), jax.tree.leaves(self.model)
        family = self.model.family
        covariances = covariances if family.shared_parameter_names() else covariances[keep]
        components = GaussianComponents(means[keep], covariances)
        return Mixture(weights[keep] / weights[keep].sum(), components, family)

    @property
    def objective(self) -> Array:
        """The `elbo`, which the fit maximised. Higher is better."""
        return self.elbo

    def _counts(self) -> np.ndarray:
        return np.asarray(self.counts)

    def _sizes(self) -> dict[str, str]:
        active = f"{np.count_nonzero(self._counts() >= _LEAST_ACTIVE)} of the components"
        return described_weights(self.model) | {"active": active}


def fit_variational(
    key: Array,
    x: Data,
    k: int,
    *,
    covariance: str | None = None,
    weight_prior: str = "dirichlet_process",
    prior: Prior | str = "default",
    init: Init = "kmeans",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 2000,
    tol: ArrayLike = 1e-6,
    missing: str = "auto",
    history: bool = False,
    progress: bool = False,
) -> VariationalFit:
    """Fit up to k Gaussians to rows x, (n, d), by variational Bayes, which empties spare ones.

    It maximises E_q[log p(x, z, π, μ, Σ) - log q] over q(z) q(π) q(μ, Σ). The other arguments are
    those of `gmm.fit`. With dense covariances and complete rows, columns that depend on others
    favour no component: all get one small variance in a direction in which the table has none.

    Args:
        weight_prior: "dirichlet_process" (stick-breaking) or "dirichlet".
        prior: A `Prior` with a `NormalInverseWishart`. Here the concentration may be any positive
            number, and a lower one leaves fewer components. The defaults are a concentration of
            1 / k, a mean_precision of 1, d degrees of freedom (1 if diagonal), and the data's
            mean and column variances.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> truth = gmm.from_parameters([0.5, 0.5], [[0], [9]], [1, 1], covariance="spherical")
        >>> x, _ = gmm.sample(jax.random.key(0), truth, 100)
        >>> gmm.fit_variational(jax.random.key(0), x, 6, n_init=1).pruned().weights.shape
        (2,)
    """
    sticks = as_option(weight_prior, "weight_prior", ("dirichlet_process", "dirichlet"))
    family = gaussian_for(covariance, init)
    require_built_in(
        family, "fit_variational", "log_density", "statistics", "maximize", "log_prior"
    )
    if built_in_class(family) is not Gaussian:
        family = Gaussian(family.covariance)  # `as_problem` refuses a start of fixed variances
    if family._structure.sharing is not None:
        raise ValueError(
            f"covariance={family.covariance!r} has no conjugate prior. Pass 'full', 'tied', 'diag' "
            "or 'spherical', or use gmm.fit with prior='default'."
        )
    if isinstance(init, Mixture):
        refuse_noise(init, "fit_variational")
    problem, _ = as_problem(key, x, k, family, init, sample_weight, missing)
    rows, k = problem.rows, problem.k
    stopping = as_stopping(max_iter, tol, history, rows.dtype, progress)
    given = given_prior(prior, rows.dtype)
    default, valid = launch_padded(_default_prior, Work(), rows, family=family)
    raise_unless(valid, rows)
    prior = checked_prior(given, Prior(1 / k, default), k, rows.dtype, has_mode=False)
    recipe = Recipe(np.zeros((), rows.dtype))  # type: ignore[arg-type]
    blur = None
    if isinstance(family._structure.form, Dense) and not rows.gaps:
        blur, widened = launch_padded(
            _blur_for, Work.on_rows(problem.replace(k=rows.d)), rows, prior.components
        )
        prior = dataclasses.replace(prior, components=widened)
    solver = _Variational(family, recipe, prior, sticks != "dirichlet", blur)
    return solve(solver, problem, stopping, n_init)


@functools.partial(jit, static_argnames="sticks")
def predictive_weights(fit: VariationalFit, prior: Prior, sticks: bool) -> tuple[Array, Array]:
    """Return the weights and the constant of `Bayes.surrogate`, for a fit and its prior."""
    prior = dataclasses.replace(prior, concentration=prior.concentration + 0 * fit.counts)
    prior = cast(prior, fit.counts.dtype)
    bayes = Bayes(gaussian_for(None, fit.model), prior, sticks)
    surrogate, constant = bayes.surrogate(Belief(fit.counts, fit.model.components))
    return surrogate.weights, constant


@functools.partial(jit, static_argnames="family")
def _default_prior(rows: Rows, family: Gaussian) -> tuple[NormalInverseWishart, Array]:
    means, variances, valid = column_scales(rows)
    prior = family.default_prior(1, means, variances)
    prior = dataclasses.replace(prior, mean_precision=jnp.ones_like(prior.dof), dof=prior.dof - 2)
    return prior, valid & all_finite(prior)


@record
class _Variational(EM):
    """EM on a belief about the parameters. The recipe serves only the start."""

    prior: Prior
    sticks: bool = static()
    blur: Blur | None

    @property
    def bayes(self) -> Bayes:
        return Bayes(self.family, self.prior, self.sticks)  # type: ignore[arg-type]

    def prepare(self, problem: Problem) -> MixtureProblem:
        # The prior gives the weights an absolute meaning, so they are not rescaled.
        begin = starter(problem, problem.rows, self.family, self.recipe)
        problem = problem.requiring(all_finite(self.prior))
        return problem.extended(MixtureProblem, factor=1.0, begin=begin)

    def state_at(self, model: Mixture, health: Health, problem: MixtureProblem) -> State:
        weight = problem.rows.weights.sum()
        counts = weight * model.weights
        if isinstance(problem.start.given, Mixture):  # it may be a posterior, with the prior in it
            belief = Belief(counts, self._with_excess(model.components, 1))
            return State(belief, memory=fresh_health(model))
        stats = Statistics(
            counts, self.family.expected_statistics(model.components, counts), weight
        )
        return State(self._learn(model.components, stats), memory=fresh_health(model))

    def step(self, state: State, problem: MixtureProblem) -> State:
        belief, bayes, rows = state.model, self.bayes, problem.rows
        surrogate, constant = bayes.surrogate(belief)
        stats = e_step(surrogate, rows, Recipe())
        elbo = self._elbo(belief, stats.log_likelihood, constant, rows)
        _, settled = levels_off(elbo, stats.counts, state.memory, problem.stopping.tol)
        improved = self._learn(belief.components, stats)
        return State(improved, elbo, state.memory._replace(objective=elbo), settled)

    def result(self, run: Run, problem: MixtureProblem) -> tuple[VariationalFit, tuple[Array]]:
        bayes, family, rows = self.bayes, self.bayes.family, problem.rows
        (counts, components), (surrogate, constant) = run.model, bayes.surrogate(run.model)
        totals, labels = evaluate(surrogate, rows, Recipe())
        elbo = self._elbo(run.model, totals.log_likelihood, constant, rows)
        components = self._with_excess(components, -1)
        dof, precisions = bayes.dof(counts), counts + self.prior.components.mean_precision
        scales = family._structure.pack(times(dof, family._spreads(components)))
        dof = jnp.broadcast_to(dof, counts.shape)
        posterior = NormalInverseWishart(components.means, precisions, dof, scales)
        model = Mixture(bayes.weights(counts)[0], components, family)
        ending = run.n_iter, run.status, run.history
        return VariationalFit(model, labels, elbo, counts, posterior, *ending), (-elbo,)

    def _learn(self, components: GaussianComponents, stats: Statistics) -> Belief:
        if self.blur is not None:
            second = stats.sums.second + times(stats.counts, self.blur.covariance[None])
            stats = dataclasses.replace(stats, sums=stats.sums._replace(second=second))
        return self.bayes.learn(components, stats)

    def _elbo(self, belief: Belief, log_likelihood: Array, constant: Array, rows: Rows) -> Array:
        """Return the bound, from the constant of the surrogate and the log-likelihood under it."""
        if self.blur is not None:
            constant -= self.blur.rank / 2
        return log_likelihood + rows.weights.sum() * constant - self.bayes.divergence(belief)

    def _with_excess(self, components: GaussianComponents, sign: int) -> GaussianComponents:
        """Add the excess of the blur to the covariances, or take it off."""
        if self.blur is None:
            return components
        excess = jnp.broadcast_to(sign * self.blur.excess, components.covariances.shape)
        return GaussianComponents(components.means, components.covariances + excess)

    def _work(self, problem: Problem) -> Work:
        return super()._work(problem).replace(is_tiny=False)

    def _report(self, fit: VariationalFit, problem: Problem) -> None:
        # A component that is pruned keeps its prior precision, and is no cause for a warning.
        raise_or_warn(fit, fit.posterior.mean_precision, problem.rows, problem.start)

    # It does not end at a fixed point of plain EM, so it has none of that method's derivatives.
    _fixed_point = staticmethod(Solver._fixed_point)
