"""The tables of warm times beside other libraries."""

import statistics
from collections.abc import Callable

from bench.harness import warm_seconds
from bench.report.markdown import figure, listed, table
from bench.report.ratios import Ratio, objective, ours, peers, ratio, relative, seconds, written
from bench.run import Row

# The name of a further column, and its cell for a row and that row's fastest peer.
Column = tuple[str, Callable[[Row, str], str]]

OBJECTIVE: Column = (
    "Objective over the peer's",
    lambda row, peer: written(relative(row, "emjax", peer), ".3f"),
)
FIRST_CALL: Column = ("emjax's first call, s", lambda row, _: f"{ours(row)['seconds'][0]:.1f}")
OTHER_PEERS: Column = (
    "<Slower peers, s",
    lambda row, _: "; ".join(f"{name}: {seconds(row, name)}" for name in peers(row)[1:]),
)


def both(name: str, style: str) -> tuple[Column, Column]:
    return (
        (f"emjax's {name}", lambda row, _: objective(row, "emjax", style)),
        (f"Peer's {name}", lambda row, peer: objective(row, peer, style)),
    )


def versus(*columns: Column) -> Callable[[list[Row]], str]:
    """Each row beside its fastest peer."""

    def cells(row: Row) -> list[object]:
        peer = peers(row)[0]
        times = [seconds(row, "emjax"), peer, seconds(row, peer), ratio(row)]
        return [row["work"], *times, *(cell(row, peer) for _, cell in columns)]

    names = ["<Work", "emjax, s", "<Peer", "Peer, s", "Ratio", *(name for name, _ in columns)]
    return lambda rows: table(names, map(cells, rows))


def other_methods(rows: list[Row]) -> str:
    spectral = [row for row in rows if row["work"].startswith("Spectral")]
    cuts = [written(relative(row, "emjax", peers(row)[0]), ".2f") or "unknown" for row in spectral]
    text = versus(OTHER_PEERS)(rows)
    if cuts:
        text += (
            f"\n\nOn the same graph, emjax's normalised cuts are {listed(cuts)} times the peer's."
        )
    return text


def iterations(rows: list[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row["libraries"]))

    def cells(row: Row) -> list[object]:
        times = [seconds(row, name) for name in names]
        compiling = max(0, ours(row)["seconds"][0] - warm_seconds(ours(row)))
        gap = written(relative(row, "emjax", "scikit-learn"), ".5f")
        return [
            row["work"],
            *times[:2],
            ratio(row, "scikit-learn"),
            *times[2:],
            gap,
            f"{compiling:.1f}",
        ]

    timed = [f"{name}, s" for name in names]
    columns = [*timed[:2], "Ratio", *timed[2:], "Objective over scikit-learn's", "Compile, s"]
    return table(["<Work (n, d, k)", *columns], map(cells, rows))


def shapes(rows: list[Row]) -> str:
    def cells(peer: str) -> list[object]:
        ratios = sorted(ratio(row, peer) for row in rows)
        mean = statistics.geometric_mean(own.value for own in ratios)
        gaps = [abs(own - 1) for row in rows if (own := relative(row, "emjax", peer))]
        middle = Ratio(mean, any(own.is_bound for own in ratios))
        return [peer, ratios[0], middle, ratios[-1], written(max(gaps, default=None), ".3%")]

    columns = [
        "<Times as fast as",
        "Worst",
        "Geometric mean",
        "Best",
        "Largest gap in the objective",
    ]
    summary = table(columns, map(cells, list(rows[0]["libraries"])[1:]))
    return f"{summary}\n\nThese are the {len(rows)} shapes of `--seed {rows[0]['seed']}`."


def converging_peer(row: Row) -> str:
    """The fastest but for faiss, which stops before it has converged."""
    return next(name for name in peers(row) if name != "faiss")


def whole_fits(rows: list[Row]) -> str:
    names = ["emjax", "Lloyd", "Elkan", "intelex"]

    def cells(row: Row) -> list[object]:
        peer, times = converging_peer(row), [seconds(row, name) for name in names]
        gap = written(relative(row, "emjax", peer), "+z.1%", less=1)
        faiss = seconds(row, "faiss"), written(relative(row, "faiss", "emjax"), "+z.1%", less=1)
        return [row["work"], row["fits"], *times, ratio(row, peer), gap, *faiss]

    columns = ["Seeds", *(f"{name}, s" for name in names), "Ratio", "Objective"]
    return table(["<Work (n, d, k)", *columns, "faiss, s", "faiss's objective"], map(cells, rows))


def _by_library(*columns: Column) -> Callable[[list[Row]], str]:
    """A line for each library of each row. Here a column's cell is for that library."""

    def cells(row: Row, name: str) -> list[object]:
        is_first, has_ended = (
            row["libraries"][name] is ours(row),
            "over" not in row["libraries"][name],
        )
        figures = (cell(row, name) if has_ended else "" for _, cell in columns)
        return [row["work"] * is_first, name, seconds(row, name), *figures]

    names = ["<Work (n, d, k)", "<Library", "Time, s", *(name for name, _ in columns)]
    return lambda rows: table(
        names, (cells(row, name) for row in rows for name in row["libraries"])
    )


_PEAK: Column = (
    "Peak, MiB",
    lambda row, name: f"{row['libraries'][name]['peak_bytes'] / 2**20:.0f}",
)

memory = _by_library(_PEAK)
many_centers = _by_library(
    ("Inertia", lambda row, name: written(relative(row, name, "emjax, two-level"), ".3f")),
    ("Largest cluster", lambda row, name: figure(row["libraries"][name]["largest"], 2)),
    _PEAK,
)
known_optima = _by_library(("Runs at the optimum", lambda row, name: objective(row, name, ".0%")))


def breathing(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        names = "emjax", "bkmeans"
        inertias = [*(objective(row, name, ".5g") for name in names), f"{row['published']:.4g}"]
        return [row["work"], row["k"], *inertias, *(seconds(row, name) for name in names)]

    columns = ["k", "Inertia", "bkmeans", "Published for breathing", "Time, s", "bkmeans, s"]
    return table(["<Set", *columns], map(cells, rows))


def share_reached(rows: list[Row], way: str) -> str:
    reached = sum(row["ways"][way]["reached"] for row in rows)
    return f"{reached / sum(row['seeds'] for row in rows):.0%}"


def mixture_optima(rows: list[Row]) -> str:
    ways = list(rows[0]["ways"])
    lines = [
        [
            row["work"],
            *(f"{own['reached']} ({figure(own['seconds'], 2)})" for own in row["ways"].values()),
        ]
        for row in rows
    ]
    return table(["<Set", *ways], [*lines, ["All", *(share_reached(rows, way) for way in ways)]])
