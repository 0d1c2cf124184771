"""A model from its parameters, and as free real numbers."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import carried, cast, is_concrete, record, static
from emjax._inputs.arguments import check_model
from emjax._inputs.arrays import Data, as_numeric, as_type, float_type
from emjax._inputs.columns import Columns, Model
from emjax.mixture._conditional.membership import from_standard, to_standard
from emjax.mixture._distribution.weights import with_log_weights
from emjax.mixture._family import Family
from emjax.mixture._model import Membership, Mixture, shape_of
from emjax.mixture._noise import refuse_noise
from emjax.mixture._priors import with_arrays
from emjax.mixture._recipe import as_family
from emjax.mixture._shortcuts import has_free_form, parameter_name, step_sizes
from emjax.mixture._tables import with_places
from emjax.mixture.families.regression import Regression, RegressionComponents, with_units

_ROUND_TRIP = 1e-3


@record
class Unconstrained(Model):
    """A mixture as arrays that may take any real values, for an optimiser or a network to set.

    Attributes:
        logits: The weights are their softmax, (k,).
        components: The family's free parameters, in a dictionary; a tuple of those for a `Product`.

            - `Gaussian`: "means", (k, d), and "factors", in the shape of the covariances. For
              variances they are the logarithms of the deviations. For a matrix Σ = L Lᵀ they are
              the logarithms of L's diagonal, and below it L's entries over that of their row.
            - `StudentT`: those, and "log_dof", (k,), if it is learnt. `FixedGaussian`: "means".
            - `PPCA`, `FactorAnalyzer`: "means", "loadings" and "log_deviations".
            - `Bernoulli`, `Categorical`: "logits". `Multinomial`: "logits" and "log_lengths".
            - `Poisson`, `Exponential`: "log_rates". `Gamma`: "log_shapes" and "log_means".
            - `VonMisesFisher`: "means", of any length, and "log_concentrations".
        family: The kind of component; static.
        membership: If the weights follow covariates, their coefficients in standard units.
    """

    logits: Array
    components: Any
    family: Family = static()
    membership: Membership | None = None
    covariate_columns: Columns | None = carried(default=None, kw_only=True)
    membership_columns: Columns | None = carried(default=None, kw_only=True)


def from_parameters(
    weights: Data, components: Any, *, family: Family, membership: Data | None = None
) -> Mixture:
    """The mixture p(x) = Σⱼ weightsⱼ p(x | θⱼ).

    Args:
        weights: (k,), not negative, adding up to 1.
        components: The family's record of parameters, such as `RateComponents`, whose fields may
            be lists; a tuple of records for a `Product`.
        family: The kind of component.
        membership: For weights that follow q covariates, the intercept and the coefficients of
            each component's log-odds, (k, 1 + q). `weights` are then only its overall shares.

    Raises:
        ValueError: For wrong shapes, and for concrete values that make no distribution.

    Examples:
        >>> from emjax import mixture
        >>> rates = mixture.RateComponents([[1], [20]])
        >>> mixture.from_parameters([0.3, 0.7], rates, family=mixture.Poisson()).components
        RateComponents(rates=float32[2,1])
    """
    family, weights = with_places(as_family(family), (), None), as_numeric(weights, "weights")
    given = [leaf for leaf in jax.tree.leaves((weights, components)) if hasattr(leaf, "dtype")]
    dtype = float_type(*(given[1:] or given))
    weights, components = as_type(weights, dtype), with_arrays(components, dtype, "components")
    if isinstance(family, Regression) and isinstance(components, RegressionComponents):
        family, components = with_units(family, components)
    _check_shapes(weights, components, family)
    if is_concrete((weights, components)):
        check_weights(np.asarray(weights))
        if has_free_form(family):
            check_parameters(components, family)
    odds = None if membership is None else _as_membership(membership, len(weights), dtype)
    return jax.tree.map(jnp.array, Mixture(weights, components, family, membership=odds))


def unconstrain(model: Mixture) -> Unconstrained:
    """The model as free real numbers; `constrain` is the inverse.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> free = gmm.unconstrain(gmm.from_parameters([1], [[0]], [1], covariance="spherical"))
        >>> gradient = jax.grad(lambda free: gmm.log_likelihood(gmm.constrain(free), [3]))(free)
        >>> gradient.components["means"].tolist()
        [[3.0]]
    """
    shape_of(model)
    refuse_noise(model, "unconstrain")
    return _unconstrain(model)


def constrain(free: Unconstrained) -> Mixture:
    """The mixture that free real numbers stand for, with π = softmax(logits); any give a valid one.

    Queries of the result use log π = log_softmax(logits), which is exact where π rounds to 0. A
    copy of the model has only π, and so has one that `jit` or `vmap` has passed in or out. So pass
    `free` across those, and call this function beside the query.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0]], [4], covariance="spherical")
        >>> gmm.constrain(gmm.unconstrain(model)).components.covariances.round(5).tolist()
        [4.0]
    """
    check_model(free, Unconstrained)
    return with_log_weights(*_constrain(free))


def natural_steps(model: Mixture, free: Unconstrained) -> Unconstrained:
    """Return the size of a natural step in each entry of `free`, which is the model's free form."""
    sizes = step_sizes(model.family, model.components)
    return dataclasses.replace(jax.tree.map(jnp.ones_like, free), components=sizes)


