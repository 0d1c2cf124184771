"""The result of a sweep."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._base.records import record, static
from emjax._base.status import ConvergenceWarning, warn
from emjax._inputs.arguments import as_count
from emjax.mixture import Family


@record
class Selection:
    """What a sweep found.

    Attributes:
        k: The chosen number of clusters; under a trace, -1 if no fit was sound.
        best: Its fit. Under a trace it has room for the largest k, and the spare clusters, which
            come last, have weight or count 0. There, with several families, it is a tuple of the
            best fit of each.
        ks: The numbers that were tried, ascending.
        scores: The criterion for each of them; (families, ks) if several families were given.
        table: Every score that was computed, by name, in that same shape.
        criterion: The name of the one that chose.
        family_index: If several were given, the index of the chosen one.
        families: Those families.
    """

    k: Array
    best: Any
    ks: Array
    table: dict[str, Array]
    criterion: str = static()
    family_index: Array | None = None
    families: tuple[Family, ...] = static(default=())

    @property
    def scores(self) -> Array:
        return self.table[self.criterion]

    def __repr__(self) -> str:
        if isinstance(self.k, jax.core.Tracer) or np.ndim(self.k):
            return f"Selection(criterion={self.criterion!r}, table={list(self.table)})"
        family = getattr(getattr(self.best, "model", None), "family", None)
        chosen = f"k={self.k}" + ("" if family is None else f", family={family}")
        return f"Selection({chosen}, criterion={self.criterion!r}, table={list(self.table)})"


def as_counts(ks: Sequence[int]) -> list[int]:
    if not isinstance(ks, Iterable) or np.ndim(ks) != 1 or not len(ks):
        raise TypeError(f"ks must be the numbers to try, such as range(1, 9), but got {ks!r:.40}.")
    return sorted({as_count(k, "k") for k in ks})


def warn_if_at_an_end(chosen: Selection) -> None:
    """Warn if a concrete selection chose an end of its range, so that a better k may lie beyond."""
    k, ks = int(chosen.k), np.asarray(chosen.ks)
    if chosen.criterion == "elbow" and k in (ks[0], ks[-1]):
        flaw = f"The inertia shows no elbow from k={ks[0]} to {ks[-1]}, so k={k} means nothing"
    elif len(ks) > 1 and k == ks[-1]:
        flaw = f"By {chosen.criterion!r}, the best k is the largest that was tried, {k}"
    else:
        return
    warn(f"{flaw}. Try a wider range.", ConvergenceWarning)


def entry(tree: Any, index: Array | int | slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
