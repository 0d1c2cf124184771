"""The options of EM, checked and gathered in one record."""

from collections.abc import Collection, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.given import Given
from emjax._base.records import all_finite, is_readable, per_row, record, static
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._inputs.arguments import as_amount, as_option
from emjax._inputs.arrays import Data, as_labels, as_numeric, as_rows, labels_in_range, present_mask
from emjax._inputs.columns import Columns, columns_of
from emjax._inputs.errors import check_observed
from emjax._inputs.given import check_constant_in_groups
from emjax._inputs.sparse import is_sparse, refusal
from emjax._inputs.tables import rows_of
from emjax.mixture._conditional.reading import (
    given_like,
    given_to_fit,
    given_to_query,
    in_model_order,
)
from emjax.mixture._family import Constraints, Family, Support
from emjax.mixture._gaussian.sharing import Sharing
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._overrides import defines, outdated_for_sparse, overridden
from emjax.mixture._priors import Prior
from emjax.mixture._shortcuts import (
    checks_direction,
    coupled_names,
    dense_side,
    parameter_name,
    settled_for,
)
from emjax.mixture._tables import has_numeric_levels, read_like, read_new, takes_levels, with_places

Fixed = str | Collection[str] | Mapping[str, Data]

_HUGE_MATRIX = 2**30  # bytes


@record
class Recipe:
    """The settings of the two steps; `Constraints` and `mixture.fit` describe the rest.

    Attributes:
        labels: The component of each row, or -1 where it is not known.
        sharing: Constraints on the covariances of a full or diagonal Gaussian.
        hint: Labels from another fit, (n,), for a start by trial to take; or all -1 for none.
        noise: Start with a uniform component, if the start has none.
        hard: Give each row wholly to its most probable component.
        equal_weights: Keep the mixing weights equal.
        watches_parameters: Stop on the change of the model, and not of the objective.
    """

    reg_covar: Array | float = 0
    prior: Prior | None = None
    held: dict[str, Array] | None = None
    labels: Array | None = per_row(default=None)
    sharing: Sharing | None = None
    hint: Array | None = None
    noise: bool = static(default=False)
    hard: bool = static(default=False)
    equal_weights: bool = static(default=False)
    watches_parameters: bool = static(default=False)

    @property
    def fixed(self) -> dict[str, Array]:
        return self.held or {}

    @property
    def constraints(self) -> Constraints:
        prior = self.prior and self.prior.components
        return Constraints(cast(Array, self.reg_covar), prior, self.fixed, self.sharing)

    @property
    def has_valid_settings(self) -> Array:
        return all_finite(self.prior) & (self.reg_covar >= 0)

    def is_valid(self, rows: Rows, k: int) -> Array:
        in_range = self.labels is None or labels_in_range(self.labels, rows, k, least=-1)
        return self.has_valid_settings & in_range


def as_family(family: object) -> Family:
    if not isinstance(family, Family):
        raise TypeError(
            f"family must be an instance such as mixture.Gaussian('full'), but got {family!r:.60}."
        )
    if type(family).__hash__ is None:
        raise TypeError(f"{family} must be hashable. Declare its dataclass with frozen=True.")
    return family


def support_of(family: Family, missing: str) -> Support:
    gaps = as_option(missing, "missing", ("auto", "raise", "marginalize")) == "marginalize"
    if gaps and not family.marginalizes:
        raise ValueError(
            f"{family} cannot marginalize missing values: its class must handle NaN, and set "
            "`marginalizes = True`."
        )
    return Support(family, gaps)


def rows_for(
    model: Mixture,
    x: Data,
    sample_weight: Data | None,
    missing: str = "auto",
    parallel: bool = False,
    pad: bool = False,
    name: str = "x",
    given: Mapping[str, Any] | None = None,
) -> Rows:
    """Check the rows of a query against the model's columns, and give them its support."""
    like, cost = shape_of(model), pad * sum(map(np.size, jax.tree.leaves(model)))
    _check_sparse(model.family, x, missing)
    options = {"like": like, "parallel": parallel, "pad": cost, "name": name}
    rows, missing = _read(model.family, model.columns, x, sample_weight, missing, **options)
    given = in_model_order(given or {}, model.columns, x)
    return given_to_query(model, _with_support(rows, model.family, missing), given or {})


def rows_like(rows: Rows, family: Family, x: Data, name: str, given: Mapping[str, Any]) -> Rows:
    """Read further rows x, the argument `name`, as the `rows` of a fit were read."""
    missing = "marginalize" if rows.gaps else "auto"
    more, missing = _read(family, rows.columns, x, None, missing, like=rows.x, name=name)
    more = _with_support(more.replace(x=more.x.astype(rows.dtype)), family, missing)
    return given_like(family, rows.given, more, in_model_order(given, rows.columns, x))


def rows_to_fit(
    family: Family,
    x: Data,
    sample_weight: Data | None,
    missing: str,
    parallel: bool = False,
    n_rows: int | None = None,
    init: object = None,
    given: Mapping[str, Any] | Given | None = None,
) -> tuple[Family, Rows]:
    """Return the family, with the settings that it leaves to the data filled in, and the rows.

    If x is only a sample of the data, `n_rows` is how many rows the whole has. If `init` is a
    model that knows its columns, x is read as that model reads it. `given` holds the fit's
    `covariates` and the like.
    """
    _check_sparse(as_family(family), x, missing)
    family = with_places(family, x, columns := columns_of(init))
    rows, missing = _read(family, columns, x, sample_weight, missing, parallel=parallel)
    refuse_huge_covariances(family, rows.n if n_rows is None else n_rows, rows.d, rows.dtype)
    family = settled_for(family, rows)
    rows = _with_support(rows, family, missing)
    if rows.gaps:
        check_observed(rows)
    family, rows = given_to_fit(family, rows, in_model_order(given or {}, columns, x), init)
    return family, rows if rows.given is None else _with_support(rows, family, missing)


