"""The tables of first calls, and of emjax's times beside its own."""

from statistics import median

from bench.report.markdown import between, duration, figure, listed, table
from bench.run import Row

# The README has these jobs of the first-call table.
_IN_README = (
    "k-means, penguins",
    "k-means, pixels",
    "k-means, patches",
    "GMM, diamonds",
    "BIC sweep",
    "DBSCAN",
    "Ward",
)
_SIDES = "emjax", "scikit-learn"


def first_call(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        first = {name: median(seconds) for name, seconds in row["first"].items()}
        peer = first["scikit-learn"]
        own = [f"{first[name]:.1f} ({first[name] / peer:.2f})" for name in ("emjax", "estimators")]
        warm = [
            figure(1e3 * median(row["warm"][name]), 2) if row["warm"] else "" for name in _SIDES
        ]
        return [row["work"], *own, f"{peer:.1f}", *warm]

    columns = ["Functions, s", "Estimators, s", "scikit-learn, s"]
    columns += ["Functions, warm, ms", "scikit-learn, warm, ms"]
    text = table(["<Job (n, d, k)", *columns], map(cells, rows))
    for row in (row for row in rows if "SciPy" in row["first"]):
        text += f"\n\nSciPy alone does the Ward job in {median(row['first']['SciPy']):.1f} s."
    return text


def first_call_summary(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        first = (f"{median(row['first'][name]):.1f} s" for name in _SIDES)
        return [row["work"], *first, *(duration(median(row["warm"][name])) for name in _SIDES)]

    columns = [
        "<Job (rows, columns, clusters)",
        "First call",
        "scikit-learn",
        "Warm",
        "scikit-learn",
    ]
    return table(columns, (cells(row) for row in rows if row["work"].startswith(_IN_README)))


def compiling(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        first, plain = median(row["first"]), median(rows[0]["first"])
        warm = figure(1e3 * median(row["warm"]), 2) if row["warm"] else ""
        times = (f"{own:.1f}" for own in (first, first / plain, median(row["in_xla"])))
        return [row["work"], *times, warm]

    return table(
        ["<Job", "First call, s", "Over gmm.fit's", "In XLA, s", "Warm, ms"], map(cells, rows)
    )


def families(rows: list[Row]) -> str:
    warm = {row["work"]: median(row["seconds"][1:]) for row in rows}

    def cells(row: Row) -> list[object]:
        own = warm[row["work"]]
        stepmix = figure(row["stepmix"] / own, 2) if "stepmix" in row else ""
        over = f"{own / warm[row['gaussian']]:.2f}"
        return [row["work"], f"{own:.3f}", over, f"{row['seconds'][0]:.1f}", stepmix]

    n, d, k = rows[0]["shape"]
    columns = ["Warm, s", "Over the Gaussian's", "First call, s", "StepMix's over emjax's"]
    return table([f"<Method, at ({n:,}, {d}, {k})", *columns], map(cells, rows))


def missing_values(rows: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        times = (figure(1e3 * row[name]) for name in ("complete", "with_gaps"))
        return [row["work"], *times, f"{row['with_gaps'] / row['complete']:.1f}"]

    return table(
        ["<Components", "Complete, ms", "With gaps, ms", "Times as long"], map(cells, rows)
    )


def passes(rows: list[Row]) -> str:
    peak, *others = rows

    def cells(row: Row) -> list[object]:
        shares = (f"{row[own] / row['seconds'] / peak[own]:.0%}" for own in ("operations", "bytes"))
        return [row["work"], f"{1e3 * row['seconds']:.1f}", *shares]

    return (
        f"{table(['<Pass (n, d, k)', 'ms', 'Arithmetic', 'Memory'], map(cells, others))}\n\n"
        f"The peaks were {peak['operations'] / 1e9:.0f} GFLOP/s and {peak['bytes'] / 1e9:.0f} GB/s."
    )


def _growth(pair: list[float]) -> str:
    return figure(pair[1] / pair[0], 2)


def growth(rows: list[Row]) -> str:
    lines = ([row["work"], *map(figure, row["seconds"]), _growth(row["seconds"])] for row in rows)
    return table(["<Work", *(f"{n:,} rows, s" for n in rows[0]["rows"]), "Growth"], lines)


def scaling(rows: list[Row]) -> str:
    lines = ([row["work"], _growth(row["seconds"]), _growth(row["bytes"])] for row in rows)
    return table(["<Method", "Growth of the time", "Growth of the memory"], lines)


def acceleration(rows: list[Row]) -> str:
    shares = [row["accelerated"] / row["plain"] for row in rows if row["accelerated"] is not None]
    clauses = [f"ended below it on {len(rows) - len(shares)}"] if len(shares) < len(rows) else []
    if shares:
        passes = between(f"{min(shares):.0%}", f"{max(shares):.0%}")
        clauses.insert(0, f"reached it on {len(shares)}, in {passes} of plain EM's passes")
    return f"Of {len(rows)} sets, the accelerated fit {listed(clauses)}."
