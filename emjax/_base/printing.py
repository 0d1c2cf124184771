"""Numbers and tables as text."""

import math
from collections.abc import Sequence

import numpy as np

_MOST_LISTED = 12
_LONGEST_CELL = 32  # characters


def exact(value: np.ndarray | float) -> str:
    """Show a number with the digits that its type holds, so that two can be compared."""
    digits = 8 if np.asarray(value).dtype.itemsize <= 4 else 12
    return f"{float(value):.{digits}g}"


def brief(value: float, spread: float | None = None) -> str:
    """Show a number to four digits, or to more if its `spread` would be lost in those."""
    value, digits = float(value), 4
    if math.isnan(value):
        return "–"
    if math.isfinite(value) and value:
        lead = math.floor(math.log10(abs(value)))
        digits = max(digits, lead + 1 if lead < 12 else 0)  # whole numbers need no exponent
        if spread and math.isfinite(spread):
            digits = max(digits, min(lead - math.floor(math.log10(spread)) + 2, 12))
    return f"{value:.{digits}g}"


def listed(items: Sequence[str]) -> str:
    """Join the first few items, and say how many more there are."""
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def aligned(lines: Sequence[Sequence[str]], labels: int = 0) -> str:
    """Lay cells out in columns. The first so many, the `labels`, are set to the left."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    formats = [f"{'<' if place < labels else '>'}{width}" for place, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)


def one_line(cell: str) -> str:
    """Shorten a cell, and show the characters that would break a line or steer a terminal."""
    cell = cell if cell.isprintable() else repr(cell)[1:-1]
    return cell if len(cell) <= _LONGEST_CELL else cell[: _LONGEST_CELL - 1] + "…"
