"""Elliptical k-means: each cluster has a covariance, and each row goes wholly to one cluster.

This is EM with hard assignments, so its model is a Gaussian mixture, and `gmm`'s queries take it.
"""

from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import all_finite, nan_unless
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.driver import solve
from emjax._engine.loop import as_stopping
from emjax._engine.queries import checked
from emjax._inputs.arrays import Data, as_labels, labels_in_range
from emjax._kernels.validity import check_values
from emjax.mixture import Mixture, MixtureFit, predict
from emjax.mixture.internal import (
    EM,
    Init,
    Recipe,
    as_problem,
    as_reg_covar,
    first_model,
    gaussian_for,
    labelled_e_step,
    m_step,
    rows_for,
)

__all__ = ["assign", "fit", "init", "refit"]

assign = predict


def init(
    key: Array,
    x: Data,
    k: int,
    *,
    size_priors: bool = False,
    covariance: str | None = None,
    init: Init = "auto",
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
) -> Mixture:
    """The model that `fit` starts from: the Gaussians of the rows of x, (n, d), nearest each seed.

    With `init="auto"`, ten steps of EM with soft assignments follow.

    Examples:
        >>> import jax
        >>> from emjax import elliptical_kmeans
        >>> elliptical_kmeans.init(jax.random.key(0), [0, 1, 2, 8, 9], 2).weights.tolist()
        [0.5, 0.5]
    """
    problem, family = as_problem(key, x, k, gaussian_for(covariance, init), init, sample_weight)
    return first_model(problem, family, _recipe(problem.rows, size_priors, reg_covar))


def refit(
    model: Mixture,
    x: Data,
    labels: Data,
    *,
    size_priors: bool = False,
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
) -> Mixture:
    """Set μⱼ and Σⱼ to the mean and covariance of the rows of x, (n, d), with labelsᵢ = j.

    Pass the `size_priors` and `reg_covar` of the fit: the model does not record them.

    Examples:
        >>> import jax
        >>> from emjax import elliptical_kmeans
        >>> x = [0, 2, 8, 9]
        >>> model = elliptical_kmeans.init(jax.random.key(0), x, 2)
        >>> elliptical_kmeans.refit(model, x, [0, 0, 1, 1]).components.means.tolist()
        [[1.0], [8.5]]
    """
    rows = rows_for(model, x, sample_weight)
    labels = as_labels(labels, rows, len(model.weights))
    return _refit(model, rows, labels, _recipe(rows, size_priors, reg_covar))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    size_priors: bool = False,
    covariance: str | None = None,
    init: Init = "auto",
    n_init: int | None = None,
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-6,
    reg_covar: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
) -> MixtureFit:
    """Cluster rows x, (n, d), by maximising Σᵢ wᵢ maxⱼ log(πⱼ N(xᵢ | μⱼ, Σⱼ)).

    That sum is the result's `objective`. The other arguments are those of `gmm.fit`. Here
    `init="auto"` ends in ten steps with soft assignments, which move rows that hard ones cannot.

    Args:
        size_priors: Whether πⱼ is the cluster's share of the rows, a prior that favours large
            clusters. Otherwise the πⱼ are equal.
        progress: Whether to show a bar.

    Examples:
        >>> import jax
        >>> from emjax import elliptical_kmeans
        >>> fit = elliptical_kmeans.fit(jax.random.key(0), [0, 4, 20, 21], 2)
        >>> sorted(fit.model.components.covariances.ravel().tolist())
        [0.25, 4.0]
    """
    problem, family = as_problem(key, x, k, gaussian_for(covariance, init), init, sample_weight)
    stopping = as_stopping(max_iter, tol, history, problem.rows.dtype, progress)
    recipe = _recipe(problem.rows, size_priors, reg_covar)
    return solve(EM(family, recipe), problem, stopping, n_init)


def _recipe(rows: Rows, size_priors: bool, reg_covar: ArrayLike | None) -> Recipe:
    return Recipe(as_reg_covar(reg_covar, rows.dtype), hard=True, equal_weights=not size_priors)


@checked
def _refit(model: Mixture, rows: Rows, labels: Array, recipe: Recipe) -> tuple[Mixture, Array]:
    valid = check_values(rows, least_rows=1)[0] & labels_in_range(labels, rows, len(model.weights))
    model, _ = m_step(model, labelled_e_step(model, with_safe_weights(rows)[0], labels), recipe)
    valid &= all_finite(model)
    return nan_unless(valid, model), valid
