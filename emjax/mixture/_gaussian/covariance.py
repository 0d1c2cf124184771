"""The covariance types. Each is a form, dense or diagonal, and a rule for what is shared.

*Spreads* are covariances as the forms work on them: (m, d, d) or (m, d), where m is k, or 1 when
the components share one.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.linalg import diagonal, from_diagonal, matmul
from emjax._base.rows import Rows, lookup
from emjax._kernels.blocks import map_blocks
from emjax._kernels.cholesky import cholesky_and_inverse
from emjax._kernels.hardware import Tuning, tuned
from emjax.mixture._gaussian.ridge import find_ridge
from emjax.mixture._gaussian.sharing import MODELS, Sharing

COLLAPSED_SHARE = 0.75  # of a direction's variance that comes from regularisation


class Dense:
    """Covariance matrices."""

    def is_valid(self, spreads: np.ndarray) -> np.ndarray:
        """Tell which of the concrete spreads are symmetric and positive definite, (m,)."""
        variances = np.diagonal(spreads, axis1=1, axis2=2)
        deviations = np.sqrt(np.where(variances > 0, variances, 1))
        correlations = spreads / (deviations[:, :, None] * deviations[:, None])
        symmetric = np.isclose(correlations, correlations.mT, atol=1e-4).all((1, 2))
        return symmetric & (variances > 0).all(1) & (np.linalg.eigvalsh(correlations)[:, 0] > 0)

    def variances(self, spreads: Array) -> Array:
        return diagonal(spreads)

    def from_variances(self, variances: Array) -> Array:
        return from_diagonal(variances)

    def order(self, d: int) -> int:
        """Return the side of the blocks along the diagonal that may be other than 0."""
        return d

    def outer(self, a: Array, b: Array) -> Array:
        return a[:, :, None] * b[:, None]

    def unconstrain(self, spreads: Array) -> Array:
        """Return free numbers for Σ = L Lᵀ, (m, d, d).

        The diagonal holds the logarithms of L's. Below it are L's entries, each divided by the
        diagonal entry of its row.
        """
        lower, _ = cholesky_and_inverse(spreads)
        scales = diagonal(lower)
        return jnp.tril(lower / scales[:, :, None], -1) + from_diagonal(jnp.log(scales))

    def constrain(self, free: Array) -> Array:
        unit = jnp.tril(free, -1) + from_diagonal(jnp.ones_like(free[:, 0]))
        lower = jnp.exp(diagonal(free))[:, :, None] * unit
        product, eps = matmul(lower, lower.mT), float(jnp.finfo(free.dtype).eps)
        # Without this ridge, rounding could leave the product singular.
        return product + from_diagonal(2 * (free.shape[1] + 2) * eps * diagonal(product))

    def factor(self, spreads: Array) -> tuple[Array, Array]:
        """Return a whitener W with WᵀW = Σ⁻¹, (m, d, d), and log det Σ, (m,)."""
        lower, whitener = cholesky_and_inverse(spreads)
        return whitener, 2 * jnp.log(diagonal(lower)).sum(1)

    def precision(self, whitener: Array) -> Array:
        return matmul(whitener.mT, whitener)

    def noise(self, second: Array, first: Array) -> Array:
        """Return a ridge, (k, d), that outweighs the rounding in `second - first firstᵀ`."""
        return _rounding(second) * jnp.abs(diagonal(second))

    def regularize(
        self, scatter: Array, noise: Array, reg: Array, columns: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Add `reg` to the diagonal, or `noise` if the matrix would be numerically singular.

        `columns` are the variances of the whole mixture, (1, d).

        Returns the spreads, their number of collapsed directions, and ½ tr(Σ⁻¹ ridge).
        """
        scatter = (scatter + scatter.mT) / 2
        overall = _rounding(scatter) * columns
        ridge, shares, needed = find_ridge(*lax.stop_gradient((scatter, noise, reg, overall)))
        spreads = scatter + from_diagonal(jnp.where(needed[:, None], ridge, reg))
        collapsed = (shares.sum(2) > COLLAPSED_SHARE).sum(1, dtype=jnp.int32)
        return spreads, collapsed, jnp.where(needed, shares.sum((1, 2)) / 2, 0)

    def color(self, spreads: Array, labels: Array, noise: Array) -> Array:
        """Give rows of white noise, (n, d), the covariances that their labels name."""
        lower, _ = cholesky_and_inverse(spreads)
        return multiply_by_label(lower, labels, noise)


