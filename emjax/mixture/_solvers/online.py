"""Online EM."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import all_finite, choose, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import Data
from emjax._kernels.validity import check_values
from emjax.mixture._conditional.reading import designs_of
from emjax.mixture._em import m_step
from emjax.mixture._model import Mixture, Statistics, shape_of
from emjax.mixture._noise import without_noise
from emjax.mixture._options import step_recipe
from emjax.mixture._passes import e_step
from emjax.mixture._priors import Prior
from emjax.mixture._recipe import Fixed, Recipe, as_known_labels, rows_for

_START_ROWS = 20  # for each component: the least that the first model counts for


def update(
    model: Mixture,
    batch: Data,
    *,
    decay: ArrayLike = 0.6,
    sample_weight: Data | None = None,
    reg_covar: ArrayLike | None = None,
    prior: Prior | None = None,
    missing: str = "auto",
    labels: Data | None = None,
    fixed: Fixed = (),
    errors: Data | None = None,
) -> Mixture:
    """One step of online EM (Cappé and Moulines, 2009) on a batch of rows.

    The M-step takes (1 - γ) times the mean statistics that the model stands for, plus γ times those
    of the batch. For a batch of weight b, γ = (b / (seen + b + max(b, 20k)))^decay, which is
    (t + 1)^-decay for the t-th of equal batches. The whole state is the model and its `seen`.

    Args:
        model: A mixture in d dimensions, as from `init` on a first batch. Under `lax.scan`, or to
            carry on from a fit, pass it through `resume` first.
        batch: Rows, (b, d), in random order.
        decay: From 0 to 1. Above 0.5 the steps converge; 1 is a running average, which is slow to
            forget a poor start.
        prior: A whole prior, as from `make_prior`. It is weighed against all the rows seen.
        sample_weight, reg_covar, missing, labels, fixed, errors: As in `mixture.fit`.

    Returns:
        The new model; the same one if the batch has no weight. Under a trace, invalid input gives
        NaN.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> model = gmm.update(model, [4] * 20, decay=1)
        >>> model.components.means.tolist(), float(model.seen)
        ([[2.0]], 20.0)
    """
    if designs_of(model):
        raise ValueError(
            "update does not take a model with covariates, whose distribution it would need to "
            "stand for the past rows. Use fit_stream."
        )
    rows = rows_for(model, batch, sample_weight, missing, given={"errors": errors})
    decay = as_amount(decay, "decay", rows.dtype)
    if is_concrete(decay) and decay > 1:
        raise ValueError(f"decay must be from 0 to 1, but got {decay}.")
    recipe = step_recipe(model, rows.dtype, reg_covar, prior, fixed)
    recipe = dataclasses.replace(recipe, labels=as_known_labels(labels, rows, len(model.weights)))
    return _update(resume(model) if model.seen is None else model, rows, recipe, decay)


def resume(model: Mixture, *, seen: ArrayLike = 0) -> Mixture:
    """The model as a state of `update`, worth `seen` rows; its tree no longer changes shape.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> gmm.update(gmm.resume(model, seen=120), [4] * 20, decay=1).components.means.tolist()
        [[0.5]]
    """
    amount = as_amount(seen, "seen", shape_of(model).dtype)
    return dataclasses.replace(model, seen=jnp.asarray(amount))


@checked
def _update(model: Mixture, rows: Rows, recipe: Recipe, decay: Array) -> tuple[Mixture, Array]:
    k, stats = len(model.weights), e_step(model, rows, recipe)
    weight = stats.counts.sum()
    seen = weight + jnp.asarray(model.seen)
    step = (weight / (seen + jnp.maximum(weight, _START_ROWS * k))) ** decay

    # In these units the batch counts for all the rows seen, which is what a prior must face.
    counts = seen * (1 / step - 1) * model.weights
    past = counts, model.family.expected_statistics(model.components, without_noise(model, counts))
    present, scale = (stats.counts, stats.sums), quotient(seen, weight)
    counts, sums = jax.tree.map(lambda old, new: old + scale * new, past, present)
    # The past already holds its share of reg_covar.
    lighter = dataclasses.replace(recipe, reg_covar=step * recipe.reg_covar)
    new, _ = m_step(model, Statistics(counts, sums, stats.log_likelihood), lighter)
    new = choose(weight > 0, dataclasses.replace(new, seen=seen), model)
    valid = check_values(rows)[0] & recipe.is_valid(rows, k) & (decay >= 0) & (decay <= 1)
    valid &= (weight == 0) | all_finite((new, stats))
    return nan_unless(valid, new), valid
