"""How time grows with the rows, on tables that defeat a plain search."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.feature_extraction.image import grid_to_graph

from bench.run import Row, Run
from bench.single import seconds
from emjax import hierarchical, mean_shift, optics

Call = Callable[[], object]
_ROWS, _RUNS = 15_000, 3


def line(n: int, d: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.float32(rng.random((n, 1)) * np.arange(1, d + 1) + 1e-4 * rng.normal(size=(n, d)))


def ward_on_grid(kind: str, n: int) -> Call:
    rng, side = np.random.default_rng(0), round(n**0.5)
    x = (rng.standard_cauchy if kind == "heavy tails" else rng.standard_normal)((side**2, 3))
    if kind == "specks":
        x[rng.random(len(x)) < 0.05] += 40
    if kind == "equal specks":
        x[rng.random(len(x)) < 0.05] = 255
    return partial(hierarchical.linkage, np.float32(x), connectivity=grid_to_graph(side, side))


JOBS: dict[str, Callable[[int], Call]] = {
    **{
        f"Ward on a grid, {kind}": partial(ward_on_grid, kind)
        for kind in ("noise", "specks", "equal specks", "heavy tails")
    },
    "OPTICS along a line": lambda n: partial(optics.fit, line(n, 3)),
    "Mean shift along a line": lambda n: partial(mean_shift.fit, line(n, 3)),
    "The same, with a peak for every 30 rows": lambda n: partial(
        mean_shift.fit, line(n, 2) * n / 20, 2
    ),
}


def rows(run: Run) -> Iterator[Row]:
    for name in filter(run.wants, JOBS):
        calls = JOBS[name](_ROWS), JOBS[name](10 * _ROWS)
        least = np.min([list(map(seconds, calls)) for _ in range(_RUNS)], 0)
        yield {"work": name, "rows": [_ROWS, 10 * _ROWS], "seconds": least.tolist()}
