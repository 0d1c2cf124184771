"""Numbers and tables, as the manual writes them."""

import math
from collections.abc import Iterable


def figure(value: float, digits: int = 3) -> str:
    """So many significant digits, but every digit before the point, and no exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.{digits}g}")
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def duration(seconds: float) -> str:
    return f"{figure(1e3 * seconds, 2)} ms" if seconds < 0.9995 else f"{figure(seconds, 2)} s"


def between(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def line(cells: Iterable[object]) -> str:
    return "|" + "".join(f" {cell} |" if cell != "" else " |" for cell in cells)


def table(columns: list[str], rows: Iterable[Iterable[object]]) -> str:
    """A column whose name starts with "<" is aligned to the left, and the others to the right."""
    rule = "|" + "".join("---|" if name.startswith("<") else "--:|" for name in columns)
    return "\n".join([line(name.removeprefix("<") for name in columns), rule, *map(line, rows)])
