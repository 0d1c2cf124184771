"""The public step functions of EM."""

import dataclasses
from typing import Unpack

from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit, scan
from emjax._base.records import Size, all_finite, cast, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data
from emjax._kernels.validity import check_values
from emjax.mixture import _em, _passes
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._model import Mixture, Statistics, shape_of
from emjax.mixture._options import step_recipe
from emjax.mixture._priors import Prior
from emjax.mixture._recipe import Fixed, Recipe, as_known_labels, is_hard, rows_for


def e_step(
    model: Mixture,
    x: Data,
    *,
    sample_weight: Data | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    assignment: str = "soft",
    **given: Unpack[GivenData],
) -> Statistics:
    """Add up the statistics of the rows under their responsibilities, rᵢⱼ ∝ πⱼ p(xᵢ | θⱼ).

    Args:
        model: A mixture of k components in d dimensions.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 is absent.
        missing, labels, assignment: As in `mixture.fit`.
        given: `covariates`, `offset`, `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        Statistics whose size does not depend on n. Those of one model on two batches add:
        `jax.tree.map(jnp.add, first, second)`, if no group is split between them. Under a trace,
        invalid input gives NaN.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [50]], [1, 1], covariance="spherical")
        >>> gmm.e_step(model, [-1, 0, 1, 50]).counts.tolist()
        [3.0, 1.0]
    """
    rows = rows_for(model, x, sample_weight, missing, parallel=True, given=given)
    known = as_known_labels(labels, rows, len(model.weights))
    return _e_step(model, rows, Recipe(labels=known, hard=is_hard(assignment)))


def m_step(
    model: Mixture,
    stats: Statistics,
    *,
    reg_covar: ArrayLike | None = None,
    prior: Prior | None = None,
    fixed: Fixed = (),
) -> Mixture:
    """The model that maximises the expected log-likelihood, Σᵢ Σⱼ wᵢ rᵢⱼ log(πⱼ p(xᵢ | θⱼ)).

    Args:
        model: The model that `stats` came from.
        stats: From `e_step`, or a sum of such.
        reg_covar, fixed: As in `mixture.fit`.
        prior: A whole prior, as from `make_prior`; its log-density is added to that sum.

    Returns:
        The new model. A component with no rows keeps its mean and gets weight 0.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [50]], [1, 1], covariance="spherical")
        >>> model = gmm.m_step(model, gmm.e_step(model, [-1, 3, 49, 53]))
        >>> model.components.means.tolist(), model.components.covariances.tolist()
        ([[1.0], [51.0]], [4.0, 4.0])
    """
    shape_of(model)
    if not isinstance(stats, Statistics) or stats.counts.shape != model.weights.shape:
        raise TypeError(f"stats must come from e_step with this model, but got {stats!r:.80}.")
    recipe = step_recipe(model, stats.counts.dtype, reg_covar, prior, fixed)
    new, valid = _m_step(model, stats, recipe)
    if is_concrete(valid) and not valid:
        raise ValueError(
            "stats hold no weight, or values that are not finite. Pass the result of e_step on "
            "finite rows, some of which have a positive sample_weight."
        )
    return new


def unroll(
    model: Mixture,
    x: Data,
    steps: int,
    *,
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | None = None,
    missing: str = "auto",
    **given: Unpack[GivenData],
) -> Mixture:
    """Exactly `steps` iterations of EM on rows x, (n, d), differentiable in the start as well.

    Unlike that of `fit`, the derivative follows the steps: it is exact far from convergence, and
    its memory grows with them. The other arguments are those of `e_step` and `m_step`.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [50]], [1, 1], covariance="spherical")
        >>> gmm.unroll(model, [-1, 3, 49, 53], 3).components.means.tolist()
        [[1.0], [51.0]]
    """
    rows = rows_for(model, x, sample_weight, missing, parallel=True, given=given)
    recipe = step_recipe(model, rows.dtype, reg_covar, prior)
    return _unroll(model, rows, recipe, Size(as_count(steps, "steps")))


@checked
def _unroll(model: Mixture, rows: Rows, recipe: Recipe, steps: Size) -> tuple[Mixture, Array]:
    def step(model: Mixture, _: None) -> tuple[Mixture, None]:
        return _em.m_step(model, _passes.e_step(model, rows, recipe), recipe)[0], None

    model, _ = scan(step, dataclasses.replace(model, seen=None), length=steps)
    valid = check_values(rows, least_rows=1)[0] & recipe.is_valid(rows, len(model.weights))
    valid &= all_finite(model)
    return nan_unless(valid, model), valid


@checked
def _e_step(model: Mixture, rows: Rows, recipe: Recipe) -> tuple[Statistics, Array]:
    stats = _passes.e_step(model, rows, recipe)
    valid = check_values(rows)[0] & recipe.is_valid(rows, len(model.weights)) & all_finite(stats)
    return nan_unless(valid, stats), valid


@jit
def _m_step(model: Mixture, stats: Statistics, recipe: Recipe) -> tuple[Mixture, Array]:
    model, _ = _em.m_step(cast(model, stats.counts.dtype), stats, recipe)
    valid = all_finite((model, stats)) & recipe.has_valid_settings
    return nan_unless(valid, model), valid
