"""The options of EM, checked and gathered in one record."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._core.arguments import as_amount, as_option
from emjax._core.arrays import (
    Data,
    as_labels,
    as_numeric,
    as_rows,
    labels_in_range,
    present_on_host,
)
from emjax._core.gaps import column_moments
from emjax._core.pytree import all_finite, is_concrete, is_readable, record, static, void_unless
from emjax._core.rows import Rows
from emjax._core.shards import across
from emjax._core.validity import raise_unless, safe_scale, survey, with_safe_weights
from emjax.mixture._covariance import least_variance, made_positive
from emjax.mixture._family import Constraints, Family, Support
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._priors import Prior, broadcast, completed, conjugates, with_arrays

Fixed = str | Collection[str] | Mapping[str, Data]


@record
class Recipe:
    """The settings of the two steps; `Constraints` and `mixture.fit` describe the rest.

    Attributes:
        labels: The component of each row, or -1 where it is not known.
        hard: Give each row wholly to its most probable component.
        equal_weights: Keep the mixing weights equal.
        watches_parameters: Stop on the change of the model, and not of the objective.
    """

    reg_covar: Any = 0
    prior: Prior | None = None
    held: dict[str, Array] | None = None
    labels: Array | None = None
    hard: bool = static(default=False)
    equal_weights: bool = static(default=False)
    watches_parameters: bool = static(default=False)

    @property
    def fixed(self) -> dict[str, Array]:
        return self.held or {}

    @property
    def constraints(self) -> Constraints:
        return Constraints(self.reg_covar, self.prior and self.prior.components, self.fixed)

    def is_valid(self, rows: Rows | None, k: int) -> Array:
        valid = (self.reg_covar >= 0) & all_finite(self.prior)
        if rows is None or self.labels is None:
            return valid
        return valid & labels_in_range(self.labels, rows, k, least=-1)


def as_family(family: Any) -> Family:
    if not isinstance(family, Family):
        raise TypeError(
            f"family must be an instance such as mixture.Gaussian('full'), but got {family!r:.60}."
        )
    if type(family).__hash__ is None:
        raise TypeError(f"{family} must be hashable. Declare its dataclass with frozen=True.")
    return family


def in_domain(rows: Rows, family: Family, missing: str) -> Rows:
    gaps = as_option(missing, "missing", ("raise", "marginalize")) == "marginalize"
    if gaps and not family._can_marginalize():
        raise ValueError(
            f"{family} cannot marginalize missing values: its class must handle NaN, and set "
            "`marginalizes = True`."
        )
    return rows.replace(domain=Support(family, gaps))


def rows_for(
    model: Mixture, x: Data, sample_weight: Data, missing: str = "raise", parallel: bool = False
) -> Rows:
    """The rows of a question to a model."""
    like = shape_of(model)
    return in_domain(as_rows(x, sample_weight, like=like, parallel=parallel), model.family, missing)


def rows_to_fit(
    family: Family, x: Data, sample_weight: Data, missing: str, parallel: bool = False
) -> tuple[Family, Rows]:
    """The family, with anything that it left open settled, and the rows."""
    rows = as_rows(x, sample_weight, parallel=parallel)
    family = as_family(family)._for_data(rows)
    rows = in_domain(rows, family, missing)
    if rows.gaps and is_readable(rows) and rows.shards.mesh is None:
        seen = ~np.isnan(present_on_host(rows))
        for column in np.flatnonzero(~seen.any(0) & (len(seen) > 0))[:1]:
            raise ValueError(f"Column {column} of x has no observed value. Drop that column.")
    return family, rows


def weighted_for(recipe: Recipe, rows: Rows) -> tuple[Rows, Array]:
    """`with_safe_weights`, unless a prior gives the weights an absolute meaning."""
    return with_safe_weights(rows) if recipe.prior is None else (rows, jnp.ones((), rows.dtype))


def as_reg_covar(reg_covar: Any, dtype: Any) -> Array:
    return as_amount(0 if reg_covar is None else reg_covar, "reg_covar", dtype)


def is_hard(assignment: str) -> bool:
    return as_option(assignment, "assignment", ("soft", "hard")) == "hard"


def as_known_labels(labels: Data, rows: Rows, k: int) -> Array | None:
    return None if labels is None else as_labels(labels, rows, k, least=-1)


def parameter_name(path: Any) -> str:
    return jax.tree_util.keystr(path[-1:], simple=True)


def as_fixed(fixed: Fixed, model: Any) -> dict[str, Array] | None:
    """For each parameter that `fixed` names, a flag, or one for each component of `model`."""
    if not len(fixed):
        return None
    if not isinstance(model, Mixture):
        raise ValueError(
            "fixed holds parameters at their values in init, so init must be a mixture. Make one "
            "with from_parameters or init."
        )
    paths = [path for path, _ in jax.tree.leaves_with_path(model.components)]
    names = dict.fromkeys(["weights", *map(parameter_name, paths)])
    fixed = [fixed] if isinstance(fixed, str) else fixed
    flags = {}
    for name, flag in (fixed if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)).items():
        flag = as_numeric(flag, "fixed")
        shared = as_option(name, "fixed", names) in model.family._shared()
        if flag.dtype != bool or flag.shape not in ((), () if shared else model.weights.shape):
            each = "" if shared else f", or one for each of the {len(model.weights)} components"
            raise ValueError(f"fixed[{name!r}] must be True or False{each}, but got {flag}.")
        flags[name] = flag
    return flags


def as_prior(prior: Any, family: Family, rows: Rows, k: int) -> Prior | None:
    """A checked prior, with the defaults for these rows in its empty fields."""
    if prior is None:
        return None
    defaults, valid = _default_components(rows, family, k)
    raise_unless(valid, rows)
    return checked_prior(given_prior(prior, rows.dtype), Prior(2.0, defaults), k, rows.dtype)


def as_whole_prior(prior: Any, model: Mixture, dtype: Any) -> Prior | None:
    """A checked prior for a step that does not see the whole data, and so has no defaults."""
    if prior is None:
        return None
    prior, (k, d) = given_prior(prior, dtype), shape_of(model).shape
    if any(field is None for field in jax.tree.leaves(prior, lambda node: node is None)):
        raise ValueError(
            "prior leaves fields to their defaults, which need the whole data. Pass the result of "
            "make_prior, or fill in every field."
        )
    ones = jnp.ones(d, dtype)
    return checked_prior(prior, Prior(2.0, model.family.default_prior(k, ones, ones)), k, dtype)


def given_prior(prior: Any, dtype: Any) -> Prior:
    if isinstance(prior, str):
        as_option(prior, "prior", ["default"])
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be 'default' or a mixture.Prior, but got {prior!r:.60}. A prior on the "
            "components goes in Prior(components=...)."
        )
    return with_arrays(prior, dtype, "prior")


def checked_prior(given: Prior, default: Prior, k: int, dtype: Any, has_mode: bool = True) -> Prior:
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
    """The mean and a positive variance for each column, and whether the rows are valid."""
    valid, magnitude = survey(rows, least_rows=1)
    rows = with_safe_weights(rows)[0].replace(scale=safe_scale(magnitude))
    means, variances = column_moments(rows)
    return rows.unscaled(means), usable_variances(rows.unscaled(variances, 2)), valid


def usable_variances(variances: Array) -> Array:
    return jnp.maximum(made_positive(variances), least_variance(variances.dtype))


@functools.partial(jax.jit, static_argnames=("family", "k"))
def _default_components(rows: Rows, family: Family, k: int) -> tuple[Any, Array]:
    means, variances, valid = across(rows.shards, column_scales, rows)
    prior = family.default_prior(k, means, variances)
    valid &= all_finite(prior)
    return void_unless(valid, prior), valid


@functools.partial(jax.jit, static_argnames=("k", "has_mode"))
def _completed(given: Prior, default: Prior, k: int, has_mode: bool) -> tuple[Prior, Array]:
    concentration = default.concentration if given.concentration is None else given.concentration
    concentration = broadcast(concentration, (k,), "prior.concentration")
    prior = Prior(concentration, completed(given.components, default.components))
    enough = (concentration >= 1 if has_mode else concentration > 0).all()
    checks = jnp.stack([all_finite(prior), enough, *(p._is_valid() for p in conjugates(prior))])
    return void_unless(checks.all(), prior), checks
