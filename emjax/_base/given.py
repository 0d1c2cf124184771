"""Data that comes with each row, and that a model is conditioned on."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.records import carried, choose, per_row, record, static

_NUMBERS = "covariates", "offset", "errors", "trials", "membership"


@record
class Given:
    """What is known about b rows, and is not itself clustered. A field that was not passed is None.

    A `ConditionalFamily` gets this with each block of rows, and may read the first four fields.

    Attributes:
        covariates: (b, p), with an indicator for each level of a category but the first. There is
            no column for an intercept. If the caller passed none, p is 0.
        offset: A term of the linear predictor that has no coefficient, (b,).
        errors: The covariance of each row's measurement error, (b, d, d), or variances, (b, d).
        trials: When binomial counts are drawn, their totals, (b,).
        membership: The covariates of the mixing weights, (b, q), coded as `covariates` are.
        groups: The number of each row's group, (b,), from 0 to below `n_groups`.
        repeats: How many times each group counts in a bootstrap, (n_groups,).

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import mixture
        >>> mixture.Given(covariates=jnp.ones((5, 2))).covariates.shape
        (5, 2)
    """

    covariates: Any = per_row(default=None)
    offset: Array | None = per_row(default=None)
    errors: Array | None = per_row(default=None)
    trials: Array | None = per_row(default=None)
    membership: Array | None = per_row(default=None)
    groups: Array | None = per_row(default=None)
    repeats: Array | None = None
    n_groups: int = static(default=0)
    membership_intercept: bool = static(default=True)
    covariate_columns: Any = carried(default=None, kw_only=True)
    membership_columns: Any = carried(default=None, kw_only=True)

    def replace(self, **fields: Any) -> "Given":
        """Return a copy with other values in some fields."""
        return dataclasses.replace(self, **fields)

    def map_rows(self, change: Callable[[Any], Any]) -> "Given":
        """Apply `change` to each array that has an entry for each row."""
        arrays = {name: getattr(self, name) for name in (*_NUMBERS, "groups")}
        return self.replace(**jax.tree.map(change, arrays))

    def only(self, kept: Array) -> "Given":
        """Put zeros in the rows that are not `kept`, (b,), which may hold anything."""
        return self.map_rows(lambda values: choose(kept, values, jnp.zeros_like(values)))

    def usable(self, x: Any) -> Array:
        """Flag the rows, (b,), whose values are all allowed. A gap in x, (b, d), has no error."""
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        flags = jnp.ones(x.shape[0], bool)
        if (errors := self.errors) is not None:
            gaps = jnp.isnan(x)
            is_full = errors.ndim == 3
            errors = jnp.where(gaps[:, :, None] | gaps[:, None] if is_full else gaps, 0, errors)
            flags &= ((errors.diagonal(0, 1, 2) if is_full else errors) >= 0).all(1)
            numbers["errors"] = errors
        for values in jax.tree.leaves(numbers):
            flags &= jnp.isfinite(values).all(tuple(range(1, values.ndim)))
        return flags if self.groups is None else flags & (self.groups >= 0)


def given_width(given: Given | None) -> int:
    """Count the numbers that are given with each row."""
    arrays = () if given is None else jax.tree.leaves(given.replace(repeats=None))
    return sum(math.prod(array.shape[1:]) for array in arrays)
