"""Classification by a mixture for each class: p(c | x) ∝ p(c) Σⱼ π_cj p(x | θ_cj).

With one Gaussian a class this is quadratic discriminant analysis; with more, mixture discriminant
analysis. One diagonal Gaussian, or one discrete component, gives naive Bayes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import mixture
from emjax._base.control import jit
from emjax._base.fits import HasStatus
from emjax._base.printing import listed
from emjax._base.records import PerRow, is_concrete, per_row, record
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.status import ConvergenceWarning, Status, set_status, warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.loop import finalize
from emjax._engine.predict import predicts
from emjax._inputs.arguments import as_count, as_key, check_model
from emjax._inputs.arrays import Data, as_labels, as_per_row, labels_in_range, present_mask
from emjax._inputs.columns import Columns
from emjax._inputs.errors import raise_unless
from emjax._kernels.short_axis import first_minimum, posterior
from emjax._kernels.validity import check_values
from emjax.mixture import MixtureFit
from emjax.mixture.internal import as_prior, default_restarts, rows_to_fit

__all__ = ["Classifier", "ClassifierFit", "fit", "log_prob", "predict", "predict_proba"]


@record
class Classifier:
    """A mixture of mixtures.

    Attributes:
        weights: p(c), (classes,). Replace them to classify where the classes have other shares.
        mixtures: p(x | c), one `Mixture` for each class.
    """

    weights: Array
    mixtures: tuple[mixture.Mixture, ...]

    @property
    def columns(self) -> Columns | None:
        """The names and levels of the frame that was fitted, which the mixtures keep."""
        return self.mixtures[0].columns

    def __repr__(self) -> str:
        sizes = [np.shape(part.weights)[-1:] for part in self.mixtures]
        return f"Classifier(k={[k for size in sizes for k in size]}, {self.mixtures[0].family})"


@record
class ClassifierFit(HasStatus):
    """The result of `classify.fit`.

    Attributes:
        model: The classifier.
        labels: The class that it predicts for each row, (n,).
        log_likelihood: Σᵢ wᵢ log p(xᵢ, cᵢ).
        n_iter: The most updates that a class took.
        status: The worst `Status` among the classes.
        collapsed: Whether each class has a collapsed component, (classes,).
    """

    model: Classifier
    labels: Array = per_row()
    log_likelihood: Array
    n_iter: Array
    status: Array
    collapsed: Array

    @property
    def objective(self) -> Array:
        """The `log_likelihood`, without any prior. Higher is better."""
        return self.log_likelihood

    def _facts(self) -> dict[str, str]:
        classes = listed(list(map(str, np.flatnonzero(self.collapsed))))
        flaw = f"a component has no spread in some direction, in the classes {classes}"
        return super()._facts() | ({"collapsed": flaw} if classes else {})


def fit(
    key: Array,
    x: Data,
    labels: Data,
    k: int | Sequence[int] = 1,
    *,
    family: mixture.Family = mixture.Gaussian(),  # noqa: B008
    n_init: int | None = None,
    sample_weight: Data | None = None,
    missing: str = "auto",
    **options: Any,
) -> ClassifierFit:
    """Fit a mixture to the rows of each class, maximising Σᵢ wᵢ log p(xᵢ, cᵢ).

    Args:
        key: A JAX random key.
        x: Rows, (n, d).
        labels: The class of each row, (n,), numbered from 0.
        k: The number of components in every class, or in each. Under a trace the classes cannot be
            counted, so pass one number for each.
        family, n_init, sample_weight, missing: As in `mixture.fit`.
        **options: More arguments of `mixture.fit`, such as `reg_covar` or `prior`, for each class.

    Examples:
        >>> import jax
        >>> from emjax import classify
        >>> x, labels = [0, 1, 4, 5, 6, 10, 11], [0, 0, 1, 1, 1, 0, 0]
        >>> model = classify.fit(jax.random.key(0), x, labels, [2, 1], n_init=1).model
        >>> classify.predict(model, [0.5, 5, 10.5]).tolist()
        [0, 1, 0]
    """
    key, (family, rows) = as_key(key), rows_to_fit(family, x, sample_weight, missing)
    sizes, missing = _as_sizes(k, labels, rows), "marginalize" if rows.gaps else "raise"
    labels = as_labels(labels, rows, len(sizes))
    valid, totals, shares = launch_padded(
        _class_shares, Work(), (rows, PerRow(labels)), classes=len(sizes)
    )
    raise_unless(valid, rows)
    if options.get("prior") is not None:  # the classes share one, so that it favours none
        options["prior"] = as_prior(options["prior"], family, rows, max(sizes), len(sizes))
    fits = []
    for label, size in enumerate(sizes):
        members = _rows_of_class(rows, labels, label, size)
        usual = default_restarts(family, -(-rows.n // len(sizes)), size, rows.d)
        settings = {"n_init": (1 if size == 1 else usual) if n_init is None else n_init, **options}
        settings |= {"family": family, "sample_weight": members.weight, "missing": missing}
        if (prior := settings.get("prior")) is not None:
            settings["prior"] = mixture.Prior(prior.concentration[:size], prior.components)
        try:
            fit = mixture.fit(jax.random.fold_in(key, label), members.x, size, **settings)
        except ValueError as error:
            raise ValueError(f"In class {label}: {error}") from None
        # The labels are not needed, and their length would pick a program.
        fits.append(dataclasses.replace(fit, labels=None))  # type: ignore[arg-type]
    model = Classifier(shares, tuple(one.model for one in fits))
    predicted = predict(model, rows.x, sample_weight=rows.weight, missing=missing)
    result = launch_padded(_conclude, Work(), PerRow(predicted), model, fits, totals, valid)
    named = tuple(dataclasses.replace(one, columns=rows.columns) for one in result.model.mixtures)
    result = dataclasses.replace(result, model=Classifier(result.model.weights, named))
    if is_concrete(result) and result.collapsed.any() and options.get("reg_covar") is None:
        warn(
            f"Classes {np.flatnonzero(result.collapsed).tolist()} have a direction without spread, "
            "where a numerical floor can decide the class. Drop constant and dependent columns, "
            "or pass reg_covar.",
            ConvergenceWarning,
        )
    return result


@predicts(Classifier)
def predict(
    model: Classifier, x: Data, *, sample_weight: Data | None = None, missing: str = "auto"
) -> Array:
    """The most probable class of each row of x, (n, d): argmax_c p(c) p(x | c), (n,).

    The other arguments are those of `mixture.log_prob`; `fit` has an example.
    """
    return _ask(_most_probable, model, x, sample_weight, missing)


def predict_proba(
    model: Classifier, x: Data, *, sample_weight: Data | None = None, missing: str = "auto"
) -> Array:
    """The class posteriors p(c | x), (n, classes), for rows x, (n, d).

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import classify, gmm
        >>> unit = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> model = classify.Classifier(jnp.array([0.25, 0.75]), (unit, unit))
        >>> print(classify.predict_proba(model, [0, 1]).round(2))
        [[0.25 0.75]
         [0.25 0.75]]
    """
    return _ask(_posteriors, model, x, sample_weight, missing)


def log_prob(
    model: Classifier, x: Data, *, sample_weight: Data | None = None, missing: str = "auto"
) -> Array:
    """log Σ_c p(c) p(x | c), (n,), for rows x, (n, d); it is low for rows unlike every class.

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import classify, gmm
        >>> unit = gmm.from_parameters([1], [[0]], [1], covariance="spherical")
        >>> model = classify.Classifier(jnp.array([0.25, 0.75]), (unit, unit))
        >>> print(classify.log_prob(model, [0, 1]).round(3))
        [-0.919 -1.419]
    """
    return _ask(_log_evidence, model, x, sample_weight, missing)


def _ask(
    answer: Any, model: Classifier, x: Data, sample_weight: Data | None, missing: str
) -> Array:
    """Compute log p(x | c) for each class, and pass those and the priors to a jitted `answer`."""
    check_model(model, Classifier)
    options: dict[str, Any] = {"sample_weight": sample_weight, "missing": missing}
    densities = [mixture.log_prob(part, x, **options) for part in model.mixtures]
    return launch_padded(answer, Work(), PerRow(densities), model.weights).values


def _log_joint(densities: PerRow, priors: Array) -> Array:
    """Return log p(c) + log p(x | c), laid out (classes, n)."""
    stacked = jnp.stack(densities.values)
    return jnp.log(jnp.asarray(priors, stacked.dtype))[:, None] + stacked


@jit
def _most_probable(densities: PerRow, priors: Array) -> PerRow:
    return PerRow(first_minimum(-_log_joint(densities, priors)))


@jit
def _posteriors(densities: PerRow, priors: Array) -> PerRow:
    return PerRow(posterior(_log_joint(densities, priors))[0].T)


@jit
def _log_evidence(densities: PerRow, priors: Array) -> PerRow:
    return PerRow(posterior(_log_joint(densities, priors))[1])


def _as_sizes(k: Any, labels: Data, rows: Rows) -> list[int]:
    """Return the number of components in each class, counting the classes if k is one number."""
    if np.ndim(k):
        return [as_count(size, "k") for size in k]
    labels = as_per_row(labels, "labels", rows.n)
    if not is_concrete((labels, rows.weight)):
        raise TypeError(
            "Under a trace the classes cannot be counted. Pass one k for each, such as [1, 1, 1]."
        )
    counted = np.asarray(labels)[present_mask(rows.weight, rows.n)]
    largest = np.nan_to_num(counted).max(initial=0)
    return [as_count(k, "k")] * (min(int(largest), rows.n) + 1)


def _rows_of_class(rows: Rows, labels: Array, label: int, k: int) -> Rows:
    """Return the rows of one class.

    Traced and sparse rows are all kept, with those of the other classes absent.
    """
    if not is_concrete((rows, labels)):
        return Rows(rows.x, jnp.where(labels == label, rows.weights, 0))
    weights = np.ones(rows.n, rows.dtype) if rows.weight is None else np.asarray(rows.weight)
    index = np.flatnonzero((np.asarray(labels) == label) & (weights > 0))
    if len(index) < k:
        raise ValueError(
            f"Class {label} has {len(index)} rows, fewer than its k={k}. Lower k, or number the "
            "classes from 0 and skip none: numpy.unique(labels, return_inverse=True)[1]."
        )
    if rows.is_sparse:
        return Rows(rows.x, weights * (np.asarray(labels) == label))
    x: Any = np.asarray(rows.x)[index]
    return Rows(x, weights[index])  # type: ignore[arg-type]


@functools.partial(jit, static_argnames="classes")
def _class_shares(given: tuple[Rows, PerRow], classes: int) -> tuple[Array, Array, Array]:
    """Return whether the input is valid, the weight of each class, and each one's share."""
    rows, labels = given[0], given[1].values

    def by_class(weights: Array) -> Array:
        return jnp.stack([jnp.where(labels == c, weights, 0).sum() for c in range(classes)])

    safe = by_class(with_safe_weights(rows)[0].weights)
    valid = check_values(rows, least_rows=1)[0] & labels_in_range(labels, rows, classes)
    return valid, by_class(rows.weights), safe / safe.sum()


@jit
def _conclude(
    predicted: PerRow, model: Classifier, fits: list[MixtureFit], totals: Array, valid: Array
) -> ClassifierFit:
    status = set_status(jnp.stack([one.status for one in fits]).max(), ~valid, Status.INVALID_INPUT)
    n_iter = jnp.stack([one.n_iter for one in fits]).max()
    total = (totals * jnp.log(model.weights)).sum()
    total += sum(one.log_likelihood for one in fits)
    collapsed = jnp.stack([one.collapsed.any() for one in fits])
    return finalize(ClassifierFit(model, predicted.values, total, n_iter, status, collapsed), total)