class Diagonal:
    """Variances alone. The methods are those of `Dense`."""

    def is_valid(self, spreads: np.ndarray) -> np.ndarray:
        return np.asarray((spreads > 0).all(1))

    def variances(self, spreads: Array) -> Array:
        return spreads

    def from_variances(self, variances: Array) -> Array:
        return variances

    def order(self, d: int) -> int:
        return 1

    def outer(self, a: Array, b: Array) -> Array:
        return a * b

    def unconstrain(self, spreads: Array) -> Array:
        return jnp.log(spreads) / 2

    def constrain(self, free: Array) -> Array:
        return jnp.exp(2 * free)

    def factor(self, spreads: Array) -> tuple[Array, Array]:
        return 1 / jnp.sqrt(spreads), jnp.log(spreads).sum(1)

    def precision(self, whitener: Array) -> Array:
        return whitener**2

    def noise(self, second: Array, first: Array) -> Array:
        return 32 * float(jnp.finfo(second.dtype).eps) * first**2

    def regularize(
        self, scatter: Array, noise: Array, reg: Array, columns: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        spreads = jnp.maximum(scatter + reg, lax.stop_gradient(noise))
        collapsed = (scatter < (1 - COLLAPSED_SHARE) * spreads).sum(1, dtype=jnp.int32)
        return spreads, collapsed, jnp.zeros(len(spreads), spreads.dtype)

    def color(self, spreads: Array, labels: Array, noise: Array) -> Array:
        return jnp.sqrt(spreads)[labels] * noise


Form = Dense | Diagonal


@dataclasses.dataclass(frozen=True)
class Structure:
    """One covariance type.

    Attributes:
        form: Dense or diagonal.
        shape: The stored shape, from k and d.
        n_parameters: The number of free parameters, from k and d.
        pool: Average each component's values, with these shares, over whatever is shared.
        pack: From spreads to the stored shape.
        unpack: Back again, given d.
        tied: Whether the components share one covariance.
        isotropic: Whether the columns share one variance.
        sharing: Constraints that `pool` does not meet. The spreads are then stored one for each.
    """

    form: Form
    shape: Callable[[int, int], tuple[int, ...]]
    n_parameters: Callable[[int, int], int]
    pool: Callable[[Array, Array], Array] = lambda values, shares: values
    pack: Callable[[Array], Array] = lambda spreads: spreads
    unpack: Callable[[Array, int], Array] = lambda stored, d: stored
    tied: bool = False
    isotropic: bool = False
    sharing: Sharing | None = None


PLAIN = {
    "full": Structure(Dense(), lambda k, d: (k, d, d), lambda k, d: k * d * (d + 1) // 2),
    "tied": Structure(
        Dense(),
        shape=lambda k, d: (d, d),
        n_parameters=lambda k, d: d * (d + 1) // 2,
        pool=lambda values, shares: times(shares, values).sum(0, keepdims=True),
        pack=lambda spreads: spreads[0],
        unpack=lambda stored, d: stored[None],
        tied=True,
    ),
    "diag": Structure(Diagonal(), lambda k, d: (k, d), lambda k, d: k * d),
    "spherical": Structure(
        Diagonal(),
        shape=lambda k, d: (k,),
        n_parameters=lambda k, d: k,
        pool=lambda values, shares: jnp.broadcast_to(values.mean(1, keepdims=True), values.shape),
        pack=lambda spreads: spreads[:, 0],
        unpack=lambda stored, d: jnp.broadcast_to(stored[:, None], (len(stored), d)),
        isotropic=True,
    ),
}

ALIASES = {"VVV": "full", "EEE": "tied", "VVI": "diag", "VII": "spherical"}


def plain_type(name: str) -> str:
    """Name the one of scikit-learn's four types in whose shape the type `name` is stored."""
    if name in PLAIN or name in ALIASES:
        return ALIASES.get(name, name)
    sharing = Sharing.named(name)
    return "spherical" if sharing.is_isotropic else "diag" if sharing.is_diagonal else "full"


def _structure_of(name: str) -> Structure:
    stored, sharing = PLAIN[plain_type(name)], Sharing.named(name)
    if name in ALIASES:
        return stored
    return dataclasses.replace(stored, n_parameters=sharing.n_parameters, sharing=sharing)


STRUCTURES = PLAIN | {name: _structure_of(name) for name in MODELS}


def times(factors: Array, values: Array) -> Array:
    """Multiply the values of each component, (k, ...), by its factor, (k,)."""
    return jnp.expand_dims(factors, range(1, values.ndim)) * values


def lifted(form: Form, scatter: Array, floor: Array) -> tuple[Array, Array]:
    """Raise the variances to `floor`, (m, d), where that is not 0.

    The second result, (m,), counts the variances that were far below their floor.
    """
    lifts = jnp.where(floor > 0, jnp.maximum(floor - form.variances(scatter), 0), 0)
    collapsed = (lifts > COLLAPSED_SHARE * floor).sum(1, dtype=jnp.int32)
    return scatter + form.from_variances(lifts), collapsed


def _rounding(matrices: Array) -> float:
    return 32 * float(jnp.finfo(matrices.dtype).eps) * math.sqrt(matrices.shape[1])


@tuned
def multiply_by_label(tuning: Tuning, matrices: Array, labels: Array, vectors: Array) -> Array:
    """Multiply each of the vectors, (n, q), by the matrix, (d, q), that its label names."""
    if not len(vectors):
        return jnp.zeros((0, matrices.shape[1]), vectors.dtype)

    def visit(part: Rows, labels: Array) -> Array:
        return (lookup(matrices, labels) * part.x[:, None]).sum(2)

    return map_blocks(visit, Rows(vectors), labels, block=tuning.block(matrices[0].size))
