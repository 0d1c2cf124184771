"""Priors. A field that is left at None takes the default, which is scaled from the data."""

import dataclasses
import importlib
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.linalg import from_diagonal
from emjax._base.records import all_finite, record
from emjax._inputs.arrays import as_numeric, as_type
from emjax._kernels.cholesky import cholesky_and_inverse

# A field of a prior. A user gives a number, a list, an array or None, and `with_arrays` and
# `completed` make it an array before any arithmetic. No one static type describes both stages.
Hyperparameter: TypeAlias = Any

CONCENTRATION = 2.0  # of the default prior on the weights


class Conjugate:
    """A prior on components. Its fields broadcast against those of the family's default."""

    _needs: ClassVar[str]

    def _is_valid(self) -> Array:
        raise NotImplementedError

    def _shaped(self, name: str, given: Array, default: Array) -> Array:
        return broadcast(given, default.shape, f"{type(self).__name__}.{name}")


@record
class Prior:
    """A prior on a mixture, for `prior=`. `Prior()` is the default, as is `prior="default"`.

    Attributes:
        concentration: Of the Dirichlet on the weights, p(π) ∝ Πⱼ πⱼ^(αⱼ - 1); a number or (k,), at
            least 1. The default, 2, is one extra row in each component.
        components: The family's conjugate prior, which its docstring names; a tuple of them for a
            `Product`.

    Examples:
        >>> import jax
        >>> from emjax import gmm, mixture
        >>> prior = mixture.Prior(components=mixture.NormalInverseWishart(scale=0.5))
        >>> gmm.fit(jax.random.key(0), [0, 0, 9, 9], 2, prior=prior).collapsed.tolist()
        [False, False]
    """

    concentration: Hyperparameter = None
    components: Any = None


@record
class NormalInverseWishart(Conjugate):
    """Σ ~ InverseWishart(dof, scale) and μ | Σ ~ N(mean, Σ / mean_precision).

    With "diag", each variance has that prior in one dimension. "spherical" is "diag" with the
    variances made equal.

    Attributes:
        mean: (d,). By default the mean of the data.
        mean_precision: How many rows `mean` is worth; by default 0.01 at most.
        dof: By default d + 2, or 3 for "diag" and "spherical".
        scale: A number, a diagonal (d,), or for "full" and "tied" a matrix (d, d). By default the
            variances of the columns over k^(2/d), at most.

    Both of those defaults are lowered until neither adds over 1% to a variance of any cluster of 10
    rows or more that k-means finds.
    """

    mean: Hyperparameter = None
    mean_precision: Hyperparameter = None
    dof: Hyperparameter = None
    scale: Hyperparameter = None

    _needs = "mean_precision > 0, a positive definite scale, and dof > d - 1 (0 if diagonal)"

    def _is_valid(self) -> Array:
        if self.scale.ndim == 1:
            return (self.mean_precision > 0) & (self.dof > 0) & (self.scale > 0).all()
        symmetric = jnp.allclose(self.scale, self.scale.T, rtol=1e-4, atol=0)
        definite = symmetric & all_finite(cholesky_and_inverse(self.scale[None]))
        return (self.mean_precision > 0) & (self.dof > len(self.scale) - 1) & definite

    def _shaped(self, name: str, given: Array, default: Array) -> Array:
        if given.ndim < default.ndim == 2:
            return from_diagonal(super()._shaped(name, given, default[0])[None])[0]
        return super()._shaped(name, given, default)


@record
class Beta(Conjugate):
    """p(θ) ∝ θ^(a - 1) (1 - θ)^(b - 1), for each probability; a and b are numbers or (d,)."""

    a: Hyperparameter = None
    b: Hyperparameter = None

    _needs = "a and b of at least 1"

    def _is_valid(self) -> Array:
        return ((self.a >= 1) & (self.b >= 1)).all()


@record
class Dirichlet(Conjugate):
    """p(θ) ∝ Π θ^(concentration - 1), over one component's probabilities."""

    concentration: Hyperparameter = None

    _needs = "a concentration of at least 1"

    def _is_valid(self) -> Array:
        return (self.concentration >= 1).all()


def __getattr__(name: str) -> Any:
    """The pickles of earlier releases look for `Gamma` here."""
    if name != "Gamma":
        raise AttributeError(name)
    return importlib.import_module("emjax.mixture").Gamma


def with_arrays(tree: Any, dtype: DTypeLike, name: str) -> Any:
    """Make arrays of the numbers and lists in a tree of records and tuples."""

    def is_value(node: Any) -> bool:
        numeric = int | float | np.number | np.ndarray | jax.Array
        plain = type(node) in (list, tuple)
        return plain and all(isinstance(item, numeric) or is_value(item) for item in node)

    return jax.tree.map(lambda leaf: as_type(as_numeric(leaf, name), dtype), tree, is_leaf=is_value)


def completed(given: Any, default: Any) -> Any:
    """Return the prior on components `given`, with each field that is None taken from `default`."""
    if given is None:
        return default
    if type(default) is tuple and type(given) in (tuple, list) and len(given) == len(default):
        return tuple(map(completed, given, default))
    if type(given) is not type(default) or type(default) is tuple:
        wanted = f"tuple of {len(default)}" if type(default) is tuple else type(default).__name__
        raise TypeError(f"prior.components must be a {wanted} for this family, not {given!r:.60}.")
    if not isinstance(given, Conjugate):
        return given
    named = [(name, value) for name, value in vars(given).items() if value is not None]
    fields = {name: given._shaped(name, value, getattr(default, name)) for name, value in named}
    return dataclasses.replace(default, **fields)


def conjugates(prior: Prior) -> list[Conjugate]:
    parts = jax.tree.leaves(prior.components, lambda node: isinstance(node, Conjugate))
    return [part for part in parts if isinstance(part, Conjugate)]


def broadcast(value: Array, shape: tuple[int, ...], name: str) -> Array:
    if value.shape != shape[len(shape) - value.ndim :]:
        raise ValueError(f"{name} has shape {value.shape}. Pass a number, or shape {shape}.")
    return jnp.broadcast_to(value, shape)
