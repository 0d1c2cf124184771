"""The one place that decides whether a private shortcut may stand in for a family's methods.

A built-in family has private methods that do the work of its public ones faster, or that rely on
what the public ones compute. A user's subclass inherits both kinds but overrides only the public
kind, so a shortcut holds only while the methods that it relies on are still the built-in ones.
"""

import functools
from collections.abc import Callable
from typing import Any

from emjax.mixture._family import Family

# The public methods that a fit by EM calls, unless it has a prior or uses the free form.
METHODS_OF_EM = (
    *("around", "centers", "log_density", "statistics", "maximize", "supports"),
    *("start_features", "soften_start", "shared_parameter_names"),
    *("sparse_log_density", "sparse_statistics"),
)

# Each private method that a built-in family may define, and the public ones that it relies on.
# A function in `_shortcuts.py` calls each one, and says what it does.
_RELIES_ON = {
    "_block_reader": (),  # `block_reader` replaces the half of its result that is overridden
    "_sparse_reader": (),  # likewise
    "_normals_of": ("log_density", "statistics"),
    "_native_step": ("log_density", "statistics", "supports"),
    "_start_features": ("start_features",),
    "_ignores_units": ("start_features",),
    "_is_nearly_gaussian": METHODS_OF_EM,
    "_weakened_prior": ("default_prior",),
    "_step_sizes": ("unconstrain", "constrain"),
    "_aligned": ("log_density", "statistics", "maximize"),
    "_has_free_form": ("unconstrain",),
    "_divergence": ("log_density", "statistics", "maximize", "unconstrain", "constrain"),
    "_gain": ("log_density", "statistics", "maximize"),
    "_in_units_of": ("around",),
    "_sample_like": ("sample",),
    "_settled_for": (),
    "_without_notes": (),
    "_coupled_names": (),
    "_dense_side": (),
    "_smallest_scale": (),
    "_extra_first_steps": (),
    "_checks_direction": (),
    "_part_families": ("shared_parameter_names",),  # as `is_shared` uses it
}

# The method for sparse rows that must be rewritten when a subclass changes one for dense rows.
_SPARSE_TWINS = {
    "log_density": "sparse_log_density",
    "statistics": "sparse_statistics",
    "supports": "sparse_log_density",
}


def built_in_class(family: Family) -> type:
    """Return the nearest class of emjax's that the family derives from, which may be `Family`."""
    kinds = (kind for kind in type(family).__mro__ if issubclass(kind, Family))
    return next(kind for kind in kinds if kind.__module__.startswith("emjax."))


def overridden(family: Family, *methods: str) -> list[str]:
    """Return those of the public methods that are not the ones of the family's built-in class."""
    built_in = built_in_class(family)
    return [name for name in methods if _function(family, name) is not getattr(built_in, name)]


def defines(family: Family, method: str) -> bool:
    """Tell whether the family replaces the default that `Family` has for an optional method."""
    return _function(family, method) is not getattr(Family, method)


def shortcut(family: Family, name: str) -> Callable[..., Any] | None:
    """Return the family's private method `name`, or None if it has none or an override voids it."""
    method = getattr(built_in_class(family), name, None)
    if overridden(family, *_RELIES_ON[name]) or method is None:
        return None
    return functools.partial(method, family)


def require_built_in(family: Family, function: str, *methods: str) -> None:
    """Raise if `function`, whose formulas assume the built-in `methods`, would ignore overrides."""
    for name in overridden(family, *methods):
        raise TypeError(
            f"{function} uses formulas that hold for the `{name}` of "
            f"{built_in_class(family).__name__}, but {type(family).__name__} overrides that "
            "method. If the formulas still hold, give the model the built-in family with "
            "dataclasses.replace(model, family=...)."
        )


def outdated_for_sparse(family: Family) -> tuple[str, str] | None:
    """Find a method for dense rows that is overridden later than its twin for sparse rows."""

    def depth(name: str) -> int:
        holders = [family, *type(family).__mro__]
        return next(at for at, holder in enumerate(holders) if name in vars(holder))

    pairs = _SPARSE_TWINS.items()
    return next(((a, b) for a, b in pairs if overridden(family, a) and depth(a) < depth(b)), None)


def _function(family: Family, name: str) -> Any:
    method = getattr(family, name)
    return getattr(method, "__func__", method)
