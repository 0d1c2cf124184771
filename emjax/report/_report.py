"""A report on a fit, as text, as HTML and as a frame."""

import dataclasses
import html
from typing import Any

import numpy as np

from emjax._base.printing import aligned, brief, counted, one_line
from emjax.inference import Estimates
from emjax.report._profiles import Profile

_MOST_COLUMNS, _MOST_LEVELS, _MOST_CLUSTERS = 40, 8, 24  # that text and HTML show
_WIDTH = 100  # characters

Line = tuple[int, list[str]]  # how far a line of the table is indented, and its cells


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `emjax.summary`. It prints as text, and shows as HTML in a notebook.

    Both show at most 24 clusters, 40 columns and 8 levels of each; `to_pandas` has everything.

    Attributes:
        title: One line on the method, the data and the status.
        facts: The objective, the criteria, the restarts and any collapse, in words.
        criteria: The objective and the criteria as numbers, by name.
        clusters: The labels, (k,), with -1 for noise.
        sizes: The weight of the rows in each, (k,).
        shares: Each one's share of all, (k,); from a mixture alone, its weight.
        profiles: A `Profile` for each column.
        estimates: A mixture's parameters with their standard errors, or None.
    """

    title: str
    facts: dict[str, str]
    criteria: dict[str, float]
    clusters: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray
    profiles: list[Profile]
    estimates: Estimates | None = None

    def to_pandas(self) -> Any:
        """A frame with a row for each cluster, (k, columns).

        After "size" and "share", each column has its mean or its most frequent level under its own
        name. Then come "name (sd)" for each number, and "name=level" with each level's share.
        """
        import pandas  # type: ignore[import-untyped]

        k, names = len(self.clusters), {profile.name for profile in self.profiles}
        own = {"size": self.sizes, "share": self.shares}
        columns = [(f"({name})" if name in names else name, values) for name, values in own.items()]
        columns += [(profile.name, profile.typical) for profile in self.profiles]
        for profile in self.profiles:
            if profile.deviations is not None:
                columns.append((f"{profile.name} (sd)", profile.deviations))
            for place, level in enumerate(profile.levels or ()):
                columns.append((f"{profile.name}={level}", profile.shares[:, place]))  # type: ignore[index]
        frame = pandas.DataFrame({place: values[:k] for place, (_, values) in enumerate(columns)})
        frame.columns = pandas.Index([name for name, _ in columns], object, tupleize_cols=False)
        return frame.set_axis(pandas.Index(self.clusters, name="cluster"))

    def __repr__(self) -> str:
        lines, notes = self._table()
        cells = [[2 * depth * " " + row[0], *row[1:]] for depth, row in lines]
        cells = [[one_line(cell) for cell in row] for row in cells]
        widths = [2 + max(map(len, column)) for column in zip(*cells, strict=True)]
        each = max(1, (_WIDTH - widths[0]) // max(widths[1:], default=1))
        blocks = [
            aligned([[row[0], *row[start : start + each]] for row in cells], labels=1)
            for start in range(1, len(widths), each)
        ]
        facts = [f"  {name}: {text}" for name, text in self.facts.items()]
        estimates = [] if self.estimates is None else [repr(self.estimates)]
        return "\n\n".join(["\n".join([self.title, *facts]), *blocks, *notes, *estimates])

    def _repr_html_(self) -> str:
        ((_, heading), *lines), notes = self._table()
        facts = "".join(f"<li>{_escaped(k)}: {_escaped(v)}</li>" for k, v in self.facts.items())
        rows = [
            f'<tr><th style="text-align:left;padding-left:{0.5 + 1.5 * depth}em;'
            f'font-weight:{"normal" if depth else "bold"}">{_escaped(label)}</th>'
            + "".join(f"<td>{_escaped(cell)}</td>" for cell in cells)
            + "</tr>"
            for depth, (label, *cells) in lines
        ]
        head = "".join(f"<th>{_escaped(cell)}</th>" for cell in heading)
        # These classes keep a notebook from reading the text between two dollar signs as TeX.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_escaped(self.title)}</b></p>'
            f'<ul>{facts}</ul><table style="text-align:right"><thead><tr>{head}</tr></thead>'
            f"<tbody>{''.join(rows)}</tbody></table>"
            f"{''.join(f'<p>{_escaped(note)}</p>' for note in notes)}"
            f"{'' if self.estimates is None else self.estimates._repr_html_()}</div>"
        )

    def _table(self) -> tuple[list[Line], list[str]]:
        """Return the lines of the table, with a cell for each group, and the notes below it."""
        k, profiles = len(self.clusters), self._most_telling()
        groups = sorted(np.argsort(-self.sizes, kind="stable")[:_MOST_CLUSTERS].tolist())
        hidden = [counted(k - len(groups), "smaller cluster")] * (k > len(groups))
        if rest := len(self.profiles) - len(profiles):
            hidden.append(counted(rest, "less telling column"))
        names = ["noise" if label < 0 else str(label) for label in self.clusters] + ["all"]
        sizes, shares = np.append(self.sizes, self.sizes.sum()), np.append(self.shares, 1)
        groups += [k] * any(len(profile.typical) > k for profile in profiles)
        lines = [
            (0, ["cluster", *(names[j] for j in groups)]),
            (0, ["size", *(brief(sizes[j]) for j in groups)]),
            (0, ["share", *(f"{shares[j]:.1%}" for j in groups)]),
        ]
        for profile in profiles:
            lines += _lines_of(profile, groups)
        notes = ["A number shows its mean ± its standard deviation."]
        notes *= any(profile.deviations is not None for profile in profiles)
        return lines, notes + [f"to_pandas() also has {' and '.join(hidden)}."] * bool(hidden)

    def _most_telling(self) -> list[Profile]:
        """Choose the columns that differ most between the clusters, if there are too many."""
        if len(self.profiles) <= _MOST_COLUMNS:
            return self.profiles
        k, weights = len(self.clusters), self.shares[:, None]

        def contrast(profile: Profile) -> float:
            if profile.is_category and profile.shares is None:
                return 1 - 1 / len(set(map(str, profile.typical)))
            table = profile.typical[:k, None] if profile.shares is None else profile.shares[:k]
            between = np.nansum(weights * (table - np.nansum(weights * table, 0)) ** 2)
            within = 0 if profile.deviations is None else profile.deviations[:k] ** 2
            total = between + np.nansum(self.shares * within)
            return between if profile.deviations is None or not total else between / total

        order = np.argsort([-contrast(profile) for profile in self.profiles], kind="stable")
        return [self.profiles[place] for place in sorted(order[:_MOST_COLUMNS])]


def _lines_of(profile: Profile, groups: list[int]) -> list[Line]:
    name = f"column {profile.name}" if isinstance(profile.name, int) else str(profile.name)
    if not profile.is_category:
        return [(0, [name, *(_number(profile, j) for j in groups)])]
    modes = ("–" if (mode := profile.typical[j]) is None else str(mode) for j in groups)
    lines = [(0, [name, *modes])]
    if profile.levels is None or profile.shares is None:
        return lines
    shares = profile.shares[groups]
    order = np.argsort(-np.nan_to_num(shares).max(0, initial=0), kind="stable")
    rows = [(str(profile.levels[at]), shares[:, at]) for at in sorted(order[:_MOST_LEVELS])]
    if len(others := order[_MOST_LEVELS:]):
        rows.append((f"({counted(len(others), 'other')})", shares[:, others].sum(1)))
    return lines + [
        (1, [level, *("–" if p != p else f"{p:.0%}" for p in ps)]) for level, ps in rows
    ]


def _number(profile: Profile, group: int) -> str:
    mean = profile.typical[group]
    if profile.deviations is None or np.isnan(mean):
        return brief(mean, np.ptp(profile.typical))
    deviation = profile.deviations[group]
    return f"{brief(mean, deviation)} ± {brief(float(f'{deviation:.3g}'))}"


def _escaped(text: str) -> str:
    return html.escape(text, quote=True)
