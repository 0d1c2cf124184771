"""A table with categories, as numbers whose principal components show it."""

from typing import Any

import numpy as np

from emjax._inputs.arrays import Data
from emjax._inputs.frames import numbers_of
from emjax._inputs.series import Series
from emjax._inputs.tables import split
from emjax.mixture.internal import categorical_columns

_MOST_LEVELS = 50  # of a column; the rarer ones get no feature


def mixed_features(x: Data, model: Any) -> np.ndarray | None:
    """Return features, (n, m), in which each column has a variance of 1, and a gap is its mean.

    A table of numbers that are to be drawn in their own units gives None.
    """
    series = split(x, "x", parses=True).series
    named = categorical_columns(model, len(series))
    flags = [flag or column.numbers() is None for column, flag in zip(series, named, strict=True)]
    is_scaled = getattr(model, "scales", None) is not None
    if len(series) <= 2 and all(column.numbers() is not None for column in series):
        return None
    if not (any(flags) or is_scaled):
        return None
    features = np.hstack(list(map(_standardized, series, named)))
    # With a third column, the plane is one of principal components, and is named so.
    return np.pad(features, ((0, 0), (0, max(0, 3 - features.shape[1]))))


def _standardized(column: Series, is_category: bool) -> np.ndarray:
    if is_category or column.kind == "category":
        codes, values = column.factors
        counts = np.bincount(codes[codes >= 0], minlength=len(values))
        common = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        features = np.where(codes[:, None] < 0, np.nan, codes[:, None] == common)
    else:
        features = numbers_of(column, "x").astype(float)[:, None]
    is_seen = np.isfinite(features)
    means = np.where(is_seen, features, 0).sum(0) / np.maximum(is_seen.sum(0), 1)
    features = np.where(is_seen, features - means, 0)
    return features / (np.sqrt(features.var(0).sum()) or 1)
