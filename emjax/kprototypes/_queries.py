"""Questions to a k-prototypes model."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import all_finite, choose, nan_unless
from emjax._base.rows import Rows
from emjax._engine.predict import predicts
from emjax._engine.queries import checked_by_row
from emjax._inputs.arguments import check_model
from emjax._inputs.arrays import Data
from emjax._inputs.tables import read_like
from emjax._kernels.centers.prototypes import Mismatch, costs, nearest
from emjax._kernels.validity import check_values, usable_rows
from emjax.kprototypes._model import KPrototypes


@predicts(KPrototypes)
def assign(model: KPrototypes, table: Data, *, sample_weight: Data | None = None) -> Array:
    """Label each row of a table, (n, d), with the prototype that costs least: (n,).

    A frame's columns are matched by name. A level that the fit did not see differs from all.

    Examples:
        >>> import jax
        >>> from emjax import kprototypes
        >>> table = [["a", 0.0], ["b", 9.0]]
        >>> model = kprototypes.fit(jax.random.key(0), table, 2, init=table).model
        >>> kprototypes.assign(model, [["c", 8.0], ["a", None]]).tolist()
        [1, 0]
    """
    return _assign(model, _rows_for(model, table, sample_weight))


def transform(model: KPrototypes, table: Data, *, sample_weight: Data | None = None) -> Array:
    """The cost of each row from each prototype, (n, k): Σ (x - c)² + γ Σ [x ≠ c].

    Examples:
        >>> import jax
        >>> from emjax import kprototypes
        >>> table = [["a", 0.0], ["b", 9.0]]
        >>> model = kprototypes.fit(jax.random.key(0), table, 2, init=table, gamma=5).model
        >>> kprototypes.transform(model, [["b", 2.0]]).tolist()
        [[9.0, 49.0]]
    """
    return _transform(model, _rows_for(model, table, sample_weight))


def _rows_for(model: KPrototypes, table: Data, sample_weight: Data | None) -> Rows:
    check_model(model, KPrototypes)
    return read_like(model.columns, table, sample_weight, like=model.centers)


def _cost_of(model: KPrototypes) -> Mismatch:
    return Mismatch(cast(Array, np.array(model.columns.categorical, np.int32)), model.gamma)


@checked_by_row
def _assign(model: KPrototypes, rows: Rows) -> tuple[Array, Array]:
    labels, _ = nearest(rows, _cost_of(model), model.centers)
    labels = jnp.where(usable_rows(rows, rows.x) & all_finite(model), labels, -1)
    return labels, check_values(rows)[0] & (rows.masked(labels) >= 0).all()


@checked_by_row
def _transform(model: KPrototypes, rows: Rows) -> tuple[Array, Array]:
    found = costs(rows, _cost_of(model), model.centers).T
    found = choose(usable_rows(rows, rows.x), found, jnp.full_like(found, jnp.nan))
    found = nan_unless(all_finite(model), found)
    return found, check_values(rows)[0] & all_finite(rows.masked(found))
