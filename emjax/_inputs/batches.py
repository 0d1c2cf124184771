"""Data that does not fit in memory, read again and again in batches of one shape."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from emjax._base.given import Given
from emjax._base.rows import Domain, Rows
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data, as_per_row, as_rows, read_numbers
from emjax._inputs.columns import Columns
from emjax._inputs.doubts import index_of, warn_if_reordered
from emjax._inputs.frames import frame_of
from emjax._inputs.padding import padded_given
from emjax._inputs.sparse import is_sparse

# Some rows, or a pair of rows and their weights.
Piece: TypeAlias = Data | tuple[Data, Data]

# What a streamed fit reads: an array that can be sliced, pieces that can be read again and again,
# or a function that starts a new reading.
Source: TypeAlias = Data | Iterable[Piece] | Callable[[], Iterable[Piece]]

_BATCH_BYTES = 2**23  # the default size of a batch
_PEEKED_ROWS = 1024  # of the first piece, which tell the columns and the type
_ONE_SHOT = (
    "source can be read only once, but each iteration reads all of it. Pass a memory-mapped array, "
    "a list of batches, or a function that starts a new iterator; or learn from each batch once "
    "with `update`."
)


@dataclasses.dataclass
class Batches:
    """A source of rows that can be read many times, as `Rows` of one length.

    Attributes:
        pieces: A function that starts a reading of the source, in pieces of the source's choosing.
        size: The number of rows in every batch. The last is filled up with padding.
        columns: Those of a model or of the first frame, to which each frame's are matched.
        n: How many rows there are, or None until that is known.
        given: What is given with all the rows, in their order. It may be mapped from disk.
    """

    pieces: Callable[[], Iterable[Piece]]
    size: int
    d: int
    dtype: np.dtype
    columns: Columns | None
    domain: Domain | None = None
    n: int | None = None
    given: Given | None = None

    @classmethod
    def of(
        cls,
        source: Any,
        sample_weight: Data | None,
        batch_size: int | None,
        columns: Columns | None = None,
    ) -> "Batches":
        frame = frame_of(source, "source")
        is_table = hasattr(source, "shape") and hasattr(source, "__getitem__")
        if not is_table and sample_weight is not None:
            raise ValueError("With batches, give the weights in each: (rows, weights).")
        if isinstance(source, Iterator):
            raise TypeError(_ONE_SHOT)
        is_source = is_table or callable(source) or isinstance(source, Iterable)
        if isinstance(source, str | bytes) or not is_source:
            raise TypeError(
                f"source must be an array or batches, but got {source!r:.60}. For a .npy file, "
                "pass numpy.load(path, mmap_mode='r')."
            )
        if frame is not None:
            warn_if_reordered(index_of(source), sample_weight, "sample_weight")
            source, columns = read_numbers(frame, "source", columns)  # type: ignore[arg-type]
        pieces = source if callable(source) else lambda: source
        head: Any = source[:1] if is_table else next(filter(_has_rows, pieces()), [])
        # A loader gives a tuple's arrays in a list, which must not pass for one or two rows.
        are_tuples = isinstance(head, list) and len(head) in (1, 2) and all(map(_is_array, head))
        head = next(_parts(tuple(head) if are_tuples else head, _PEEKED_ROWS))
        first = _as_piece(head, columns)
        size = max(1, _BATCH_BYTES // (first.d * first.dtype.itemsize))
        size = size if batch_size is None else as_count(batch_size, "batch_size")
        if not is_table:

            def parts() -> Iterator[Piece]:
                for piece in filter(_has_rows, pieces()):
                    yield from _parts(tuple(piece) if are_tuples else piece, size)

            return cls(parts, size, first.d, first.dtype, first.columns)

        n = source.shape[0]
        weight = None if sample_weight is None else as_per_row(sample_weight, "sample_weight", n)

        def slices() -> Iterator[Piece]:
            for start in range(0, n, size):
                x = source[start : start + size]
                yield x if weight is None else (x, weight[start : start + size])

        return cls(slices, min(size, n), first.d, first.dtype, first.columns, n=n)

    def __iter__(self) -> Iterator[tuple[Rows, int]]:
        """Yield each batch, and how many of its rows are not padding."""
        held: list[tuple[np.ndarray, np.ndarray]] = []
        count = total = first = 0
        for x, weight in map(self._on_host, self.pieces()):
            total += len(x)
            while len(x):
                room = self.size - count
                held.append((x[:room], weight[:room]))
                count, x, weight = count + len(held[-1][0]), x[room:], weight[room:]
                if count == self.size:
                    yield self._joined(held, first), count
                    held, count, first = [], 0, first + count
        if total == 0:
            raise ValueError(_ONE_SHOT)
        if self.n not in (None, total):
            raise ValueError(f"source gave {self.n} rows, and then {total}. It must not change.")
        self.n = total
        if count:
            n_padding = self.size - count
            padding = np.zeros((n_padding, self.d), self.dtype), np.zeros(n_padding, self.dtype)
            yield self._joined([*held, padding], first), count

    def _on_host(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        rows = _as_piece(piece, self.columns)
        if rows.d != self.d:
            raise ValueError(f"A batch has {rows.d} columns, but the first had {self.d}.")
        weight = np.ones(rows.n, self.dtype) if rows.weight is None else rows.weight
        return np.asarray(rows.x, self.dtype), np.asarray(weight, self.dtype)

    def _joined(self, parts: list[tuple[np.ndarray, np.ndarray]], first: int) -> Rows:
        x, weight = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        x, weight = jax.device_put(x), jax.device_put(weight)
        given = self.given and self.given.map_rows(lambda values: values[first : first + self.size])
        given = given and padded_given(given, self.size)
        return Rows(x, weight, domain=self.domain, given=given, columns=self.columns)


def sample_of(
    batches: Iterable[tuple[Rows, int]], key: Array, size: int
) -> tuple[Rows, np.ndarray]:
    """Draw at most `size` present rows uniformly. Returns them in order, and their numbers.

    Each row gets a random number, and those with the least numbers are kept as the batches go by.
    """
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    # A row that is pushed out gives its place in `x` to a new one, so the rows are never regrouped.
    x = weights = None
    draws, arrivals = np.empty(size), np.empty(size, np.int64)
    filled = seen = 0
    for rows, count in batches:
        if x is None or weights is None:
            x, weights = np.empty((size, rows.d), rows.dtype), np.empty(size, rows.dtype)
        new, weight = random.random(count), np.asarray(rows.weight)[:count]
        limit = draws.max() if filled == size else np.inf
        index = np.flatnonzero((weight > 0) & (new < limit))
        places = np.arange(filled, min(filled + len(index), size))
        if filled + len(index) > size:
            cut = np.partition(np.concatenate([draws[:filled], new[index]]), size)[size]
            index = index[new[index] < cut]
            places = np.concatenate([np.flatnonzero(draws[:filled] >= cut), places])[: len(index)]
        x[places], weights[places] = np.asarray(rows.x)[index], weight[index]
        draws[places], arrivals[places] = new[index], seen + index
        filled, seen = max(filled, places.max(initial=-1) + 1), seen + count
    if x is None or weights is None or not filled:
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    order = np.argsort(arrivals[:filled])
    x = x[order]  # which frees the first copy before `as_rows` may make another
    return as_rows(x, weights[order]), arrivals[order]


def _is_array(value: Any) -> bool:
    return len(getattr(value, "shape", ())) > 0


def _parts(piece: Any, size: int) -> Iterator[Piece]:
    """Yield copies of a piece's rows, `size` at a time, so that one on disk is never read whole.

    They are copies because a source may refill its buffer while the last batch is in use.
    """
    arrays = piece if isinstance(piece, tuple) else (piece,)
    is_plain = all(
        _is_array(one) and not is_sparse(one) and frame_of(one) is None for one in arrays
    )
    lengths = {one.shape[0] for one in arrays} if is_plain else set()
    can_cut = len(lengths) == 1 and not any(hasattr(one, "iloc") for one in arrays)
    if not can_cut:
        yield copy.deepcopy(piece) if any(map(_is_array, arrays)) else piece
        return
    for start in range(0, lengths.pop(), size):
        cuts = (one[start : start + size] for one in arrays)
        yield tuple(np.array(cut, subok=np.ma.isMaskedArray(cut)) for cut in cuts)


def _has_rows(piece: Any) -> bool:
    x = piece[0] if isinstance(piece, tuple) and piece else piece
    if _is_array(x):
        return is_sparse(x) or x.shape[0] > 0
    if not hasattr(x, "__len__"):
        raise TypeError(f"source must give batches of rows, but gave {x!r:.40}. Make it an array.")
    return len(x) > 0 and not (_is_array(x[0]) and x[0].shape[0] == 0)


def _as_piece(piece: Piece, columns: Columns | None) -> Rows:
    if isinstance(piece, list) and piece and not np.ndim(piece[0]):
        raise TypeError("source is a list of rows, not of batches. Pass numpy.asarray(source).")
    if isinstance(piece, tuple) and len(piece) not in (1, 2):
        raise TypeError(
            f"A batch must be rows, or (rows, weights), but is a tuple of {len(piece)}."
        )
    return as_rows(*(piece if isinstance(piece, tuple) else (piece,)), columns=columns)
