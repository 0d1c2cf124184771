"""Colours, axes, and the plane in which rows are shown."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from matplotlib import pyplot
from matplotlib.axes import Axes

from emjax._inputs.arrays import Data, as_numeric, as_table
from emjax._inputs.columns import columns_of, matched
from emjax._inputs.frames import frame_of

COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
GREY = "#999999"

_MARKERS = "o^sDvP"
STYLES = len(COLORS) * len(_MARKERS)


def color(cluster: int) -> str:
    return GREY if cluster < 0 else COLORS[cluster % len(COLORS)]


def marker(cluster: int) -> str:
    return "X" if cluster < 0 else _MARKERS[cluster // len(COLORS) % len(_MARKERS)]


def numbered(names: Array | np.ndarray) -> list[int]:
    """Return the number that picks each label's colour.

    An integer label is its own number, so that it keeps its colour in every picture.
    """
    return names.tolist() if names.dtype.kind in "iu" else list(range(len(names)))


def axes(ax: Axes | None, is_large: bool = False) -> Axes:
    size = (9, 8) if is_large else (5, 4)
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def model_of(value: object) -> Any:
    return getattr(value, "model", value)


def for_model(model: Any, x: Any) -> Any:
    """Return the columns of a frame that a model or fit knows, in its order; or any other x."""
    frame = frame_of(x)
    return x if frame is None else matched(columns_of(model_of(model)), frame, "x").table


def table(x: Data) -> np.ndarray:
    return np.asarray(as_table(as_numeric(x, "x"), "x"), np.float64)


def dot_size(n: int) -> float:
    return float(np.clip(4000 / n, 2, 20))


@dataclasses.dataclass(frozen=True)
class Plane:
    """The map from d columns to a picture: `(rows - origin) @ basis`, with a name for each axis."""

    origin: np.ndarray
    basis: np.ndarray
    names: tuple[str, str]

    @classmethod
    def of(cls, x: Data) -> "Plane":
        """Choose the plane of x's own columns, or of two principal components if it has more."""
        rows = table(x)
        d, rows = rows.shape[1], rows[np.isfinite(rows).all(1)]
        if not len(rows):
            raise ValueError("x has no row without NaN or infinity to draw. Impute the gaps first.")
        if d <= 2:
            names = [*map(str, frame.names if (frame := frame_of(x)) else ["x0", "x1"][:d]), ""]
            return cls(np.zeros(d), np.eye(d, 2), (names[0], names[1]))
        variances, directions = np.linalg.eigh(np.cov(rows.T, bias=True))
        shares = variances[::-1] / (variances.sum() or 1)
        first, second = (f"PC {a + 1} ({shares[a]:.0%} of the variance)" for a in range(2))
        return cls(rows.mean(0), directions[:, :-3:-1], (first, second))

    def __call__(self, rows: Data) -> np.ndarray:
        rows = table(rows)
        if (d := rows.shape[1]) != len(self.origin):
            raise ValueError(f"The model has {d} features, but x has {len(self.origin)}.")
        return (rows - self.origin) @ self.basis

    def label(self, ax: Axes) -> Axes:
        ax.set_xlabel(self.names[0], parse_math=False)  # a column's name may have dollar signs
        ax.set_ylabel(self.names[1], parse_math=False)
        return ax

    def draw_dots(self, ax: Axes, rows: Data, **style: Any) -> None:
        across, up = self(rows).T
        ax.scatter(across, up, **style)

    def draw_centers(self, ax: Axes, centers: Data) -> None:
        self.draw_dots(ax, centers, marker="X", s=80, c="black", edgecolors="white", zorder=4)
