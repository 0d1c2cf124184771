"""What a fitted mixture says about each column, on the host, for people to read."""

from typing import Any, NamedTuple

import numpy as np

from emjax._base.printing import listed
from emjax._inputs.columns import name_of
from emjax.mixture._family import Family
from emjax.mixture._gaussian.elliptical import Elliptical
from emjax.mixture._model import Mixture, shape_of
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import Categorical
from emjax.mixture.families.factors import FactorComponents
from emjax.mixture.families.gamma import GammaComponents
from emjax.mixture.families.product import Product
from emjax.mixture.families.regression import Regression
from emjax.mixture.families.student_t import StudentT

_FLAT = 2e-6  # of a column's variance; the floor of a flat column is half of this
_THIN = 1e-3  # of a correlation matrix's mean eigenvalue
_PART = 0.1  # of the largest entry in a direction, from which a column takes part in it
_MOST_DESCRIBED = 3


class Marginal(NamedTuple):
    """One column in each of k components.

    Attributes:
        means: (k,).
        deviations: The standard deviations, (k,), or NaN if the family does not have them.
        shares: For a category, the probability of each code, (k, m).
    """

    means: np.ndarray
    deviations: np.ndarray
    shares: np.ndarray | None = None


def marginals(family: Family, components: Any) -> list[Marginal]:
    """Describe each of the d columns."""
    if isinstance(family, Product):
        found = [one for f, _, part in family._each(components) for one in marginals(f, part)]
        return [found[place] for place in np.argsort(family._order)]
    means = np.asarray(family.centers(components), float)
    variances = np.full_like(means, np.nan)
    if isinstance(family, Categorical | Bernoulli):
        p = np.asarray(components.probabilities, float)
        shares = p if p.ndim == 3 else np.stack([1 - p, p], 2)
        return list(map(Marginal, means.T, variances.T, shares.swapaxes(0, 1)))
    if (spreads := _spreads(family, components)) is not None:
        variances = spreads if spreads.ndim == 2 else spreads.diagonal(0, 1, 2)
    if isinstance(components, FactorComponents):
        variances = variances + np.square(components.loadings, dtype=float).sum(2)
    if isinstance(family, StudentT):
        dof = np.asarray(components.dof, float)[:, None]
        variances = np.where(dof > 2, variances * dof / np.where(dof > 2, dof - 2, 1), np.inf)
    return list(map(Marginal, means.T, np.sqrt(variances).T))


def describe_collapse(model: Mixture, collapsed: np.ndarray) -> str:
    """Say which components are empty or have no spread, and in which columns; or return ""."""
    flagged = np.flatnonzero(collapsed[: shape_of(model).shape[0]]).tolist()
    weights, parts = np.asarray(model.weights, float), []
    for j in flagged[:_MOST_DESCRIBED]:
        if weights[j] == 0:
            parts.append(f"component {j} is empty")
            continue
        if isinstance(model.family, Regression):
            parts.append(
                f"component {j} has too few rows for its coefficients, or fits them exactly"
            )
            continue
        flat, tied = _without_spread(model.family, model.components, weights, j)
        names = listed([name_of(model.columns, place) for place in flat or tied])
        where = f"column{'s' * (len(flat) > 1)} {names}" if flat else "some direction"
        where = f"a combination of the columns {names}" if tied and not flat else where
        parts.append(f"component {j} has no spread in {where}")
    if rest := flagged[_MOST_DESCRIBED:]:
        parts.append(f"so have the components {listed(list(map(str, rest)))}")
    has_floor = (
        getattr(model.family, "response", "gaussian") == "gaussian" and weights[flagged].any()
    )
    floored = ". The likelihood depends on a variance's floor" * bool(has_floor)
    return "; ".join(parts) + floored


def _without_spread(
    family: Family, components: Any, weights: np.ndarray, j: int
) -> tuple[list[int], list[int]]:
    """Return the columns that are flat in component j, and those of its thinnest direction."""
    if isinstance(family, Product):
        flat, tied = list[int](), list[int]()
        for part_family, places, part in family._each(components):
            own_flat, own_tied = _without_spread(part_family, part, weights, j)
            flat, tied = flat + places[own_flat].tolist(), tied + places[own_tied].tolist()
        return flat, tied
    if (spreads := _spreads(family, components)) is None:
        return [], []
    means, weights = np.asarray(family.centers(components), float), weights[: len(spreads)]
    variances = spreads if spreads.ndim == 2 else spreads.diagonal(0, 1, 2)
    offsets = means - np.average(means, 0, weights)
    overall = np.average(variances + offsets**2, 0, weights)
    # A column that is constant everywhere has its floor from the widest one.
    is_constant = (np.ptp(means, axis=0) == 0) & (overall <= _FLAT * overall.max())
    flat = np.flatnonzero((variances[j] <= _FLAT * overall) | is_constant).tolist()
    if flat or spreads.ndim == 2:
        return flat, []
    values, vectors = np.linalg.eigh(spreads[j] / np.sqrt(np.outer(variances[j], variances[j])))
    sizes = np.abs(vectors[:, 0])
    return [], np.flatnonzero((sizes >= _PART * sizes.max()) & (values[0] < _THIN)).tolist()


def _spreads(family: Family, components: Any) -> np.ndarray | None:
    """Return what a floor acts on in each component: matrices, (k, d, d), or variances, (k, d)."""
    if isinstance(components, GammaComponents):
        return np.asarray(components.shapes, float) / np.asarray(components.rates, float) ** 2
    if isinstance(family, Elliptical):
        spreads, (k, d) = np.asarray(family._spreads(components), float), components.means.shape
    elif isinstance(components, FactorComponents):
        k, d = components.means.shape
        spreads = np.asarray(components.noise, float).reshape(k, -1)
    else:
        return None
    return np.broadcast_to(spreads, (k, d, d)[: spreads.ndim])
