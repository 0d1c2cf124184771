"""Drawing rows from a mixture."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import jit
from emjax._base.given import Given
from emjax._base.records import all_finite, choose, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_count, as_key
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_invalid_model
from emjax._kernels.random.keys import fold_in, gumbel, uniform_at
from emjax._kernels.short_axis import first_minimum
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._conditional.membership import log_weights
from emjax.mixture._conditional.reading import GivenData, designs_of, given_alone, passed
from emjax.mixture._distribution.weights import checked_weights
from emjax.mixture._gaussian.deconvolution import draw_errors
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._noise import for_users
from emjax.mixture._shortcuts import sample_like
from emjax.mixture.families.regression import Regression


def sample(
    key: Array, model: Mixture, n: int, *, trials: Data | None = None, **given: Unpack[GivenData]
) -> tuple[Array, Array]:
    """Draw n rows: a label z with probability π_z, then x from p(x | θ_z).

    Rows of Gaussian, t, factor, exponential and gamma components have exact gradients in those
    components' parameters, as functions of fixed noise. Discrete rows have none, and those of
    directions are biased. No row has a gradient in the weights, since a label is discrete: for
    that, weigh samples of each component, as `kl_divergence` and `entropy` do.

    Args:
        key: A JAX random key.
        model: A mixture in d dimensions.
        n: How many rows.
        trials: For a binomial regression of two columns, the total of each row, (n,).
        given: `covariates`, `offset`, `membership`, `groups` or `errors` for the n rows, as in
            `mixture.fit`. The rows of a group get one label, and errors are added to the rows.

    Returns:
        The rows, (n, d), and their labels, (n,).

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([0.5, 0.5], [[0], [4]], [1, 1], covariance="spherical")
        >>> rows, labels = gmm.sample(jax.random.key(0), model, 100)
        >>> rows.shape, labels.shape
        ((100, 1), (100,))
    """
    key, options = as_key(key), passed({**given, "trials": trials}, "trials")
    shape_of(model)
    n = as_count(n, "n", 0)
    read = given_alone(model, options, n) if options or designs_of(model) else None
    drawn, valid = _sample(key, checked_weights(model), read, n)
    if is_concrete(valid) and not valid:
        raise_invalid_model("model")
    return drawn


def redrawn(key: Array, model: Mixture, rows: Rows) -> Rows:
    """Replace dense rows by draws from the model. Their gaps, totals and `given` stay."""
    given = rows.given and rows.given.only(rows.present)
    if given is not None and isinstance(model.family, Regression) and model.family.paired:
        given = given.replace(trials=rows.masked(jnp.nan_to_num(rows.x).sum(1)))
    x = _draw(key, model, given, rows.n, rows.masked(rows.x))[0]
    return rows.replace(x=jnp.where(jnp.isnan(rows.x), rows.x, x))


@functools.partial(jit, static_argnames="n")
def _sample(key: Array, model: Mixture, given: Given | None, n: int) -> tuple[Any, Array]:
    drawn = _draw(key, model, given, n)
    valid = all_finite((model.weights, model.components, model.noise, model.membership, drawn))
    return nan_unless(valid, drawn), valid


def _draw(
    key: Array, model: Mixture, given: Given | None, n: int, like: Array | None = None
) -> tuple[Array, Array]:
    """Draw rows and labels. Rows that are `like` others, (n, d), keep what is not modelled."""
    labels = _draw_labels(jax.random.split(key)[0], model, given, n).astype(jnp.int32)
    return from_components(key, model, labels, given, like), for_users(model, labels)


def from_components(
    key: Array, model: Mixture, labels: Array, given: Given | None = None, like: Array | None = None
) -> Array:
    """Draw a row, (n, d), from the component that each label names; that of any noise is k."""
    row_key, family = jax.random.split(key)[1], model.family
    if isinstance(family, ConditionalFamily) and given is not None:
        x = family.sample(row_key, model.components, labels, given)
    else:
        x = sample_like(family, row_key, model.components, labels, like)
        if given is not None and given.errors is not None:
            known = jnp.where(jnp.isnan(given.errors), 0, given.errors)
            x += draw_errors(fold_in(key, 3), known)
    if (box := model.noise) is not None:
        ends = box.low[None], box.high[None]
        x = choose(
            for_users(model, labels) < 0,
            jax.random.uniform(fold_in(key, 2), x.shape, x.dtype, *ends),
            x,
        )
    return x


def _draw_labels(key: Array, model: Mixture, given: Given | None, n: int) -> Array:
    k = len(model.weights)
    if given is None:
        return jax.random.choice(key, k, (n,), p=model.weights)
    # The rows of a group get the same noise, and have the same weights.
    units = jnp.arange(n, dtype=jnp.int32) if given.groups is None else given.groups
    noise = gumbel(uniform_at(key, units[None] * k + jnp.arange(k, dtype=jnp.int32)[:, None]))
    return first_minimum(-log_weights(model, given.membership) - noise.astype(model.weights.dtype))
