"""Questions to a k-prototypes model."""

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
    return _assign(model, *_read(model, table, sample_weight))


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
    return _transform(model, *_read(model, table, sample_weight))


def _read(model: KPrototypes, table: Data, sample_weight: Data | None) -> tuple[Rows, np.ndarray]:
    """Return the rows of a table, and 1 for each of its columns that is a category."""
    check_model(model, KPrototypes)
    rows = read_like(model.columns, table, sample_weight, like=model.centers)
    return rows, np.array(model.columns.categorical, np.int32)


def _compared(model: KPrototypes, rows: Rows, flags: Array) -> tuple[Rows, Mismatch, Array]:
    """Return the rows, the cost and the prototypes, in the units in which they are compared."""
    if model.scales is None:
        return rows, Mismatch(flags, model.gamma), model.centers
    x, centers = (table / model.scales[None] for table in (rows.x, model.centers))
    return rows.replace(x=x), Mismatch(flags, model.gamma), centers


@checked_by_row
def _assign(model: KPrototypes, rows: Rows, flags: Array) -> tuple[Array, Array]:
    labels, _ = nearest(*_compared(model, rows, flags))
    labels = jnp.where(usable_rows(rows, rows.x) & all_finite(model), labels, -1)
    return labels, check_values(rows)[0] & (rows.masked(labels) >= 0).all()


@checked_by_row
def _transform(model: KPrototypes, rows: Rows, flags: Array) -> tuple[Array, Array]:
    found = costs(*_compared(model, rows, flags)).T
    found = choose(usable_rows(rows, rows.x), found, jnp.full_like(found, jnp.nan))
    found = nan_unless(all_finite(model), found)
    return found, check_values(rows)[0] & all_finite(rows.masked(found))
