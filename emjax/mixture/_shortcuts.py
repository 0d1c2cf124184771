"""What fits and queries ask of a family beyond its public methods.

Each function here calls the private method of the same name if `_overrides.shortcut` allows that.
Otherwise it works from the public methods, as it does for every family that a user writes.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath, SequenceKey
from jax.typing import DTypeLike

from emjax._base.rows import Rows
from emjax._base.sparse import Sparse
from emjax._kernels.gaussians import Normals
from emjax.mixture._family import Family
from emjax.mixture._overrides import METHODS_OF_EM, defines, overridden, shortcut
from emjax.mixture._readers import BlockDensity, BlockReader, NativeStep
from emjax.mixture._sparse_rows import SparseRows

AnyFamily = TypeVar("AnyFamily", bound=Family)


class PriorLimits(NamedTuple):
    """The most that a prior may add to each column, (d,), and hardly widen any large cluster.

    Attributes:
        squares: What it may add to a cluster's sum of squares.
        rows: How many rows it may add at the mean of the data.
        worth: How many rows' worth of events it may add to each component of a discrete family.
    """

    squares: Array
    rows: Array
    worth: Array


def block_reader(
    family: Family, weights: Array, components: Any, n: int, gaps: bool
) -> BlockReader:
    """Prepare the components for a pass over n dense rows, which may have missing values."""
    width = sum(leaf.size for leaf in jax.tree.leaves(components))
    prepare = shortcut(family, "_block_reader")
    fused = prepare and prepare(weights, components, n, gaps)
    return _with_overrides(family, components, fused, width, ("log_density", "statistics"))


def sparse_reader(family: Family, components: Any) -> BlockReader:
    """Prepare the components for a pass over sparse rows."""
    prepare = shortcut(family, "_sparse_reader")
    fused = prepare and prepare(components)
    width = fused.width if fused else len(family.centers(components))
    methods = "sparse_log_density", "sparse_statistics"
    return _with_overrides(family, components, fused, width, methods)


def _with_overrides(
    family: Family, components: Any, fused: Any, width: int, methods: tuple[str, str]
) -> BlockReader:
    """Make a reader that calls the two public `methods`, except where `fused` stands for them."""
    called = list(methods) if fused is None else overridden(family, *methods)
    if not called:
        return BlockReader(*fused)
    log_density, statistics = (functools.partial(getattr(family, m), components) for m in methods)

    def read(x: Array | Sparse) -> BlockDensity:
        block = SparseRows(x) if isinstance(x, Sparse) else x
        built_in: Any = fused.read(x) if len(called) == 1 else None
        summed = (
            functools.partial(statistics, block) if methods[1] in called else built_in.statistics
        )
        if methods[0] in called:
            return BlockDensity(log_density(block), summed)
        return BlockDensity(built_in.log_density, summed, built_in.expected)

    return BlockReader(width if fused is None else max(width, fused.width), read)


def normals_of(family: Family, components: Any) -> Normals | None:
    """Return factored normal densities, if the family's E-step on complete rows is theirs."""
    method = shortcut(family, "_normals_of")
    return None if method is None else method(components)


def native_step(family: Family, components: Any, gaps: bool) -> NativeStep | None:
    """Return the components as a native E-step takes them, if there is one for the family."""
    if (normals := normals_of(family, components)) is not None:
        return NativeStep(normals)
    method = shortcut(family, "_native_step")
    return None if method is None else method(components, gaps)


def start_features(family: Family, rows: Rows) -> Any:
    """Return the features, (n, m), in which k-means finds the start; None means the rows do."""
    if not overridden(family, "start_features"):
        method = shortcut(family, "_start_features")
        is_readable = not rows.is_sparse or shortcut(family, "_sparse_reader")
        return method(rows) if method and is_readable else None
    x = rows.cleared().x
    given = SparseRows(x) if isinstance(x, Sparse) else jnp.asarray(x)
    features = family.start_features(given, rows.weights)
    if getattr(features, "shape", ())[:-1] != (rows.n,):
        raise ValueError(
            f"The start_features of {family} must return a table with a row for each row of x, "
            f"but returned {features!r:.60}."
        )
    return features._rows if isinstance(features, SparseRows) else jnp.asarray(features, rows.dtype)


def ignores_units(family: Family) -> bool:
    """Tell whether rescaling a column hardly changes the best fit, though it misleads k-means."""
    method = shortcut(family, "_ignores_units")
    return method is not None and method()


def is_nearly_gaussian(family: Family) -> bool:
    """Tell whether a partition that suits Gaussians is a good start for this other family."""
    method = shortcut(family, "_is_nearly_gaussian")
    return method is not None and method()


def extra_first_steps(family: Family) -> int:
    """Return how many M-steps beyond the first the start needs on its partition of the rows."""
    method = shortcut(family, "_extra_first_steps")
    return 0 if method is None else method()


def weakened_prior(
    family: Family, k: int, means: Array, variances: Array, limits: Callable[[], PriorLimits]
) -> Any:
    """Return `default_prior`. A built-in one is weakened to the `limits`, which may be costly."""
    method = shortcut(family, "_weakened_prior")
    if method is None:
        return family.default_prior(k, means, variances)
    return method(k, means, variances, limits())


