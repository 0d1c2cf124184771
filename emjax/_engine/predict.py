"""One function that labels new rows with any model."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from jax import Array

if TYPE_CHECKING:  # `import emjax` loads this file, and should load little else
    from emjax._inputs.arrays import Data

T = TypeVar("T")


@functools.singledispatch
def _predict(model: Any, x: "Data", **options: Any) -> Array:
    name = type(model).__name__
    if hasattr(model, "model"):
        raise TypeError(f"model is a {name}, the result of a fit. Pass fit.model.")
    if hasattr(model, "labels"):
        raise TypeError(f"A {name} has no model that labels new rows. Fit all the rows together.")
    raise TypeError(
        f"model must be a fitted model, but got {name}. The model precedes the data. For a model "
        "of your own, register a function with `engine.predicts`."
    )


def predict(model: Any, x: "Data", **options: Any) -> Array:
    """Label new rows with any model that can, by the `assign` or `predict` of the model's module.

    Every variant of k-means gives a `KMeans`, which labels by the nearest centre. To keep a limit
    on the sizes, call `balanced_kmeans.assign`. For a spherical fit the nearest centre is also the
    closest in angle, but on rows far from length 1 `spherical_kmeans.assign` rounds less.

    Args:
        model: The `model` of a fit.
        x: Rows, (n, d), of the kind that the model was fitted to.
        options: Those of the model's own function, such as `sample_weight` or `missing`.

    Returns:
        int32 labels, (n,), with -1 for noise; from a classifier, its classes; and from a product
        or residual quantiser, its codes, (n, m).

    Examples:
        >>> import emjax, jax
        >>> fit = emjax.kmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2, init=[0, 9])
        >>> emjax.predict(fit.model, [2, 7]).tolist()
        [0, 1]
    """
    return _predict(model, x, **options)


def predicts(*kinds: type) -> Callable[[T], T]:
    """Make a function `(model, x, **options)` the one that `emjax.predict` calls for these models.

    Examples:
        >>> import emjax
        >>> from emjax import engine
        >>> @engine.record
        ... class Threshold:
        ...     level: float
        >>> @engine.predicts(Threshold)
        ... @engine.query
        ... def assign(model, rows):
        ...     return (rows.x[:, 0] > model.level).astype(int)
        >>> emjax.predict(Threshold(5.0), [2, 7]).tolist()
        [0, 1]
    """

    def register(function: Any) -> Any:
        if "rows" in inspect.signature(function).parameters:
            raise TypeError(
                f"{function.__name__} takes `rows`, but emjax.predict passes a user's table. Put "
                "@engine.query on the line below @engine.predicts."
            )
        for kind in kinds:
            _predict.register(kind, function)
        return function

    return register
