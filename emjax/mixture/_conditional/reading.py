"""Reading what is given with the rows, and checking it against the family or the model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np
from jax.typing import DTypeLike

from emjax._base.given import Given
from emjax._base.records import is_readable
from emjax._base.rows import Rows
from emjax._base.shards import ALONE, gathered
from emjax._inputs.arrays import Data, as_numeric, present_mask
from emjax._inputs.columns import Columns, matching_places, names_of
from emjax._inputs.covariates import check_independent, read_covariates, term_names, terms_of
from emjax._inputs.doubts import warn_if_reordered
from emjax._inputs.frames import frame_of
from emjax._inputs.given import check_constant_in_groups, read_errors, read_groups, read_vector
from emjax._inputs.padding import padded_given
from emjax.mixture._conditional.design import ridge_for
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._family import Family
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._overrides import require_built_in
from emjax.mixture._shortcuts import with_settings
from emjax.mixture.families.gaussian import Gaussian
from emjax.mixture.families.regression import Regression

_CLEARANCE = 4  # times the ridge of a Newton step; a thinner direction would hardly converge


class GivenData(TypedDict, total=False):
    """The keywords by which a query takes what `mixture.fit` takes under the same names."""

    covariates: Data | None
    offset: Data | None
    membership: Data | None
    groups: Data | None
    errors: Data | None


class Design(NamedTuple):
    """How a table of covariates was read: its columns, the matrix's width, and if an intercept."""

    columns: Columns | None
    width: int
    intercept: bool


def designs_of(model: object) -> dict[str, Design]:
    """Return the designs of a model's "covariates" and "membership", where it has them."""
    designs = {}
    if isinstance(model, Mixture) and isinstance(family := model.family, ConditionalFamily):
        designs["covariates"] = Design(
            model.covariate_columns, family.n_covariates, family.intercept
        )
    if isinstance(model, Mixture) and (odds := model.membership) is not None:
        width = odds.reach.shape[-1] - odds.intercept
        designs["membership"] = Design(model.membership_columns, width, odds.intercept)
    return designs


