"""The loop of a fit whose rows are read from a source at each pass. It runs on the host."""

import dataclasses
import functools
import itertools
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._base.status import Status
from emjax._engine import progress, storage
from emjax._engine.loop import Stopping
from emjax._inputs.batches import Batches
from emjax._inputs.errors import raise_invalid
from emjax._kernels.random.keys import hashed
from emjax._kernels.validity import check_values

State = TypeVar("State")

SAMPLE_ELEMENTS = 2**22  # the numbers in the sample that a start is made from


@dataclasses.dataclass
class Stream:
    """This reads a source pass after pass, shows a progress bar and keeps a checkpoint.

    Attributes:
        magnitude: The largest size of a value, once `checked` has been read.
        digest: With a checkpoint, a number that depends on the rows, but not on their order.
    """

    batches: Batches
    shown: bool | None
    checkpoint: str | os.PathLike[str] | None
    title: str = "start"
    magnitude: float = 0.0
    digest: int = 0

    def __iter__(self) -> Iterator[tuple[Rows, int]]:
        options = {"total": self.batches.n, "unit": "row", "unit_scale": True}
        with progress.bar(self.shown, desc=self.title, **options) as bar:
            for rows, count in self.batches:
                yield rows, count
                bar.update(count)

    def checked(self) -> Iterator[tuple[Rows, int]]:
        """Yield the batches of the first pass, raise at a bad row, and note what was seen.

        This sets `magnitude` and `digest`.
        """
        first_row, heaviest = 0, 0.0
        for rows, count in self:
            valid, magnitude, digest = jax.device_get(_check_batch(rows, bool(self.checkpoint)))
            if not valid:
                raise_invalid(rows, first_row=first_row)
            self.magnitude = max(self.magnitude, float(magnitude))
            self.digest, first_row = (self.digest + int(digest)) % 2**32, first_row + count
            heaviest = max(heaviest, float(np.max(np.asarray(rows.weight))))
            yield rows, count
        if heaviest and not 1e-12 < heaviest < 1e12:
            raise ValueError(
                f"The largest weight is {heaviest:.3g}. Scale the weights nearer to 1."
            )

    def sum(self, visit: Callable[[Rows], tuple[Any, Any]], keep: Callable | None = None) -> Any:
        """Make one pass, and add up over the batches the first of the two results of `visit`.

        The sum is kept in float64 until the end. If `keep` is given, it is called with each second
        result, and with the number of that batch's rows that are not padding.
        """
        # Each batch starts before the last one is read, so that the host and the device overlap.
        started = itertools.chain(((visit(rows), count) for rows, count in self), [None])
        total = None
        for done, _ in itertools.pairwise(started):
            (terms, rest), count = done  # type: ignore[misc]
            terms = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), terms)
            total = terms if total is None else jax.tree.map(np.add, total, terms)
            if keep is not None:
                keep(rest, count)
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda leaf: np.asarray(leaf, self.batches.dtype), total)

    def finish(
        self, visit: Callable[[Rows], tuple[Any, Array]], keep_labels: bool
    ) -> tuple[Any, Any]:
        """Make the last pass, in which `visit` returns a batch's sums and its labels.

        Returns the total of the sums, and the labels of all rows if `keep_labels`, or else None.
        """
        self.title, filled = "labels", 0
        labels = np.empty(self.batches.n or 0, np.int32) if keep_labels else None

        def keep(batch_labels: Array, count: int) -> None:
            nonlocal filled
            if labels is not None and filled + count <= len(labels):
                labels[filled : filled + count] = np.asarray(batch_labels)[:count]
            filled += count

        return self.sum(visit, keep), labels

    def iterate(
        self,
        step: Callable[[State], tuple[State, Array | bool]],
        state: State,
        stopping: Stopping,
        settings: Any,
    ) -> tuple[State, Array, Array]:
        """Repeat `step`, which also says whether to stop, from the checkpoint if there is one.

        Returns the state, the number of updates and the status.
        """
        identity = self._identity((settings, stopping.tol, state))
        state, n_iter, settled = self._resumed(identity, state)
        while not settled and n_iter < stopping.max_iter:
            self.title = f"update {n_iter + 1}"
            state, is_last = step(state)
            n_iter, settled = n_iter + 1, bool(is_last)
            if self.checkpoint is not None:
                arrays = {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
                storage.write(self.checkpoint, {"checkpoint": [identity, n_iter, settled]}, arrays)
        status = Status.CONVERGED if settled else Status.MAX_ITER
        return state, jnp.int32(n_iter), jnp.int32(status.value)

    def _identity(self, settings: Any) -> list[int]:
        """Return the numbers by which a checkpoint is matched to its rows and its settings."""
        leaves, structure = jax.tree.flatten(settings)
        content = str(structure).encode() + b"".join(np.asarray(leaf).tobytes() for leaf in leaves)
        return [self.batches.n or 0, self.digest, zlib.crc32(content)]

    def _resumed(self, identity: list[int], state: State) -> tuple[State, int, bool]:
        """Return the state, the count of updates and whether it converged, from any checkpoint."""
        if self.checkpoint is None or not Path(self.checkpoint).exists():
            return state, 0, False
        description, arrays = storage.read(self.checkpoint)
        found = description.get("checkpoint") if isinstance(description, dict) else None
        if found is None or found[0] != identity:
            raise ValueError(
                f"{self.checkpoint} is not a checkpoint of this fit: the rows, the key, the start "
                "or the settings differ. Pass the same ones, or another path."
            )
        leaves = [arrays[str(i)] for i in range(len(arrays))]
        return jax.tree.unflatten(jax.tree.structure(state), jax.device_put(leaves)), *found[1:3]


def require_concrete(*values: Any) -> None:
    if not is_concrete((values, jnp.zeros(()) + 0)):
        raise TypeError("fit_stream reads its source from Python, so it cannot be traced. Use fit.")


def require_finite(tree: Any) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            "The result is not finite. Rescale the data and the weights, use float64 "
            "(jax_enable_x64), or check that the source gives the same rows at every pass."
        )


def _row_hashes(rows: Rows) -> Array:
    """Hash the values and the weight of each row, (n,). An absent row gets 0."""
    bits = jax.lax.bitcast_convert_type(rows.x.astype(jnp.float32), jnp.uint32)
    factors = hashed(jnp.arange(1, rows.d + 1, dtype=jnp.uint32)) | 1
    weight = jax.lax.bitcast_convert_type(rows.weights.astype(jnp.float32), jnp.uint32)
    mixed = (bits ^ (bits >> 16)) * factors[None]
    return rows.masked(hashed(mixed.sum(1, dtype=jnp.uint32) + weight))


@functools.partial(jit, static_argnames="hashes")
def _check_batch(rows: Rows, hashes: bool) -> tuple[Array, Array, Array]:
    return *check_values(rows), _row_hashes(rows).sum(dtype=jnp.uint32) if hashes else jnp.uint32(0)
