"""The README's sentences. Each is from one table, and so from one machine."""

from bench.report.markdown import between
from bench.report.peers import share_reached
from bench.report.ratios import ours, ratio, relative, span
from bench.run import Row


def _starting(rows: list[Row], *starts: str) -> list[Row]:
    return [row for row in rows if row["work"].startswith(starts)]


def _fast(rows: list[Row], peer: str | None = None) -> str:
    return f"{span(ratio(row, peer) for row in rows)} times as fast as"


def _against(rows: list[Row], peer: str) -> str:
    return _fast([row for row in rows if peer in row["libraries"]], peer) + f" {peer}"


def _relative(rows: list[Row], library: str, peer: str, digits: int = 2) -> str:
    values = [own for row in rows if (own := relative(row, library, peer))]
    ends = (f"{end(values):.{digits}f}" for end in (min, max))
    return f"{between(*ends)} times" if values else "an unknown share of"


def shapes(rows: list[Row]) -> str:
    return f"{_against(rows, 'scikit-learn')} at equal work, on {len(rows)} random shapes"


def gmm_iterations(rows: list[Row]) -> str:
    batched = [row for row in rows if "sets" in row["work"]]
    single = [row for row in rows if row not in batched]
    many = span(ratio(row, "scikit-learn") for row in batched)
    return (
        f"{_against(single, 'scikit-learn')} at equal work, "
        f"and {many} times for 1000 small fits under `vmap`"
    )


def mixture_optima(rows: list[Row]) -> str:
    default, split, peer = (
        share_reached(rows, way) for way in ("Default", "split-merge", "With 10 restarts")
    )
    return (
        f"on {len(rows)} sets of many clusters, the default finds the optimum in {default} of the "
        f'fits, `algorithm="split-merge"` in {split}, and scikit-learn with 10 restarts in {peer}'
    )


def mclust_sweeps(rows: list[Row]) -> str:
    firsts = [ours(row)["seconds"][0] for row in rows]
    first = between(f"{min(firsts):.0f}", f"{max(firsts):.0f}")
    later = sum(ours(row)["seconds"][0] > row["libraries"]["mclust"]["seconds"][0] for row in rows)
    return (
        f"{_against(rows, 'mclust')}; a first call takes {first} s, "
        f"which is longer than mclust takes on {later} of {len(rows)} tables"
    )


def statistical(rows: list[Row]) -> str:
    return (
        f"regressions are {_against(rows, 'flexmix')}, the bootstrap test of k "
        f"{_against(rows, 'StepMix')}, and extreme deconvolution {_against(rows, 'pygmmis')}"
    )


def many_centers(rows: list[Row]) -> str:
    peer = "superkmeans, hierarchical"
    return (
        f"two-level k-means is {_fast(rows, peer)} hierarchical superkmeans, "
        f"at {_relative(rows, 'emjax, two-level', peer)} its inertia"
    )


def leiden(rows: list[Row]) -> str:
    return (
        f"{_against(rows, 'igraph')} on up to a million nodes, "
        f"at {_relative(rows, 'emjax', 'igraph', 3)} its modularity"
    )


def neighbors(rows: list[Row]) -> str:
    return _against(rows, "pynndescent")


def layouts(rows: list[Row]) -> str:
    return _against(rows, "umap-learn")


def sparse(rows: list[Row]) -> str:
    return _against(_starting(rows, "k-means"), "scikit-learn")


def frames(rows: list[Row]) -> str:
    return _against(rows, "kmodes")


def quantizers(rows: list[Row]) -> str:
    usual = _starting(rows, "Product (", "Residual")
    return (
        f"with 256 codes, training is {_against(usual, 'faiss')}, "
        f"at {_relative(usual, 'emjax', 'faiss')} its error"
    )
