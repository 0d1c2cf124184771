"""Warnings about tables that can be read, but probably do not hold what their owner thinks."""

import collections
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from emjax._base.status import TableWarning, warn
from emjax._inputs.series import Series, is_number

# What files hold in place of a missing value, in lower case. Among levels, "None" and "-" are
# often real ones.
_GAP_MARKS = {"", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n"}
_GAP_MARKS |= {"#n/a", "#na", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
_GAP_MARKS_IN_NUMBERS = _GAP_MARKS | {"-", "none", "missing"}

# A number as people type it: with any decimal mark, groups of digits, a currency or a per cent.
_NUMBER = re.compile(
    r"['(]?[-+−–]?[$€£¥]? ?[-+−–]?(\d[\d.,'’ ]*|[.,]\d+)(e[-+−]?\d+)? ?[%$€£¥]?[-)]?", re.I
)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d][\w/]{0,9}|°[cf]?)")
_MANY_NUMBERS, _FEW_OTHERS = 10, 0.1  # from so many numbers on, this share of words are slips

_FEWEST_NUMBERED = 16  # rows; fewer distinct whole numbers lie close together by chance
_MOST_SKIPPED = 0.25  # of the rows; dropping incomplete ones leaves holes in the numbering
_ROW_NAME = re.compile(
    r"(?i:|id|index|idx|row.?(names?|nr|number|id)?|unnamed: \d+|.*[ _.]id)|.*[a-z](ID|Id)"
)
_JOINED_NAMES = re.compile(r"\S[;\t]\S|\S([,|])[^,|]+\1")
_MOST_SHOWN = 4


def odd_one_among_numbers(values: Sequence[Any]) -> str | None:
    """If distinct values are numbers of which some are text, return the text that shows it best."""
    texts = [value for value in values if isinstance(value, str)]
    words = [text for text in texts if not _NUMBER.fullmatch(_folded(text))]
    # Many numbers before the same word are measurements with their unit.
    found = {word: _WITH_UNIT.fullmatch(_folded(word)) for word in words}
    units = {word: at[2] for word, at in found.items() if at and _NUMBER.fullmatch(at[1])}
    counts = collections.Counter(units.values())
    words = [word for word in words if counts[units.get(word, "")] < _MANY_NUMBERS]
    count = len(texts) - len(words) + sum(map(is_number, values))
    slips = [word for word in words if _folded(word) not in _GAP_MARKS_IN_NUMBERS]
    most_slips = max(1, _FEW_OTHERS * count) if count >= _MANY_NUMBERS else 0
    if not (texts and count) or len(slips) > most_slips:
        return None
    return next((text for text in texts if not _is_plain_number(text)), texts[0])


def warn_about_levels(column: Series, is_named: bool) -> None:
    """Warn if the levels of a category look like numbers, gaps, or spellings of one level.

    A column that the user `is_named` as a category may hold what looks like numbers.
    """
    values = column.factors[1]
    if not (is_named or column.is_declared) and (odd := odd_one_among_numbers(values)) is not None:
        warn(
            f"Column {column.name!r} looks like numbers, but holds text such as {odd!r}, so each "
            "value is taken as a category. Convert it to numbers, with None or NaN in its gaps. "
            "If it is a category, name it in `categorical`.",
            TableWarning,
        )
        return
    if marks := [v for v in values if isinstance(v, str) and _folded(v) in _GAP_MARKS]:
        warn(
            f"Column {column.name!r} has the level {_listed(marks)}, which looks like a missing "
            "value but counts as a level. If it is missing, replace it by None.",
            TableWarning,
        )
    warn_about_spellings(column.name, values)


def warn_about_spellings(name: Any, levels: Iterable[Any], known: Sequence[Any] = ()) -> None:
    """Warn if levels differ only in case or spaces, from each other or from the `known` ones."""
    spellings, fitted = collections.defaultdict(list), set(known)
    new = [level for level in levels if level not in fitted]
    for level in dict.fromkeys((*known, *new) if new else ()):
        # A number and its text are spellings of one level too.
        spellings[_folded(str(level))].append(level)
    alike = [group for group in spellings.values() if len(group) > 1 and set(group) - fitted]
    if alike:
        warn(
            f"Column {name!r} has levels that differ only in case, spaces or type, but that count "
            f"as different: {'; '.join(map(_listed, alike[:_MOST_SHOWN]))}. If they are the same, "
            "spell them alike.",
            TableWarning,
        )


