"""Redraw the chart of docs/performance.md from its tables: `python -m bench.chart`."""

from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"


def ratios() -> dict[str, float]:
    """The work and the ratio of each row, in the tables that have a Ratio column."""
    found, column = {}, None
    for line in (DOCS / "performance.md").read_text().splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if not line.startswith("|"):
            column = None
        elif "Ratio" in cells:
            column = cells.index("Ratio")
        elif column is not None and not cells[0].startswith("-"):
            found[cells[0]] = float(cells[column])
    return found


if __name__ == "__main__":
    rows = ratios()
    _, ax = plt.subplots(figsize=(8, 0.22 * len(rows) + 0.8), layout="constrained")
    bars = ax.barh(list(rows), [ratio - 1 for ratio in rows.values()], left=1, color="#0072B2")
    ax.bar_label(bars, [f"{ratio:g}" for ratio in rows.values()], padding=3, fontsize=8)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlim=(0.5, 600), ylim=(len(rows), -1), xlabel="times as fast as the peer")
    ax.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    ax.tick_params(labelsize=8)
    plt.savefig(DOCS / "images" / "speed.png", dpi=90)
