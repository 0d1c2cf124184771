"""Making the options of a fit or a step into a `Recipe`, with a prior completed from the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.control import jit
from emjax._base.records import all_finite, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale, with_safe_weights
from emjax._base.shards import across
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.problem import Problem, Start
from emjax._inputs.arguments import as_option, key_of
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._kernels.centers.missing import column_moments, observed_means, observed_squares
from emjax._kernels.validity import check_values
from emjax.mixture._family import Family, Support
from emjax.mixture._gaussian.elliptical import Located
from emjax.mixture._gaussian.floors import column_variances, resolution, usable_variances
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._priors import (
    CONCENTRATION,
    Prior,
    broadcast,
    completed,
    conjugates,
    with_arrays,
)
from emjax.mixture._recipe import Fixed, Recipe, as_fixed, as_known_labels, as_reg_covar
from emjax.mixture._shortcuts import PriorLimits, is_discrete, weakened_prior
from emjax.mixture._start.partition import StartRows
from emjax.mixture.families.gaussian import Gaussian

_WIDENING = 0.01  # of a cluster's variance, from each part of the default prior
_WELL_SUPPORTED = 10  # rows
_PRIOR_SHARE, _LEAST_WORTH = 0.05, 2  # of an average component's rows; and rows


def fit_recipe(
    problem: Problem,
    family: Family,
    reg_covar: ArrayLike | None = None,
    prior: Prior | str | None = None,
    labels: Data | None = None,
    fixed: Fixed = (),
    noise: bool = False,
) -> Recipe:
    rows, k = problem.rows, problem.k
    noise = as_noise(noise, family)
    if noise and len(fixed) and getattr(problem.start.given, "noise", True) is None:
        raise ValueError("With fixed, init must have the noise already. Make it with noise=True.")
    if rows.given is not None and rows.given.membership is not None:
        if noise or getattr(problem.start.given, "noise", None) is not None:
            raise ValueError("A noise component cannot be combined with membership. Leave one out.")
        if len(fixed) and getattr(problem.start.given, "membership", True) is None:
            raise ValueError(
                "With fixed and membership, init must have its membership already. Make it with "
                "`init` or `from_parameters`."
            )
    reg, whole = as_reg_covar(reg_covar, rows.dtype), as_prior(prior, family, rows, k)
    held = as_fixed(fixed, problem.start.given)
    return Recipe(reg, whole, held, as_known_labels(labels, rows, k), noise=noise)


def as_noise(noise: bool, family: Family) -> bool:
    if not isinstance(noise, bool | np.bool_):
        raise TypeError(
            f"noise must be True or False, but got {noise!r:.60}. Its weight is learnt."
        )
    if noise and not isinstance(family, Located):
        raise ValueError(f"noise=True needs Gaussian, t or factor components, not {family}.")
    return bool(noise)


def step_recipe(
    model: Mixture, dtype: DTypeLike, reg: ArrayLike | None, prior: Prior | None, fixed: Fixed = ()
) -> Recipe:
    return Recipe(as_reg_covar(reg, dtype), _whole(prior, model, dtype), as_fixed(fixed, model))


def as_prior(
    prior: Prior | str | None, family: Family, rows: Rows, k: int, n_mixtures: int = 1
) -> Prior | None:
    """Check a prior, and fill its empty fields with the defaults for these rows.

    The rows are shared among `n_mixtures` mixtures of k components.
    """
    if prior is None:
        return None
    rows = rows.replace(given=None)
    defaults, valid = launch_padded(
        _default_components, Work(), rows, np.asarray(n_mixtures, rows.dtype), family=family, k=k
    )
    raise_unless(valid, rows)
    return checked_prior(
        given_prior(prior, rows.dtype), Prior(CONCENTRATION, defaults), k, rows.dtype
    )


def _whole(prior: Prior | None, model: Mixture, dtype: DTypeLike) -> Prior | None:
    """Check a prior for a step that does not see all the data, and so cannot fill in defaults."""
    if prior is None:
        return None
    prior, (k, d) = given_prior(prior, dtype), shape_of(model).shape
    if any(field is None for field in jax.tree.leaves(prior, lambda node: node is None)):
        raise ValueError(
            "prior leaves fields to their defaults, which need the whole data. Pass the result of "
            "make_prior, or fill in every field."
        )
    ones = jnp.ones(d, dtype)
    return checked_prior(
        prior, Prior(CONCENTRATION, model.family.default_prior(k, ones, ones)), k, dtype
    )


def given_prior(prior: Prior | str, dtype: DTypeLike) -> Prior:
    if isinstance(prior, str):
        as_option(prior, "prior", ["default"])
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be 'default' or a mixture.Prior, but got {prior!r:.60}. A prior on the "
            "components goes in Prior(components=...)."
        )
    return with_arrays(prior, dtype, "prior")


def checked_prior(
    given: Prior, default: Prior, k: int, dtype: DTypeLike, has_mode: bool = True
) -> Prior:
    """Complete a prior. A bad one raises, or under a trace becomes NaN."""
    prior, checks = _completed(given, with_arrays(default, dtype, "prior"), k, has_mode)
    needs = [
        "finite values",
        "a concentration of at least 1" if has_mode else "a positive concentration",
        *(f"a {type(part).__name__} with {part._needs}" for part in conjugates(prior)),
    ]
    if is_concrete(checks):
        for index in np.flatnonzero(~np.asarray(checks))[:1]:
            raise ValueError(f"prior needs {needs[index]}. Leave a field out to take its default.")
    return prior


def column_scales(rows: Rows) -> tuple[Array, Array, Array]:
    """Return each column's mean and a positive variance, (d,), and whether the rows are valid."""
    valid, magnitude = check_values(rows, least_rows=1)
    rows = with_safe_weights(rows)[0].replace(scale=safe_scale(magnitude))
    means, variances = column_moments(rows)
    return rows.unscaled(means), usable_variances(rows.unscaled(variances, 2)), valid


