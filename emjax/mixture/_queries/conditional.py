"""Some columns of a mixture, given the others."""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import all_finite, is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_columns, as_key
from emjax._inputs.arrays import Data, as_numeric, as_type
from emjax._inputs.columns import Columns, matching_places, names_of, places_of
from emjax._inputs.errors import raise_unless
from emjax._inputs.frames import frame_of
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.keys import row_keys
from emjax._kernels.short_axis import posterior
from emjax._kernels.validity import check_values
from emjax.mixture._conditional.membership import refuse_membership
from emjax.mixture._gaussian.covariance import plain_type
from emjax.mixture._gaussian.elliptical import Located
from emjax.mixture._gaussian.missing import completer
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._noise import refuse_noise
from emjax.mixture._overrides import require_built_in
from emjax.mixture._passes import row_query, scan_densities
from emjax.mixture._readers import BlockDensity
from emjax.mixture._recipe import rows_for
from emjax.mixture._shortcuts import with_settings
from emjax.mixture.families.gaussian import Gaussian, GaussianComponents
from emjax.mixture.families.student_t import StudentT


def sample_missing(
    key: Array, model: Mixture, x: Data, *, sample_weight: Data | None = None
) -> Array:
    """Fill the NaN in each row of x, (n, d), with one joint draw from p(missing | observed).

    The model is of Gaussians, PPCA or factor analysers; the rest is as in `mixture.impute`.

    Examples:
        >>> import jax
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0, 0]], [[[1, 0.9999], [0.9999, 1]]])
        >>> gmm.sample_missing(jax.random.key(0), model, [[2, float("nan")]]).round().tolist()
        [[2.0, 2.0]]
    """
    shape_of(model)
    refuse_membership(model, "sample_missing")
    key, rows = as_key(key), rows_for(model, x, sample_weight, "marginalize")
    normal = isinstance(model.family, Located) and not isinstance(model.family, StudentT)
    _require(normal, model, "sample_missing", "Gaussian or factor")
    refuse_noise(model, "sample_missing")
    return in_given_order(model, x, _sample_missing(model, rows, key))


def in_given_order(model: Mixture, x: Data, rows: Array) -> Array:
    """Move the columns of rows, (n, d), from the model's order to that of the frame x."""
    frame = frame_of(x)
    places = frame and matching_places(model.columns, frame, "x", warns=False)
    return rows[:, np.argsort(places)] if places else rows


def marginal(model: Mixture, columns: Data) -> Mixture:
    """The Gaussian mixture of some columns alone, ∫ p(x) d(the others).

    Args:
        model: A Gaussian mixture in d dimensions.
        columns: m column numbers or names, which are static, in the order wanted.

    Returns:
        A mixture in m dimensions, with the same weights and covariance type.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[3, 4]], [[[1, 0.5], [0.5, 2]]])
        >>> gmm.marginal(model, [1]).components.covariances.tolist()
        [[[2.0]]]
    """
    columns = _as_places(columns, model)
    _require(isinstance(model.family, Gaussian), model, "marginal", "Gaussian")
    return dataclasses.replace(_marginal(model, columns), columns=_kept(model, columns))


def condition(model: Mixture, columns: Data, values: Data) -> Mixture:
    """The Gaussian mixture of the other columns, given the values of some: p(x_b | x_a).

    πⱼ becomes p(j | x_a), μⱼ becomes μ_b + Σ_ba Σ_aa⁻¹ (x_a - μ_a), and Σⱼ becomes
    Σ_bb - Σ_ba Σ_aa⁻¹ Σ_ab.

    Args:
        model: A Gaussian mixture in d dimensions.
        columns: m column numbers or names, which are static.
        values: Their values, (m,). For many rows, use `jax.vmap` or `impute`.

    Returns:
        A mixture over the d - m other columns, in their order.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0, 0]], [[[1, 0.5], [0.5, 1]]])
        >>> given = gmm.condition(model, [0], [2]).components
        >>> given.means.tolist(), given.covariances.tolist()
        ([[1.0]], [[[0.75]]])
    """
    like = shape_of(model)
    columns = _as_places(columns, model)
    _require(isinstance(model.family, Gaussian), model, "condition", "Gaussian")
    refuse_noise(model, "condition")
    refuse_membership(model, "condition")
    values = as_type(as_numeric(values, "values"), like.dtype)
    if len(columns) == like.shape[1]:
        raise ValueError("columns names every column, which leaves none. Use log_prob or predict.")
    if values.ndim > 1 or values.size != len(columns):
        raise ValueError(
            f"values has shape {values.shape}, but needs one number for each of the "
            f"{len(columns)} columns. For many rows, use jax.vmap or impute."
        )
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError(f"values must be finite, but got {values}. Leave unknown columns out.")
    given, valid = _condition(model, columns, values)
    raise_unless(valid, Rows(values.reshape(1, -1)), model=model)
    others = tuple(column for column in range(like.shape[1]) if column not in columns)
    return dataclasses.replace(given, columns=_kept(model, others))


