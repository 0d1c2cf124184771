"""The result of a sweep."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._base.printing import aligned
from emjax._base.records import record, static
from emjax._base.status import ConvergenceWarning, warn
from emjax._inputs.arguments import as_count
from emjax.mixture import Family, Gaussian

_MARKS = {"*": "chosen", "c": "collapsed and left out", "?": "did not converge"}


@record
class Selection:
    """What a sweep found. It prints as its table.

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
        headline = f"Selection: {self._choice()}"
        return "\n".join([headline, self._by_family() if self.families else self._by_score()])

    def _choice(self) -> str:
        """Say what was chosen, and by which criterion."""
        family = getattr(getattr(self.best, "model", None), "family", None)
        return f"k={self.k}{'' if family is None else f' of {family}'}, by {self.criterion}"

    def _by_score(self) -> str:
        """Lay the table out with a line for each k, and a column for each score."""
        flags = {"collapsed", "converged"}
        names = sorted(set(self.table) - flags, key=lambda name: (name != self.criterion, name))
        columns = [_alike(np.asarray(self.table[name])) for name in names]
        ks = np.asarray(self.ks).tolist()
        marks = [self._mark((place,), k == self.k) for place, k in enumerate(ks)]
        return _with_legend(
            [["k", *names, ""], *map(list, zip(map(str, ks), *columns, marks, strict=True))]
        )

    def _by_family(self) -> str:
        """Lay the criterion out with a line for each family, and a column for each k."""
        ks, scores = np.asarray(self.ks).tolist(), np.asarray(self.scores)
        cells, lines = (
            np.reshape(_alike(scores.ravel()), scores.shape),
            [["", *(f"k={k} " for k in ks)]],
        )
        for row, family in enumerate(self.families):
            is_best = row == self.family_index
            marks = (self._mark((row, at), is_best and k == self.k) for at, k in enumerate(ks))
            name = family.covariance if type(family) is Gaussian else str(family)
            lines.append([name, *map(str.__add__, cells[row].tolist(), marks)])
        return _with_legend(lines, labels=1)

    def _mark(self, place: tuple[int, ...], is_chosen: bool) -> str:
        if "collapsed" in self.table and np.asarray(self.table["collapsed"])[place]:
            return "c"
        is_open = "converged" in self.table and not np.asarray(self.table["converged"])[place]
        return "*" if is_chosen else "?" if is_open else " "


def _alike(scores: np.ndarray) -> list[str]:
    """Show scores with one number of decimals, enough for six digits of the largest."""
    largest = np.abs(scores[np.isfinite(scores)]).max(initial=0)
    if not 1e-3 < largest < 1e12:
        return [f"{score:.6g}" for score in scores]
    decimals = max(0, 5 - max(int(np.log10(largest)), 1))
    return [f"{score:.{decimals}f}" for score in scores]


def _with_legend(lines: list[list[str]], labels: int = 0) -> str:
    used = {cell[-1:] for line in lines[1:] for cell in line[1:]}
    legend = ", ".join(f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used)
    return f"{aligned(lines, labels)}\n{legend}".rstrip()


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
