"""Times and ratios from the rows of the harness. A ratio's two times are always from one row."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from bench.harness import warm_seconds
from bench.report.markdown import between, figure
from bench.run import Row


class Ratio(NamedTuple):
    """A peer's time over emjax's. It is only a lower bound if the peer was stopped."""

    value: float
    is_bound: bool = False

    def __str__(self) -> str:
        if not self.is_bound:
            return figure(self.value, 2)
        unit = min(1, 10 ** (math.floor(math.log10(self.value)) - 1))
        return f"over {figure(self.value // unit * unit, 2)}"


def ours(row: Row) -> Row:
    return next(iter(row["libraries"].values()))


def peers(row: Row) -> list[str]:
    """The other libraries, from the fastest."""
    names = [name for name in row["libraries"] if not name.startswith("emjax")]
    return sorted(names, key=lambda name: warm_seconds(row["libraries"][name]))


def ratio(row: Row, peer: str | None = None) -> Ratio:
    """Against this peer, or else the fastest."""
    theirs = row["libraries"][peer or peers(row)[0]]
    return Ratio(warm_seconds(theirs) / warm_seconds(ours(row)), "over" in theirs)


def span(ratios: Iterable[Ratio]) -> str:
    ordered = sorted(ratios)
    if ordered[0].is_bound:
        return str(ordered[0])
    if any(own.is_bound for own in ordered):
        return f"{ordered[0]} to {ordered[-1]._replace(is_bound=True)}"
    return between(str(ordered[0]), str(ordered[-1]))


def seconds(row: Row, library: str) -> str:
    """The warm time of one fit, or nothing if the row does not have that library."""
    if (timing := row["libraries"].get(library)) is None:
        return ""
    each = warm_seconds(timing) / row.get("fits", 1)
    return f"over {math.floor(10 * each) / 10:g}" if "over" in timing else figure(each)


def objective(row: Row, library: str, style: str) -> str:
    timing = row["libraries"][library]
    return format(timing["objective"], style) if "objective" in timing else ""


def relative(row: Row, library: str, base: str) -> float | None:
    """One library's objective over another's, if both ended."""
    above, below = (row["libraries"][name].get("objective") for name in (library, base))
    return None if above is None or below is None else above / below


def written(value: float | None, style: str, less: float = 0) -> str:
    return "" if value is None else format(value - less, style)
