"""A pytest plugin that runs scikit-learn's own tests with emjax's estimators in their place.

    python -m pytest -p tests.estimators.upstream --pyargs sklearn.cluster.tests \\
        sklearn.mixture.tests

The tests are those of the installed scikit-learn. JAX's caches are never cleared, so the run also
shows that one process can compile this many programs.
"""

import fnmatch
import inspect
import sys
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import jax
import pytest
import sklearn.cluster
import sklearn.mixture

import conftest
from emjax import estimators
from emjax._base.process import ONLY_CPU
from emjax.estimators._base import Estimator
from tests.estimators.upstream_differences import DIFFERENCES, WORDING

PACKAGES = sklearn.cluster, sklearn.mixture
THEIRS = {
    name: getattr(package, name)
    for package in PACKAGES
    for name in estimators.__all__
    if hasattr(package, name)
}
OURS = {name: getattr(estimators, name) for name in THEIRS}
# Each of these functions only fits the estimator of its module, so its tests count too.
WRAPPERS = [
    getattr(sklearn.cluster, name)
    for name in ("affinity_propagation", "dbscan", "k_means", "mean_shift", "spectral_clustering")
]

_TIMEOUT = 1800  # seconds; one test compiles HDBSCAN for each of 198 values of min_samples

_patch = pytest.MonkeyPatch()
_used: list[type] = []
_ANY_WORDS = pytest.StashKey[bool]()


def pytest_configure() -> None:
    """Substitute before the tests are imported, so that their parameters hold emjax's classes."""
    users = *WRAPPERS, sklearn.cluster.Birch
    for module in (*PACKAGES, *(sys.modules[user.__module__] for user in users)):
        for name in OURS.keys() & vars(module).keys():
            _patch.setattr(module, name, OURS[name])
    for theirs in THEIRS.values():
        _patch.setattr(theirs, "fit", _refuse, raising=False)
    read_rows = Estimator._rows

    def noting_the_use(self: Estimator, *args: Any, **options: Any) -> Any:
        _used.append(type(self))
        return read_rows(self, *args, **options)

    _patch.setattr(Estimator, "_rows", noting_the_use)
    # The strict promotion of emjax's own tests stays on, since a user may have it.
    jax.config.update("jax_disable_most_optimizations", not conftest.OPTIMIZED)


def pytest_unconfigure() -> None:
    _patch.undo()


def _refuse(self: Any, *args: Any, **options: Any) -> None:
    pytest.fail(f"scikit-learn's own {type(self).__name__} was fitted, and not emjax's.")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _leads_to_emjax(value: Any, module: str, seen: set[int]) -> bool:
    """Tell whether a value is an estimator or a wrapper, or a test function that names one."""
    if id(value) in seen:
        return False
    seen.add(id(value))
    if isinstance(value, Estimator) or any(value is each for each in (*OURS.values(), *WRAPPERS)):
        return True
    if not (inspect.isfunction(value) and value.__module__ == module):
        return False
    function = inspect.unwrap(value)
    named = [function.__globals__.get(name) for name in _names(function.__code__)]
    return any(_leads_to_emjax(each, module, seen) for each in named)


def _is_about_emjax(item: pytest.Item) -> bool:
    if not isinstance(item, pytest.Function):
        return False
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    values = item.function, *parameters
    return any(_leads_to_emjax(value, item.module.__name__, set()) for value in values)


def _is_named(item: pytest.Item, pattern: str) -> bool:
    """Match a test's name. Brackets are literal, and a bare name stands for all its cases."""
    name = f"{item.path.stem}::{item.name if '[' in pattern else item.originalname}"
    return fnmatch.fnmatchcase(name, pattern.replace("[", "[[]"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    kept = [item for item in items if _is_about_emjax(item)]
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept
    for item in items:
        item.add_marker(pytest.mark.timeout(_TIMEOUT))
        for kind, reason, patterns in DIFFERENCES:
            if not any(_is_named(item, pattern) for pattern in patterns):
                continue
            item.stash[_ANY_WORDS] = kind == WORDING
            if kind != WORDING:
                item.add_marker(pytest.mark.xfail(reason=f"{kind}: {reason}", strict=True))
            break


def _with_any_words(expect: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, match=None, **options: expect(*args, **options)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Iterator[None]:
    """Run a test. Other wording excuses only the words, so that the rest of it must still pass."""
    _used.clear()
    any_words = item.stash.get(_ANY_WORDS, False)
    is_quick = conftest.on_cpu() and not conftest.OPTIMIZED
    with ONLY_CPU(is_quick), pytest.MonkeyPatch.context() as patch:
        for name in ("raises", "warns") * any_words:
            patch.setattr(pytest, name, _with_any_words(getattr(pytest, name)))
        yield
    if any_words:
        pytest.xfail(f"{WORDING}: It passes if the words of messages are not compared.")
    if not _used:
        pytest.skip("It gave no data to an estimator of emjax.")


def pytest_terminal_summary(terminalreporter: Any) -> None:
    kinds = [report.wasxfail.split(":")[0] for report in terminalreporter.stats.get("xfailed", [])]
    counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds)))
    terminalreporter.write_line(f"scikit-learn {sklearn.__version__}. Expected failures: {counts}")
