"""How far to trust a fitted mixture: standard errors, the bootstrap, and a test of k.

These functions run on the host, and cannot be traced. Each takes the rows, and whatever was given
with them, as the fit did.
"""

from emjax.inference._bootstrap import bootstrap
from emjax.inference._entropy import classification_entropy
from emjax.inference._estimates import Estimates
from emjax.inference._information import standard_errors
from emjax.inference._ratio_test import RatioTest, likelihood_ratio_test

__all__ = [
    "Estimates",
    "RatioTest",
    "bootstrap",
    "classification_entropy",
    "likelihood_ratio_test",
    "standard_errors",
]