def _read(
    family: Family,
    columns: Columns | None,
    x: Data,
    sample_weight: Data | None,
    missing: str,
    **options: Any,
) -> tuple[Rows, str]:
    """Read x, with codes for any levels. Returns the rows, and what `missing` means for them."""
    is_recoded = has_numeric_levels(columns) and is_readable(x) and not is_sparse(x)
    if not (is_recoded or takes_levels(family, x)):
        return as_rows(x, sample_weight, columns=columns, sparse=True, **options), missing
    if "like" in options or (columns is not None and any(columns.categorical)):
        coded = read_like(columns, x, sample_weight, options.get("name", "x"))
    else:
        coded = read_new(family, x, sample_weight, columns)
    is_marginalized = missing == "auto" and coded.has_gaps and family.marginalizes
    rows = rows_of(coded.x, coded.columns, x, sample_weight, **options)
    return rows, "marginalize" if is_marginalized else missing


def refuse_huge_covariances(family: Family, n: int, d: int, dtype: DTypeLike) -> None:
    """Raise if one covariance matrix would be huge, and the n rows are too few to estimate it."""
    side = dense_side(family, d)
    size = side**2 * np.dtype(dtype).itemsize
    if n < side and size >= _HUGE_MATRIX:
        raise ValueError(
            f"A dense covariance matrix of {side} columns takes {size / 2**30:.1f} GiB in "
            f"{np.dtype(dtype)}, a fit needs many, and {n} rows are too few to estimate one. Use "
            'covariance="diag", or mixture.PPCA(rank) to keep the main correlations.'
        )


def _check_sparse(family: Family, x: Data, missing: str) -> None:
    if not is_sparse(x):
        return
    if not (defines(family, "sparse_log_density") and defines(family, "sparse_statistics")):
        raise refusal("x", f"the family {family}")
    if outdated := outdated_for_sparse(family):
        dense, sparse = outdated
        raise refusal("x", f"the family {family}, which overrides `{dense}` but not `{sparse}`,")
    if missing == "marginalize":
        raise refusal("x", "marginalizing missing values")


def _with_support(rows: Rows, family: Family, missing: str) -> Rows:
    rows = rows.replace(domain=support_of(family, missing))
    if not (rows.is_sparse and checks_direction(family)):
        return rows
    # The built-in `supports` judges whole rows, but would see the stored entries one at a time.
    domain = rows.domain if overridden(family, "supports") else None
    return rows.replace(domain=domain, directional=True)


def weighted_for(recipe: Recipe, rows: Rows) -> tuple[Rows, Array]:
    """Scale the weights into a safe range, and return the rows and the factor.

    With a prior or with groups the size of the weights matters, so they are left as they are.
    """
    is_free = recipe.prior is None and (rows.given is None or rows.given.groups is None)
    return with_safe_weights(rows) if is_free else (rows, jnp.ones((), rows.dtype))


def as_reg_covar(reg_covar: ArrayLike | None, dtype: DTypeLike) -> Array:
    return as_amount(0 if reg_covar is None else reg_covar, "reg_covar", dtype)


def is_hard(assignment: str) -> bool:
    return as_option(assignment, "assignment", ("soft", "hard")) == "hard"


def as_known_labels(labels: Data | None, rows: Rows, k: int) -> Array | None:
    if labels is None:
        return None
    known = as_labels(labels, rows, k, least=-1)
    if rows.given and rows.given.groups is not None and is_readable((known, rows.weight)):
        counted = present_mask(rows.weight, rows.n) & (np.asarray(known) >= 0)
        check_constant_in_groups(known, "labels", rows.given.groups, counted)
    return known


def as_fixed(fixed: Fixed, model: Mixture | Array | None) -> dict[str, Array] | None:
    """Map each parameter that `fixed` names to one flag, or to a flag for each component."""
    if not len(fixed):
        return None
    if not isinstance(model, Mixture):
        raise ValueError(
            "fixed holds parameters at their values in init, so init must be a mixture. Make one "
            "with from_parameters or init."
        )
    paths = [path for path, _ in jax.tree.leaves_with_path(model.components)]
    mixing = "weights" if model.membership is None else "membership"
    names = dict.fromkeys([mixing, *map(parameter_name, paths)])
    fixed = [fixed] if isinstance(fixed, str) else fixed
    all_or_none = "membership", *model.family.shared_parameter_names(), *coupled_names(model.family)
    flags = {}
    for name, flag in (fixed if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)).items():
        flag = as_numeric(flag, "fixed")
        shared = as_option(name, "fixed", names) in all_or_none
        k = len(model.weights) if name == "weights" else shape_of(model).shape[0]
        if flag.dtype != bool or flag.shape not in ((), () if shared else (k,)):
            each = "" if shared else f", or one for each of the {k} components"
            raise ValueError(f"fixed[{name!r}] must be True or False{each}, but got {flag}.")
        flags[name] = flag
    return flags
