"""Filling the gaps in rows, with what a mixture expects there."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.linalg import matmul
from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._engine.queries import checked
from emjax._inputs.arrays import Data
from emjax._inputs.columns import DecodedTable, matching_places
from emjax._inputs.frames import Frame, frame_of
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import posterior
from emjax.mixture._conditional.reading import GivenData
from emjax.mixture._family import Family
from emjax.mixture._gaussian.elliptical import Located
from emjax.mixture._model import Mixture
from emjax.mixture._overrides import require_built_in
from emjax.mixture._passes import scan_densities
from emjax.mixture._queries.conditional import expected_rows, filled, in_given_order
from emjax.mixture._readers import BlockDensity
from emjax.mixture._recipe import rows_for
from emjax.mixture._shortcuts import block_reader
from emjax.mixture._tables import families_by_column
from emjax.mixture.families._columnwise import Columnwise
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.gamma import Gamma
from emjax.mixture.families.product import Product


def impute(
    model: Mixture, x: Data, *, sample_weight: Data | None = None, **given: Unpack[GivenData]
) -> DecodedTable:
    """Fill each gap with its conditional mean, Σⱼ p(j | observed) E[x | observed, j].

    A gap in a column of `Categorical` or `Bernoulli` gets its most probable level instead.

    Args:
        model: A mixture in d dimensions, of any built-in family but `Multinomial` and
            `VonMisesFisher`.
        x: Rows with gaps, (n, d).
        sample_weight: Weights, (n,). A row of weight 0 need not be valid.
        given: `membership`, `groups` or `errors`, as in `mixture.fit`.

    Returns:
        The rows, (n, d), with their observed entries unchanged. They are an array, except that
        `Categorical`, `Bernoulli` and `Product` give a table back as the kind that it was.

    Examples:
        >>> from emjax import gmm
        >>> model = gmm.from_parameters([1], [[0, 0]], [[[1, 0.5], [0.5, 1]]])
        >>> gmm.impute(model, [[2, float("nan")]]).tolist()
        [[2.0, 1.0]]
    """
    rows = rows_for(model, x, sample_weight, "marginalize", given=given)
    for family in set(families_by_column(model.family, rows.d)):
        if not isinstance(family, Located | Categorical | Columnwise | Gamma):
            raise TypeError(f"impute has no formula for the gaps of {family}.")
        require_built_in(family, "impute", "log_density")
    found, frame = _impute(model, rows), frame_of(x)
    if not (isinstance(model.family, Categorical | Bernoulli | Product) and is_concrete(found)):
        return in_given_order(model, x, found)
    if frame is not None:
        return _filled_frame(frame, model, rows, np.asarray(found))
    is_text = isinstance(x, np.ndarray | list | tuple) and np.asarray(x).dtype.kind in "OUST"
    return rows.columns.decode(found) if is_text and rows.columns is not None else found


def _filled_frame(frame: Frame, model: Mixture, rows: Rows, found: np.ndarray) -> DecodedTable:
    """Write the estimates into the gaps of a frame, and leave everything else as it is."""
    places = matching_places(model.columns, frame, "x", warns=False) or range(rows.d)
    gaps, series = np.isnan(np.asarray(rows.x)) & ~np.isnan(found), frame.series
    families = families_by_column(model.family, rows.d)
    for own in np.flatnonzero(gaps.any(0)).tolist():
        column, is_gap = series[places[own]], gaps[:, own]
        estimates = rows.columns.values_of(own, found[is_gap, own])
        if isinstance(families[own], Categorical | Bernoulli):
            codes, levels = column.factors
            values = np.fromiter([*levels, None], object)[codes]
            are_codes = isinstance(estimates, np.ndarray)
            values[is_gap] = np.fromiter(map(int, estimates) if are_codes else estimates, object)
            frame = frame.with_column(places[own], values.tolist(), keeps_type=bool(levels))
        else:
            values = np.array(column.numbers(), float)
            values[is_gap] = estimates
            frame = frame.with_column(places[own], values, keeps_type=False)
    return frame.table


def _estimates(family: Family, components: Any, x: Array, shares: Array) -> Array:
    """Return what to put in the gaps of rows x, (b, d), given their responsibilities, (k, b)."""
    if isinstance(family, Product):
        parts = family._each(components)
        return family._join([_estimates(f, part, x[:, at], shares) for f, at, part in parts])
    if isinstance(family, Located):
        weights = jnp.full(len(shares), 1 / len(shares), x.dtype)
        expected = block_reader(family, weights, components, len(x), True).read(x).expected
        return (shares[:, None] * expected()).sum(0).T  # type: ignore[misc]
    if isinstance(family, Categorical):
        table = components.probabilities
        odds = matmul(shares.T, table.reshape(len(table), -1)).reshape(len(x), *table.shape[1:])
        return odds.argmax(2).astype(x.dtype) + 0 * shares[:1].T  # a bad row's NaN stays
    means = matmul(shares.T, family.centers(components))
    return jnp.round(means) if isinstance(family, Bernoulli) else means


@tuned
def _by_parts(tuning: Tuning, model: Mixture, rows: Rows) -> Array:
    def visit(part: Rows, log_joint: Array, _: BlockDensity) -> tuple[None, Array]:
        return None, _estimates(model.family, model.components, part.x, posterior(log_joint)[0])

    return scan_densities(tuning, visit, model, rows)[1]


@checked
def _impute(model: Mixture, rows: Rows) -> tuple[Array, Array]:
    is_located = isinstance(model.family, Located)
    return filled(rows, expected_rows(model, rows, None) if is_located else _by_parts(model, rows))
