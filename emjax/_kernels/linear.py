"""The native E-step of the families whose log-density is linear in a few features of a row.

Its array body is the E-step that every family has, from `log_density` and `statistics`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import record, static
from emjax._base.rows import Rows
from emjax._kernels import native
from emjax._kernels.gaussians import ALL_KNOWN, Expected

# Below this count, the terms of a log-probability cancel too little to matter.
SMALL_COUNT = 256

KINDS = ("values", "counts", "words", "positive", "codes")


@record
class Linear:
    """k densities, with log p(x) = bias + Σ slopes · features + a term that all of them share.

    | Kind | The features of a column | The shared term |
    |---|---|---|
    | "values" | x | 0 |
    | "counts" | x | -Σ log x! |
    | "words" | x | log (Σ x)! - Σ log x! |
    | "positive" | u = x / unit, and log u | -Σ log u |
    | "codes" | An indicator of each code | 0 |

    If the rows have gaps, the features of a missing value are 0. All kinds but "codes" then have
    one more feature, which is 1 for a value that was observed.

    Attributes:
        slopes: Of the m features of each column, (k, m, d).
        biases: (k,).
        units: For "positive", (d,).
    """

    slopes: Array
    biases: Array
    kind: str = static()
    units: Array | None = None

    @classmethod
    def of(
        cls,
        kind: str,
        slopes: list[Array],
        constants: Array,
        gaps: bool,
        units: Array | None = None,
    ) -> "Linear":
        """Make the densities from each feature's slopes, and each column's constant, all (k, d)."""
        biases = jnp.zeros_like(constants[:, 0]) if gaps else constants.sum(1)
        return cls(jnp.stack([*slopes, constants] if gaps else slopes, 1), biases, kind, units)

    def serves(self, rows: Rows, weights: Array) -> bool:
        return len(weights) == len(self.biases)

    def for_known_labels(self, rows: Rows) -> "Linear":
        return self

    def expect(
        self, log_weights: Array, rows: Rows, known: Array | None, hard: int, labels: bool
    ) -> Expected:
        """Do as `Normals.expect` does. The sums are those of the features, (k, m, d)."""
        shapes = ((0,), (0, 0, 0)) if labels else (self.biases.shape, self.slopes.shape)
        results = [native.shaped(rows.dtype, 3), native.shaped(np.int32, rows.n * labels)]
        results += [native.shaped(rows.dtype, *shape) for shape in shapes]
        totals, found, counts, sums, refused = native.call(
            "expect_linear",
            [*results, native.shaped(np.int32)],
            *native.operands(rows),
            self.slopes,
            self.biases + log_weights,
            native.optional(self.units, rows.dtype),
            native.optional(known, np.int32),
            *map(np.int32, (hard, KINDS.index(self.kind), rows.gaps)),
        )
        has_factorials = self.kind in ("counts", "words") and hard != ALL_KNOWN
        is_accurate = refused == 0 if has_factorials or self.kind == "positive" else None
        return Expected(totals, found, counts, sums, is_accurate)


def observed_counts(sums: Array, counts: Array, gaps: bool) -> Array:
    """Return the weight of each component's observed values in each column, (k, d)."""
    return sums[:, -1] if gaps else jnp.broadcast_to(counts[:, None], sums[:, 0].shape)
