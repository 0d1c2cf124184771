"""Starting and fitting a mixture."""

import dataclasses
from typing import Unpack

from jax import Array
from jax.typing import ArrayLike

from emjax._engine.driver import solve
from emjax._inputs.arguments import as_count, as_option, as_precision
from emjax._inputs.arrays import Data
from emjax._inputs.sparse import is_sparse, refusal
from emjax.kmeans.internal import stored_width
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._defaults import default_restarts, effort_for
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, MixtureFit
from emjax.mixture._options import as_prior, fit_recipe
from emjax.mixture._priors import Prior
from emjax.mixture._recipe import Fixed, is_hard, rows_to_fit
from emjax.mixture._shortcuts import checks_direction
from emjax.mixture._solver import Init, as_problem, first_model
from emjax.mixture._solvers.split_merge import SplitMerge


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    family: Family,
    init: Init = "auto",
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    noise: bool = False,
    membership_intercept: bool = True,
    **given: Unpack[GivenData],
) -> Mixture:
    """The model that `fit` starts from with the same key and `n_init=1`.

    It is one M-step from rᵢⱼ = 1 for the centre j nearest to row i; discrete families then move
    their probabilities away from 0. The arguments are those of `fit`: x is (n, d). Under a trace,
    invalid input gives a model of NaN.

    Examples:
        >>> import jax
        >>> from emjax import mixture
        >>> family = mixture.Gaussian("full")
        >>> mixture.init(jax.random.key(0), [0, 1, 8, 9], 2, family=family).weights.tolist()
        [0.5, 0.5]
    """
    options = {**given, "membership_intercept": membership_intercept}
    problem, family = as_problem(key, x, k, family, init, sample_weight, missing, given=options)
    recipe = fit_recipe(problem, family, reg_covar, prior, labels, noise=noise)
    return first_model(problem, family, recipe)


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    family: Family,
    covariates: Data | None = None,
    offset: Data | None = None,
    membership: Data | None = None,
    membership_intercept: bool = True,
    groups: Data | None = None,
    errors: Data | None = None,
    init: Init = "auto",
    n_init: int | None = None,
    algorithm: str = "em",
    noise: bool = False,
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    fixed: Fixed = (),
    assignment: str = "soft",
    stop_on: str = "objective",
    accelerate: bool | None = None,
    precision: str = "float32",
    history: bool = False,
    progress: bool = False,
) -> MixtureFit:
    """Fit k components of `family` by EM, maximising Σᵢ wᵢ log Σⱼ πⱼ p(xᵢ | θⱼ).

    It has derivatives in x, the weights, `reg_covar` and the prior, which are those of its fixed
    point. It is data-parallel on rows that are sharded over a mesh.

    Args:
        key: A JAX random key.
        x: Rows, (n, d); a vector is one feature. They may be sparse for `Multinomial`, `Bernoulli`,
            `VonMisesFisher`, and any family that defines the methods for sparse rows.
        k: The number of components.
        family: The kind of component, such as `Poisson()` or `StudentT()`.
        covariates: For a `Regression`, whose rows x are the response: a table, (n, p). A category
            in a frame gets an indicator for each level but its first.
        offset: For a `Regression`: a term of the linear predictor with no coefficient, (n,), such
            as the logarithm of a count's exposure.
        membership: Covariates z of the mixing weights, (n, q): πⱼ ∝ exp(γⱼ · (1, z)).
        membership_intercept: Whether those have the intercept.
        groups: Each row's group, (n,), as numbers or text. The rows of a group share a component,
            so its likelihood is Σⱼ πⱼ Πᵢ p(xᵢ | θⱼ)^wᵢ, and the weights π count groups.
        errors: For `Gaussian`: the covariance Sᵢ of each row's measurement error, (n, d, d), or
            variances, (n, d). A row then has the density N(μⱼ, Σⱼ + Sᵢ).
        init: "kmeans" (a k-means fit); "auto", which for Gaussian, t and factor components also
            merges four times as many clusters down to k, for discrete ones also starts from random
            models, and for directions is "overcluster"; a seeding of `kmeans.fit` such as that one
            or "k-means++"; centres of shape (k, d); a k-means model; a mixture; or a function
            `init(key, x, k)` that returns centres or a model. From centres, each component starts
            as the fit to the rows nearest to its centre; if one has none, k-means runs first.
        n_init: How many restarts to run. None takes 10 for small problems, or 30 if the family is
            discrete or there are covariates or groups, falling to 1 for large ones. Given centres
            or a model are run once.
        algorithm: "em", or "split-merge", which then splits and merges components for as long as
            that raises the objective. It finds far better optima. One update is one such trial,
            and the default is a single start.
        noise: Add a uniform component over the box of the rows, which takes the outliers. Their
            label is -1, and its weight and responsibility come last.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        max_iter: The most updates in a restart. None is 500, or 5000 where `tol` may be finer.
        tol: Stop when what `stop_on` names changes by less than this. None is 1e-5. Where
            momentum is the default it is finer, down to 1e-9 on a small table, unless `max_iter`
            is below 500.
        reg_covar: A number to add to every variance that the family learns. With or without it, a
            covariance that is singular to rounding gets a floor in the data's own units.
        prior: "default" or a `Prior`, to maximise the posterior density in place of the likelihood.
        missing: "marginalize" makes NaN mean a value that was not observed; "raise" refuses it.
            "auto" marginalizes in a frame for `Categorical`, `Bernoulli` and `Product`.
        labels: The component of each row, (n,), with -1 where it is not known.
        fixed: Parameters to hold at their values in `init`, which must be a mixture: names such
            as `["weights", "means"]`, or flags by component, `{"means": [True, False]}`.
        assignment: "hard" gives each row wholly to its most probable component.
        stop_on: "objective" is its mean over the rows. "parameters" is the largest change in each
            array of parameters, over that array's largest entry.
        accelerate: Add momentum, and take back any step that loses. Where components overlap, this
            needs about a third of the passes or fewer. None adds it for a discrete family and with
            covariates, groups or errors, if `tol`, `assignment` and `stop_on` have their defaults.
        precision: "tf32" or "bfloat16" lets the iterations of a full or tied Gaussian on float32
            rows round the factors of their products, for an accelerator's tensor cores. The
            result's labels and likelihood are still exact for its model.
        history: Whether to record the objective at every update. `max_iter` is then static.
        progress: Whether to show a bar. Only then does the compiled program call back.

    Returns:
        The best restart among those with the fewest collapsed directions.

    Raises:
        ValueError, TypeError: For bad input, data outside the family's support included. Under a
            trace, bad values set `status` instead.

    Examples:
        >>> import jax
        >>> from emjax import mixture
        >>> fit = mixture.fit(jax.random.key(0), [0, 2, 90, 110], 2, family=mixture.Poisson())
        >>> sorted(fit.model.components.rates.tolist())
        [[1.0], [100.0]]
    """
    searches = as_option(algorithm, "algorithm", ("em", "split-merge")) == "split-merge"
    if searches and (labels is not None or len(fixed)):
        raise ValueError(
            "algorithm='split-merge' moves components about, so labels and fixed cannot name "
            "them. Leave those out, or use algorithm='em' with more restarts."
        )
    if searches and is_sparse(x):
        raise refusal("x", "algorithm='split-merge'")
    given = {"covariates": covariates, "offset": offset, "groups": groups, "errors": errors}
    options = {**given, "membership": membership, "membership_intercept": membership_intercept}
    posed = key, x, k, family, init, sample_weight, missing
    problem, family = as_problem(*posed, parallel=not searches, given=options)
    if searches and problem.rows.given is not None:
        raise ValueError(
            "algorithm='split-merge' takes no covariates, membership, groups or errors. Use "
            "algorithm='em' with more restarts."
        )
    watches = as_option(stop_on, "stop_on", ("objective", "parameters")) == "parameters"
    recipe = fit_recipe(problem, family, reg_covar, prior, labels, fixed, noise)
    recipe = dataclasses.replace(recipe, hard=is_hard(assignment), watches_parameters=watches)
    problem = problem.replace(rows=problem.rows.replace(precision=as_precision(precision)))
    effort = effort_for(problem, family, recipe, max_iter, tol, accelerate, history, progress)
    solver = effort.solver(family, recipe)
    if searches:
        solver = SplitMerge(family, recipe, solver)
    if n_init is None:
        rows = problem.rows
        width = stored_width(rows) if checks_direction(family) else rows.d
        n_init = 1 if searches else default_restarts(family, rows.n, problem.k, width, rows.given)
    return solve(solver, problem, effort.stopping, n_init)


def make_prior(
    x: Data,
    k: int,
    *,
    family: Family,
    prior: Prior | str = "default",
    sample_weight: Data | None = None,
    missing: str = "auto",
) -> Prior:
    """The prior that `fit` uses for these arguments, with every field filled in from x, (n, d).

    `m_step` and `update` need such a whole prior, since they do not see all the rows.

    Examples:
        >>> from emjax import mixture
        >>> prior = mixture.make_prior([0, 2, 4, 6], 1, family=mixture.Gaussian())
        >>> prior.components.mean.tolist(), prior.components.scale.tolist()
        ([3.0], [[5.0]])
    """
    family, rows = rows_to_fit(family, x, sample_weight, missing)
    whole = as_prior(prior, family, rows, as_count(k, "k"))
    if whole is None:
        raise TypeError("prior must be 'default' or a mixture.Prior, but got None.")
    return whole
