"""A pickle names a class by its file. These paths keep the pickles of earlier releases loading."""

import importlib
import sys
import types
from typing import Any

_HOMES = {
    "_core": "emjax",
    "_core.pairwise": "emjax.pairwise",
    "_core.status": "emjax",
    "kmeans.variants": "emjax",
    "kmeans.variants.itvq": "emjax.itvq",
    "kmeans.variants.leader": "emjax.leader",
    "kmeans.variants.soft": "emjax.soft_kmeans",
    "mixture._columnwise": "emjax.mixture",
    "mixture._parameters": "emjax.mixture",
    "mixture._variational": "emjax.gmm",
    "spectral._graph": "emjax.spectral",
}


class _OldPath(types.ModuleType):
    """This stands in for a module that has moved, and finds its classes in their new home."""

    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():  # tools probe every module, which must not import anything
            raise AttributeError(name)
        return getattr(importlib.import_module(_HOMES[self.__name__.removeprefix("emjax.")]), name)


sys.modules.update({f"emjax.{path}": _OldPath(f"emjax.{path}") for path in _HOMES})