def is_discrete(family: Family) -> bool:
    """Tell whether the family is a built-in one of flags, codes or counts, or a product of such."""
    if parts := shortcut(family, "_part_families"):
        is_plain = not overridden(family, "log_density", "statistics", "maximize")
        return is_plain and has_free_form(family) and all(map(is_discrete, parts()))
    return shortcut(family, "_divergence") is not None


def divergence(family: Family, old: Any, new: Any) -> Array | None:
    """Return KL(old ‖ new) + KL(new ‖ old) for each component, (k,), if the family is discrete."""
    if not is_discrete(family):
        return None
    if parts := shortcut(family, "_part_families"):
        return functools.reduce(jnp.add, map(divergence, parts(), old, new))  # type: ignore[arg-type]
    method = shortcut(family, "_divergence")
    return None if method is None else method(old, new)


def gain_of_step(family: Family, old: Any, new: Any, sums: Any) -> Array | None:
    """Return twice what an M-step gained in all, to second order, if the family can tell."""
    method = shortcut(family, "_gain")
    return None if method is None else method(old, new, sums)


def in_units_of(family: Family, components: Any, rows: Rows) -> Any:
    """Return the same components, prepared for accurate arithmetic with the rows' covariates."""
    method = shortcut(family, "_in_units_of")
    return components if method is None else method(components, rows)


def sample_like(
    family: Family, key: Array, components: Any, labels: Array, like: Array | None
) -> Array:
    """Return `sample`, with what the density takes for known kept from the rows `like`, (n, d)."""
    method = None if like is None else shortcut(family, "_sample_like")
    return (
        family.sample(key, components, labels)
        if method is None
        else method(key, components, labels, like)
    )


def starts_by_chance(family: Family) -> bool:
    """Tell whether `init="auto"` also starts from random models, and not only from k-means."""
    if overridden(family, *METHODS_OF_EM, "unconstrain", "constrain"):
        return False
    parts = shortcut(family, "_part_families")
    return is_discrete(family) and (parts is None or all(map(starts_by_chance, parts())))


def has_free_form(family: Family) -> bool:
    """Tell whether the family, with all of its parts, can `unconstrain` its parameters."""
    method = shortcut(family, "_has_free_form")
    return defines(family, "unconstrain") if method is None else method()


def step_sizes(family: Family, components: Any) -> Any:
    """Return the size of a natural step in each entry of `unconstrain(components)`."""
    method = shortcut(family, "_step_sizes")
    return unit_steps(family, components) if method is None else method(components)


def unit_steps(family: Family, components: Any) -> Any:
    """Return a step of 1 for each entry of `unconstrain(components)`."""
    return jax.tree.map(jnp.ones_like, family.unconstrain(components))


def aligned(family: Family, components: Any, reference: Any) -> Any:
    """Among the parameters with the density of `components`, choose smoothly near `reference`."""
    method = shortcut(family, "_aligned")
    return components if method is None else method(components, reference)


def is_shared(family: Family, path: KeyPath) -> bool:
    """Tell whether all components share the parameter at `path` in a `Mixture` of the family.

    Two parts of a `Product` may have parameters of one name, of which only one is shared.
    """
    if parameter_name(path) == "membership":
        return parameter_name(path[-1:]) != "coefficients"
    if parameter_name(path[:1]) != "components":
        return False
    for key in path[1:]:
        if (parts := shortcut(family, "_part_families")) and isinstance(key, SequenceKey):
            family = parts()[key.idx]
    return parameter_name(path) in family.shared_parameter_names()


def coupled_names(family: Family) -> tuple[str, ...]:
    """Name the parameters that each component stores for itself, under a constraint between them.

    Examples are covariances of equal volume, and the tied noise of factor models. One component
    cannot hold such a parameter while the others move.
    """
    method = shortcut(family, "_coupled_names")
    return () if method is None else method()


def settled_for(family: Family, rows: Rows) -> Family:
    """Check the family against the rows, and fill in any setting that it leaves to the data."""
    method = shortcut(family, "_settled_for")
    return family if method is None else method(rows)


def without_notes(family: Family) -> Family:
    """Return the family without its notes on one table, such as the codes that it did not use."""
    method = shortcut(family, "_without_notes")
    return family if method is None else method()


def dense_side(family: Family, d: int) -> int:
    """Return the side of the family's largest dense covariance matrix on d columns, or 0."""
    method = shortcut(family, "_dense_side")
    return 0 if method is None else method(d)


def smallest_scale(family: Family, dtype: DTypeLike) -> float:
    """Return the magnitude below which data, unless it is all zero, cannot be fitted in `dtype`."""
    method = shortcut(family, "_smallest_scale")
    return 0.0 if method is None else method(dtype)


def checks_direction(family: Family) -> bool:
    """Tell whether the built-in `supports` judges whole rows, and refuses only those of zeros."""
    method = shortcut(family, "_checks_direction")
    return method is not None and method()


def parameter_name(path: KeyPath) -> str:
    """Return the name by which `fixed=` knows the leaf at `path`: that of its last field.

    The leaves of a mixture's `membership` all go by that name.
    """
    first, last = (jax.tree_util.keystr(part, simple=True) for part in (path[:1], path[-1:]))
    return first if first == "membership" else last


def with_settings(family: AnyFamily, **settings: Any) -> AnyFamily:
    """Copy a family with some fields changed. A subclass keeps its type and its other fields."""
    changed = copy.copy(family)  # a subclass's constructor need not take these fields
    for name, value in settings.items():
        object.__setattr__(changed, name, value)
    return changed
