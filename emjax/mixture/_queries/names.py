"""A mixture's natural parameters, one by one and by name. It is all on the host."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._base.printing import brief, listed
from emjax._inputs.columns import Columns
from emjax._inputs.covariates import term_names
from emjax.mixture._conditional.flaws import has_coefficients
from emjax.mixture._family import Family
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture._overrides import built_in_class
from emjax.mixture._shortcuts import parameter_name
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.fixed_gaussian import FixedGaussian
from emjax.mixture.families.product import Product
from emjax.mixture.families.regression import Regression

_POSITIVE = (
    "concentrations",
    "covariances",
    "dof",
    "noise",
    "rates",
    "scales",
    "shapes",
    "variances",
)


class Parameter(NamedTuple):
    """One number of a mixture.

    Attributes:
        component: Its component; -1 for the noise, and None if all share it.
        name: Its field, such as "means", or "weights" or "membership".
        term: Which entry of that field it is, such as "age", "sex=male" or "height, age"; or "".
        link: The scale on which it has no bounds: "logit", "log" or "identity".
        places: Where it is stored, among the numbers of the model's leaves laid end to end.
    """

    component: int | None
    name: str
    term: str
    link: str
    places: tuple[int, ...]


def parameters_of(model: Mixture) -> list[Parameter]:
    """List the numbers that a fit estimates. One that is stored several times is listed once."""
    (k, d), size = shape_of(model).shape, sum(map(np.size, jax.tree.leaves(model)))
    places: Any = shaped_like(model, np.arange(size))
    found = [
        Parameter(j if j < k else -1, "weights", "", "logit", (at,))
        for j, at in enumerate(places.weights.tolist())
        if len(model.weights) > 1
    ]
    if (odds := places.membership) is not None:
        terms = term_names(
            model.membership_columns, len(odds.reach) - odds.intercept, odds.intercept
        )
        for term, at in zip(terms, odds.coefficients.T, strict=True):
            found += _in_each("membership", term, "identity", at[:, None])[1:]
    if isinstance(model.family, Regression):
        return found + list(
            _of_regression(model.family, places.components, model.covariate_columns)
        )
    columns = model.columns or Columns((False,) * d, (None,) * d)
    names = columns.names or [f"x{place}" for place in range(d)]
    described = list(zip(map(str, names), columns.levels, strict=True))
    return found + list(_of_family(model.family, places.components, described))


def described_coefficients(model: Mixture) -> dict[str, str]:
    """Return the lines by which a printed fit shows its regressions and its membership."""
    if not has_coefficients(model):
        return {}
    lines, values = dict[str, list[str]](), flattened(model)
    for one in parameters_of(model):
        if one.name in ("coefficients", "membership"):
            title = f"shared {one.name}" if one.component is None else f"{one.name} {one.component}"
            lines.setdefault(title, []).append(f"{one.term} {brief(values[one.places[0]])}")
    return {title: listed(terms) for title, terms in lines.items()}


def flattened(model: Mixture) -> np.ndarray:
    """Lay the numbers of a model's leaves end to end."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])


def shaped_like(model: Mixture, values: np.ndarray) -> Mixture:
    """Undo `flattened`."""
    leaves, structure = jax.tree.flatten(model)
    parts = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves[:-1]]))
    shaped = (part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def _in_each(
    name: str, term: str, link: str, at: np.ndarray, shared: bool = False
) -> list[Parameter]:
    """Describe a number that is stored at the places `at`, (k, copies)."""
    if shared:
        return [Parameter(None, name, term, link, tuple(at.ravel().tolist()))]
    return [Parameter(j, name, term, link, tuple(own)) for j, own in enumerate(at.tolist())]


def _of_regression(family: Regression, places: Any, columns: Columns | None) -> Iterator[Parameter]:
    terms = term_names(columns, family.n_covariates, family.intercept)
    for term, at, shared in zip(terms, places.coefficients.T, family._is_shared, strict=True):
        yield from _in_each("coefficients", term, "identity", at[:, None], shared)
    if places.variances is not None:
        yield from _in_each("variances", "", "log", places.variances[:, None], family.tied_variance)


def _of_family(family: Family, places: Any, columns: list[tuple[str, Any]]) -> Iterator[Parameter]:
    """`columns` holds the name and the levels of each of the family's columns."""
    if isinstance(family, Product):
        for part, own, part_places in family._each(places):
            yield from _of_family(part, part_places, [columns[at] for at in own])
        return
    is_built_in = built_in_class(family).__module__.startswith("emjax.mixture.families")
    for path, at in jax.tree.leaves_with_path(places):
        name = parameter_name(path)
        if is_built_in and _is_set(family, name):
            continue
        is_stored_once = name in family.shared_parameter_names()
        is_tied = is_stored_once or (name == "noise" and getattr(family, "tied_noise", False))
        at = at[None] if is_stored_once else at
        link = "logit" if name == "probabilities" else "log" if name in _POSITIVE else "identity"
        is_matrix = isinstance(family, Elliptical) and name == family._matrix and at.ndim == 3
        for index in np.ndindex(at.shape[1:]):
            term, copies = _term(family, index, at.shape[1:], is_matrix, columns), [index]
            copies += [index[::-1]] * (is_matrix and index[0] != index[1])
            own = np.stack([at[:, *copy] for copy in copies], 1)
            if term is not None:
                is_free = len(copies) > 1 or not is_built_in
                yield from _in_each(name, term, "identity" if is_free else link, own, is_tied)


def _is_set(family: Family, name: str) -> bool:
    """Tell whether a built-in family stores a field that its likelihood does not estimate."""
    is_given = name == "dof" and getattr(family, "dof", None) is not None
    return is_given or name == "lengths" or (isinstance(family, FixedGaussian) and name != "means")


def _term(
    family: Family, index: tuple[int, ...], shape: tuple[int, ...], is_matrix: bool, columns: list
) -> str | None:
    """Name an entry of a component's array of that shape, or return None if it is not listed."""
    if shape[:1] != (len(columns),):
        return ", ".join(map(str, index))
    name, levels = columns[index[0]]
    if is_matrix:
        row, column = index
        return None if column < row else name if column == row else f"{name}, {columns[column][0]}"
    if isinstance(family, Categorical) and len(index) == 2:
        occurs = family._occurs(len(columns), bool)[index]
        return f"{name}={levels[index[1]] if levels else index[1]}" if occurs else None
    if isinstance(family, Bernoulli) and levels and len(levels) == 2:
        return f"{name}={levels[1]}"
    return ", ".join([name, *map(str, index[1:])])
