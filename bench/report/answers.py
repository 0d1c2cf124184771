"""The tables that hold no times: the quality of answers, and counts from the compiler."""

from collections.abc import Callable
from statistics import mean, median

from bench.report.markdown import table
from bench.run import Row

_PASSING = 0.9  # The share of keys with which a default passes on a data set.
_WITHIN = 0.01  # How far below a published log-likelihood a fit may end.

# A smaller difference in a score is a tie. That of inertia is one of its logarithm.
_TIES = {
    "adjusted Rand": 0.05,
    "log-likelihood": 0.1,
    "held out": 0.1,
    "inertia": 0.01,
    "silhouette": 0.01,
    "nearness of k": 0.5,
}

# Each column's figure and unit.
GPU_COLUMNS = {
    "Launches": ("launches", None),
    "Host reads": ("reads", None),
    "Operations, 10⁹": ("operations", 1e9),
    "Moved, MiB": ("bytes", 2**20),
    "Temporaries, MiB": ("temporaries", 2**20),
}


def _by_work(rows: list[Row]) -> dict[str, list[Row]]:
    return {row["work"]: [own for own in rows if own["work"] == row["work"]] for row in rows}


def _passes_and_losses(rows: list[Row], style: str) -> list[str]:
    lost = [row for row in rows if row["share"] < _PASSING]
    losses = (f"{row['data']} {row['share']:.0%} ({row['loss']:{style}})" for row in lost)
    return [f"{len(rows) - len(lost)} of {len(rows)}", ", ".join(losses)]


def optima_of_centers(rows: list[Row]) -> str:
    lines = ([work, *_passes_and_losses(own, ".1%")] for work, own in _by_work(rows).items())
    return table(["<Method", "Passes", "<Losses"], lines)


def optima_of_mixtures(rows: list[Row]) -> str:
    lines = (
        [work, ", ".join(row["data"] for row in own), *_passes_and_losses(own, ".2f")]
        for work, own in _by_work(rows).items()
    )
    return table(["<Family", "<Data", "Passes", "<Losses"], lines)


def real_tables(rows: list[Row]) -> str:
    def cells(own: list[Row], score: str) -> list[object]:
        gains = {
            row["data"] + "†" * row["collapsed"]: row["scores"][score][0] - row["scores"][score][1]
            for row in own
        }
        wins = sum(gain > _TIES[score] for gain in gains.values())
        losses = [f"{name} ({gain:.2f})" for name, gain in gains.items() if gain < -_TIES[score]]
        counts = wins, len(own) - wins - len(losses), len(losses)
        return [own[0]["work"], score, *counts, ", ".join(losses)]

    lines = (cells(own, score) for own in _by_work(rows).values() for score in own[0]["scores"])
    return table(["<Method", "<Score", "Better", "Tied", "Worse", "<Worse on"], lines)


def networks(rows: list[Row]) -> str:
    lines = (
        [row["work"], *(f"{mean(own):.4f}" for own in row["modularity"].values())] for row in rows
    )
    return table(["<Network", "emjax", "With `n_init=1`", "igraph"], lines)


def shares(first: str, prefix: str = "") -> Callable[[list[Row]], str]:
    def render(rows: list[Row]) -> str:
        lines = ([row["work"], *(f"{own:.1%}" for own in row["shares"].values())] for row in rows)
        return table([f"<{first}", *(prefix + name for name in rows[0]["shares"])], lines)

    return render


def published_fits(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        reached = sum(found >= row["published"] - _WITHIN for found in row["found"])
        return [row["work"], row["k"], row["published"], f"{median(row['found']):.3f}", reached]

    last = f"Keys of {len(rows[0]['found'])} within {_WITHIN}, or higher"
    return table(["<Data", "k", "Published", "emjax, median", last], map(cells, rows))


def published_estimates(rows: list[Row]) -> str:
    def cell(estimates: list[list[float]], published: list[list[float]]) -> str:
        """Each has as many decimals as the published one."""
        decimals = (len(str(own[0]).split(".")[1]) for own in published)
        pairs = zip(estimates, decimals, strict=True)
        return "; ".join(" ± ".join(f"{value:.{n}f}" for value in own) for own, n in pairs)

    lines = (
        [row["work"], *(cell(row[side], row["published"]) for side in ("published", "found"))]
        for row in rows
    )
    return table(["<Estimate", "Published", "emjax"], lines)


def gpu_cells(row: Row, columns: dict[str, tuple[str, float | None]]) -> list[str]:
    def count(side: Row, name: str, unit: float | None) -> str:
        return str(side[name]) if unit is None else f"{float(f'{side[name] / unit:.3g}'):g}"

    counts = (" / ".join(count(side, *own) for side in row["sides"]) for own in columns.values())
    return [row["work"], *counts]


def gpu(rows: list[Row]) -> str:
    return table(["<Work (n, d, k)", *GPU_COLUMNS], (gpu_cells(row, GPU_COLUMNS) for row in rows))