def _widening_limits(k: int, rows: Rows, mean: Array, spread: Array, valid: Array) -> list[Array]:
    """Find the `squares` and `rows` of `PriorLimits`, from the clusters of one k-means fit.

    That fit has a fixed key, so that the prior depends on x and k alone. `mean` and `spread` are
    the means and the variances of the columns, (d,).
    """
    rows, k = rows.cleared().replace(domain=Support(Gaussian(), rows.gaps)), min(k, rows.n)
    plain = jax.lax.stop_gradient(with_safe_weights(rows)[0])
    data = StartRows.of(plain, Gaussian(), check_values(plain)[1], embeds=False)
    problem = Problem(key_of(np.zeros(2, np.uint32)), plain, Start(), k)
    centers, labels = data.partition(problem.key, problem, "kmeans", valid)
    means = observed_means(rows, labels, data.rows.unscaled(centers))
    squares, counts = observed_squares(rows, labels, means)
    variances, shares = quotient(squares, counts), counts.sum(1) / counts.sum()
    # A flat column gets an amount that k does not change, lest it favour a higher k.
    is_flat = variances <= 4 * resolution(means, column_variances(means, variances, shares))
    allowed = _WIDENING * jnp.where(is_flat, spread[None], squares)
    limits = allowed, quotient(allowed, (means - mean[None]) ** 2, jnp.inf)
    counted = counts >= _WELL_SUPPORTED
    return [jnp.where(counted, limit, jnp.inf).min(0) for limit in limits]


@functools.partial(jit, static_argnames=("family", "k"))
def _default_components(rows: Rows, n_mixtures: Array, family: Family, k: int) -> tuple[Any, Array]:
    means, variances, valid = across(rows.shards, column_scales, rows)

    def limits() -> PriorLimits:
        # The same events weigh more in a small component, whose rows then leave for a large one.
        # A lone component has no rival, and keeps the whole prior.
        unlimited = worth = jnp.full_like(means, jnp.inf)
        if k > 1:
            average = across(rows.shards, lambda local: local.mass, rows) / (k * n_mixtures)
            worth = jnp.full_like(means, jnp.maximum(_PRIOR_SHARE * average, _LEAST_WORTH))
        if rows.is_sparse or is_discrete(family):
            return PriorLimits(unlimited, unlimited, worth)
        of_clusters = functools.partial(_widening_limits, k)
        squares, at_mean = across(rows.shards, of_clusters, rows, means, variances, valid)
        return PriorLimits(squares, at_mean, worth)

    prior = weakened_prior(family, k, means, variances, limits)
    valid &= all_finite(prior)
    return nan_unless(valid, prior), valid


@functools.partial(jit, static_argnames=("k", "has_mode"))
def _completed(given: Prior, default: Prior, k: int, has_mode: bool) -> tuple[Prior, Array]:
    concentration = default.concentration if given.concentration is None else given.concentration
    concentration = broadcast(concentration, (k,), "prior.concentration")
    prior = Prior(concentration, completed(given.components, default.components))
    enough = (concentration >= 1 if has_mode else concentration > 0).all()
    checks = jnp.stack([all_finite(prior), enough, *(p._is_valid() for p in conjugates(prior))])
    return nan_unless(checks.all(), prior), checks