def check_weights(weights: np.ndarray) -> None:
    if not (weights.min() >= 0 and abs(weights.sum() - 1) <= 1e-4):
        raise ValueError(
            f"weights must not be negative and must add up to 1, but the least is {weights.min()} "
            f"and the sum {weights.sum()}. Divide them by their sum."
        )


@jit
def _unconstrain(model: Mixture) -> Unconstrained:
    model = cast(model, model.weights.dtype)
    logits = jnp.log(jnp.maximum(model.weights, jnp.finfo(model.weights.dtype).eps ** 4))
    membership = model.membership and to_standard(model.membership)
    return Unconstrained(
        logits, model.family.unconstrain(model.components), model.family, membership
    )


@jit
def _constrain(free: Unconstrained) -> tuple[Mixture, Array]:
    weights, components = jax.nn.softmax(free.logits), free.family.constrain(free.components)
    membership = free.membership and from_standard(free.membership)
    return Mixture(weights, components, free.family, membership=membership), jax.nn.log_softmax(
        free.logits
    )


def _as_membership(coefficients: Data, k: int, dtype: np.dtype) -> Membership:
    table = as_type(as_numeric(coefficients, "membership"), dtype)
    if table.ndim != 2 or len(table) != k or not table.size:
        raise ValueError(
            f"membership has shape {table.shape}, but needs a row for each of the {k} components: "
            "an intercept, and a coefficient for each covariate."
        )
    zeros: Any = np.zeros(table.shape[1], dtype)
    return Membership(table - table[:1], zeros, zeros + 1)


def _check_shapes(weights: Array, components: Any, family: Family) -> None:
    def template(components: Any) -> Any:
        centers = jnp.zeros((len(weights), family.centers(components).shape[1]), weights.dtype)
        return family.around(centers, jnp.ones_like(centers[0]))

    try:
        wanted = jax.eval_shape(template, components)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"weights of shape {weights.shape} and {components!r:.200} are not parameters of "
            f"{family}. Its docstring names the record and the shapes."
        ) from error
    shapes, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (components, wanted))
    if weights.ndim != 1 or jax.tree.flatten(shapes) != jax.tree.flatten(wanted):
        raise ValueError(
            f"components has the shapes {shapes}, but {family} with weights of shape "
            f"{weights.shape} needs {wanted}."
        )


def check_parameters(components: Any, family: Family) -> None:
    """Raise unless the parameters come back the same from `unconstrain` and `constrain`."""
    with jax.ensure_compile_time_eval():
        again = jax.tree.leaves(_round_trip(components, family))
    for (path, given), back in zip(jax.tree.leaves_with_path(components), again, strict=True):
        given = np.asarray(given)
        allowed = _ROUND_TRIP * np.abs(given) + 1e-6 * max(np.abs(given).max(), 1e-6)
        is_close = np.abs(given - np.asarray(back)) <= allowed + (given == 0) * 1e-6
        for place in np.argwhere(~is_close)[:1]:
            raise ValueError(
                f"{parameter_name(path)} is not possible for {family} at index {place.tolist()}. "
                "Rates and variances must be positive, covariances positive definite and "
                "as alike as their type says, directions of length 1, and probabilities from 0 to "
                "1, adding up to 1 over the categories."
            )


@functools.partial(jit, static_argnames="family")
def _round_trip(components: Any, family: Family) -> Any:
    free = family.unconstrain(components)
    return family.constrain(jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, jnp.nan), free))
