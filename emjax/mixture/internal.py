"""How other packages of emjax run EM on rows that are already checked. Not for users.

A `Problem` comes from `as_problem`, and the solver `EM` solves it under a `Recipe`. The rest are
its parts, and the Gaussian-only functions that `gmm` makes public.
"""

from emjax.mixture._conditional.flaws import warn_about_coefficients
from emjax.mixture._conditional.reading import GivenData, designs_of, passed
from emjax.mixture._defaults import default_restarts, effort_for
from emjax.mixture._distribution.wasserstein import wasserstein
from emjax.mixture._em import m_step
from emjax.mixture._empty import holds_rows
from emjax.mixture._gaussian.covariance import PLAIN, STRUCTURES, Dense, Structure, plain_type
from emjax.mixture._gaussian.elliptical import Elliptical, Located
from emjax.mixture._gaussian.sharing import MODELS, Sharing
from emjax.mixture._model import shape_of
from emjax.mixture._noise import refuse_noise
from emjax.mixture._options import as_noise, as_prior, column_scales, fit_recipe
from emjax.mixture._overrides import require_built_in
from emjax.mixture._passes import evaluate, labelled_e_step, log_prior, row_posteriors, unit_terms
from emjax.mixture._queries.conditional import condition, marginal
from emjax.mixture._queries.free_form import (
    chart_around,
    matched_to,
    unit_weights,
    with_overall_weights,
)
from emjax.mixture._queries.names import Parameter, flattened, parameters_of, shaped_like
from emjax.mixture._queries.parameters import check_parameters, check_weights
from emjax.mixture._queries.profiles import marginals
from emjax.mixture._queries.sampling import redrawn
from emjax.mixture._queries.scores import count_parameters, criteria
from emjax.mixture._recipe import Fixed, Recipe, as_reg_covar, rows_for, rows_like, rows_to_fit
from emjax.mixture._shortcuts import has_free_form
from emjax.mixture._solver import EM, Init, as_problem, first_model
from emjax.mixture._solvers.gradient import Optimizer
from emjax.mixture._solvers.variational import VariationalFit, fit_variational, predictive_weights
from emjax.mixture._spares import trimmed_fit, widened_fit
from emjax.mixture._start.first_model import STARTS
from emjax.mixture._tables import categorical_columns
from emjax.mixture.families.gaussian import gaussian_for, retyped