def _as_places(columns: Data, model: Mixture) -> tuple[int, ...]:
    d = shape_of(model).shape[1]
    return as_columns(places_of(columns, names_of(model.columns)), d)


def _kept(model: Mixture, places: tuple[int, ...]) -> Columns | None:
    return model.columns and model.columns.select(places)


def _require(holds: bool, model: Mixture, function: str, kinds: str) -> None:
    """Raise unless the closed form of `function` holds for the model's family."""
    if not holds:
        raise TypeError(f"{function} needs {kinds} components, but the model has {model.family}.")
    require_built_in(model.family, function, "log_density")


@tuned
def expected_rows(tuning: Tuning, model: Mixture, rows: Rows, labels: Array | None) -> Array:
    """Return E[x | observed], (n, d), in the mixture or in the components that `labels` name."""

    def visit(_: Rows, log_joint: Array, density: BlockDensity, labels: Array | None) -> tuple:
        assert density.expected is not None
        shares = posterior(log_joint)[0]
        if labels is not None:
            shares = jax.nn.one_hot(labels, len(shares), dtype=shares.dtype, axis=0) + 0 * shares
        return None, (shares[:, None] * density.expected()).sum(0).T

    return scan_densities(tuning, visit, model, rows, labels)[1]


@row_query
def _draw_labels(log_joint: Array, keys: Array) -> Array:
    return jax.vmap(jax.random.categorical)(keys, log_joint.T).astype(jnp.int32)


def filled(rows: Rows, values: Array) -> tuple[Array, Array]:
    """Put `values`, (n, d), in the gaps of the rows, and say whether those are valid."""
    whole = jnp.where(jnp.isnan(rows.x), values, rows.x)
    return whole, check_values(rows)[0] & all_finite(rows.masked(whole))


@checked
def _sample_missing(model: Mixture, rows: Rows, key: Array) -> tuple[Array, Array]:
    # Matheron's rule: draw a whole row, and correct it by the regression on what it got wrong.
    label_key, row_key = jax.random.split(key)
    labels = _draw_labels(model, rows, row_keys(label_key, rows))
    noise = model.family.sample(row_key, model.components, labels) - model.components.means[labels]
    return filled(rows, noise + expected_rows(model, rows.replace(x=rows.x - noise), labels))


@functools.partial(jit, static_argnames="columns")
def _marginal(model: Mixture, columns: tuple[int, ...]) -> Mixture:
    family, components = cast(Gaussian, model.family), model.components
    kept = _of_columns(
        family, model.weights, components.means, family._spreads(components), columns
    )
    box = jax.tree.map(lambda ends: ends[np.array(columns)], model.noise)
    return dataclasses.replace(kept, noise=box, membership=model.membership)


@functools.partial(jit, static_argnames="columns")
def _condition(model: Mixture, columns: tuple[int, ...], values: Array) -> tuple[Mixture, Array]:
    family, means = cast(Gaussian, model.family), model.components.means
    (k, d), form = means.shape, family._structure.form
    row = jnp.full((1, d), jnp.nan, means.dtype).at[0, np.array(columns)].set(values)
    done = completer(form, means, family._spreads(model.components), gaps=True)[1](row)
    weights = posterior(jnp.log(model.weights)[:, None] - (done.distances + done.log_dets) / 2)[0]
    spreads = done.doubt(jnp.ones((k, 1), means.dtype))
    others = tuple(column for column in range(d) if column not in columns)
    given = _of_columns(family, weights[:, 0], means + done.offsets[:, :, 0], spreads, others)
    valid = all_finite((given, values))
    return nan_unless(valid, given), valid


def _of_columns(
    family: Gaussian, weights: Array, means: Array, spreads: Array, columns: tuple[int, ...]
) -> Mixture:
    """Return the Gaussian mixture whose means and covariances are these, on some columns alone."""
    index = np.array(columns)
    spreads = spreads[:, index] if spreads.ndim == 2 else spreads[:, index][:, :, index]
    components = GaussianComponents(means[:, index], family._structure.pack(spreads))
    # Parts of matrices need not share what the whole ones do.
    if family._structure.sharing is not None and not family._structure.isotropic:
        family = with_settings(family, covariance=plain_type(family.covariance))
    return Mixture(weights, components, family)
