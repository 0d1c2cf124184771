"""Functional clustering in JAX: k-means, its relatives, and mixture models fitted by EM."""

import importlib
from typing import TYPE_CHECKING, Any

from emjax._base import old_paths, process  # noqa: F401
from emjax._base.status import ConvergenceWarning, PrecisionWarning, Status, TableWarning
from emjax._engine.predict import predict
from emjax._kernels.dispatch import kernels

if TYPE_CHECKING:
    from emjax import (
        affinity_propagation,
        balanced_kmeans,
        classify,
        dbscan,
        elliptical_kmeans,
        engine,
        features,
        fuzzy_cmeans,
        gmm,
        hdbscan,
        hierarchical,
        inference,
        itvq,
        kernel_kmeans,
        kmeans,
        kmedoids,
        kprototypes,
        leader,
        leiden,
        mean_shift,
        metrics,
        mixture,
        optics,
        pairwise,
        report,
        select,
        sharding,
        soft_kmeans,
        spectral,
        spherical_kmeans,
        vq,
    )
    from emjax.engine import map_fits
    from emjax.io import load, save
    from emjax.report import summary

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "PrecisionWarning",
    "Status",
    "TableWarning",
    "affinity_propagation",
    "balanced_kmeans",
    "classify",
    "dbscan",
    "elliptical_kmeans",
    "engine",
    "features",
    "fuzzy_cmeans",
    "gmm",
    "hdbscan",
    "hierarchical",
    "inference",
    "itvq",
    "kernel_kmeans",
    "kernels",
    "kmeans",
    "kmedoids",
    "kprototypes",
    "leader",
    "leiden",
    "load",
    "map_fits",
    "mean_shift",
    "metrics",
    "mixture",
    "optics",
    "pairwise",
    "predict",
    "report",
    "save",
    "select",
    "sharding",
    "soft_kmeans",
    "spectral",
    "spherical_kmeans",
    "summary",
    "vq",
]


def __getattr__(name: str) -> Any:
    """Modules are imported on first use: a script needs few, and two of them need an extra."""
    if home := {"load": "io", "map_fits": "engine", "save": "io", "summary": "report"}.get(name):
        return getattr(importlib.import_module(f"emjax.{home}"), name)
    if name in (*__all__, "estimators", "io", "plot"):
        return importlib.import_module(f"emjax.{name}")
    raise AttributeError(f"module 'emjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
