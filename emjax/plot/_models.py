"""Pictures of a mixture's estimates: the profiles of its classes, and its regressions."""

from typing import Any, Unpack

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from emjax import mixture
from emjax._inputs.arguments import as_option, check_model
from emjax._inputs.arrays import Data
from emjax._inputs.columns import names_of
from emjax._inputs.covariates import term_names
from emjax.inference import Estimates
from emjax.mixture import Mixture, MixtureFit
from emjax.mixture.internal import GivenData, flattened, parameters_of, rows_for
from emjax.plot._canvas import axes, color, dot_size, marker, model_of

_PROFILED = "probabilities", "means", "rates"
_MOST_TERMS = 80
_GRID = 200
_SMOOTH = 0.02  # of a column's variance; less between neighbours makes it a function of another


def class_profiles(
    model: Mixture | MixtureFit | Estimates, *, parameter: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each component's probability of each answer, or its mean or rate in each column.

    Given the `Estimates` of `inference`, it also draws their intervals. Of a column with two levels
    only the second is shown. `parameter` chooses among the kinds that a `Product` has.

    Examples:
        >>> from emjax import mixture, plot
        >>> answers = mixture.ProbabilityComponents([[0.9, 0.8], [0.1, 0.3]])
        >>> model = mixture.from_parameters([0.6, 0.4], answers, family=mixture.Bernoulli())
        >>> plot.class_profiles(model).get_xlabel()
        'probability'
    """
    ends = [flattened(model.low), flattened(model.high)] if isinstance(model, Estimates) else None
    model = model_of(model)
    check_model(model, Mixture)
    parameters, values = parameters_of(model), flattened(model)
    kinds = [name for name in _PROFILED if any(one.name == name for one in parameters)]
    if not kinds:
        raise TypeError(f"{model.family} has no profiles. For regressions, use plot.regressions.")
    name = kinds[0] if parameter is None else as_option(parameter, "parameter", kinds)
    places = {(one.component, one.term): one.places[0] for one in parameters if one.name == name}
    terms, heights = _rows_of(list(dict.fromkeys(term for _, term in places)))
    if len(terms) > _MOST_TERMS:
        raise ValueError(f"The model has {len(terms)} {name} in each component, too many to draw.")
    size = 6, max(3, 1.2 + 0.24 * heights[-1])
    ax = pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    k = len(model.weights) - (model.noise is not None)
    for j in range(k):
        at, own = [places[j, term] for term in terms], heights + (j - (k - 1) / 2) * 0.4 / k
        breaks = np.flatnonzero(np.diff(heights) > 1) + 1  # a line joins the levels of one column
        line = (np.insert(side.astype(float), breaks, np.nan) for side in (values[at], own))
        label = f"{j} ({float(model.weights[j]):.0%})"
        ax.plot(*line, c=color(j), marker=marker(j), ms=5, lw=1.2, label=label)
        if ends is not None:
            ax.hlines(own, ends[0][at], ends[1][at], color=color(j), lw=3, alpha=0.4)
    ax.set_yticks(heights, terms, parse_math=False)
    ax.set_ylim(heights[-1] + 0.7, -0.7)
    ax.set_xlabel({"probabilities": "probability"}.get(name, name[:-1]))
    ax.legend(title="class", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def regressions(
    model: Mixture | MixtureFit,
    y: Data,
    *,
    along: str | int = 0,
    ax: Axes | None = None,
    **given: Unpack[GivenData],
) -> Axes:
    """Each component's mean response along one covariate, over the rows in their labels' colours.

    A covariate that is a function of that one, such as its square, follows it, and the others stay
    at their means. Counts are shown for an exposure of 1, and binomial counts as shares.

    Args:
        model: A mixture of `Regression` components, or its fit.
        y: The responses, (n,), or (n, 2) for successes and failures.
        along: The covariate, by its coefficient's name or by its number among the covariates.
        given: The fit's `covariates`, and any `offset`, `membership` or `groups`.

    Examples:
        >>> from emjax import mixture, plot
        >>> lines = mixture.RegressionComponents([[0, 1], [10, -1]], [1, 1])
        >>> model = mixture.from_parameters([0.5, 0.5], lines, family=mixture.Regression())
        >>> len(plot.regressions(model, [1, 2, 9, 8], covariates=[1, 2, 1, 2]).lines)
        2
    """
    model = model_of(model)
    check_model(model, Mixture)
    if not (isinstance(family := model.family, mixture.Regression) and family.n_covariates):
        raise TypeError(f"regressions needs a Regression with covariates, not {family}.")
    rows: Any = rows_for(model, y, None, "marginalize", given=given)
    names = term_names(model.covariate_columns, family.n_covariates, family.intercept)
    names = names[family.intercept :]
    place = names.index(as_option(along, "along", names)) if isinstance(along, str) else along
    table, ax = np.asarray(rows.given.covariates, float), axes(ax)
    shown, offset = _responses(family, np.asarray(rows.x, float), rows.given.offset)
    labels = np.asarray(mixture.predict(model, y, missing="marginalize", **given))
    dots: dict[str, Any] = {"s": dot_size(rows.n), "alpha": 0.6, "lw": 0}
    ax.scatter(table[:, place], shown, c=list(map(color, labels.tolist())), **dots)
    grid = _following(table, place).astype(rows.dtype)
    offsets: Any = np.full(_GRID, offset, rows.dtype)
    means = family.means(model.components, mixture.Given(grid, offsets))
    for j, weight in enumerate(np.asarray(model.weights).tolist()):
        ax.plot(grid[:, place], means[j, :, 0], c=color(j), lw=2, label=f"{j} ({weight:.0%})")
    response = "share of successes" if family.paired else (names_of(model.columns) or ["y"])[0]
    is_rate = family.response == "poisson" and rows.given.offset is not None
    ax.set_xlabel(names[place], parse_math=False)
    ax.set_ylabel(f"{response}{' per unit of exposure' * is_rate}", parse_math=False)
    ax.legend(title="component", frameon=False)
    return ax


def _rows_of(terms: list[str]) -> tuple[list[str], np.ndarray]:
    """Choose the terms to show and their heights, with a space around a column of many levels."""
    by_column: dict[str, list[str]] = {}
    for term in terms:
        by_column.setdefault(term.partition("=")[0], []).append(term)
    shown, steps, follows_levels = list[str](), list[float](), False
    for own in by_column.values():
        kept = own[1:] if len(own) == 2 else own
        steps += [1.6 if follows_levels or len(kept) > 1 else 1, *[1] * (len(kept) - 1)]
        shown, follows_levels = shown + kept, len(kept) > 1
    return shown, np.cumsum(steps) - steps[0]


def _responses(family: mixture.Regression, y: np.ndarray, offset: Any) -> tuple[np.ndarray, float]:
    """Return the responses, (n,), on the scale of the curves, and the offset of those curves."""
    offset = np.zeros(len(y)) if offset is None else np.asarray(offset, float)
    if family.response == "binomial":
        shares = y[:, 0] / np.where(y.any(1), y.sum(1), np.nan) if family.paired else y[:, 0]
        return shares, float(offset.mean())
    return (y[:, 0] - offset if family.response == "gaussian" else y[:, 0] / np.exp(offset)), 0


def _following(table: np.ndarray, place: int) -> np.ndarray:
    """Make rows of covariates along which the column at `place` runs over its range."""
    table = table[np.lexsort([np.random.default_rng(0).random(len(table)), table[:, place]])]
    grid = np.linspace(table[0, place], table[-1, place], _GRID)
    follows = (np.diff(table, axis=0) ** 2).mean(0) < 2 * _SMOOTH * table.var(0)
    follows[place] = True
    curves = np.stack([np.interp(grid, table[:, place], column) for column in table.T], 1)
    return np.where(follows, curves, table.mean(0))