def passed(options: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """Drop the options that are None, and refuse names beyond those of `GivenData` and `others`."""
    for name in options.keys() - {*GivenData.__annotations__, *others}:
        known = ", ".join([*GivenData.__annotations__, *others])
        raise TypeError(
            f"Got an unexpected keyword argument {name!r}. Data for each row is: {known}."
        )
    return {name: value for name, value in options.items() if value is not None}


def given_to_query(model: Mixture, rows: Rows, options: Mapping[str, Any]) -> Rows:
    """Attach to the rows of a query, which may be padded, what the model is conditioned on."""
    options = passed(options)
    if not (options or designs_of(model)):
        return rows
    if isinstance(model.family, Regression) and model.family.has_offset and "offset" not in options:
        raise ValueError("The model was fitted with an offset, so pass offset= for these rows too.")
    n = rows.n if rows.count is None else int(rows.count)
    _check_membership(model, options)
    given = read_given(
        model.family, options, *_seen(rows, options, n), rows.dtype, designs_of(model)
    )
    return _attached(rows, given if n == rows.n else padded_given(given, rows.n))


def given_alone(
    model: Mixture, options: dict[str, Any], n: int, for_weights: bool = False
) -> Given:
    """Read what is given for n rows that are not observed; `for_weights`, only the membership."""
    like = shape_of(model)
    _check_membership(model, options)
    gaps, family = np.broadcast_to(False, (n, like.shape[1])), None if for_weights else model.family
    return read_given(family, options, np.ones(n, bool), gaps, like.dtype, designs_of(model))


def given_to_fit(
    family: Family, rows: Rows, options: Mapping[str, Any] | Given, init: object
) -> tuple[Family, Rows]:
    """Attach what is given to the rows of a fit, and tell the family about its covariates.

    If that has been read already, the family must have been told too.
    """
    if isinstance(options, Given):
        return family, _attached(rows, options)
    if not has_given(family, options, init):
        return family, rows
    family, given = read_for_fit(family, options, init, *_seen(rows, options, rows.n), rows.dtype)
    return family, _attached(rows, given)


def has_given(family: Family, options: Mapping[str, Any], init: object) -> bool:
    """Tell whether a fit with these options is conditioned on anything."""
    is_passed = bool(passed(options, "membership_intercept").keys() - {"membership_intercept"})
    return is_passed or isinstance(family, ConditionalFamily) or bool(designs_of(init))


def read_for_fit(
    family: Family,
    options: Mapping[str, Any],
    init: object,
    present: np.ndarray,
    gaps: np.ndarray,
    dtype: DTypeLike,
) -> tuple[Family, Given]:
    """Do as `read_given` does, and settle the family for what was read."""
    options = passed(options, "membership_intercept")
    given = read_given(family, options, present, gaps, dtype, designs_of(init))
    return _family_for(family, given, present), given


def given_like(family: Family, like: Given | None, rows: Rows, options: Mapping[str, Any]) -> Rows:
    """Attach to further rows the same kinds of data as the rows of a fit have, which is `like`."""
    options = passed(options)
    wanted = {name for name in GivenData.__annotations__ if np.size(_field(like, name))}
    if options.keys() != wanted:
        raise ValueError(
            f"The fit is given {sorted(wanted)} with its rows, so further rows need just those, in "
            f"a dictionary beside 'x'. They have {sorted(options)}."
        )
    if like is None:
        return rows
    designs = {}
    if isinstance(family, ConditionalFamily):
        designs["covariates"] = Design(
            like.covariate_columns, family.n_covariates, family.intercept
        )
    if like.membership is not None:
        width, intercept = like.membership.shape[1], like.membership_intercept
        designs["membership"] = Design(like.membership_columns, width, intercept)
    given = read_given(family, options, *_seen(rows, options, rows.n), rows.dtype, designs)
    return _attached(rows, given)


def in_model_order(options: Any, columns: Columns | None, x: Data) -> Any:
    """Reorder the columns of `errors` as those of the frame x are, to match a model's `columns`."""
    frame = (
        frame_of(x) if isinstance(options, Mapping) and options.get("errors") is not None else None
    )
    if frame is None or (places := matching_places(columns, frame, "x", warns=False)) is None:
        return options
    errors, d = as_numeric(options["errors"], "errors"), len(frame.names)
    if errors.shape[1:] not in ((d,), (d, d)):
        raise ValueError(f"errors has shape {errors.shape}, but x has {d} columns.")
    errors = errors[:, np.array(places)]
    return {**options, "errors": errors[:, :, np.array(places)] if errors.ndim == 3 else errors}


def read_given(
    family: Family | None,
    options: dict[str, Any],
    present: np.ndarray,
    gaps: np.ndarray,
    dtype: DTypeLike,
    designs: dict[str, Design],
) -> Given:
    """Read the `options` that were passed with n rows, by any `designs` that are known.

    `present`, (n,), flags the rows that count, and `gaps`, (n, d), the values that x may lack.
    """
    _check_family(family, options)
    fields: dict[str, Any] = {}
    if isinstance(family, ConditionalFamily):
        fields["covariates"], fields["covariate_columns"] = _read_design(
            options, "covariates", present, dtype, family.intercept, designs.get("covariates")
        )
    if (known := designs.get("membership")) or "membership" in options:
        intercept = known.intercept if known else bool(options.get("membership_intercept", True))
        fields["membership"], fields["membership_columns"] = _read_design(
            options, "membership", present, dtype, intercept, known
        )
        fields["membership_intercept"] = intercept
    for name in options.keys() & {"offset", "trials"}:
        fields[name] = read_vector(options[name], name, present, dtype)
    if "errors" in options:
        fields["errors"] = read_errors(options["errors"], present, gaps, dtype)
    if "groups" in options:
        fields["groups"], fields["n_groups"] = read_groups(options["groups"], present)
        if "membership" in fields:
            check_constant_in_groups(fields["membership"], "membership", fields["groups"], present)
    return Given(**fields)


def _family_for(family: Family, given: Given, present: np.ndarray) -> Family:
    """Refuse covariates that cannot be fitted, and fill in a conditional family's `sources`."""
    if given.membership is not None:
        intercept, columns = given.membership_intercept, given.membership_columns
        _check_design(given.membership, "membership", present, intercept, columns)
    if not isinstance(family, ConditionalFamily):
        return family
    columns = given.covariate_columns
    terms = terms_of(columns, given.covariates.shape[1], family.intercept)
    family = with_settings(family, sources=tuple(term.place for term in terms))
    if not isinstance(family, Regression):
        return family
    _check_design(given.covariates, "covariates", present, family.intercept, columns)
    return with_settings(family, has_offset=given.offset is not None)._placed(names_of(columns))


def check_enough_groups(rows: Rows, k: int) -> None:
    groups = None if rows.given is None else rows.given.groups
    if groups is not None and is_readable((groups, rows.weight)):
        found = np.bincount(np.asarray(groups)[present_mask(rows.weight, rows.n)])
        if 0 < (count := np.count_nonzero(found)) < k:
            raise ValueError(
                f"k={k} is more than the {count} groups. Lower k, or pass more groups."
            )


def _check_membership(model: Mixture, options: dict[str, Any]) -> None:
    if model.membership is None and "membership" in options:
        raise ValueError("The model's weights follow no covariates, so it takes no membership.")


def _check_family(family: Family | None, options: dict[str, Any]) -> None:
    is_conditional = isinstance(family, ConditionalFamily)
    for name in () if is_conditional else options.keys() & {"covariates", "offset", "trials"}:
        raise ValueError(
            f"{family} does not depend on {name}. Use the family mixture.Regression; or, for "
            "mixing weights that follow covariates, pass them as membership=."
        )
    if "errors" not in options or (is_conditional and not isinstance(family, Regression)):
        return
    if not isinstance(family, Gaussian):
        raise ValueError(f"errors needs Gaussian components, not {family}.")
    require_built_in(family, "errors=", "log_density", "statistics", "sample")


def _read_design(
    options: dict[str, Any],
    name: str,
    present: np.ndarray,
    dtype: DTypeLike,
    intercept: bool,
    known: Design | None,
) -> tuple[Any, Any]:
    """Read one table of covariates. Returns the matrix and its columns."""
    like, width = known[:2] if known else (None, None)
    matrix, columns = np.zeros((len(present), 0), dtype), like
    if name in options:
        matrix, columns = read_covariates(options[name], name, present, dtype, intercept, like)
    if width not in (None, matrix.shape[1]):
        wanted = term_names(like, width or 0, intercept)[intercept:]
        flaw = f"it has {matrix.shape[1]} columns" if name in options else "it was not passed"
        raise ValueError(f"The model needs {name}= with the columns {wanted!r:.200}, but {flaw}.")
    return matrix, columns


def _check_design(
    matrix: Any, name: str, present: np.ndarray, intercept: bool, columns: Any
) -> None:
    least = _CLEARANCE * ridge_for(matrix.shape[1] + intercept, matrix.dtype)
    check_independent(matrix, name, present, intercept, columns, least)


def _seen(rows: Rows, options: Mapping[str, Any], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Flag the present ones of the first n rows, and their gaps, as far as those can be read."""
    for name, values in options.items():
        warn_if_reordered(rows.index, values, name)
    present = np.zeros(n, bool)  # traced weights leave all checks of values to the program
    if is_readable(rows.weight):
        present = present_mask(rows.weight, rows.n)[:n]
    gaps = np.broadcast_to(rows.gaps, (n, rows.d))
    if rows.gaps and options.get("errors") is not None and is_readable(rows.x):
        gaps = np.isnan(np.asarray(rows.x)[:n])
    return present, gaps


def _field(given: Given | None, name: str) -> Any:
    values = getattr(given, name, None)
    return () if values is None else values


def _attached(rows: Rows, given: Given) -> Rows:
    return rows.replace(given=jax.tree.map(gathered, given) if rows.shards is ALONE else given)