def warn_about_separators(names: Sequence[Any]) -> None:
    if len(names) == 1 and isinstance(names[0], str) and _JOINED_NAMES.search(names[0]):
        warn(
            f"The table has only one column, {names[0]!r:.100}, whose name looks like several. If "
            "it came from a file, read that again with its own separator.",
            TableWarning,
        )


def warn_about_rows(table: np.ndarray, names: Sequence[Any], skipped: Any = False) -> None:
    """Warn if a table, (n, d), numbers its rows or ends in totals, in a column not `skipped`."""
    if len(table) < _FEWEST_NUMBERED or table.dtype == bool:
        return
    is_checked = np.broadcast_to(~np.asarray(skipped), len(names))
    if (place := _column_with_total(table, is_checked)) is not None:
        warn(
            f"The last row seems to hold totals: in column {names[place]!r} it is the sum of the "
            "other rows. If so, drop it.",
            TableWarning,
        )
    # The first few rows rule out nearly every column.
    head = table[:_FEWEST_NUMBERED]
    is_suspect = (head == np.floor(head)).all(0) & is_checked & (len(names) > 1)
    if is_suspect.any():
        ranked = np.sort(head, 0)
        is_suspect &= (ranked[1:] != ranked[:-1]).all(0)
    for place in np.flatnonzero(is_suspect).tolist():
        if _numbers_rows(table[:, place].astype(float), str(names[place])):
            warn(
                f"Column {names[place]!r} seems to number the rows, but is used as a feature. If "
                "it is an index or an identifier, drop it.",
                TableWarning,
            )


def warn_if_reordered(index: Any, values: Any, name: str) -> None:
    """Warn if `values` is a pandas Series whose index has the entries of `index` in a new order."""
    if index is None or (other := index_of(values)) is None or len(other) != len(index):
        return
    if not other.equals(index) and other.isin(index).all() and index.isin(other).all():
        warn(
            f"{name} has the same index as the rows, but in another order. Its values are taken "
            "by place, not by index. To match them by index, use its `reindex` first.",
            TableWarning,
        )


def index_of(table: Any) -> Any:
    """Return the index of a pandas frame or Series, or None for any other value."""
    return table.index if hasattr(table, "iloc") else None


def _column_with_total(table: np.ndarray, is_checked: np.ndarray) -> int | None:
    """If half of the last row's positive entries are sums of their columns, return one's place."""
    last, head = table[-1], table[: _FEWEST_NUMBERED - 1]
    places = np.flatnonzero(is_checked & (last / 2 > np.fmax.reduce(head, 0)) & (last < np.inf))
    least = max(1, np.count_nonzero(is_checked & (last > 0)) / 2)
    if len(places) < least:
        return None
    others, totals = table[:-1, places].astype(float), last[places]
    is_sum = np.abs(np.nansum(others, 0) - totals) < 1e-5 * totals
    # A few small counts can add up to the last one by chance.
    is_sure = is_sum & ((others > 0).sum(0) >= _MANY_NUMBERS)
    return int(places[is_sure][0]) if is_sure.any() and is_sum.sum() >= least else None


def _numbers_rows(column: np.ndarray, name: str) -> bool:
    is_dense = np.ptp(column) < (1 + _MOST_SKIPPED) * len(column)
    if not (is_dense or _ROW_NAME.fullmatch(name)) or (column != np.floor(column)).any():
        return False
    return len(np.unique(column)) == len(column)


def _folded(text: str) -> str:
    """Return text without case, invisible characters, or spaces beyond one between words."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(text.split()).casefold()


def _is_plain_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _listed(levels: Sequence[Any]) -> str:
    return ", ".join(map(repr, levels[:_MOST_SHOWN]))
