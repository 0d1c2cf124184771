"""The chart of docs/performance.md: the ratio of each recorded workload to its peer."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from bench import results
from bench.report.peers import converging_peer
from bench.report.ratios import Ratio, ratio
from bench.run import Row

# Each table's heading in the chart, and the ratio that the manual gives for a row of it.
_GROUPS: dict[str, tuple[str, Callable[[Row], Ratio]]] = {
    "whole-fits": ("Whole k-means fits", lambda row: ratio(row, converging_peer(row))),
    "kmeans-iterations": ("Twenty Lloyd iterations", lambda row: ratio(row, "scikit-learn")),
    "gmm-iterations": ("Twenty EM iterations", lambda row: ratio(row, "scikit-learn")),
    "mclust-sweeps": ("mclust's sweep", ratio),
    "statistical": ("Statistical models", ratio),
    "other-methods": ("Other methods", ratio),
    "density": ("Density methods", ratio),
    "leiden": ("Leiden", ratio),
    "neighbors": ("Approximate neighbours", ratio),
    "layouts": ("Resolutions and layouts", ratio),
    "minibatch": ("Mini-batches and medoids", ratio),
    "sparse": ("Sparse rows", ratio),
    "frames": ("Frames and one column", ratio),
    "quantizers": ("Quantisers", ratio),
    "beams": ("Quantisers with a beam", ratio),
}
_FASTER, _SLOWER = "#0072B2", "#D55E00"


def draw(path: Path) -> bool:
    """Whether it drew. With nothing recorded, the file is left as it is."""
    lines: list[tuple[str, Ratio | None]] = []
    for name, (heading, of_row) in _GROUPS.items():
        if result := results.load(name):
            lines.append((f"{heading} ({result.processor.split(' (')[0]})", None))
            lines += [(row["work"].replace("`", ""), of_row(row)) for row in result.rows]
    if not lines:
        return False
    bars = {place: own for place, (_, own) in enumerate(lines) if own}
    values = [own.value for own in bars.values()]
    figure = Figure(figsize=(8, 0.18 * len(lines) + 0.8), layout="constrained")
    ax = figure.subplots()
    colors = [_FASTER if value >= 1 else _SLOWER for value in values]
    drawn = ax.barh(list(bars), [value - 1 for value in values], left=1, color=colors)
    ax.bar_label(drawn, list(map(str, bars.values())), padding=3, fontsize=8)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", ylim=(len(lines), -1), xlabel="times as fast as the peer, warm")
    ticks = [0.1, 0.3, 1, 3, 10, 30, 100, 300]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlim(min(1, *values) / 2, max(1, *values) * 3)
    ax.minorticks_off()
    ax.set_yticks(range(len(lines)), [label for label, _ in lines])
    for label, (_, own) in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("normal" if own else "bold")
    ax.tick_params(labelsize=8, left=False)
    figure.savefig(path, dpi=90)
    return True
