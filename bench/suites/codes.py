"""Product and residual quantisers on photo patches, against faiss with its defaults."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.data import shape, some_patches
from bench.harness import Workload
from bench.run import Run

_HELD_OUT = 10_000
_SETS = [(4, 20_000), (8, 50_000), (4, 250_000)]  # The side of a patch, and the rows.


def ours(m: int, beam: int | None, bits: int, x: np.ndarray) -> Callable[[], Any]:
    import jax

    from emjax import vq

    options = {"parts": m} if beam is None else {"stages": m, "beam": beam}
    fit = partial(vq.fit_product if beam is None else vq.fit_residual, **options)
    return lambda: jax.device_get(fit(jax.random.key(0), x[_HELD_OUT:], 2**bits).model)


def theirs(m: int, beam: int | None, bits: int, x: np.ndarray) -> Callable[[], Any]:
    import faiss

    def train() -> Any:
        kind = faiss.ProductQuantizer if beam is None else faiss.ResidualQuantizer
        quantizer = kind(x.shape[1], m, bits)
        if beam is not None:
            quantizer.max_beam_size = beam
        quantizer.train(x[_HELD_OUT:])
        books = faiss.vector_to_array(quantizer.centroids if beam is None else quantizer.codebooks)
        return books.reshape(m, 2**bits, -1), beam

    return train


def held_out_error(x: np.ndarray, model: Any) -> float:
    """By one search in float64, for both libraries' codebooks."""
    books, beam = (
        model if isinstance(model, tuple) else (model.centers, getattr(model, "beam", None))
    )

    def error(rows: np.ndarray, books: np.ndarray, beam: int) -> float:
        rest = np.float64(rows)[:, None]
        for book in np.float64(books):
            costs = (rest**2).sum(2)[..., None] - 2 * rest @ book.T + (book**2).sum(1)
            parents, codes = np.divmod(costs.reshape(len(rows), -1).argsort(1)[:, :beam], len(book))
            rest = np.take_along_axis(rest, parents[..., None], 1) - book[codes]
        return float((rest[:, 0] ** 2).sum(1).mean())

    if beam is not None:
        return error(x[:_HELD_OUT], books, beam)
    return sum(map(partial(error, beam=1), np.split(x[:_HELD_OUT], len(books), 1), books[:, None]))


def workload(name: str, size: int, n: int, m: int, beam: int | None, bits: int = 8) -> Workload:
    runners = {"emjax": partial(ours, m, beam, bits), "faiss": partial(theirs, m, beam, bits)}
    title, data = f"{name} {shape(n, 3 * size**2)}", partial(some_patches, size, n + _HELD_OUT)
    return Workload(title, data, runners, held_out_error, "2x", slowness=2)


def greedy(run: Run) -> Iterator[Workload]:
    yield from (workload("Product", size, n, 8, None) for size, n in _SETS)
    yield from (workload("Residual, greedy", size, n, 4, 1) for size, n in _SETS)
    yield workload("Product, 16 codes", 4, 200_000, 8, None, bits=4)


def with_beam(run: Run) -> Iterator[Workload]:
    return (workload("Residual, beam of 5", size, n, 4, 5) for size, n in _SETS[:2])
