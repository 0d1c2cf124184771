"""The native E-step of a mixture of generalised linear models.

Its array body is the E-step that every family has, from `log_density` and `statistics`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import record, static
from emjax._base.rows import Rows
from emjax._base.special import HALF_LOG_TAU
from emjax._kernels import native
from emjax._kernels.gaussians import Expected

RESPONSES = ("gaussian", "poisson", "binomial")
HIGHEST = 40  # of a log-rate or of log-odds; beyond it, sums of their exponentials could overflow

_MOST_COLUMNS = 64  # of a design; with more, XLA's matrix products are as fast


@record
class Predictors:
    """k regressions on a design, whose m columns are (1, covariates) less `origin`, over `reach`.

    Attributes:
        coefficients: Those of the design, (k, m).
        origin, reach: (m,). If there are m covariates, there is no column of ones.
        variances: Of a Gaussian response, (k,).
    """

    coefficients: Array
    origin: Array
    reach: Array
    variances: Array | None
    response: str = static()

    def serves(self, rows: Rows, weights: Array) -> bool:
        return not rows.gaps and len(self.origin) <= _MOST_COLUMNS

    def for_known_labels(self, rows: Rows) -> "Predictors":
        return self

    def expect(
        self, log_weights: Array, rows: Rows, known: Array | None, hard: int, labels: bool
    ) -> Expected:
        """Do as `Normals.expect` does.

        The sums are the gradients, (k, m), the information, (k, m, m), and the squared residuals.
        """
        (k, m), whiteners = self.coefficients.shape, None
        given: Any = rows.given
        if self.variances is not None:
            log_weights -= jnp.log(self.variances) / 2 + HALF_LOG_TAU
            whiteners = lax.rsqrt(self.variances)
        shapes = (k,), (k,), (k, m), (k, m, m)
        results = [native.shaped(rows.dtype, 3), native.shaped(np.int32, rows.n * labels)]
        results += [native.shaped(rows.dtype, *((0,) * len(s) if labels else s)) for s in shapes]
        totals, found, counts, squares, gradients, information = native.call(
            "expect_regression",
            results,
            *native.operands(rows),
            given.covariates,
            native.optional(given.offset, rows.dtype),
            self.origin,
            self.reach,
            self.coefficients,
            log_weights,
            native.optional(whiteners, rows.dtype),
            native.optional(known, np.int32),
            *map(np.int32, (hard, RESPONSES.index(self.response))),
        )
        return Expected(totals, found, counts, (gradients, information, squares))
