"""Estimates with their errors, as arrays, as text and as a frame."""

import dataclasses
import html
import math
from typing import Any

import numpy as np

from emjax._base.printing import aligned, brief, one_line
from emjax.mixture import Mixture
from emjax.mixture.internal import Parameter, flattened, shaped_like

_MOST_LINES = 120
_MARKS = {"b": "on a boundary", "u": "not identified"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """A mixture's parameters with their standard errors and intervals. It prints as a table.

    The first six fields have the structure of the model, with NumPy arrays: the errors of the means
    are `errors.components.means`. A number that was not estimated has the error 0.

    Attributes:
        model: The estimates.
        errors: Their standard errors; NaN where a flag says that the method has none.
        low, high: The ends of their intervals.
        boundary: Whether an estimate is at a limit of its range, or its component has collapsed.
        unidentified: Whether other values of it give the same likelihood.
        parameters: The m estimated numbers, each with its `component`, `name` and `term`.
        covariance: That of those numbers, (m, m).
        method: How the errors were found.
        level: The intervals' nominal coverage.
        replicates: From a bootstrap, the fitted models, stacked along a first axis.
    """

    model: Mixture
    errors: Mixture
    low: Mixture
    high: Mixture
    boundary: Mixture
    unidentified: Mixture
    parameters: tuple[Parameter, ...]
    covariance: np.ndarray
    method: str
    level: float
    replicates: Mixture | None = None

    def to_pandas(self, wide: bool = False) -> Any:
        """A frame with a row for each parameter: its estimate, error, interval and flags.

        If `wide`, it is the table that a paper prints, with a column for each component and cells
        such as "0.793 (0.062)".
        """
        import pandas  # type: ignore[import-untyped]

        if wide:
            heading, lines = self._pivoted()
            index = pandas.MultiIndex.from_tuples([line[:2] for line in lines], names=heading[:2])
            return pandas.DataFrame([line[2:] for line in lines], index, heading[2:])
        keys = [(_label(one.component), one.name, one.term) for one in self.parameters]
        index = pandas.MultiIndex.from_tuples(keys, names=["component", "parameter", "term"])
        return pandas.DataFrame(self._columns(), index)

    def __repr__(self) -> str:
        lines, caption = self._shown()
        return f"{aligned([list(map(one_line, line)) for line in lines], labels=2)}\n{caption}"

    def _repr_html_(self) -> str:
        lines, caption = self._shown()

        def cell(text: str, is_label: bool) -> str:
            tag, side = ("th", "left") if is_label else ("td", "right")
            return f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'

        rows = (
            "".join(cell(text, not row or place < 2) for place, text in enumerate(line))
            for row, line in enumerate(lines)
        )
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        # These classes keep a notebook from reading the text between two dollar signs as TeX.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}"><table>{table}</table><p>{caption}</p></div>'

    def _shown(self) -> tuple[list[list[str]], str]:
        """Return the first lines of the wide table, with its heading, and its caption."""
        (heading, lines), columns = self._pivoted(), self._columns()
        flags = zip(_MARKS.items(), (columns["boundary"], columns["unidentified"]), strict=True)
        marks = "".join(f"; {mark}: {words}" for (mark, words), used in flags if used.any())
        rest = len(lines) - _MOST_LINES
        more = f" to_pandas() has {rest} more lines." * (rest > 0)
        caption = f"In brackets: standard errors, from {self.method}{marks}.{more}"
        return [heading, *lines[:_MOST_LINES]], caption

    def _columns(self) -> dict[str, np.ndarray]:
        places = [one.places[0] for one in self.parameters]
        trees = self.model, self.errors, self.low, self.high, self.boundary, self.unidentified
        names = "estimate", "error", "low", "high", "boundary", "unidentified"
        return {name: flattened(tree)[places] for name, tree in zip(names, trees, strict=True)}

    def _pivoted(self) -> tuple[list[str], list[list[str]]]:
        """Return a heading, and a line for each name and term with a cell for each component."""
        k, has_noise = len(self.model.weights), self.model.noise is not None
        lines: dict[tuple[str, str], list[str]] = {}
        cells = zip(self.parameters, *self._columns().values(), strict=True)
        for one, estimate, error, _, _, boundary, unidentified in cells:
            line = lines.setdefault((one.name, one.term), [""] * k)
            cell = _cell(
                estimate, error, "b" if boundary else "u" if unidentified else "", one.link
            )
            for j in range(k - has_noise) if one.component is None else [one.component]:
                line[j] = cell
        components = [*map(str, range(k - has_noise)), *["noise"] * has_noise]
        return ["parameter", "term", *components], [[*key, *line] for key, line in lines.items()]


def assembled(
    model: Mixture,
    parameters: list[Parameter],
    covariance: np.ndarray,
    interval: tuple[np.ndarray, np.ndarray],
    flags: tuple[np.ndarray, np.ndarray],
    **description: Any,
) -> Estimates:
    """Put the values of the m `parameters`, each (m,), in their places in copies of the model."""
    values = flattened(model).astype(float)
    places = [place for one in parameters for place in one.places]
    copies = [len(one.places) for one in parameters]

    def placed(listed: np.ndarray, others: np.ndarray) -> Mixture:
        whole = others.astype(listed.dtype)
        whole[places] = np.repeat(listed, copies)
        return shaped_like(model, whole)

    low, high = (placed(end, values) for end in interval)
    boundary, unidentified = (placed(flag, np.zeros_like(values)) for flag in flags)
    errors = placed(np.sqrt(covariance.diagonal()), np.zeros_like(values))
    trees = model, errors, low, high, boundary, unidentified
    return Estimates(*trees, tuple(parameters), covariance, **description)


def _label(component: int | None) -> int | str:
    return "all" if component is None else "noise" if component < 0 else component


def _cell(estimate: float, error: float, mark: str, link: str) -> str:
    """Show a probability to three decimals, and anything else to its error's first two digits."""
    has_error = math.isfinite(error) and error > 0
    decimals = 1 - math.floor(math.log10(error)) if has_error else None
    if link == "logit":
        decimals = max(3, min(decimals or 0, 5) - 1)
    if decimals is None or not -6 < decimals < 9:
        return f"{brief(estimate, error)} ({mark or f'{error:.2g}'})"
    decimals = max(decimals, 0)
    return f"{estimate:.{decimals}f} ({mark or f'{error:.{decimals}f}'})"
